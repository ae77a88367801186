#include "engine/exchange/trained_model.h"

#include "kernels/cpu/cpu_device.h"
#include "kernels/error.h"

namespace loramuon {

const SafetensorsFile& TrainedModel::lone_adapter(const char* instead) const {
  if (adapters.rank == 0 || weights == nullptr)
    throw InputError("this model has no adapter: use --format {}", instead);
  if (frozen_base != nullptr)
    throw InputError(
        "this adapter's base is another run, which other tools cannot load: use --format {}",
        instead);
  return *weights;
}

Architecture TrainedModel::merged_architecture() const {
  Architecture shape = architecture;
  if (weights != nullptr && weights->entries().contains("head.factor_a")) shape.tied_head = false;
  return shape;
}

std::vector<float> TrainedModel::merged(const Parameter& weight) const {
  Parameter stored = weight;
  if (weight.name == "head.weight" && architecture.tied_head) stored.name = "embedding.weight";
  const SafetensorsFile* dense = adapters.rank == 0 ? weights : frozen_base;
  auto values =
      dense != nullptr ? dense->read_finite(stored.name, stored_shape(stored)) : base.read(stored);
  const std::string module = weight.name.substr(0, weight.name.rfind('.'));
  if (weights != nullptr && weight.name.ends_with(".weight") &&
      weights->entries().contains(module + ".factor_a")) {
    auto a = weights->read_finite(module + ".factor_a", {weight.rows, adapters.rank});
    auto b = weights->read_finite(module + ".factor_b", {weight.cols, adapters.rank});
    make_cpu_device(usable_cores())
        ->matmul(
            host_view(values, weight.rows, weight.cols), host_view(a, weight.rows, adapters.rank),
            host_view(b, weight.cols, adapters.rank).t(), static_cast<float>(adapters.scale), 1);
  }
  return values;
}

}  // namespace loramuon
