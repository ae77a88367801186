#pragma once

#include <memory>

#include "model/attention.h"
#include "model/mlp.h"
#include "model/qkv.h"

namespace loramuon {

// Attention, then the MLP, each as x <- keep x + mix f(norm(x)).
// Once the tokens have seen each other, the last block goes on with the rows that have targets.
class Block {
 public:
  struct Saved {
    // `picked` is the count of those rows, or 0 for all. `rest` is their room.
    Saved(const Room& room, const Room& rest, const Architecture& architecture, Index rank,
          Index rows, Index picked);
    Qkv::Saved qkv;
    Attention::Saved attention;
    bool picks;
    Tensor attended, projected;     // the heads' outputs in the rows that go on, and their x B
    Tensor middle, mlp_input;       // the stream between the halves, and its norm
    Tensor attention_out, mlp_out;  // the branches before their output norms, if there are any
    Mlp::Saved mlp;
  };

  Block(ParameterStore& store, const std::string& name, const Architecture& architecture,
        std::unique_ptr<Qkv> qkv, Index window, const Tensor& angles);

  Residual forward(const Pass& pass, const Saved& saved, const Residual& in) const;
  // From the gradient of the output, which it spoils, to that of the input in the scratch's
  // `d_stream`, unless nothing before the block trains.
  void backward(const Pass& pass, const Saved& saved, const Tensor& d_out, bool input_trains) const;

 private:
  std::unique_ptr<Qkv> qkv_;
  Attention attention_;
  Linear output_;
  Norm mlp_norm_;
  Mlp mlp_;
  Norm attention_out_norm_, mlp_out_norm_;
  float keep_;
};

}  // namespace loramuon
