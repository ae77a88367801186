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
    "rope.scaling.original_context_length rope.scaling.finetuned *_softcapping expert_*";

// By GGUF's architecture: the model_type, and the class of `transformers`.
const std::map<std::string, std::pair<const char*, const char*>> kGgufArchitectures = {
    {"gpt2", {"gpt2", "GPT2LMHeadModel"}},
    {"llama", {"llama", "LlamaForCausalLM"}},
    {"qwen2", {"qwen2", "Qwen2ForCausalLM"}},
    {"qwen3", {"qwen3", "Qwen3ForCausalLM"}},
    {"gemma3", {"gemma3_text", "Gemma3ForCausalLM"}},
    {"phi3", {"phi3", "Phi3ForCausalLM"}},
    {"smollm3", {"smollm3", "SmolLM3ForCausalLM"}}};

std::string architecture_of(const GgufWeights& file) {
  const Json& keys = file.header().keys;
  if (member(keys, "general.type") == "adapter")
    throw DataError("{} is an adapter, not a model: give the file of its base", file.name());
  if (keys.value("split.count", 1) > 1)
    throw DataError("{} is one part of a split model: join the parts with llama-gguf-split --merge",
                    file.name());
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
    for (const auto& [key, value] : file.header().keys.items()) {
      if (key.starts_with(architecture_ + ".")) keys_[key.substr(architecture_.size() + 1)] = value;
    }
    warn_of_unknown_keys(keys_, kGgufModelKeys, file.name());
    own_.require("expert_count", 0);
    own_.require("attention.causal", true);
  }

  Json settings() const {
    const auto [model_type, model_class] = kGgufArchitectures.at(architecture_);
    const auto table = file_.header().tensors.find("token_embd.weight");
    if (table == file_.header().tensors.end())
      throw DataError("{} has no tensor token_embd.weight", file_.name());
    Json settings = {{"model_type", model_type},
                     {"architectures", {model_class}},
                     {"vocab_size", table->second.shape.front()},
                     {"tie_word_embeddings", !has("output.weight")}};
    settings.update(architecture_ == "gpt2" ? like_gpt2() : like_llama());
    if (architecture_ == "gemma3") settings.update(of_gemma());
    return settings;
  }

 private:
  bool has(const char* tensor) const { return file_.header().tensors.contains(tensor); }
  Index width() const { return own_.size("embedding_length"); }
  Index heads() const { return own_.size("attention.head_count"); }
  Index head_size() const { return own_.size("attention.key_length", width() / heads()); }
  Index context() const { return own_.size("context_length"); }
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
    Json settings = {{"hidden_size", width()},
                     {"num_attention_heads", heads()},
                     {"head_dim", head_size()},
                     {"num_key_value_heads", own_.size("attention.head_count_kv", heads())},
                     {"num_hidden_layers", own_.size("block_count")},
                     {"intermediate_size", own_.size("feed_forward_length")},
                     {"rms_norm_eps", own_["attention.layer_norm_rms_epsilon"]},
                     {"max_position_embeddings", context()},
                     {"rope_theta", rope_base()},
                     {"rope_scaling", rope_scaling()}};
    if (has("blk.0.attn_output.bias")) settings["attention_bias"] = true;
    if (has("blk.0.ffn_down.bias")) settings["mlp_bias"] = true;
    if (const Index turned = own_.size("rope.dimension_count", head_size()); turned != head_size())
      settings["partial_rotary_factor"] =
          std::nextafter(static_cast<double>(turned) / static_cast<double>(head_size()), 1.0);
    if (has("rope_factors_short.weight"))
      settings["original_max_position_embeddings"] = own_["rope.scaling.original_context_length"];
    return settings;
  }

  Json rope_scaling() const {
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
      scaling.update({{"attention_factor", gain * (1 + 0.1 * std::log(factor))},
                      {"original_max_position_embeddings",
                       own_.size("rope.scaling.original_context_length", context())}});
    }
    return scaling;
  }

  Json of_gemma() const {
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
