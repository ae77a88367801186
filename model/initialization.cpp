#include "model/initialization.h"

#include <cmath>

#include "kernels/cpu/cpu_device.h"

namespace loramuon {

// The Q of a Gaussian matrix, by block Gram-Schmidt, so that nearly all the work is in products.
std::vector<float> random_orthogonal(Random& random, Index rows, Index cols, double scale) {
  constexpr Index kPanel = 32;
  std::vector<float> values = random.normals(rows * cols);
  const Tensor tall =
      rows >= cols ? host_view(values, rows, cols) : host_view(values, rows, cols).t();
  std::vector<float> scratch(tall.cols * kPanel);
  const auto cpu = make_cpu_device(1);
  for (Index done = 0; done < tall.cols; done += kPanel) {
    const Tensor earlier = tall.slice_cols(0, done);
    const Tensor panel = tall.slice_cols(done, std::min(kPanel, tall.cols - done));
    for (int pass = 0; pass < 2 && done > 0; ++pass) {  // the second removes the first's rounding
      const Tensor overlap = host_view(scratch, done, panel.cols);
      cpu->matmul(overlap, earlier.t(), panel);
      cpu->matmul(panel, earlier, overlap, -1, 1);
    }
    cpu->run(ThinQr{panel, host_view(scratch, panel.cols, panel.cols), panel});
  }
  for (float& value : values) value *= static_cast<float>(scale);
  return values;
}

void initialize(Device& device, const ParameterStore& parameters, bool pretrained,
                const Initialization& recipe) {
  for (const Parameter& parameter : parameters.all()) {
    Random random(recipe.seed, parameter.name);
    const auto write_orthogonal = [&](const Parameter& target, double scale) {
      for (Index i = 0; i < target.count; ++i)
        device.write(target.value.matrix(i),
                     random_orthogonal(random, target.rows, target.cols, scale));
    };
    const auto outputs = static_cast<double>(parameter.rows);
    if (const Parameter* b = parameter.partner) {
      const double balanced = std::pow(outputs / static_cast<double>(b->rows), 0.25) /
                              std::sqrt(parameters.adapters().scale);
      if (pretrained) {
        random.skip(2 * parameter.value.size());  // B takes the draws that follow A's
        device.zero(parameter.value);
      } else {
        write_orthogonal(parameter, balanced * recipe.gauge_scale);
      }
      write_orthogonal(*b, (pretrained ? recipe.adapter_scale(parameter.rows, b->rows) : balanced) /
                               recipe.gauge_scale);
    } else if (pretrained || parameter.role == Role::factors) {
      continue;
    } else if (parameter.role == Role::table) {
      device.write(parameter.value, random.normals(parameter.value.size()));
    } else {
      write_orthogonal(parameter, std::sqrt(outputs / static_cast<double>(parameter.cols)));
    }
  }
}

}  // namespace loramuon
