#pragma once

#include <deque>
#include <functional>
#include <string>
#include <vector>

#include "kernels/arena.h"
#include "kernels/parameters.h"
#include "model/architecture.h"

namespace loramuon {

struct Parameter {
  std::string name;
  Role role = Role::table;
  Index rows = 0, cols = 0;
  bool frozen = false;
  const Parameter* partner = nullptr;  // of a factor A, its B
  Index parts = 1;                     // equal chunks of rows, each a matrix to the optimizer
  Index count = 1;                     // of experts, each with a matrix of its own
  bool is_fixed = false;               // frozen even where all else is trained
  Tensor value;                        // [count, rows, cols]
  bool mapped = false;                 // the value lies in a file
  Tensor gradient;                     // the first shard's; absent if frozen

  Index lines() const { return count * rows; }
  Index size() const { return lines() * cols; }
};

// How a frozen matrix is held. With an address it lies there already, and takes no room.
struct Holding {
  DType dtype = DType::f32;
  std::uintptr_t address = 0;
};
using Holder = std::function<Holding(const Parameter&)>;  // an empty one holds all as fp32

// Layers declare their parameters here, and `place` then lays them out: the trainable ones in one
// flat buffer, stacked by shape, with a gradient buffer of the same layout for each shard of a
// batch.
class ParameterStore {
 public:
  ParameterStore(Adapters adapters, bool pretrained)
      : adapters_(std::move(adapters)), pretrained_(pretrained) {}

  // Null for the base of an adapter that trains from scratch.
  const Parameter* add(const std::string& name, Role role, Index rows, Index cols, Index parts = 1,
                       Index count = 1);
  const Parameter* add_fixed(const std::string& name, Index rows, Index cols);
  // The factor A of the matrix `name`, or null if that is no target.
  const Parameter* add_factors(const std::string& name, Index outputs, Index inputs,
                               Index count = 1);
  // With no shards there are no gradients.
  void place(Arena& arena, Index shards, const Holder& holder);
  Index next_linear_index() { return linears_++; }

  const Adapters& adapters() const { return adapters_; }
  const std::deque<Parameter>& all() const { return parameters_; }
  const std::vector<ParameterGroup>& groups() const { return groups_; }

  // Both [1, 1, n], with zeros between the stacks.
  Tensor values() const { return values_; }
  Tensor gradients(Index shard) const { return gradients_.matrix(shard); }
  // A parameter's value, or its place in `rounded`, a copy of values(), if there is one.
  Tensor operand(const Parameter& parameter, const Tensor& rounded) const;
  // Absent if the parameter is null or frozen.
  Tensor gradient(const Parameter* parameter, Index shard) const;

 private:
  void place_trainable(Arena& values, Arena& gradients, bool with_gradients);

  Adapters adapters_;
  bool pretrained_;
  std::deque<Parameter> parameters_;
  std::vector<ParameterGroup> groups_;
  Tensor values_, gradients_;
  Index linears_ = 0;
};

}  // namespace loramuon
