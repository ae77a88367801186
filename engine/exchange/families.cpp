#include "engine/exchange/families.h"

#include <cmath>

#include "engine/exchange/foreign_keys.h"
#include "engine/exchange/model_settings.h"

namespace loramuon {
namespace {

// The keys that are read below, and those that change no logit: names, dropout, generation and the
// heads of other tasks.
constexpr const char* kCommonKeys =
    "model_type quantization_config vocab_size tie_word_embeddings is_encoder_decoder pruned_heads "
    "is_causal max_position_embeddings _* *_token_id architectures auto_map transformers* dtype "
    "torch_dtype initializer_range use_cache output_* return_dict* chunk_size_feed_forward "
    "id2label "
    "label2id problem_type task_specific_params tokenizer_class is_decoder gradient_checkpointing "
    "attn_implementation do_sample temperature top_k top_p typical_p max_length min_length "
    "num_beam* "
    "num_return_sequences *_penalty *no_repeat_ngram_size unsloth_* ";
constexpr const char* kGpt2Keys =
    "n_embd n_layer n_head n_inner n_positions n_ctx layer_norm_epsilon activation_function "
    "scale_attn_weights scale_attn_by_inverse_layer_idx add_cross_attention hidden_size "
    "num_hidden_layers num_attention_heads reorder_and_upcast_attn *_pdrop summary_*";
constexpr const char* kLlamaKeys =
    "hidden_size num_hidden_layers num_attention_heads num_key_value_heads head_dim "
    "intermediate_size rms_norm_eps "
    "hidden_act attention_bias mlp_bias rope_theta rope_scaling rope_parameters rope_interleaved "
    "partial_rotary_factor "
    "use_sliding_window sliding_window max_window_layers layer_types attention_dropout "
    "pretraining_tp is_llama_config "
    "original_max_position_embeddings *_pdrop ";

constexpr Index kMostLayers = 4096;

Architecture gpt2(const ModelSettings& settings) {
  settings.require("scale_attn_weights", true);
  settings.require("scale_attn_by_inverse_layer_idx", false);
  settings.require("add_cross_attention", false);
  const auto either = [&](const char* alias, const char* key) {
    return settings.has(alias) ? alias : key;
  };
  Architecture shape{
      .family = Family::gpt2,
      .d_model = settings.size(either("hidden_size", "n_embd"), 768),
      .layers = settings.size(either("num_hidden_layers", "n_layer"), 12, kMostLayers)};
  shape.heads = shape.kv_heads = settings.size(either("num_attention_heads", "n_head"), 12);
  shape.head_size = shape.d_model % shape.heads == 0 ? shape.d_model / shape.heads : 0;
  shape.ffn_dim = settings.size("n_inner", 4 * shape.d_model);
  shape.norm_epsilon = settings.get("layer_norm_epsilon", 1e-5F);
  shape.query_key_norm = QueryKeyNorm::none;
  shape.context = shape.learned_positions =
      settings.size(either("max_position_embeddings", "n_positions"), 1024);
  shape.qkv_parts = 3;
  shape.nonlinearity = settings.nonlinearity("activation_function", "gelu_new");
  shape.centered_norm = shape.fused_qkv = shape.qkv_bias = shape.output_bias = shape.mlp_bias =
      true;
  shape.tied_head = settings.get("tie_word_embeddings", true);
  return shape;
}

// What a family assumes where its config is silent; 0 follows from the other sizes.
struct Usual {
  Index context = 0, kv_heads = 0, head_size = 0;
  float epsilon = 1e-6F;
  bool tied_head = false;
};

Architecture like_llama(const ModelSettings& settings, const Usual& usual) {
  settings.require("rope_interleaved", false);
  Architecture shape{.family = Family::llama,
                     .d_model = settings.size("hidden_size"),
                     .layers = settings.size("num_hidden_layers", 0, kMostLayers)};
  shape.heads = settings.size("num_attention_heads");
  shape.kv_heads = settings.size(
      "num_key_value_heads",
      usual.kv_heads > 0 && !settings.has("num_key_value_heads") ? usual.kv_heads : shape.heads);
  shape.head_size = settings.size(
      "head_dim", usual.head_size > 0 ? usual.head_size : shape.d_model / shape.heads);
  shape.ffn_dim = settings.size("intermediate_size");
  shape.norm_epsilon = settings.get("rms_norm_eps", usual.epsilon);
  shape.query_key_norm = QueryKeyNorm::none;
  shape.nonlinearity = settings.nonlinearity("hidden_act", "silu");
  shape.gated_mlp = true;
  shape.qkv_bias = shape.output_bias = settings.get("attention_bias", false);
  shape.context = settings.size("max_position_embeddings", usual.context);
  shape.tied_head = settings.get("tie_word_embeddings", usual.tied_head);
  return shape;
}

Architecture llama(const ModelSettings& settings) {
  Architecture shape = like_llama(settings, {.context = 2048});
  shape.mlp_bias = settings.get("mlp_bias", false);
  settings.read_rope(shape, settings.rope_section(), 1e4);
  return shape;
}

Architecture mistral(const ModelSettings& settings) {
  Architecture shape = like_llama(settings, {.context = 131072, .kv_heads = 8});
  shape.qkv_bias = shape.output_bias = false;
  settings.read_rope(shape, settings.rope_section(), 1e4);
  settings.read_windows(shape, settings.window(4096), [](Index /*layer*/) { return true; });
  return shape;
}

Architecture like_qwen(const ModelSettings& settings, Index head_size) {
  Architecture shape = like_llama(settings, {.context = 32768, .head_size = head_size});
  settings.read_rope(shape, settings.rope_section(), 1e4);
  settings.read_windows(
      shape, settings.get("use_sliding_window", false) ? settings.window(4096) : 0,
      [&](Index layer) { return layer >= settings.get<Index>("max_window_layers", 28); });
  return shape;
}

Architecture qwen2(const ModelSettings& settings) {
  Architecture shape = like_qwen(settings, 0);
  shape.qkv_bias = true;
  shape.output_bias = false;
  return shape;
}

Architecture qwen3(const ModelSettings& settings) {
  Architecture shape = like_qwen(settings, 128);
  shape.query_key_norm = QueryKeyNorm::with_gain;
  return shape;
}

Architecture gemma3(const ModelSettings& settings) {
  for (const char* key : {"final_logit_softcapping", "attn_logit_softcapping"})
    settings.require(key, nullptr);
  settings.require("use_bidirectional_attention", false);
  Architecture shape =
      like_llama(settings, {.context = 131072, .kv_heads = 4, .head_size = 256, .tied_head = true});
  shape.family = Family::gemma;
  shape.nonlinearity = settings.nonlinearity("hidden_activation", "gelu_pytorch_tanh");
  shape.query_key_norm = QueryKeyNorm::with_gain;
  shape.output_norms = true;
  shape.embedding_scale = std::sqrt(static_cast<float>(shape.d_model));
  shape.score_scale = 1 / std::sqrt(settings.size("query_pre_attn_scalar", 256));
  Json global = member(settings["rope_parameters"], "full_attention");
  if (settings["rope_scaling"].is_object()) global.update(settings["rope_scaling"]);
  settings.read_rope(shape, global, 1e6);
  const Json& local = member(settings["rope_parameters"], "sliding_attention");
  if (local.is_object() && local.value("rope_type", "default") != "default")
    settings.refuse("a scaled RoPE in sliding_attention");
  shape.local_rope_base = local.contains("rope_theta") ? local.at("rope_theta").get<double>()
                                                       : settings.get("rope_local_base_freq", 1e4);
  const Index period = settings.size("sliding_window_pattern", 6);
  settings.read_windows(shape, settings.window(4096),
                        [&](Index layer) { return (layer + 1) % period != 0; });
  return shape;
}

Architecture phi3(const ModelSettings& settings) {
  for (const char* key : {"attention_bias", "mlp_bias", "lm_head_bias"})
    settings.require(key, false);
  Architecture shape = like_llama(settings, {.context = 4096, .epsilon = 1e-5F});
  shape.fused_qkv = shape.fused_gate = true;
  if (shape.heads == shape.kv_heads) shape.qkv_parts = 3;
  settings.read_rope(shape, settings.rope_section(), 1e4);
  shape.layer_kinds.assign(shape.layers, {settings.has("sliding_window") ? settings.window(0) : 0});
  return shape;
}

Architecture smollm3(const ModelSettings& settings) {
  Architecture shape = like_llama(settings, {.context = 32768, .kv_heads = 4, .tied_head = true});
  shape.mlp_bias = settings.get("mlp_bias", false);
  settings.read_rope(shape, settings.rope_section(), 2e6);
  const auto rotates = [&](Index layer) {
    const Json& listed = settings["no_rope_layers"];  // in which 1 means RoPE
    return listed.is_null() ? (layer + 1) % settings.size("no_rope_layer_interval", 4) != 0
                            : listed.at(layer) != 0;
  };
  const bool has_window =
      settings.get("use_sliding_window", false) && settings.has("sliding_window");
  settings.read_windows(shape, has_window ? settings.window(0) : 0, std::not_fn(rotates));
  for (Index layer = 0; layer < shape.layers; ++layer)
    shape.layer_kinds[layer].rotates = rotates(layer);
  return shape;
}

struct Description {
  std::string_view model_type;
  Architecture (*read)(const ModelSettings&);
  GgufFamily gguf;
  const char* own_keys = "";
};

constexpr auto kDescriptions = std::to_array<Description>({
    {"gpt2", gpt2, {"gpt2"}},
    {"llama", llama, {"llama", true}},
    {"mistral", mistral, {"llama", true}},
    {"qwen2", qwen2, {"qwen2"}},
    {"qwen3", qwen3, {"qwen3"}},
    {"gemma3_text",
     gemma3,
     {"gemma3"},
     "hidden_activation query_pre_attn_scalar *_softcapping use_bidirectional_attention "
     "rope_local_base_freq sliding_window_pattern cache_implementation"},
    {"phi3", phi3, {"phi3"}, "lm_head_bias full_attn_mod interpolate_factor"},
    {"smollm3", smollm3, {"smollm3", true}, "no_rope_layers no_rope_layer_interval"},
});

const Description& description_of(const Json& settings, const std::string& name) {
  std::vector<std::string> known;
  for (const Description& description : kDescriptions) {
    if (member(settings, "model_type") == known.emplace_back(description.model_type))
      return description;
  }
  throw DataError("{}: model_type {} is not supported; these are: {}", name,
                  to_text(member(settings, "model_type")), to_text(known));
}

}  // namespace

Architecture read_architecture(const Json& settings, const std::string& name) {
  const Description& description = description_of(settings, name);
  const ModelSettings checked(settings, name);
  checked.require("quantization_config", nullptr);
  checked.require("is_encoder_decoder", false);
  checked.require("is_causal", true);
  checked.require("pruned_heads", Json::object());
  warn_of_unknown_keys(settings,
                       std::string(kCommonKeys) +
                           (description.read == gpt2 ? kGpt2Keys : kLlamaKeys) +
                           description.own_keys,
                       name);
  Architecture shape = reading(name, [&] { return description.read(checked); });
  shape.vocabulary = reading(name, [&] { return checked.size("vocab_size"); });
  shape.norm_gain = shape.final_norm = true;
  if (shape.head_size == 0 || shape.heads % shape.kv_heads != 0 ||
      (shape.learned_positions == 0 && shape.rotary_dim() % 2 != 0)) {
    throw DataError("{}: {} heads of size {} over {} key heads do not fit together", name,
                    shape.heads, shape.head_size, shape.kv_heads);
  }
  return shape;
}

GgufFamily gguf_family(const Json& settings) {
  return description_of(settings, "config.json").gguf;
}

}  // namespace loramuon
