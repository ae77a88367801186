#pragma once

#include <string>
#include <vector>

#include "kernels/operations.h"

namespace loramuon {

// Decides how a checkpoint names and stores its tensors. The layers never look at it.
enum class Family : std::uint8_t {
  paper,
  gpt2,
  llama,
  gemma3,
  gemma4,
  granite4,
  granite_moe,
  lfm2,
  qwen3_5
};

enum class QueryKeyNorm : std::uint8_t { none, plain, with_gain };

// How a model stretches RoPE. The layers need only the divisors and the gain.
struct RopeScaling {
  std::vector<double> divisors;  // of each frequency; empty is none
  double gain = 1;               // of the rotated queries and keys
  std::string kind;
  double factor = 1;
  Index original_length = 0;
  std::vector<double> long_divisors;  // LongRoPE's, for sequences past that length
  double query_growth = 0;  // Ministral scales queries past that length, so no run goes there
};

// What passes information between tokens.
enum class MixerKind : std::uint8_t { attention, short_conv, delta_net };

struct LayerKind {
  Index window = 0;  // 0 sees every earlier token
  bool rotates = true;
  MixerKind mixer = MixerKind::attention;
  bool has_experts = false;
  Index ffn_multiple = 1;  // of the model's ffn_dim
  Index kv_source = -1;    // the earlier layer whose keys and values it reuses, if any
};

struct ExpertsShape {
  Index count = 0, used = 0, ffn_dim = 0;  // each token goes through `used` of them
  bool renormalizes = true;                // the weights of those add up to 1
};

struct DeltaNetShape {
  Index key_heads = 0, key_size = 0, value_heads = 0, value_size = 0;

  Index key_dim() const { return key_heads * key_size; }
  Index value_dim() const { return value_heads * value_size; }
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

  ExpertsShape experts;
  DeltaNetShape delta_net;
  Index conv_taps = 0;           // of a short convolution, or of DeltaNet's
  Index local_head_size = 0;     // above 0, that of the layers with a window
  bool gated_attention = false;  // the queries' matrix also gives a gate for each head's output
  bool value_norm = false;       // an RMSNorm with no gain, on each head of the values
  Index per_layer_dim = 0;       // above 0, each block gets an embedding of its own
  float logit_scale = 1, logit_cap = 0;
  bool is_wrapped = false;  // it is the text model of a checkpoint that has other towers too

  Index query_dim() const { return heads * head_size; }
  Index kv_dim() const { return kv_heads * head_size; }
  Index rotary_dim() const { return rotary_size > 0 ? rotary_size : head_size; }
  LayerKind kind_of(Index layer) const {
    return layer_kinds.empty() ? LayerKind() : layer_kinds[layer];
  }
  Index head_size_of(Index layer) const {
    return kind_of(layer).window > 0 && local_head_size > 0 ? local_head_size : head_size;
  }
  Index local_rotary_dim() const { return local_head_size > 0 ? local_head_size : rotary_dim(); }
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
  std::vector<std::string> targets;  // such as "attention.query"; empty means the usual ones

  float dropout = 0;        // of the adapters' inputs
  bool over_run = false;    // the paper's model with a frozen base, as if it were pretrained
  bool base_alone = false;  // frozen too, with no adapter, since it is only run
};

}  // namespace loramuon
