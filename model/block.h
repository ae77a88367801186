#pragma once

#include <memory>

#include "model/attention.h"
#include "model/mlp.h"

namespace loramuon {

// Attention, then the MLP, each as x <- keep x + mix f(norm(x)).
class Block {
 public:
  struct Saved {
    Saved(Arena& arena, const Architecture& architecture, Index rank, Index rows);
    Qkv::Saved qkv;
    Attention::Saved attention;
    Tensor middle, mlp_input;  // the stream between the halves, and its norm
    Mlp::Saved mlp;
  };

  Block(ParameterStore& store, const std::string& name, const Architecture& architecture,
        std::unique_ptr<Qkv> qkv);

  Residual forward(const Pass& pass, const Saved& saved, const Residual& in, const Tensor& branch,
                   const Tensor& angles) const;
  // Turns the scratch's `d_stream` from the gradient of the output into that of the input, unless
  // nothing before the block trains.
  void backward(const Pass& pass, const Saved& saved, const Tensor& angles,
                bool input_trains) const;

 private:
  std::unique_ptr<Qkv> qkv_;
  Attention attention_;
  Norm mlp_norm_;
  Mlp mlp_;
  float keep_;
};

}  // namespace loramuon
