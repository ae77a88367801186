#include "engine/train/weight_scale.h"

#include <cmath>

#include "model/model.h"
#include "numbers/encoding.h"

namespace loramuon {
namespace {

double rms_row_norm(const StoredWeights& weights, const Parameter& matrix) {
  double squares = 0;
  weights.read(matrix, [&](const WeightChunk& chunk) {
    for (const double value : decode(chunk.dtype, chunk.bytes)) squares += value * value;
  });
  return std::sqrt(squares / static_cast<double>(matrix.rows));
}

}  // namespace

double weight_scale(const ModelSpec& spec) {
  const Model model(spec.architecture);
  std::vector<double> norms;
  for (const Index quarter : {1, 2, 3}) {
    const std::string block = fmt::format("blocks.{}.", spec.architecture.layers * quarter / 4);
    for (const Parameter& parameter : model.parameters().all()) {
      if (parameter.role == Role::matrix && parameter.count == 1 &&
          parameter.name.starts_with(block))
        norms.push_back(rms_row_norm(spec.base->weights(), parameter));
    }
  }
  std::ranges::sort(norms);
  return norms.at(norms.size() / 2);
}

}  // namespace loramuon
