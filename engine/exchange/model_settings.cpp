#include "engine/exchange/model_settings.h"

namespace loramuon {
namespace {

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
                       .width = size("n_embd", 768),
                       .layers = size("n_layer", 12, kMostLayers)};
    shape.heads = shape.key_heads = size("n_head", 12);
    shape.head_size = shape.width % shape.heads == 0 ? shape.width / shape.heads : 0;
    shape.hidden = size("n_inner", 4 * shape.width);
    shape.norm_epsilon = get("layer_norm_epsilon", 1e-5F);
    shape.query_key_norm = QueryKeyNorm::none;
    shape.learned_positions = size("n_positions", 1024);
    shape.nonlinearity = nonlinearity("activation_function", "gelu_new");
    shape.centered_norm = shape.fused_qkv = shape.qkv_bias = shape.output_bias = shape.mlp_bias =
        true;
    return shape;
  }

  Architecture llama(const std::string& type) const {
    require(json_, "use_sliding_window", false);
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
    read_rope(shape);
    return shape;
  }

  // Newer files keep all of it under rope_parameters.
  void read_rope(Architecture& shape) const {
    const Json& rope =
        member(json_, member(json_, "rope_scaling").is_null() ? "rope_parameters" : "rope_scaling");
    require(json_, "partial_rotary_factor", 1);
    require(rope, "partial_rotary_factor", 1);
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
