#include "engine/exchange/model_settings.h"

#include "engine/exchange/foreign_keys.h"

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
    "intermediate_size rms_norm_eps hidden_act attention_bias mlp_bias rope_theta rope_scaling "
    "rope_parameters rope_interleaved partial_rotary_factor use_sliding_window sliding_window "
    "max_window_layers layer_types attention_dropout pretraining_tp is_llama_config";
constexpr const char* kRopeKeys =
    "rope_type type rope_theta partial_rotary_factor factor low_freq_factor high_freq_factor "
    "original_max_position_embeddings";

// config.json, read with the defaults of `transformers`.
class ModelSettings {
 public:
  ModelSettings(const Json& json, std::string name) : json_(json), name_(std::move(name)) {}

  Architecture architecture() const {
    const Json& type = member(json_, "model_type");
    if (type != "gpt2" && type != "llama" && type != "qwen2" && type != "qwen3") {
      throw DataError("{}: model_type {} is not supported; gpt2, llama, qwen2 and qwen3 are", name_,
                      to_text(type));
    }
    require(json_, "quantization_config", nullptr);
    require(json_, "is_encoder_decoder", false);
    require(json_, "is_causal", true);
    require(json_, "pruned_heads", Json::object());
    warn_of_unknown_keys(
        json_, std::string(kCommonKeys) + (type == "gpt2" ? kGpt2Keys : kLlamaKeys), name_);
    Architecture shape = type == "gpt2" ? gpt2() : llama(type.get<std::string>());
    shape.vocabulary = size("vocab_size");
    shape.norm_gain = shape.final_norm = true;
    shape.tied_head = get("tie_word_embeddings", type == "gpt2");
    if (shape.head_size == 0 || shape.heads % shape.key_heads != 0 ||
        (shape.learned_positions == 0 && shape.head_size % 2 != 0)) {
      throw DataError("{}: {} heads of size {} over {} key heads do not fit together", name_,
                      shape.heads, shape.head_size, shape.key_heads);
    }
    return shape;
  }

 private:
  template <class T>
  T get(const char* key, T otherwise) const {
    return member(json_, key).is_null() ? otherwise : json_.at(key).get<T>();
  }
  const char* either(const char* alias, const char* key) const {
    return json_.contains(alias) ? alias : key;
  }
  Index size(const char* key, Index otherwise = 0, Index largest = Index{1} << 24) const {
    const auto value = get<double>(key, static_cast<double>(otherwise));
    if (value < 1 || value > static_cast<double>(largest)) {
      throw DataError("{}: {} must be from 1 to {}", name_, key, largest);
    }
    return static_cast<Index>(value);
  }
  void require(const Json& section, const char* key, const Json& supported) const {
    const Json& value = member(section, key);
    if (!value.is_null() && value != supported) {
      throw DataError("{}: {} = {} is not supported", name_, key, to_text(value));
    }
  }
  Nonlinearity nonlinearity(const char* key, const std::string& otherwise) const {
    const std::string name = get(key, otherwise);
    if (name == "gelu_new" || name == "gelu_pytorch_tanh" || name == "gelu_fast") {
      return Nonlinearity::gelu_tanh;
    }
    if (name == "silu" || name == "swish") return Nonlinearity::silu;
    require(json_, key, "gelu");
    return Nonlinearity::gelu_erf;
  }

