#include "engine/exchange/gguf_settings.h"

#include <numbers>

#include "engine/exchange/foreign_keys.h"
#include "engine/exchange/model_settings.h"
#include "model/pretrained.h"
#include "model/rope.h"

namespace loramuon {
namespace {

constexpr const char* kGgufModelKeys =
    "context_length embedding_length block_count feed_forward_length vocab_size "
    "attention.head_count* "
    "attention.key_length attention.value_length attention.layer_norm_* attention.sliding_window* "
    "attention.causal "
    "rope.dimension_count rope.freq_base* rope.global.freq_base rope.local.freq_base "
    "rope.scaling.type rope.scaling.factor "
    "rope.scaling.attn_factor "
    "rope.scaling.original_context_length rope.scaling.finetuned *_softcapping expert_* "
    "rope.scaling.yarn_* rope.dimension_* attention.*_swa attention.shared_kv_layers "
    "attention.scale "
    "attention.temperature_scale *_scale ssm.* shortconv.l_cache full_attention_interval "
    "nextn_predict_layers embedding_length_per_layer_input vision.* audio.* mm.*";

// By GGUF's architecture: the model_type, and the class of `transformers`.
const std::map<std::string, std::pair<const char*, const char*>> kGgufArchitectures = {
    {"gpt2", {"gpt2", "GPT2LMHeadModel"}},
    {"llama", {"llama", "LlamaForCausalLM"}},
    {"qwen2", {"qwen2", "Qwen2ForCausalLM"}},
    {"qwen3", {"qwen3", "Qwen3ForCausalLM"}},
    {"gemma3", {"gemma3_text", "Gemma3ForCausalLM"}},
    {"gemma4", {"gemma4_text", "Gemma4ForCausalLM"}},
    {"granite", {"granite", "GraniteForCausalLM"}},
    {"granitemoe", {"granitemoe", "GraniteMoeForCausalLM"}},
    {"lfm2", {"lfm2", "Lfm2ForCausalLM"}},
    {"mistral3", {"ministral3", "Ministral3ForCausalLM"}},
    {"qwen3moe", {"qwen3_moe", "Qwen3MoeForCausalLM"}},
    {"qwen35", {"qwen3_5_text", "Qwen3_5ForCausalLM"}},
    {"phi3", {"phi3", "Phi3ForCausalLM"}},
    {"smollm3", {"smollm3", "SmolLM3ForCausalLM"}}};

std::string architecture_of(const GgufWeights& file) {
  const Json& keys = file.keys();
  if (member(keys, "general.type") == "adapter")
    throw DataError("{} is an adapter, not a model: give the file of its base", file.name());
  std::vector<std::string> known;
  for (const auto& [name, ours] : kGgufArchitectures) {
    if (member(keys, "general.architecture") == known.emplace_back(name)) return name;
  }
  throw DataError("{}: the architecture {} is not supported; these are: {}", file.name(),
                  to_text(member(keys, "general.architecture")), to_text(known));
}

// Llama 3's rule keeps a share of each frequency that is a clamped line in the turns that it makes.
// GGUF holds only the outcome, in which the steepest step lies on that line.
Json llama3_scaling(const std::vector<float>& divisors, double base, Index context) {
  const Index original = std::min<Index>(8192, context - 1);
  const double factor = *std::ranges::max_element(divisors);
  const auto turns = [&](Index pair) {
    return static_cast<double>(original) * rope_frequency(base, pair, 2 * std::ssize(divisors)) /
           (2 * std::numbers::pi);
  };
  const auto kept = [&](Index pair) { return (factor / divisors[pair] - 1) / (factor - 1); };
  double slope = 0;
  double low = turns(0);
  for (Index pair = 1; pair < std::ssize(divisors); ++pair) {
    const double step = (kept(pair - 1) - kept(pair)) / (turns(pair - 1) - turns(pair));
    if (step <= slope || std::isnan(step)) continue;
    slope = step;
    low = turns(pair) - kept(pair) / slope;
  }
  return {{"rope_type", "llama3"},
          {"factor", factor},
          {"original_max_position_embeddings", original},
          {"low_freq_factor", low},
          {"high_freq_factor", low + (slope > 0 ? 1 / slope : 1)}};
}

class GgufTranslation {
 public:
  explicit GgufTranslation(const GgufWeights& file)
      : file_(file), architecture_(architecture_of(file)) {
    for (const auto& [key, value] : file.keys().items()) {
      if (key.starts_with(architecture_ + ".")) keys_[key.substr(architecture_.size() + 1)] = value;
    }
    warn_of_unknown_keys(keys_, kGgufModelKeys, file.name());
    if (!architecture_.ends_with("moe")) own_.require("expert_count", 0);
    own_.require("attention.causal", true);
  }

