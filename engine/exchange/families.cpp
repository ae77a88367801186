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

constexpr Index kMostLayers = 4096, kMostExperts = 4096, kMostTaps = 64;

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
  Index heads = 0, ffn_dim = 0;
};

Architecture like_llama(const ModelSettings& settings, const Usual& usual) {
  settings.require("rope_interleaved", false);
  Architecture shape{.family = Family::llama,
                     .d_model = settings.size("hidden_size"),
                     .layers = settings.size("num_hidden_layers", 0, kMostLayers)};
  shape.heads = settings.size("num_attention_heads", usual.heads);
  shape.kv_heads = settings.size(
      "num_key_value_heads",
      usual.kv_heads > 0 && !settings.has("num_key_value_heads") ? usual.kv_heads : shape.heads);
  shape.head_size = settings.size(
      "head_dim", usual.head_size > 0 ? usual.head_size : shape.d_model / shape.heads);
  shape.ffn_dim = settings.size("intermediate_size", usual.ffn_dim);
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

void read_experts(Architecture& shape, const ModelSettings& settings, const char* count_key,
                  Index ffn_dim, const std::function<bool(Index)>& has_experts) {
  const Index count = settings.size(count_key, 0, kMostExperts);
  if (count == 1) settings.refuse("a lone expert");
  shape.experts = {count, settings.size("num_experts_per_tok", 0, count), ffn_dim};
  shape.layer_kinds.resize(shape.layers);
  for (Index layer = 0; layer < shape.layers; ++layer)
    shape.layer_kinds[layer].has_experts = has_experts(layer);
}

Architecture qwen3_moe(const ModelSettings& settings) {
  settings.require("use_sliding_window", false);
  Architecture shape = like_qwen(settings, 0);
  shape.query_key_norm = QueryKeyNorm::with_gain;
  const Json& dense = settings["mlp_only_layers"];
  read_experts(shape, settings, settings.has("num_experts") ? "num_experts" : "num_local_experts",
               settings.size("moe_intermediate_size", 768), [&](Index layer) {
                 return std::find(dense.begin(), dense.end(), layer) == dense.end() &&
                        (layer + 1) % settings.size("decoder_sparse_step", 1) == 0;
               });
  shape.experts.renormalizes = settings.get("norm_topk_prob", false);
  return shape;
}

Architecture qwen3_5(const ModelSettings& settings) {
  settings.require("attn_output_gate", true);
  Architecture shape = like_llama(settings, {.context = 32768, .kv_heads = 4, .head_size = 256});
  shape.family = Family::qwen3_5;
  shape.query_key_norm = QueryKeyNorm::with_gain;
  shape.gated_attention = true;
  settings.read_rope(shape, settings.rope_section(), 1e4, 0.25);
  settings.read_mixers(shape, MixerKind::delta_net, "linear_attention", [&](Index layer) {
    return (layer + 1) % settings.size("full_attention_interval", 4) == 0;
  });
  shape.conv_taps = settings.size("linear_conv_kernel_dim", 4, kMostTaps);
  shape.delta_net = {
      settings.size("linear_num_key_heads", 16), settings.size("linear_key_head_dim", 128),
      settings.size("linear_num_value_heads", 32), settings.size("linear_value_head_dim", 128)};
  if (shape.delta_net.value_heads % shape.delta_net.key_heads != 0)
    settings.refuse("a linear_num_value_heads that is no multiple of linear_num_key_heads");
  if (shape.nonlinearity != Nonlinearity::silu) settings.require("hidden_act", "silu");
  return shape;
}

Architecture ministral3(const ModelSettings& settings) {
  Architecture shape =
      like_llama(settings, {.context = 262144, .kv_heads = 8, .head_size = 128, .epsilon = 1e-5F});
  if (settings.rope_section().is_null()) settings.refuse("a config with no rope_parameters");
  settings.read_rope(shape, settings.rope_section(), 1e4);
  shape.rope_scaling.query_growth = settings.rope_section().value("llama_4_scaling_beta", 0.0);
  if (shape.rope_scaling.query_growth != 0)
    shape.context = settings.rope_section().at("original_max_position_embeddings");
  shape.layer_kinds.assign(shape.layers, {settings.has("sliding_window") ? settings.window(0) : 0});
  return shape;
}

Architecture granite(const ModelSettings& settings) {
  const auto multiplier = [&](const char* key) {
    const float value = settings.get(key, 1.0F);
    if (!(value > 0)) settings.refuse(fmt::format("{} = {}", key, value));
    return value;
  };
  Architecture shape = llama(settings);
  shape.embedding_scale = multiplier("embedding_multiplier");
  shape.score_scale = multiplier("attention_multiplier");
  shape.residual_mix = multiplier("residual_multiplier");
  shape.logit_scale = 1 / multiplier("logits_scaling");
  return shape;
}

Architecture granite_moe(const ModelSettings& settings) {
  Architecture shape = granite(settings);
  shape.family = Family::granite_moe;
  read_experts(shape, settings, "num_local_experts", shape.ffn_dim,
               [](Index /*layer*/) { return true; });
  return shape;
}

Architecture granite4(const ModelSettings& settings) {
  const Json& kinds = settings["layer_types"];
  const auto is_mamba = [](const Json& kind) {
    return kind == "mamba" || kind == "linear_attention";
  };
  if (kinds.is_null() || std::any_of(kinds.begin(), kinds.end(), is_mamba))
    settings.refuse("a model with Mamba layers, such as Granite 4.0 H,");
  if (settings.get("num_local_experts", 8) != 0)
    settings.refuse("num_local_experts beside a shared_mlp");
  if (settings["position_embedding_type"] != "rope")
    settings.refuse("a position_embedding_type other than \"rope\"");
  Architecture shape = granite(settings);
  shape.family = Family::granite4;
  shape.fused_gate = true;
  shape.ffn_dim = settings.size("shared_intermediate_size", 1024);
  settings.read_windows(shape, 0, {});
  return shape;
}

// The config's width is that of an MLP with no gate.
Index lfm2_ffn_dim(const ModelSettings& settings, Index stated) {
  if (!settings.get("block_auto_adjust_ff_dim", true)) return stated;
  const Index size = 2 * stated / 3;
  constexpr const char* kMultiplier = "block_ffn_dim_multiplier";
  if (settings.has(kMultiplier) && settings[kMultiplier].is_null()) return size;
  const double multiplier = std::clamp(settings.get(kMultiplier, 1.0), 0.0, 64.0);
  return round_up(static_cast<Index>(multiplier * static_cast<double>(size)),
                  settings.size("block_multiple_of", 256));
}

Architecture lfm2(const ModelSettings& settings) {
  settings.require("conv_bias", false);
  Architecture shape =
      like_llama(settings, {.context = 128000, .kv_heads = 8, .tied_head = true, .ffn_dim = 12288});
  shape.family = Family::lfm2;
  shape.query_key_norm = QueryKeyNorm::with_gain;
  shape.norm_epsilon = settings.get("norm_eps", 1e-5F);
  shape.tied_head = settings.get("tie_embedding", shape.tied_head);
  shape.ffn_dim = lfm2_ffn_dim(settings, settings.size("block_ff_dim", shape.ffn_dim));
  shape.conv_taps = settings.size("conv_L_cache", 3, kMostTaps);
  settings.read_rope(shape, settings.rope_section(), 1e6);
  const Json& listed = settings["full_attn_idxs"];
  settings.read_mixers(shape, MixerKind::short_conv, "conv", [&](Index layer) {
    return listed.is_null() || std::find(listed.begin(), listed.end(), layer) != listed.end();
  });
  return shape;
}

Architecture like_gemma(const ModelSettings& settings, Family family, Index usual_window) {
  Architecture shape = like_llama(
      settings,
      {.context = 131072, .kv_heads = 4, .head_size = 256, .tied_head = true, .heads = 8});
  shape.family = family;
  shape.nonlinearity = settings.nonlinearity("hidden_activation", "gelu_pytorch_tanh");
  shape.query_key_norm = QueryKeyNorm::with_gain;
  shape.output_norms = true;
  shape.embedding_scale = std::sqrt(static_cast<float>(shape.d_model));
  const Json& local = member(settings["rope_parameters"], "sliding_attention");
  if (local.is_object() && local.value("rope_type", "default") != "default")
    settings.refuse("a scaled RoPE in sliding_attention");
  shape.local_rope_base = local.contains("rope_theta") ? local.at("rope_theta").get<double>()
                                                       : settings.get("rope_local_base_freq", 1e4);
  const Index period = settings.size("sliding_window_pattern", 6);
  settings.read_windows(shape, settings.window(usual_window),
                        [&](Index layer) { return (layer + 1) % period != 0; });
  return shape;
}

Architecture gemma3(const ModelSettings& settings) {
  for (const char* key : {"final_logit_softcapping", "attn_logit_softcapping"})
    settings.require(key, nullptr);
  settings.require("use_bidirectional_attention", false);
  Architecture shape = like_gemma(settings, Family::gemma3, 4096);
  shape.score_scale = 1 / std::sqrt(settings.size("query_pre_attn_scalar", 256));
  Json global = member(settings["rope_parameters"], "full_attention");
  if (settings["rope_scaling"].is_object()) global.update(settings["rope_scaling"]);
  settings.read_rope(shape, global, 1e6);
  return shape;
}

// Each of the last layers reuses the keys and values of the last earlier one of its kind.
void read_shared_kv(Architecture& shape, const ModelSettings& settings) {
  const Index first = shape.layers - settings.get<Index>("num_kv_shared_layers", 0);
  for (Index layer = std::max<Index>(first, 0); layer < shape.layers; ++layer) {
    LayerKind& kind = shape.layer_kinds[layer];
    for (Index earlier = 0; earlier < first; ++earlier) {
      if (shape.layer_kinds[earlier].window == kind.window) kind.kv_source = earlier;
    }
    if (kind.kv_source < 0) settings.refuse("a num_kv_shared_layers that leaves nothing to share");
    if (settings.get("use_double_wide_mlp", false)) kind.ffn_multiple = 2;
  }
}

Architecture gemma4(const ModelSettings& settings) {
  for (const char* key : {"attention_k_eq_v", "enable_moe_block"}) settings.require(key, false);
  settings.require("use_bidirectional_attention", "vision");
  settings.require("vocab_size_per_layer_input", settings["vocab_size"]);
  Architecture shape = like_gemma(settings, Family::gemma4, 512);
  shape.layer_kinds.back().window = 0;
  shape.local_head_size = std::exchange(shape.head_size, settings.size("global_head_dim", 512));
  for (const Json& of_layer : settings["per_layer_config"]) {
    if (of_layer.size() != 1) settings.refuse("a per_layer_config with more than head_dim");
    shape.head_size = ModelSettings(of_layer, "per_layer_config").size("head_dim");
  }
  const Json usual_rope = {{"rope_type", "proportional"}, {"partial_rotary_factor", 0.25}};
  const Json& global = member(settings["rope_parameters"], "full_attention");
  settings.read_rope(shape, global.is_null() ? usual_rope : global, 1e6);
  shape.score_scale = 1;
  shape.value_norm = true;
  shape.logit_cap = settings.get("final_logit_softcapping", 0.0F);
  shape.per_layer_dim = settings.size("hidden_size_per_layer_input", 256);
  read_shared_kv(shape, settings);
  return shape;
}

Architecture phi3(const ModelSettings& settings) {
  for (const char* key : {"attention_bias", "mlp_bias", "lm_head_bias"})
    settings.require(key, false);
  Architecture shape = like_llama(settings, {.context = 4096, .epsilon = 1e-5F});
  shape.fused_qkv = shape.fused_gate = true;
  if (shape.heads == shape.kv_heads) shape.qkv_parts = 3;
  settings.read_rope(shape, settings.rope_section(), 1e4, 1);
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
  Index usual_vocabulary = 0;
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
     "rope_local_base_freq sliding_window_pattern cache_implementation",
     262208},
    {"gemma4_text",
     gemma4,
     {"gemma4"},
     "hidden_activation final_logit_softcapping use_bidirectional_attention *_per_layer_input "
     "attention_k_eq_v num_kv_shared_layers enable_moe_block use_double_wide_mlp global_head_dim "
     "per_layer_config num_global_key_value_heads"},
    {"granite", granite, {"granite", true}, "*_multiplier logits_scaling"},
    {"granitemoe",
     granite_moe,
     {"granitemoe", true},
     "*_multiplier logits_scaling num_local_experts num_experts_per_tok router_*"},
    {"granitemoehybrid",
     granite4,
     {"granite", true},
     "*_multiplier logits_scaling num_local_experts num_experts_per_tok router_* mamba_* "
     "time_step_limit init_method "
     "normalization_function position_embedding_type shared_intermediate_size"},
    {"lfm2",
     lfm2,
     {"lfm2"},
     "block_* conv_* norm_eps full_attn_idxs num_heads tie_embedding use_pos_enc theta"},
    {"ministral3", ministral3, {"mistral3", true}},
    {"qwen3_moe",
     qwen3_moe,
     {"qwen3moe"},
     "num_experts* num_local_experts moe_intermediate_size norm_topk_prob decoder_sparse_step "
     "mlp_only_layers router_*"},
    {"qwen3_5_text",
     qwen3_5,
     {"qwen35"},
     "linear_* full_attention_interval attn_output_gate mtp_* mamba_ssm_dtype"},
    {"phi3", phi3, {"phi3"}, "lm_head_bias full_attn_mod interpolate_factor"},
    {"smollm3", smollm3, {"smollm3", true}, "no_rope_layers no_rope_layer_interval"},
});

