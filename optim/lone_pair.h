#pragma once

#include "kernels/placed.h"
#include "optim/optimizer.h"

namespace loramuon {

// An optimizer on a single factor pair (or, at rank 0, a single matrix) outside any model.
// Values cross to and from the host in row-major order.
class LonePair {
 public:
  struct Shape {
    Index outputs, inputs, rank;
    double scale = 1;
  };

  LonePair(Device& device, const Shape& shape, const OptimizerSetup& setup)
      : device_(device), placed_(device, shape, setup) {}

  const ParameterGroup& group() const { return placed_->group; }
  const Optimizer& optimizer() const { return placed_->optimizer; }

  // Takes the next step from the gradients that the caller has written.
  void step(bool diagnose = false) {
    std::vector<float> scalars(StepScalars::kCapacity);
    optimizer().scalars().evaluate(++steps_, scalars);
    device_.write(optimizer().scalars().table(), scalars);
    optimizer().step(device_, diagnose);
  }

 private:
  struct Contents {
    Contents(Arenas& arenas, const Shape& shape, const OptimizerSetup& setup)
        : group(lay_out(arenas.lasting, shape, gradients)),
          optimizer(arenas, {group}, gradients, setup) {}
    Tensor gradients;
    ParameterGroup group;
    Optimizer optimizer;
  };

  static ParameterGroup lay_out(Arena& arena, const Shape& shape, Tensor& gradients) {
    const Index elements =
        shape.rank > 0 ? (shape.outputs + shape.inputs) * shape.rank : shape.outputs * shape.inputs;
    gradients = arena.take(1, round_up(elements, Arena::kAlignment) + Arena::kAlignment);
    Arena flat(gradients);
    const auto stack = [&](const Tensor& like) {
      return Parameters{arena.take_like(like), flat.take_like(like)};
    };
    if (shape.rank == 0) {
      return {"w", Role::matrix, stack(Tensor::dense(0, 1, shape.outputs, shape.inputs))};
    }
    return {"w",
            Role::factors,
            {},
            stack(Tensor::dense(0, 1, shape.rank, shape.outputs).t()),
            stack(Tensor::dense(0, 1, shape.rank, shape.inputs).t()),
            shape.scale};
  }

  Device& device_;
  Placed<Contents> placed_;
  Index steps_ = 0;
};

}  // namespace loramuon
