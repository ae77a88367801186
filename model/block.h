#pragma once

#include "model/attention.h"
#include "model/mlp.h"

namespace loramuon {

// Attention, then the MLP, each as x <- keep x + mix f(norm(x)).
class Block {
 public:
  struct Saved {
    Saved(Arena& arena, const Architecture& architecture, Index rank, Index rows);
    Tensor input, middle;               // the stream before each half
    Tensor attention_input, mlp_input;  // their norms
    Attention::Saved attention;
    Mlp::Saved mlp;
  };

  Block(ParameterStore& store, const std::string& name, const Architecture& architecture);

  // With no branch coming in, the stream must be `saved.input` itself.
  Residual forward(const Pass& pass, const Saved& saved, const Residual& in, const Tensor& branch,
                   const Tensor& angles) const;
  // Turns the scratch's `d_stream` from the output's gradient into the input's.
  void backward(const Pass& pass, const Saved& saved, const Tensor& angles) const;

 private:
  Norm attention_norm_;
  Attention attention_;
  Norm mlp_norm_;
  Mlp mlp_;
  float keep_;
};

}  // namespace loramuon
