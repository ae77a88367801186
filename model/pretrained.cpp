#include "model/pretrained.h"

#include <array>
#include <stdexcept>
#include <string_view>

namespace loramuon {
namespace {

struct Renaming {
  std::string_view ours, gguf, gpt2, llama, gemma;  // Gemma's is Llama's unless it is given
  std::string in(Family family) const {
    if (family == Family::gemma && !gemma.empty()) return std::string(gemma);
    return std::string(family == Family::gpt2 ? gpt2 : llama);
  }
};

constexpr Renaming kBlocks{"blocks.", "blk.", "transformer.h.", "model.layers."};
constexpr auto kModules = std::to_array<Renaming>({
    {"embedding", "token_embd", "transformer.wte", "model.embed_tokens"},
    {"positions", "position_embd", "transformer.wpe", ""},
    {"final_norm", "output_norm", "transformer.ln_f", "model.norm"},
    {"head", "output", "lm_head", "lm_head"},
    {"attention_norm", "attn_norm", "ln_1", "input_layernorm"},
    {"attention_out_norm", "post_attention_norm", "", "", "post_attention_layernorm"},
    {"mlp_norm", "ffn_norm", "ln_2", "post_attention_layernorm", "pre_feedforward_layernorm"},
    {"mlp_out_norm", "post_ffw_norm", "", "", "post_feedforward_layernorm"},
    {"attention.qkv", "attn_qkv", "attn.c_attn", "self_attn.qkv_proj"},
    {"attention.query", "attn_q", "", "self_attn.q_proj"},
    {"attention.key", "attn_k", "", "self_attn.k_proj"},
    {"attention.value", "attn_v", "", "self_attn.v_proj"},
    {"attention.output", "attn_output", "attn.c_proj", "self_attn.o_proj"},
    {"attention.query_norm", "attn_q_norm", "", "self_attn.q_norm"},
    {"attention.key_norm", "attn_k_norm", "", "self_attn.k_norm"},
    {"mlp.gate", "ffn_gate", "", "mlp.gate_proj"},
    {"mlp.gate_up", "ffn_up", "", "mlp.gate_up_proj"},
    {"mlp.up", "ffn_up", "mlp.c_fc", "mlp.up_proj"},
    {"mlp.down", "ffn_down", "mlp.c_proj", "mlp.down_proj"},
});

template <class Spelling>
std::string renamed(const std::string& name, const Spelling& spelling) {
  std::string prefix;
  std::string rest = name;
  if (name.starts_with(kBlocks.ours)) {
    const std::size_t end = name.find('.', kBlocks.ours.size()) + 1;
    prefix = spelling(kBlocks) + name.substr(kBlocks.ours.size(), end - kBlocks.ours.size());
    rest = name.substr(end);
  }
  for (const Renaming& module : kModules) {
    const std::size_t length = module.ours.size();
    if (rest.starts_with(module.ours) && (rest.size() == length || rest[length] == '.'))
      return prefix + spelling(module) + rest.substr(length);
  }
  throw std::logic_error("no foreign name for " + name);
}

bool ends_in_module(const std::string& path, const std::string& module) {
  return path == module || path.ends_with(std::string(".").append(module));
}

}  // namespace

std::string foreign_name(Family family, const std::string& name) {
  return renamed(name, [&](const Renaming& renaming) { return renaming.in(family); });
}

std::string gguf_name(const std::string& name) {
  return renamed(name, [](const Renaming& renaming) { return std::string(renaming.gguf); });
}

std::vector<std::string> adaptable_matrices(const Architecture& architecture) {
  std::vector<std::string> names = {"attention.query", "attention.key", "attention.value"};
  if (architecture.fused_qkv) names = {"attention.qkv"};
  names.emplace_back("attention.output");
  if (architecture.gated_mlp && !architecture.fused_gate) names.emplace_back("mlp.gate");
  names.insert(names.end(),
               {architecture.fused_gate ? "mlp.gate_up" : "mlp.up", "mlp.down", "head"});
  return names;
}

std::vector<std::string> matrices_named(const Architecture& architecture,
                                        const std::string& target) {
  std::vector<std::string> matches;
  for (const std::string& matrix : adaptable_matrices(architecture)) {
    if ((target == "all-linear" && matrix != "head") || ends_in_module(matrix, target) ||
        ends_in_module(foreign_name(architecture.family, matrix), target)) {
      matches.push_back(matrix);
    }
  }
  return matches;
}

}  // namespace loramuon
