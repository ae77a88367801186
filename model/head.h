#pragma once

#include "model/linear.h"
#include "model/tuning.h"

namespace loramuon {

// From hidden states to the log-probabilities of the next token.
class Head {
 public:
  struct Saved {
    Tensor logits;  // [a chunk of the targets, vocabulary], fp32: some models have them near -100
    Tensor lora_hidden;
    Tensor losses;   // [targets, 1]
    Tensor weights;  // [targets, 1, 1], where they depend on the losses
  };
  // Is given each target's loss, and fills in each one's weight.
  using Weigher = Callback<std::span<const float>, std::span<float>>;

  Head() = default;
  Head(ParameterStore& store, const Parameter& weight, const Architecture& shape)
      : linear(store, "head", weight, shape.logit_scale), cap_(shape.logit_cap) {}

  // How many targets' logits are held at once, where they are not all needed together.
  Index chunk_rows(Index targets, const Tuning& tuning, bool is_packed) const;
  Saved allocate(const RowAllocator& for_targets, Index chunk_rows) const;

  // hidden: [targets, d_model], all in one chunk. Returns [targets, vocabulary].
  Tensor logits(const Context& ctx, const Saved& saved, const Tensor& hidden) const;
  // Returns [targets, 1]: -log p(target). Unless it is absent, d_hidden gets the gradient of
  // sum(weights * those). `weights` is one for all, or [targets, 1, 1] with one for each.
  Tensor losses(const Context& ctx, const Saved& saved, const Tensor& hidden, Scalar weights = 1,
                const Tensor& d_hidden = {}) const;
  // The same gradient, for weights that follow from the losses. It waits for the device.
  void weigh_losses(const Context& ctx, const Saved& saved, const Tensor& hidden, Weigher weigh,
                    const Tensor& d_hidden) const;

  Linear linear;

 private:
  float cap_ = 0;
};

}  // namespace loramuon
