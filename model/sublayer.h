// A block has two sublayers, attention and the feed-forward network. Each computes
//
//   x + post_norm(out(f(in(norm(x)))))
//
// and they differ only in f. This file has the two ends that they share.
#pragma once

#include "model/linear.h"
#include "model/norm.h"

namespace loramuon {

// in(norm(x))
class InputProjection {
 public:
  struct Saved {
    Tensor input;   // [rows, d_model], fp32: x
    Tensor normed;  // [rows, d_model]
    Tensor output;  // [rows, outputs]
    Tensor lora_hidden;
  };

  InputProjection(ParameterStore& store, const std::string& norm_name, const Architecture& shape,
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

  OutputProjection(ParameterStore& store, const std::string& name, const Architecture& shape,
                   Index inputs, bool has_bias);

  Saved allocate(const ActivationAllocator& allocator) const;
  Residual forward(const Context& ctx, const Saved& saved, const Tensor& x,
                   const Tensor& input) const;
  // Sets d_input, and leaves `d_x`, the gradient of the sum, as it is.
  void backward(const Context& ctx, const Saved& saved, const Tensor& d_input, const Tensor& d_x,
                const Tensor& input) const;

  Linear linear;
  Norm post_norm;
};

}  // namespace loramuon
