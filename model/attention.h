#pragma once

#include "model/norm.h"
namespace loramuon {

// Causal self-attention, with optional QK-norm, RoPE, grouped queries and a window: from queries,
// keys and values to the heads' outputs.
class Attention {
 public:
  struct Saved {
    Saved(const Room& room, const Architecture& architecture, const Tensor& qkv);
    Tensor raw;         // queries, keys and values
    Tensor positioned;  // queries and keys, normalized and rotated: `raw` itself with no norm
    Tensor out, log_sums;
    Tensor memo;    // for short sequences: see Attend
    Tensor d_stem;  // of its keys and values, from the passes so far
    Tensor cache;   // when sampling: keys and values, up to those of this pass
  };

  // `angles` is absent if the layer does not rotate.
  Attention(ParameterStore& store, const std::string& name, const Architecture& architecture,
            Index window, const Tensor& angles);

  void forward(const Pass& pass, const Saved& saved) const;
  void backward(const Pass& pass, const Saved& saved, const Tensor& d_raw,
                const Tensor& d_out) const;

 private:
  void position(const Pass& pass, const Saved& saved) const;
  void position_backward(const Pass& pass, const Saved& saved, const Tensor& d_raw) const;
  void carry_stem(const Pass& pass, const Saved& saved, const Tensor& d_all) const;
  Attend operation(const Pass& pass, const Saved& saved) const;
  Tensor queries(const Tensor& x) const { return x.slice_cols(0, shape_.query_width()); }
  Tensor keys(const Tensor& x) const {
    return x.slice_cols(shape_.query_width(), shape_.key_width());
  }
  Tensor values(const Tensor& x) const {
    return x.slice_cols(x.cols - shape_.key_width(), shape_.key_width());
  }
  Tensor by_head(const Tensor& x) const { return x.bands(x.cols / shape_.head_size); }

  const Architecture& shape_;
  Index window_;
  Tensor angles_;
  Norm query_norm_, key_norm_;
};

}  // namespace loramuon