  Json settings() const {
    const auto [model_type, model_class] = kGgufArchitectures.at(architecture_);
    Json settings = {{"model_type", model_type},
                     {"architectures", {model_class}},
                     {"vocab_size", file_.shape_of("token_embd.weight").front()},
                     {"tie_word_embeddings", !has("output.weight")}};
    settings.update(architecture_ == "gpt2" ? like_gpt2() : like_llama());
    if (architecture_ == "gemma3") settings.update(of_gemma3());
    if (architecture_ == "gemma4") settings.update(of_gemma4());
    if (architecture_.starts_with("granite")) settings.update(of_granite());
    if (architecture_.ends_with("moe")) settings.update(of_experts());
    if (architecture_ == "lfm2") settings.update(of_lfm2());
    if (architecture_ == "qwen35") settings.update(of_qwen3_5());
    return settings;
  }

 private:
  bool has(const char* tensor) const { return file_.has(tensor); }
  // Some keys may have a value for each layer.
  Index largest(const char* key, Index otherwise = 0) const {
    const Json& each = own_[key];
    if (!each.is_array() || each.empty()) return own_.size(key, otherwise);
    return *std::max_element(each.begin(), each.end());
  }
  // layer_types, from a list with an entry for each layer
  Json layer_types(const char* key, const char* if_set, const char* otherwise) const {
    if (!own_[key].is_array()) own_.refuse(fmt::format("a {} that is no list", key));
    Json types = Json::array();
    for (const Json& entry : own_[key])
      types.push_back((entry.is_boolean() ? entry == true : entry != 0) ? if_set : otherwise);
    return types;
  }
  Index width() const { return own_.size("embedding_length"); }
  Index heads() const { return own_.size("attention.head_count"); }
  Index head_size() const { return own_.size("attention.key_length", width() / heads()); }
  Index context() const { return own_.size("context_length"); }
  // Rounded up, since whoever reads it rounds the product down.
  double turning_part() const {
    const Index turned = own_.size("rope.dimension_count", head_size());
    return std::nextafter(static_cast<double>(turned) / static_cast<double>(head_size()), 1.0);
  }
  // Ollama's files of Gemma 3 have names of their own for both bases.
  double rope_base() const {
    return own_.get("rope.freq_base", own_.get("rope.global.freq_base", 1e4));
  }

  Json like_gpt2() const {
    return {{"n_embd", width()},
            {"n_head", heads()},
            {"n_positions", context()},
            {"n_layer", own_.size("block_count")},
            {"n_inner", own_.size("feed_forward_length")},
            {"layer_norm_epsilon", own_["attention.layer_norm_epsilon"]}};
  }

  Json like_llama() const {
    own_.require("attention.value_length", head_size());
    Json settings = {
        {"hidden_size", width()},
        {"num_attention_heads", heads()},
        {"head_dim", head_size()},
        {"num_key_value_heads", largest("attention.head_count_kv", heads())},
        {"num_hidden_layers", own_.size("block_count") - own_.get("nextn_predict_layers", 0)},
        {"intermediate_size", largest("feed_forward_length")},
        {"rms_norm_eps", own_["attention.layer_norm_rms_epsilon"]},
        {"max_position_embeddings", context()},
        {"rope_theta", rope_base()},
        {"rope_scaling", rope_scaling()}};
    if (has("blk.0.attn_output.bias")) settings["attention_bias"] = true;
    if (has("blk.0.ffn_down.bias")) settings["mlp_bias"] = true;
    if (turning_part() != 1) settings["partial_rotary_factor"] = turning_part();
    if (has("rope_factors_short.weight"))
      settings["original_max_position_embeddings"] = own_["rope.scaling.original_context_length"];
    return settings;
  }

  Json rope_scaling() const {
    if (architecture_ == "gemma4") return {};
    if (has("rope_freqs.weight"))
      return llama3_scaling(file_.values_of("rope_freqs.weight"), rope_base(), context());
    const double gain = own_.get("rope.scaling.attn_factor", 1.0);
    if (has("rope_factors_short.weight")) {
      return {{"type", "longrope"},
              {"attention_factor", gain},
              {"short_factor", file_.values_of("rope_factors_short.weight")},
              {"long_factor", file_.values_of("rope_factors_long.weight")}};
    }
    const auto kind = own_.get<std::string>("rope.scaling.type", "linear");
    const double factor = own_.get("rope.scaling.factor", 0.0);
    if (kind == "none" || factor == 0) return {};
    Json scaling = {{"rope_type", kind}, {"factor", factor}};
    if (kind == "yarn") {
      const auto its_gain = [&](double mscale) { return 1 + 0.1 * mscale * std::log(factor); };
      for (const auto& [key, usual] : {std::pair("fast", 32), {"slow", 1}})
        own_.require(fmt::format("rope.scaling.yarn_beta_{}", key).c_str(), usual);
      if (architecture_ == "mistral3")
        scaling["llama_4_scaling_beta"] = own_.get("attention.temperature_scale", 0.0);
      scaling.update(
          {{"attention_factor",
            gain * its_gain(1) / its_gain(own_.get("rope.scaling.yarn_log_multiplier", 0.0))},
           {"original_max_position_embeddings",
            own_.size("rope.scaling.original_context_length", context())}});
    }
    return scaling;
  }

