#include "model/pretrained.h"

#include <array>
#include <stdexcept>
#include <string_view>

namespace loramuon {
namespace {

struct Renaming {
  std::string_view ours, gpt2, llama;
  std::string in(Family family) const { return std::string(family == Family::gpt2 ? gpt2 : llama); }
};

constexpr Renaming kBlocks{"blocks.", "transformer.h.", "model.layers."};
constexpr auto kModules = std::to_array<Renaming>({
    {"embedding", "transformer.wte", "model.embed_tokens"},
    {"positions", "transformer.wpe", ""},
    {"final_norm", "transformer.ln_f", "model.norm"},
    {"head", "lm_head", "lm_head"},
    {"attention_norm", "ln_1", "input_layernorm"},
    {"mlp_norm", "ln_2", "post_attention_layernorm"},
    {"attention.qkv", "attn.c_attn", ""},
    {"attention.query", "", "self_attn.q_proj"},
    {"attention.key", "", "self_attn.k_proj"},
    {"attention.value", "", "self_attn.v_proj"},
    {"attention.output", "attn.c_proj", "self_attn.o_proj"},
    {"attention.query_norm", "", "self_attn.q_norm"},
    {"attention.key_norm", "", "self_attn.k_norm"},
    {"mlp.gate", "", "mlp.gate_proj"},
    {"mlp.up", "mlp.c_fc", "mlp.up_proj"},
    {"mlp.down", "mlp.c_proj", "mlp.down_proj"},
});

bool ends_in_module(const std::string& path, const std::string& module) {
  return path == module || path.ends_with(std::string(".").append(module));
}

}  // namespace

std::string foreign_name(Family family, const std::string& name) {
  std::string prefix;
  std::string rest = name;
  if (name.starts_with(kBlocks.ours)) {
    const std::size_t end = name.find('.', kBlocks.ours.size()) + 1;
    prefix = kBlocks.in(family) + name.substr(kBlocks.ours.size(), end - kBlocks.ours.size());
    rest = name.substr(end);
  }
  for (const Renaming& module : kModules) {
    const std::size_t length = module.ours.size();
    if (rest.starts_with(module.ours) && (rest.size() == length || rest[length] == '.')) {
      return prefix + module.in(family) + rest.substr(length);
    }
  }
  throw std::logic_error("no Hugging Face name for " + name);
}

std::vector<std::string> block_matrices(const Architecture& architecture) {
  std::vector<std::string> names = {"attention.query", "attention.key", "attention.value"};
  if (architecture.fused_qkv) names = {"attention.qkv"};
  names.emplace_back("attention.output");
  if (architecture.gated_mlp) names.emplace_back("mlp.gate");
  names.insert(names.end(), {"mlp.up", "mlp.down"});
  return names;
}

std::vector<std::string> matrices_named(const Architecture& architecture,
                                        const std::string& target) {
  std::vector<std::string> matches;
  for (const std::string& matrix : block_matrices(architecture)) {
    if (target == "all-linear" || ends_in_module(matrix, target) ||
        ends_in_module(foreign_name(architecture.family, matrix), target)) {
      matches.push_back(matrix);
    }
  }
  return matches;
}

}  // namespace loramuon
