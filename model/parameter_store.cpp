#include "model/parameter_store.h"

#include <algorithm>
#include <array>
#include <map>

namespace loramuon {

const Parameter* ParameterStore::add(const std::string& name, Role role, Index rows, Index cols,
                                     Index parts, Index count) {
  const bool adapted = adapters_.rank > 0;
  if (adapted && !pretrained_ && role == Role::matrix) return nullptr;
  return &parameters_.emplace_back(Parameter{name, role, rows, cols,
                                             (adapted || adapters_.base_alone) && pretrained_,
                                             nullptr, parts, count});
}

const Parameter* ParameterStore::add_fixed(const std::string& name, Index rows, Index cols) {
  return &parameters_.emplace_back(
      Parameter{.name = name, .rows = rows, .cols = cols, .frozen = true, .is_fixed = true});
}

const Parameter* ParameterStore::add_factors(const std::string& name, Index outputs, Index inputs,
                                             Index count) {
  const auto& targets = adapters_.targets;
  const bool wanted = targets.empty() ||
                      std::any_of(targets.begin(), targets.end(), [&](const std::string& target) {
                        return name.ends_with(target);
                      });
  if (adapters_.rank == 0 || !wanted) return nullptr;
  const auto add_factor = [&](const char* suffix, Index rows) -> Parameter& {
    return parameters_.emplace_back(Parameter{.name = name + suffix,
                                              .role = Role::factors,
                                              .rows = rows,
                                              .cols = adapters_.rank,
                                              .count = count});
  };
  Parameter& a = add_factor(".factor_a", outputs);
  a.partner = &add_factor(".factor_b", inputs);
  return &a;
}

void ParameterStore::place(Arena& arena, Index shards, const Holder& holder) {
  for (Parameter& parameter : parameters_) {
    if (!parameter.frozen) continue;
    const auto [dtype, address] = holder && parameter.rows > 1 ? holder(parameter) : Holding();
    parameter.mapped = address != 0;
    parameter.value =
        parameter.mapped
            ? Tensor::dense(address, parameter.count, parameter.rows, parameter.cols, dtype)
            : arena.take(parameter.count, parameter.rows, parameter.cols, dtype);
  }
  Arena values;
  Arena gradients;
  place_trainable(values, gradients, false);  // measures the flat buffer
  values_ = arena.take(1, values.bytes() / size_of(DType::f32));
  gradients_ = arena.take(shards, 1, values_.cols);
  values = Arena(values_);
  gradients = Arena(gradients_);
  place_trainable(values, gradients, shards > 0);
}

void ParameterStore::place_trainable(Arena& values, Arena& gradients, bool with_gradients) {
  std::map<std::array<Index, 4>, std::vector<Index>> stacks;  // (role, out, in, parts) -> members
  for (Index i = 0; i < std::ssize(parameters_); ++i) {
    const Parameter& parameter = parameters_[i];
    if (parameter.frozen || (parameter.role == Role::factors && parameter.partner == nullptr)) {
      continue;
    }
    const Index inputs = parameter.partner != nullptr ? parameter.partner->rows : parameter.cols;
    stacks[{static_cast<Index>(parameter.role), parameter.rows, inputs, parameter.parts}].push_back(
        i);
  }
  const auto place_stack = [&](const std::vector<Index>& members, Index offset) {
    const Parameter& first = parameters_[members.front() + offset];
    Index matrices = 0;
    for (const Index member : members) matrices += parameters_[member].count;
    // Factors are stored transposed: vectors then run along their long side, whatever the rank.
    const Tensor shape = first.role == Role::factors
                             ? Tensor::dense(0, matrices, first.cols, first.rows).t()
                             : Tensor::dense(0, matrices, first.rows, first.cols);
    const Parameters stack{values.take_like(shape),
                           with_gradients ? gradients.take_like(shape) : Tensor()};
    Index placed = 0;
    for (const Index member : members) {
      Parameter& parameter = parameters_[member + offset];
      parameter.value = stack.value.slice_batch(placed, parameter.count);
      parameter.gradient = stack.gradient.slice_batch(placed, parameter.count);
      placed += parameter.count;
    }
    return stack;
  };
  groups_.clear();
  for (const auto& [key, members] : stacks) {
    const Parameter& first = parameters_[members.front()];
    ParameterGroup& group =
        groups_.emplace_back(ParameterGroup{.name = first.name, .role = first.role});
    if (first.role == Role::factors) {
      group.a = place_stack(members, 0);
      group.b = place_stack(members, 1);  // B is declared right after its A
      group.scale = adapters_.scale;
    } else {
      const Parameters stack = place_stack(members, 0);
      const auto in_parts = [&](const Tensor& whole) {
        return whole
                   ? whole.reshape(whole.batch * first.parts, whole.rows / first.parts, whole.cols)
                   : whole;
      };
      group.dense = {in_parts(stack.value), in_parts(stack.gradient)};
    }
  }
}

Tensor ParameterStore::operand(const Parameter& parameter, const Tensor& rounded) const {
  Tensor value = parameter.value;
  if (parameter.frozen || !rounded) return value;
  const auto offset = static_cast<Index>(value.address - values_.address) / size_of(DType::f32);
  value.address = rounded.slice_cols(offset, 0).address;
  value.dtype = rounded.dtype;
  return value;
}

Tensor ParameterStore::gradient(const Parameter* parameter, Index shard) const {
  if (parameter == nullptr || !parameter->gradient) return {};
  Tensor gradient = parameter->gradient;
  gradient.address += static_cast<std::uintptr_t>(shard * values_.bytes());
  return gradient;
}

}  // namespace loramuon
