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

  // A block runs in two parts. The first takes each token alone, as far as its query, key and
  // value. With no branch coming in, the stream must be `saved.input` itself.
  void project(const Pass& pass, const Saved& saved, const Residual& in) const;
  Residual finish(const Pass& pass, const Saved& saved, const Tensor& branch,
                  const Tensor& angles) const;

  // Turns the scratch's `d_stream` from the gradient of the output into that of `saved.middle`, and
  // returns those of the query, key and value.
  Attention::Projections finish_backward(const Pass& pass, const Saved& saved,
                                         const Tensor& angles) const;
  // d_input = keep d_input + the gradient through `project`. It is absent if nothing before trains.
  void project_backward(const Pass& pass, const Saved& saved, const Tensor& d_input,
                        const Attention::Projections& d, float keep) const;

 private:
  Norm attention_norm_;
  Attention attention_;
  Norm mlp_norm_;
  Mlp mlp_;
  float keep_;
};

}  // namespace loramuon
