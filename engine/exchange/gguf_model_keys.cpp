#include "engine/exchange/gguf_model_keys.h"

#include <cmath>

#include "data/io/log.h"
#include "kernels/error.h"

namespace loramuon {
namespace {

class GgufModelKeys {
 public:
  GgufModelKeys(const Architecture& shape, const GgufFamily& family, Index context)
      : shape_(shape), family_(family), context_(context) {}

  // Without the architecture's name in front.
  Json keys() const {
    const bool has_gelu = is("gpt2") || is("gemma3") || is("gemma4");
    if (shape_.nonlinearity != (has_gelu ? Nonlinearity::gelu_tanh : Nonlinearity::silu))
      refuse("activation function");
    if ((is("qwen2") || is("phi3")) && shape_.query_dim() != shape_.d_model) refuse("head_dim");
    Json own = {
        {"context_length", context_},
        {"embedding_length", shape_.d_model},
        {"block_count", shape_.layers},
        {"feed_forward_length", shape_.ffn_dim},
        {"vocab_size", shape_.vocabulary},
        {"attention.head_count", shape_.heads},
        {"attention.head_count_kv", shape_.kv_heads},
        {"attention.key_length", shape_.head_size},
        {"attention.value_length", shape_.head_size},
        {shape_.centered_norm ? "attention.layer_norm_epsilon" : "attention.layer_norm_rms_epsilon",
         shape_.norm_epsilon}};
    if (shape_.learned_positions == 0) add_rope(own);
    is("gemma4") ? add_gemma4(own) : add_windows(own);
    if (family_.name.starts_with("granite")) add_granite(own);
    if (shape_.experts.count > 0) add_experts(own);
    if (is("lfm2")) add_short_conv(own);
    if (is("qwen35")) add_delta_net(own);
    return own;
  }

 private:
  bool is(std::string_view name) const { return family_.name == name; }
  [[noreturn]] void refuse(const char* what) const {
    throw InputError(
        "llama.cpp's {} architecture cannot have this model's {}: export with --format merged",
        family_.name, what);
  }

  template <class Value>
  Json for_each_layer(const Value& value_of) const {
    Json list = Json::array();
    for (Index layer = 0; layer < shape_.layers; ++layer)
      list.push_back(value_of(shape_.kind_of(layer)));
    return list;
  }

  // The p for which just each p-th layer is special.
  template <class IsSpecial>
  Index period_of(const IsSpecial& is_special) const {
    const Index period =
        std::ranges::find_if(shape_.layer_kinds, is_special) - shape_.layer_kinds.begin() + 1;
    for (Index layer = 0; layer < shape_.layers; ++layer) {
      if (is_special(shape_.kind_of(layer)) != ((layer + 1) % period == 0)) refuse("layer_types");
    }
    return period;
  }

  void add_rope(Json& own) const {
    const RopeScaling& rope = shape_.rope_scaling;
    own.update(
        {{"rope.dimension_count", shape_.rotary_dim()}, {"rope.freq_base", shape_.rope_base}});
    if (shape_.local_rope_base > 0) own["rope.freq_base_swa"] = shape_.local_rope_base;
    for (Index layer = 0; layer < shape_.layers; ++layer) {
      if (shape_.kind_of(layer).rotates != (!is("smollm3") || (layer + 1) % 4 != 0))
        refuse("layers without RoPE");
    }
    if ((rope.kind == "llama3" && !is("llama")) || (rope.kind == "longrope" && !is("phi3")) ||
        (rope.kind == "proportional") != is("gemma4"))
      refuse("RoPE scaling");
    if (rope.query_growth != 0) own["attention.temperature_scale"] = rope.query_growth;
    if (rope.kind == "linear" || rope.kind == "yarn")
      own.update({{"rope.scaling.type", rope.kind}, {"rope.scaling.factor", rope.factor}});
    if (rope.kind == "yarn" || rope.kind == "longrope") {
      const double its_own_gain = rope.kind == "yarn" ? 1 + 0.1 * std::log(rope.factor) : 1;
      own.update({{"rope.scaling.original_context_length", rope.original_length},
                  {"rope.scaling.attn_factor", rope.gain / its_own_gain}});
    }
  }

