#pragma once

#include <array>
#include <cmath>
#include <numeric>
#include <vector>

namespace loramuon {

struct Estimate {
  double mean = NAN;
  double standard_error = NAN;  // needs two samples
  double margin95 = NAN;        // half of the 95% interval, by Student's t
};

// The 97.5% point of Student's t. Past the table, its expansion in 1 / degrees is good to 1e-3.
inline double student_t975(std::size_t degrees) {
  constexpr std::array kTable = {12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262};
  if (degrees <= kTable.size()) return kTable.at(degrees - 1);
  const double inverse = 1 / static_cast<double>(degrees);
  return 1.95996 + inverse * (2.37227 + inverse * (2.8225 + inverse * 2.5558));
}

inline Estimate estimate_mean(const std::vector<double>& samples) {
  if (samples.empty()) return {};
  const auto count = static_cast<double>(samples.size());
  const double mean = std::accumulate(samples.begin(), samples.end(), 0.0) / count;
  if (samples.size() == 1) return {mean};
  double squares = 0;
  for (const double sample : samples) squares += (sample - mean) * (sample - mean);
  const double standard_error = std::sqrt(squares / (count - 1) / count);
  return {mean, standard_error, student_t975(samples.size() - 1) * standard_error};
}

}  // namespace loramuon
