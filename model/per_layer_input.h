// Gemma 4 gives each block a small embedding of its own for every token.
#pragma once

#include "model/sublayer.h"

namespace loramuon {

// Makes those of all blocks, in the scratch's `per_layer_inputs`. With p for per_layer_dim:
//
//   (norm(projection(x) / sqrt(d_model)) + sqrt(p) table[token]) / sqrt(2)
class PerLayerEmbedding {
 public:
  struct Saved {
    Tensor projected;  // [rows, layers * p]
    Tensor lora_hidden;
  };

  PerLayerEmbedding(ParameterStore& store, const Architecture& shape);

  Saved allocate(const RowAllocator& lasting) const {
    return {lasting.take(projection.outputs()), lasting.take(projection.lora_dim())};
  }
  // x: [rows, d_model], the ordinary embeddings
  void forward(const Context& ctx, const Saved& saved, const Tensor& x) const;
  // Adds to d_x, unless it is absent.
  void backward(const Context& ctx, const Saved& saved, const Tensor& x, const Tensor& d_x) const;

  Linear projection;

 private:
  Norm norm_;
  const Parameter& table_;  // [vocabulary, layers * p]
  Index layers_;
};

// A block's third sublayer: output_scale (x + norm(out(act(gate(x)) * its per-layer input))).
class PerLayerInput {
 public:
  struct Saved {
    Tensor stream, scaled;                     // [rows, d_model], fp32: x, and output_scale x
    Tensor gate, lora_hidden;                  // [rows, p]
    Tensor embedding, activated, d_activated;  // [rows, p]
    OutputProjection::Saved out;
    bool is_at_output_rows = false;

    Tensor input() const { return stream; }
  };

  explicit PerLayerInput(const LayerPlace& place);

  Saved allocate(const ActivationAllocator& allocator) const;
  Residual forward(const Context& ctx, const Saved& saved, const Residual& x) const;
  void backward(const Context& ctx, const Saved& saved, const Tensor& d_x) const;
  Flops flops() const { return {gate_.flops_per_row() + out_.linear.flops_per_row()}; }
  std::vector<Linear*> linears() { return {&gate_, &out_.linear}; }

 private:
  void activate(const Context& ctx, const Saved& saved, bool leaves_derivatives) const;
  // This block's columns, for all rows of the micro-batch.
  Tensor own_part(const Context& ctx, const Tensor& of_all_layers) const {
    return of_all_layers.first_rows(ctx.batch.shape.rows).chunks(shape_.layers).matrix(layer_);
  }

  const Architecture& shape_;
  Index layer_;
  Linear gate_;
  OutputProjection out_;
  const Parameter& output_scale_;  // [1, 1]
};

}  // namespace loramuon