  Json of_granite() const {
    own_.require("rope.scaling.finetuned", true);  // which says that it has RoPE
    return {{"embedding_multiplier", own_.get("embedding_scale", 1.0)},
            {"attention_multiplier", own_.get("attention.scale", 1 / std::sqrt(head_size()))},
            {"residual_multiplier", own_.get("residual_scale", 1.0)},
            {"logits_scaling", own_.get("logit_scale", 1.0)}};
  }

  Json of_experts() const {
    Json settings = {{"num_local_experts", own_.size("expert_count")},
                     {"num_experts_per_tok", own_.size("expert_used_count")}};
    if (architecture_ == "qwen3moe")
      settings.update({{"moe_intermediate_size", own_.size("expert_feed_forward_length")},
                       {"norm_topk_prob", true}});
    return settings;
  }

  Json of_lfm2() const {
    return {{"layer_types", layer_types("attention.head_count_kv", "full_attention", "conv")},
            {"norm_eps", own_["attention.layer_norm_rms_epsilon"]},
            {"conv_L_cache", own_.size("shortconv.l_cache")},
            {"block_auto_adjust_ff_dim", false}};
  }

  Json of_qwen3_5() const {
    const Index value_heads = own_.size("ssm.time_step_rank");
    return {{"partial_rotary_factor", turning_part()},
            {"full_attention_interval", own_.size("full_attention_interval", 4)},
            {"linear_conv_kernel_dim", own_.size("ssm.conv_kernel")},
            {"linear_num_key_heads", own_.size("ssm.group_count")},
            {"linear_key_head_dim", own_.size("ssm.state_size")},
            {"linear_num_value_heads", value_heads},
            {"linear_value_head_dim", own_.size("ssm.inner_size") / value_heads}};
  }

  Json of_gemma4() const {
    const std::vector<float> divisors = file_.values_of("rope_freqs.weight");
    const double turning =
        static_cast<double>(std::ranges::count(divisors, 1)) / static_cast<double>(divisors.size());
    const Index ffn_dim = file_.shape_of("blk.0.ffn_up.weight").front();
    const double cap = own_.get("final_logit_softcapping", 30.0);
    return {{"layer_types", layer_types("attention.sliding_window_pattern", "sliding_attention",
                                        "full_attention")},
            {"sliding_window", own_.size("attention.sliding_window")},
            {"global_head_dim", head_size()},
            {"head_dim", own_.size("attention.key_length_swa")},
            {"intermediate_size", ffn_dim},
            {"use_double_wide_mlp", largest("feed_forward_length") > ffn_dim},
            {"num_kv_shared_layers", own_.get("attention.shared_kv_layers", 0)},
            {"hidden_size_per_layer_input", own_["embedding_length_per_layer_input"]},
            {"vocab_size_per_layer_input", file_.shape_of("token_embd.weight").front()},
            {"final_logit_softcapping", cap > 0 ? Json(cap) : Json()},
            {"rope_parameters",
             {{"sliding_attention",
               {{"rope_type", "default"}, {"rope_theta", own_.get("rope.freq_base_swa", 1e4)}}},
              {"full_attention",
               {{"rope_type", "proportional"},
                {"rope_theta", rope_base()},
                {"partial_rotary_factor", std::nextafter(turning, 1.0)}}}}}};
  }

  Json of_gemma3() const {
    for (const char* key : {"final_logit_softcapping", "attn_logit_softcapping"})
      own_.require(key, 0);
    const Json& window = own_["attention.sliding_window"];
    return {{"query_pre_attn_scalar",
             gguf_gemma_score_size(own_.size("block_count"), width() / heads(), head_size())},
            {"sliding_window", window == 0 ? Json() : window},
            {"rope_local_base_freq",
             own_.get("rope.freq_base_swa", own_.get("rope.local.freq_base", 1e4))},
            {"sliding_window_pattern", own_.size("attention.sliding_window_pattern", 6)}};
  }

  const GgufWeights& file_;
  std::string architecture_;
  Json keys_ = Json::object();  // the architecture's, without its name in front
  ModelSettings own_{keys_, file_.name()};
};

}  // namespace

Json settings_of_gguf(const GgufWeights& file) {
  return reading(file.name(), [&] { return GgufTranslation(file).settings(); });
}

}  // namespace loramuon
