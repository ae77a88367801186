// A block has two sublayers, a mixer such as attention and a feed-forward network. Each computes
//
//   x + post_norm(out(f(in(norm(x)))))
//
// and they differ only in f. This file has the two ends that they share.
#pragma once

#include "model/linear.h"
#include "model/norm.h"

namespace loramuon {

// Where a sublayer is in the model, and where it declares its parameters.
struct LayerPlace {
  ParameterStore& store;
  const Architecture& shape;
  Index layer;

  LayerKind kind() const { return shape.kind_of(layer); }
  std::string name(std::string_view part) const { return fmt::format("blocks.{}.{}", layer, part); }
  Norm norm(std::string_view part, Index size) const { return {store, name(part), size, shape}; }
};

// in(norm(x))
class InputProjection {
 public:
  struct Saved {
    Tensor input;   // [rows, d_model], fp32: x
    Tensor normed;  // [rows, d_model]
    Tensor output;  // [rows, outputs]
    Tensor lora_hidden;
  };

  InputProjection(const LayerPlace& place, std::string_view norm_name,
                  const std::vector<Linear::Output>& outputs, bool has_bias);

  Saved allocate(const ActivationAllocator& allocator, const RowAllocator& for_input) const;
  // If x has no branch, its stream must be `saved.input` itself.
  void forward(const Context& ctx, const Saved& saved, const Residual& x) const;
  // d_x = keep d_x + the gradient through this projection. It is absent if nothing needs it.
  void backward(const Context& ctx, const Saved& saved, const Tensor& d_x, const Tensor& d_output,
                float keep) const;

  Norm norm;
  Linear linear;
};

// x + post_norm(out(.)), where most models have no post_norm.
class OutputProjection {
 public:
  struct Saved {
    Tensor output;  // [rows, d_model], before the norm
    Tensor lora_hidden;
  };

  OutputProjection(const LayerPlace& place, std::string_view name, Index inputs, bool has_bias);

  Saved allocate(const ActivationAllocator& allocator) const;
  Residual forward(const Context& ctx, const Saved& saved, const Tensor& x,
                   const Tensor& input) const;
  // Sets d_input, and leaves `d_x`, the gradient of the sum, as it is.
  void backward(
      const Context& ctx, const Saved& saved, const Tensor& d_input, const Tensor& d_x,
      const Tensor& input, Callback<> recompute_input = [] {}) const;

  Linear linear;
  Norm post_norm;
};

// A shared prefix has no targets, so its whole gradient comes through what the mixers pass on to
// later tokens. Each micro-batch adds its part to a sum, and the last one takes that sum on.
class PrefixGradient {
 public:
  PrefixGradient() = default;
  PrefixGradient(const ActivationAllocator& allocator, Index cols);

  // `gradient` [rows, cols] begins with the rows of the prefix.
  void accumulate(const Context& ctx, const Tensor& gradient) const;

 private:
  Tensor sum_;  // [prefix, cols]; absent with no prefix
};

// Zeroes the rows of a prefix that this micro-batch does not backpropagate through.
void zero_prefix_rows(const Context& ctx, const Tensor& gradient);

}  // namespace loramuon