// Checkpoints with towers for images or sound, and the model_type that their text model usually
// has.
const std::map<std::string, std::string> kWrappers = {{"gemma3", "gemma3_text"},
                                                      {"gemma4", "gemma4_text"},
                                                      {"mistral3", "mistral"},
                                                      {"qwen3_5", "qwen3_5_text"}};

bool is_wrapper(const Json& settings) {
  const Json& type = member(settings, "model_type");
  return type.is_string() && kWrappers.contains(type) &&
         member(settings, "text_config").is_object();
}

Json text_settings(const Json& settings) {
  if (!is_wrapper(settings)) return settings;
  Json text = settings["text_config"];
  text.emplace("model_type", kWrappers.at(settings["model_type"]));
  for (const char* key : {"tie_word_embeddings", "quantization_config"}) {
    if (!member(settings, key).is_null()) text[key] = settings[key];
  }
  if (settings["model_type"] == "mistral3") text.emplace("tie_word_embeddings", true);
  return text;
}

const Description& description_of(const Json& settings, const std::string& name) {
  std::vector<std::string> known;
  known.reserve(kWrappers.size() + kDescriptions.size());
  for (const auto& [wrapper, text] : kWrappers) known.push_back(wrapper);
  for (const Description& description : kDescriptions) {
    if (member(settings, "model_type") == known.emplace_back(description.model_type))
      return description;
  }
  throw DataError("{}: model_type {} is not supported; these are: {}", name,
                  to_text(member(settings, "model_type")), to_text(known));
}

}  // namespace

Architecture read_architecture(const Json& config, const std::string& name) {
  const Json settings = text_settings(config);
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
  shape.vocabulary =
      reading(name, [&] { return checked.size("vocab_size", description.usual_vocabulary); });
  shape.norm_gain = shape.final_norm = true;
  shape.is_wrapped = is_wrapper(config);
  if (shape.conv_taps == 1 || shape.ffn_dim == 0)
    checked.refuse("a convolution of one tap, or an empty MLP,");
  if (shape.head_size == 0 || shape.heads % shape.kv_heads != 0 ||
      (shape.learned_positions == 0 &&
       (shape.rotary_dim() % 2 != 0 || shape.local_rotary_dim() % 2 != 0))) {
    throw DataError("{}: {} heads of size {} over {} key heads do not fit together", name,
                    shape.heads, shape.head_size, shape.kv_heads);
  }
  return shape;
}

GgufFamily gguf_family(const Json& settings) {
  return description_of(text_settings(settings), "config.json").gguf;
}

}  // namespace loramuon