  Architecture gpt2() const {
    require(json_, "scale_attn_weights", true);
    require(json_, "scale_attn_by_inverse_layer_idx", false);
    require(json_, "add_cross_attention", false);
    Architecture shape{.family = Family::gpt2,
                       .width = size(either("hidden_size", "n_embd"), 768),
                       .layers = size(either("num_hidden_layers", "n_layer"), 12, kMostLayers)};
    shape.heads = shape.key_heads = size(either("num_attention_heads", "n_head"), 12);
    shape.head_size = shape.width % shape.heads == 0 ? shape.width / shape.heads : 0;
    shape.hidden = size("n_inner", 4 * shape.width);
    shape.norm_epsilon = get("layer_norm_epsilon", 1e-5F);
    shape.query_key_norm = QueryKeyNorm::none;
    shape.context = shape.learned_positions =
        size(either("max_position_embeddings", "n_positions"), 1024);
    shape.qkv_parts = 3;
    shape.nonlinearity = nonlinearity("activation_function", "gelu_new");
    shape.centered_norm = shape.fused_qkv = shape.qkv_bias = shape.output_bias = shape.mlp_bias =
        true;
    return shape;
  }

  Architecture llama(const std::string& type) const {
    require(json_, "rope_interleaved", false);
    Architecture shape{.family = Family::llama,
                       .width = size("hidden_size"),
                       .layers = size("num_hidden_layers", 0, kMostLayers)};
    shape.heads = size("num_attention_heads");
    shape.key_heads = size("num_key_value_heads", shape.heads);
    shape.head_size = size("head_dim", type == "qwen3" ? 128 : shape.width / shape.heads);
    shape.hidden = size("intermediate_size");
    shape.norm_epsilon = get("rms_norm_eps", 1e-6F);
    shape.query_key_norm = type == "qwen3" ? QueryKeyNorm::with_gain : QueryKeyNorm::none;
    shape.nonlinearity = nonlinearity("hidden_act", "silu");
    shape.gated_mlp = true;
    shape.output_bias = type != "qwen2" && get("attention_bias", false);
    shape.qkv_bias = type == "qwen2" || shape.output_bias;
    shape.mlp_bias = type == "llama" && get("mlp_bias", false);
    shape.context = size("max_position_embeddings", type == "llama" ? 2048 : 32768);
    read_rope(shape);
    if (type != "llama") require_full_attention(shape.layers);
    return shape;
  }

  // Qwen's window holds only if it is on and has a size, and only from some layer on.
  void require_full_attention(Index layers) const {
    const bool has_window =
        get("use_sliding_window", false) && !json_.value("sliding_window", Json(4096)).is_null();
    const Json& kinds = member(json_, "layer_types");
    if (has_window && kinds.is_null() && get<Index>("max_window_layers", 28) < layers) {
      require(json_, "use_sliding_window", false);
    }
    for (const Json& kind : kinds) {
      if (kind != "full_attention")
        throw DataError("{}: layer_types has {}, which is not supported", name_, to_text(kind));
    }
  }

  // Newer files keep all of it under rope_parameters.
  void read_rope(Architecture& shape) const {
    const Json& rope =
        member(json_, member(json_, "rope_scaling").is_null() ? "rope_parameters" : "rope_scaling");
    require(json_, "partial_rotary_factor", 1);
    require(rope, "partial_rotary_factor", 1);
    warn_of_unknown_keys(rope, kRopeKeys, name_);
    shape.rope_base = rope.contains("rope_theta") ? rope.at("rope_theta").get<double>()
                                                  : get("rope_theta", 10000.0);
    const char* kind = rope.contains("rope_type") ? "rope_type" : "type";
    if (member(rope, kind) == "llama3") {
      shape.rope_scaling = {rope.at("factor"), rope.at("low_freq_factor"),
                            rope.at("high_freq_factor"),
                            rope.at("original_max_position_embeddings")};
    } else if (!member(rope, kind).is_null() && rope.at(kind) != "default") {
      throw DataError("{}: rope_scaling of type {} is not supported; llama3 is", name_,
                      to_text(rope.at(kind)));
    }
  }

  static constexpr Index kMostLayers = 4096;
  const Json& json_;
  std::string name_;
};

}  // namespace

Architecture read_architecture(const Json& settings, const std::string& name) {
  return reading(name, [&] { return ModelSettings(settings, name).architecture(); });
}

}  // namespace loramuon