  // Of the others, only Gemma 3 has windows, in all layers but each `period`-th.
  void add_windows(Json& own) const {
    Index window = 0;
    for (const LayerKind& kind : shape_.layer_kinds) window = std::max(window, kind.window);
    if (is("phi3")) own["attention.sliding_window"] = 0;
    if (window == 0) return;
    if (!is("gemma3")) {
      if (window < context_)
        log_warning(
            "llama.cpp has no sliding window for this family, so the file's context is the "
            "window's {} tokens",
            window);
      own["context_length"] = std::min(window, context_);
      return;
    }
    own.update({{"attention.sliding_window", window},
                {"attention.sliding_window_pattern",
                 period_of([](const LayerKind& kind) { return kind.window == 0; })}});
  }

  void add_granite(Json& own) const {
    own.update({{"embedding_scale", shape_.embedding_scale},
                {"attention.scale", shape_.score_scale},
                {"residual_scale", shape_.residual_mix},
                {"logit_scale", 1 / shape_.logit_scale}});
  }

  void add_experts(Json& own) const {
    if (!shape_.experts.renormalizes) refuse("norm_topk_prob");
    if (!std::ranges::all_of(shape_.layer_kinds, &LayerKind::has_experts))
      refuse("layers without experts");
    own.update({{"expert_count", shape_.experts.count},
                {"expert_used_count", shape_.experts.used},
                {"expert_feed_forward_length", shape_.experts.ffn_dim}});
  }

  void add_short_conv(Json& own) const {
    own["shortconv.l_cache"] = shape_.conv_taps;
    own["attention.head_count_kv"] = for_each_layer([&](const LayerKind& kind) {
      return kind.mixer == MixerKind::attention ? shape_.kv_heads : 0;
    });
  }

  void add_delta_net(Json& own) const {
    const DeltaNetShape& delta = shape_.delta_net;
    if (delta.key_size != delta.value_size) refuse("linear_value_head_dim");
    // An image's three coordinates take the pairs in turn. For text all three are the position.
    const Index pairs = shape_.rotary_dim() / 2;
    own.update({{"rope.dimension_sections", {(pairs + 2) / 3, (pairs + 1) / 3, pairs / 3, 0}},
                {"full_attention_interval", period_of([](const LayerKind& kind) {
                   return kind.mixer == MixerKind::attention;
                 })},
                {"ssm.conv_kernel", shape_.conv_taps},
                {"ssm.group_count", delta.key_heads},
                {"ssm.state_size", delta.key_size},
                {"ssm.time_step_rank", delta.value_heads},
                {"ssm.inner_size", delta.value_dim()}});
  }

  void add_gemma4(Json& own) const {
    const auto& kinds = shape_.layer_kinds;
    const Index own_kv = std::ranges::count(kinds, -1, &LayerKind::kv_source);
    for (const LayerKind& kind : kinds) {
      if (kind.kv_source >= 0 && kind.kv_source != own_kv - (kind.window > 0 ? 2 : 1))
        refuse("num_kv_shared_layers");
    }
    own.update(
        {{"attention.sliding_window", std::ranges::max(kinds, {}, &LayerKind::window).window},
         {"attention.sliding_window_pattern",
          for_each_layer([](const LayerKind& kind) { return kind.window > 0; })},
         {"feed_forward_length", for_each_layer([&](const LayerKind& kind) {
            return kind.ffn_multiple * shape_.ffn_dim;
          })},
         {"attention.shared_kv_layers", shape_.layers - own_kv},
         {"attention.key_length_swa", shape_.local_head_size},
         {"attention.value_length_swa", shape_.local_head_size},
         {"rope.dimension_count_swa", shape_.local_head_size},
         {"embedding_length_per_layer_input", shape_.per_layer_dim},
         {"final_logit_softcapping", shape_.logit_cap}});
  }

  const Architecture& shape_;
  const GgufFamily& family_;
  Index context_;
};

}  // namespace

Json gguf_model_keys(const Architecture& shape, const GgufFamily& family, Index context) {
  const Json own = GgufModelKeys(shape, family, context).keys();
  Json keys;
  for (const auto& [key, value] : own.items()) keys[fmt::format("{}.{}", family.name, key)] = value;
  return keys;
}

}  // namespace loramuon
