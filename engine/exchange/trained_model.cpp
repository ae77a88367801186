#include "engine/exchange/trained_model.h"

#include "kernels/cpu/cpu_device.h"
#include "kernels/error.h"

namespace loramuon {
namespace {

std::string factor_name(const Parameter& weight, char factor) {
  return fmt::format("{}.factor_{}", weight.name.substr(0, weight.name.rfind('.')), factor);
}

std::vector<float> read_factor(const TrainedModel& model, const Parameter& weight, char factor,
                               Index rows) {
  const Parameter stored{.name = factor_name(weight, factor),
                         .rows = rows,
                         .cols = model.adapters.rank,
                         .count = weight.count};
  return model.weights->read_finite(stored.name, stored_shape(stored));
}

}  // namespace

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
  auto values = dense != nullptr && !weight.is_fixed
                    ? dense->read_finite(stored.name, stored_shape(stored))
                    : base.read(stored);
  if (!adapts(weight)) return values;
  const auto stack = [&](std::vector<float>& all, Index rows, Index cols) {
    return host_view(all, weight.count * rows, cols).reshape(weight.count, rows, cols);
  };
  auto a = factor_a(weight);
  auto b = factor_b_transposed(weight);
  make_cpu_device(usable_cores())
      ->matmul(stack(values, weight.rows, weight.cols), stack(a, weight.rows, adapters.rank),
               stack(b, adapters.rank, weight.cols), static_cast<float>(adapters.scale), 1);
  return values;
}

bool TrainedModel::adapts(const Parameter& weight) const {
  return weights != nullptr && weight.name.ends_with(".weight") &&
         weights->entries().contains(factor_name(weight, 'a'));
}

std::vector<float> TrainedModel::factor_a(const Parameter& weight) const {
  return read_factor(*this, weight, 'a', weight.rows);
}

std::vector<float> TrainedModel::factor_b_transposed(const Parameter& weight) const {
  return transposed(read_factor(*this, weight, 'b', weight.cols), weight.cols, adapters.rank);
}

}  // namespace loramuon
