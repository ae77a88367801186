#include "model/pretrained.h"

#include <array>
#include <stdexcept>
#include <string_view>

#include "model/model.h"

namespace loramuon {
namespace {

struct Renaming {
  std::string_view ours, gguf, huggingface;
};

// A module has the names of the first family that had it, which for most is Llama.
constexpr auto kModules = std::to_array<Renaming>({
    {"blocks", "blk", "model.layers"},
    {"embedding", "token_embd", "model.embed_tokens"},
    {"positions", "position_embd", "transformer.wpe"},
    {"final_norm", "output_norm", "model.norm"},
    {"head", "output", "lm_head"},
    {"attention_norm", "attn_norm", "input_layernorm"},
    {"attention_out_norm", "post_attention_norm", "post_attention_layernorm"},
    {"mlp_norm", "ffn_norm", "post_attention_layernorm"},
    {"mlp_out_norm", "post_ffw_norm", "post_feedforward_layernorm"},
    {"attention.qkv", "attn_qkv", "self_attn.qkv_proj"},
    {"attention.query", "attn_q", "self_attn.q_proj"},
    {"attention.key", "attn_k", "self_attn.k_proj"},
    {"attention.value", "attn_v", "self_attn.v_proj"},
    {"attention.output", "attn_output", "self_attn.o_proj"},
    {"attention.query_norm", "attn_q_norm", "self_attn.q_norm"},
    {"attention.key_norm", "attn_k_norm", "self_attn.k_norm"},
    {"mlp.gate", "ffn_gate", "mlp.gate_proj"},
    {"mlp.gate_up", "ffn_up", "mlp.gate_up_proj"},
    {"mlp.up", "ffn_up", "mlp.up_proj"},
    {"mlp.down", "ffn_down", "mlp.down_proj"},
    {"router", "ffn_gate_inp", "mlp.gate"},
    {"experts.gate_up", "ffn_up_exps", "mlp.experts.gate_up_proj"},
    {"experts.down", "ffn_down_exps", "mlp.experts.down_proj"},
    {"conv.in", "shortconv.in_proj", "conv.in_proj"},
    {"conv.kernel", "shortconv.conv", "conv.conv"},
    {"conv.out", "shortconv.out_proj", "conv.out_proj"},
    {"delta.z", "attn_gate", "linear_attn.in_proj_z"},
    {"delta.qkv", "attn_qkv", "linear_attn.in_proj_qkv"},
    {"delta.b", "ssm_beta", "linear_attn.in_proj_b"},
    {"delta.a", "ssm_alpha", "linear_attn.in_proj_a"},
    {"delta.kernel", "ssm_conv1d", "linear_attn.conv1d"},
    {"delta.rate", "ssm_a", "linear_attn.A_log"},
    {"delta.rate_bias", "ssm_dt.bias", "linear_attn.dt_bias"},
    {"delta.out_norm", "ssm_norm", "linear_attn.norm"},
    {"delta.out", "ssm_out", "linear_attn.out_proj"},
    {"per_layer_embedding", "per_layer_token_embd", "model.embed_tokens_per_layer"},
    {"per_layer_model_projection", "per_layer_model_proj", "model.per_layer_model_projection"},
    {"per_layer_norm", "per_layer_proj_norm", "model.per_layer_projection_norm"},
    {"per_layer.gate", "inp_gate", "per_layer_input_gate"},
    {"per_layer.out", "proj", "per_layer_projection"},
    {"per_layer.out_norm", "post_norm", "post_per_layer_input_norm"},
    {"output_scale", "layer_output_scale.weight", "layer_scalar"},
});

// Where a family has other names. An empty one is the usual.
constexpr auto kOwnNames = std::to_array<std::pair<Family, Renaming>>({
    {Family::gpt2, {"blocks", "", "transformer.h"}},
    {Family::gpt2, {"embedding", "", "transformer.wte"}},
    {Family::gpt2, {"final_norm", "", "transformer.ln_f"}},
    {Family::gpt2, {"attention_norm", "", "ln_1"}},
    {Family::gpt2, {"mlp_norm", "", "ln_2"}},
    {Family::gpt2, {"attention.qkv", "", "attn.c_attn"}},
    {Family::gpt2, {"attention.output", "", "attn.c_proj"}},
    {Family::gpt2, {"mlp.up", "", "mlp.c_fc"}},
    {Family::gpt2, {"mlp.down", "", "mlp.c_proj"}},
    {Family::gemma3, {"mlp_norm", "", "pre_feedforward_layernorm"}},
    {Family::gemma4, {"mlp_norm", "", "pre_feedforward_layernorm"}},
    {Family::granite4, {"mlp.gate_up", "", "shared_mlp.input_linear"}},
    {Family::granite4, {"mlp.down", "", "shared_mlp.output_linear"}},
    {Family::granite_moe, {"router", "", "block_sparse_moe.router.layer"}},
    {Family::granite_moe, {"experts.gate_up", "", "block_sparse_moe.experts.gate_up_proj"}},
    {Family::granite_moe, {"experts.down", "", "block_sparse_moe.experts.down_proj"}},
    {Family::lfm2, {"final_norm", "token_embd_norm", "model.embedding_norm"}},
    {Family::lfm2, {"attention_norm", "", "operator_norm"}},
    {Family::lfm2, {"mlp_norm", "", "ffn_norm"}},
    {Family::lfm2, {"attention.output", "", "self_attn.out_proj"}},
    {Family::lfm2, {"attention.query_norm", "", "self_attn.q_layernorm"}},
    {Family::lfm2, {"attention.key_norm", "", "self_attn.k_layernorm"}},
    {Family::lfm2, {"mlp.gate", "", "feed_forward.w1"}},
    {Family::lfm2, {"mlp.up", "", "feed_forward.w3"}},
    {Family::lfm2, {"mlp.down", "", "feed_forward.w2"}},
    {Family::qwen3_5, {"mlp_norm", "post_attention_norm", ""}},
});

// The length of such as "blocks.3." in front of a name.
std::size_t block_prefix_length(const std::string& name) {
  constexpr std::string_view kBlocks = "blocks.";
  return name.starts_with(kBlocks) ? name.find('.', kBlocks.size()) + 1 : 0;
}

std::string renamed(Family family, const std::string& name, std::string_view Renaming::*spelling) {
  if (const std::size_t length = block_prefix_length(name); length > 0 && length < name.size()) {
    return renamed(family, name.substr(0, length), spelling) +
           renamed(family, name.substr(length), spelling);
  }
  const auto applies = [&](const Renaming& module) {
    const std::size_t length = module.ours.size();
    return name.starts_with(module.ours) && (name.size() == length || name[length] == '.') &&
           !(module.*spelling).empty();
  };
  const auto apply = [&](const Renaming& module) {
    return std::string(module.*spelling) + name.substr(module.ours.size());
  };
  for (const auto& [owner, module] : kOwnNames) {
    if (owner == family && applies(module)) return apply(module);
  }
  for (const Renaming& module : kModules) {
    if (applies(module)) return apply(module);
  }
  throw std::logic_error("no foreign name for " + name);
}

bool ends_in_module(const std::string& path, const std::string& module) {
  return path == module || path.ends_with(std::string(".").append(module));
}

}  // namespace

std::string foreign_name(Family family, const std::string& name) {
  return renamed(family, name, &Renaming::huggingface);
}

std::string wrapped_name(const std::string& foreign) {
  constexpr std::string_view kModel = "model.";
  return foreign.starts_with(kModel) ? "model.language_model." + foreign.substr(kModel.size())
                                     : foreign;
}

std::string gguf_name(Family family, const std::string& name) {
  return renamed(family, name, &Renaming::gguf);
}

std::string matrix_of(const std::string& parameter) {
  const std::size_t begin = block_prefix_length(parameter);
  return parameter.substr(begin, parameter.rfind('.') - begin);
}

std::vector<std::string> adaptable_matrices(const Architecture& architecture) {
  const Model model(architecture, {.rank = 1, .targets = {""}});  // every name ends in that
  std::vector<std::string> names;
  for (const Parameter& parameter : model.parameters().all()) {
    const std::string matrix = matrix_of(parameter.name);
    if (parameter.partner != nullptr && std::ranges::find(names, matrix) == names.end())
      names.push_back(matrix);
  }
  return names;
}

std::vector<std::string> matrices_named(const Architecture& architecture,
                                        const std::string& target) {
  std::vector<std::string> matches;
  for (const std::string& matrix : adaptable_matrices(architecture)) {
    const char* group = is_of_experts(matrix) ? "experts" : "all-linear";
    if ((target == group && matrix != "head") || ends_in_module(matrix, target) ||
        ends_in_module(foreign_name(architecture.family, matrix), target)) {
      matches.push_back(matrix);
    }
  }
  return matches;
}

}  // namespace loramuon
