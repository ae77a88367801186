// How Hugging Face checkpoints and GGUF files name and store the model's tensors.
#pragma once

#include <string>
#include <vector>

#include "model/architecture.h"

namespace loramuon {

// "blocks.3.mlp.up" -> "transformer.h.3.mlp.c_fc"; the same for a name that ends in ".weight".
// With no block in front, it is the entry of PEFT's `target_modules`: "mlp.up" -> "mlp.c_fc".
std::string foreign_name(Family family, const std::string& name);
// Where a wrapper keeps it in memory: "model.norm" -> "model.language_model.norm"
std::string wrapped_name(const std::string& foreign);

// "blocks.3.mlp.up.weight" -> "blk.3.ffn_up.weight"
std::string gguf_name(Family family, const std::string& name);

// "blocks.3.mlp.up.factor_a" -> "mlp.up"
std::string matrix_of(const std::string& parameter);
inline bool is_of_experts(const std::string& name) {
  return name.find("experts.") != std::string::npos;
}
// Most of Gemma 4's size. It is only gathered from, so a CPU leaves it in its file.
inline bool is_per_layer_table(const std::string& name) {
  return name == "per_layer_embedding.weight";
}

// llama.cpp divides Gemma's scores by the root of this, which no key of the file gives.
inline Index gguf_gemma_score_size(Index layers, Index width_per_head, Index head_size) {
  constexpr Index kLayersOf27b = 62;
  return layers == kLayersOf27b ? width_per_head : head_size;
}

// The matrix that makes the logits, which suffers most from four bits.
inline bool is_head(const Architecture& architecture, const std::string& name) {
  return name == (architecture.tied_head ? "embedding.weight" : "head.weight");
}

// GPT-2 keeps its block matrices as [in, out].
inline bool stores_matrices_transposed(Family family) { return family == Family::gpt2; }

// Such as "attention.query", in the order of the forward pass.
std::vector<std::string> adaptable_matrices(const Architecture& architecture);

// The matrices that a PEFT `target_modules` entry selects; the engine's own names work too.
std::vector<std::string> matrices_named(const Architecture& architecture,
                                        const std::string& target);

}  // namespace loramuon
