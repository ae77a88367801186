#pragma once

#include "model/attention.h"
#include "model/delta_net.h"
#include "model/experts.h"
#include "model/feed_forward.h"
#include "model/one_of.h"
#include "model/per_layer_input.h"
#include "model/short_conv.h"

namespace loramuon {

// After the last mixer, only the rows that predict a target matter. This keeps those rows.
// Everywhere else it is default-constructed, and does nothing.
struct OutputRows {
  Tensor all_stream, all_branch;  // [rows, d_model]: where the mixer leaves the residual stream
  Tensor stream, branch;          // [targets, d_model]

  // For the layers that follow.
  Context context(const Context& ctx) const { return stream ? ctx.at_targets() : ctx; }
  Residual gather(const Context& ctx, const Residual& x) const;
  // From the gradient of the kept rows to that of all rows.
  Tensor scatter_add(const Context& ctx, const Tensor& d_kept) const;
};

class Block {
 public:
  using Mixer = OneOf<Attention, ShortConv, DeltaNet>;
  using Ffn = OneOf<FeedForward, Experts>;
  using Extra = OneOf<Identity, PerLayerInput>;

  struct Saved {
    Mixer::Saved mixer;
    OutputRows output_rows;
    Ffn::Saved ffn;
    Extra::Saved extra;
  };

  explicit Block(const LayerPlace& place);

  // With `output_rows` above 0, the block gives only that many rows.
  Saved allocate(const ActivationAllocator& allocator, Index output_rows) const;
  Residual forward(const Context& ctx, const Saved& saved, Residual x) const;
  // From the gradient of the output, which it overwrites, to that of the input.
  Tensor backward(const Context& ctx, const Saved& saved, Tensor d_x) const;

  Mixer mixer;
  Ffn ffn;
  Extra extra;
};

}  // namespace loramuon
