#include "model/initialization.h"

#include <cmath>

#include "kernels/cpu/cpu_device.h"

namespace loramuon {

std::vector<float> random_orthogonal(Random& random, Index rows, Index cols, double scale) {
  const Index side = std::min(rows, cols);
  std::vector<float> values = random.normals(rows * cols);
  std::vector<float> triangle(side * side);
  const Tensor tall =
      rows >= cols ? host_view(values, rows, cols) : host_view(values, rows, cols).t();
  make_cpu_device(1)->run(ThinQr{tall, host_view(triangle, side, side), tall});
  for (float& value : values) value *= static_cast<float>(scale);
  return values;
}

void initialize(Device& device, const ParameterStore& parameters, bool pretrained,
                const Initialization& recipe) {
  for (const Parameter& parameter : parameters.all()) {
    Random random(recipe.seed, parameter.name);
    const auto write_orthogonal = [&](const Parameter& target, double scale) {
      device.write(target.value, random_orthogonal(random, target.rows, target.cols, scale));
    };
    const auto outputs = static_cast<double>(parameter.rows);
    if (const Parameter* b = parameter.partner) {
      const double balanced = std::pow(outputs / static_cast<double>(b->rows), 0.25) /
                              std::sqrt(parameters.adapters().scale);
      write_orthogonal(parameter, pretrained ? 0 : balanced * recipe.gauge_scale);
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
