#pragma once

#include <string>
#include <vector>

#include "kernels/operations.h"

namespace loramuon {

// Decides how a checkpoint names and stores its tensors. The layers never look at it.
enum class Family : std::uint8_t { paper, gpt2, llama, gemma };

enum class QueryKeyNorm : std::uint8_t { none, plain, with_gain };

// How a model stretches RoPE. The layers need only the divisors and the gain.
struct RopeScaling {
  std::vector<double> divisors;  // of each frequency; empty is none
  double gain = 1;               // of the rotated queries and keys
  std::string kind;
  double factor = 1;
  Index original_length = 0;
  std::vector<double> long_divisors;  // LongRoPE's, for sequences past that length
};

struct LayerKind {
  Index window = 0;  // 0 sees every earlier token
  bool rotates = true;
};

// The defaults are the paper's model; pretrained models switch on more of the same layers.
struct Architecture {
  Family family = Family::paper;
  Index vocabulary = 0, d_model = 0, layers = 0;
  Index heads = 0, kv_heads = 0, head_size = 0, ffn_dim = 0;

  bool centered_norm = false;  // LayerNorm, with a bias, in place of RMSNorm
  bool norm_gain = false;
  bool final_norm = false;
  float norm_epsilon = 1e-6F;
  QueryKeyNorm query_key_norm = QueryKeyNorm::plain;

  Index learned_positions = 0;  // 0 means RoPE
  Index context = 0;            // the positions that a pretrained model was made for
  double rope_base = 10000;
  RopeScaling rope_scaling;

  Index rotary_size = 0;               // the part of a head that turns; 0 is all of it
  std::vector<LayerKind> layer_kinds;  // for each layer, if any is not the usual
  double local_rope_base = 0;          // above 0, layers with a window turn by this, unscaled
  double score_scale = 0;              // 0 is one over the root of the head size
  float embedding_scale = 1;
  bool output_norms = false;  // each branch ends in a norm of its own
  Nonlinearity nonlinearity = Nonlinearity::gelu_erf;
  bool gated_mlp = false;
  bool fused_gate = false;  // one matrix for the gate and, below it, up
  bool fused_qkv = false;   // one matrix, and so one adapter, for queries, keys and values
  Index qkv_parts = 1;      // the matrices that a dense optimizer sees in that one
  bool qkv_bias = false, output_bias = false, mlp_bias = false;
  bool tied_head = false;

  // x <- residual_keep x + residual_mix f(norm(x))
  float residual_keep = 1, residual_mix = 1;

  Index query_dim() const { return heads * head_size; }
  Index kv_dim() const { return kv_heads * head_size; }
  Index rotary_dim() const { return rotary_size > 0 ? rotary_size : head_size; }
  LayerKind kind_of(Index layer) const {
    return layer_kinds.empty() ? LayerKind() : layer_kinds[layer];
  }
  bool pretrained() const { return family != Family::paper; }
};

inline Architecture paper_architecture(Index vocabulary, Index d_model, Index layers, Index heads) {
  const float mix = 1 / static_cast<float>(2 * layers);
  return {.vocabulary = vocabulary,
          .d_model = d_model,
          .layers = layers,
          .heads = heads,
          .kv_heads = heads,
          .head_size = d_model / heads,
          .ffn_dim = 4 * d_model,
          .residual_keep = 1 - mix,
          .residual_mix = mix};
}

// With rank 0 every weight trains. Otherwise the targets get factors, W = base + scale A B^T;
// from scratch there is no base, and in a pretrained model all but the factors is frozen.
struct Adapters {
  Index rank = 0;
  double scale = 1;
  std::vector<std::string> targets;  // such as "attention.query"; empty means all block matrices

  float dropout = 0;        // of the adapters' inputs
  bool over_run = false;    // the paper's model with a frozen base, as if it were pretrained
  bool base_alone = false;  // frozen too, with no adapter, since it is only run
};

}  // namespace loramuon
