// How other tools' files cut and order the engine's parameters. Reading and exporting share this.
#pragma once

#include "engine/exchange/families.h"
#include "engine/exchange/stored_weights.h"

namespace loramuon {

// A tensor of a file, which holds all of a parameter or some of its rows.
struct StoredPart {
  std::string name;
  Shape shape;
  // The parameter's row for each of the tensor's, and likewise the columns. Empty means the same.
  std::vector<Index> rows, cols;

  Index row(Index stored) const { return rows.empty() ? stored : rows[stored]; }
  Index lines(const Parameter& whole) const {
    return rows.empty() ? whole.lines() : std::ssize(rows);
  }
};

// These rows and columns of a matrix with `width` columns. Empty means all.
std::vector<float> gathered(std::vector<float> values, Index width, const std::vector<Index>& rows,
                            const std::vector<Index>& cols);

// Calls take(first row of the tensor, rows) on chunks that stay in cache, and that are neighbours
// in the parameter too.
void for_each_chunk(const Parameter& parameter, const StoredPart& part,
                    const std::function<void(Index, Index)>& take);

// As `transformers` holds it in memory, which some checkpoints store too.
StoredPart whole_part(Family family, const Parameter& parameter);
// As the family's published checkpoints have it.
std::vector<StoredPart> published_parts(Family family, const Parameter& parameter);
std::vector<StoredPart> gguf_parts(const Architecture& shape, const GgufFamily& family,
                                   const Parameter& parameter);

// From a Hugging Face checkpoint's values to the engine's, and back. GGUF stores the engine's.
std::vector<float> from_checkpoint(Family family, const Parameter& parameter,
                                   std::vector<float> values);
std::vector<float> to_checkpoint(Family family, const Parameter& parameter,
                                 std::vector<float> values);

}  // namespace loramuon
