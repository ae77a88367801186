// How Hugging Face checkpoints name and store the model's tensors.
#pragma once

#include <string>
#include <vector>

#include "model/architecture.h"

namespace loramuon {

// "blocks.3.mlp.up" -> "transformer.h.3.mlp.c_fc"; the same for a name that ends in ".weight".
// With no block in front, it is the entry of PEFT's `target_modules`: "mlp.up" -> "mlp.c_fc".
std::string foreign_name(Family family, const std::string& name);

// GPT-2 keeps its block matrices as [in, out].
inline bool stores_matrices_transposed(Family family) { return family == Family::gpt2; }

// Such as "attention.query", in the order of the forward pass.
std::vector<std::string> block_matrices(const Architecture& architecture);

// The block matrices that a PEFT `target_modules` entry selects; the engine's own names work too.
std::vector<std::string> matrices_named(const Architecture& architecture,
                                        const std::string& target);

}  // namespace loramuon
