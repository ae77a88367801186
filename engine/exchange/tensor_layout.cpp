#include "engine/exchange/tensor_layout.h"

#include <cmath>

#include "data/io/text.h"
#include "kernels/device.h"
#include "model/pretrained.h"

namespace loramuon {
namespace {

template <class Source>
std::vector<Index> index_list(Index count, const Source& source_of) {
  std::vector<Index> list(count);
  for (Index i = 0; i < count; ++i) list[i] = source_of(i);
  return list;
}

// Such a norm multiplies by one more than it stores.
bool stores_gain_less_one(Family family, const std::string& name) {
  return name.ends_with("norm.weight") &&
         (family == Family::gemma3 ||
          (family == Family::qwen3_5 && matrix_of(name) != "delta.out_norm"));
}

// The gate, or up, of a matrix that has both. For experts that is of each.
StoredPart half_of_gate_up(const StoredPart& whole, const Parameter& parameter, Index half) {
  const Index size = parameter.rows / 2;
  StoredPart part{half == 0 ? with_all(whole.name, "ffn_up", "ffn_gate") : whole.name, whole.shape};
  part.shape[part.shape.size() - 2] = size;
  part.rows = index_list(parameter.count * size, [&](Index row) {
    return row / size * parameter.rows + half * size + row % size;
  });
  return part;
}

// llama.cpp rotates neighbouring pairs in some families, where `transformers` rotates halves.
std::vector<Index> interleaved_order(Index count, Index head_size) {
  return index_list(count, [&](Index i) {
    const Index within = i % head_size;
    return i - within + within / 2 + within % 2 * (head_size / 2);
  });
}

// llama.cpp gives DeltaNet's value heads to the key heads in turn, and `transformers` in groups.
// The heads have `size` values each, and come after `before` others.
std::vector<Index> tiled_order(const DeltaNetShape& shape, Index before, Index size) {
  const Index group = shape.value_heads / shape.key_heads;
  if (group == 1 || shape.key_heads == 1) return {};
  return index_list(before + shape.value_heads * size, [&](Index i) {
    if (i < before) return i;
    const Index head = (i - before) / size;
    return before + (head % shape.key_heads * group + head / shape.key_heads) * size +
           (i - before) % size;
  });
}

}  // namespace

std::vector<float> gathered(std::vector<float> values, Index width, const std::vector<Index>& rows,
                            const std::vector<Index>& cols) {
  if (rows.empty() && cols.empty()) return values;
  const Index count = rows.empty() ? std::ssize(values) / width : std::ssize(rows);
  std::vector<float> result(count * width);
  for (Index i = 0; i < count; ++i) {
    const float* row = &values[(rows.empty() ? i : rows[i]) * width];
    for (Index j = 0; j < width; ++j) result[i * width + j] = row[cols.empty() ? j : cols[j]];
  }
  return result;
}

void for_each_chunk(const Parameter& parameter, const StoredPart& part,
                    const std::function<void(Index, Index)>& take) {
  constexpr Index kElementsInCache = Index{1} << 14;
  const Index most = ceil_div(kElementsInCache, parameter.cols);
  for (Index first = 0, rows = 0; first < part.lines(parameter); first += rows) {
    for (rows = 1; rows < most && first + rows < part.lines(parameter); ++rows) {
      if (part.row(first + rows) != part.row(first) + rows) break;
    }
    take(first, rows);
  }
}

StoredPart whole_part(Family family, const Parameter& parameter) {
  StoredPart part{foreign_name(family, parameter.name), stored_shape(parameter)};
  if (is_of_experts(parameter.name)) part.name.erase(part.name.rfind('.'));  // it is no module
  if (parameter.name.ends_with(".kernel.weight")) part.shape.insert(part.shape.begin() + 1, 1);
  if (stored_transposed(family, parameter)) std::swap(part.shape[0], part.shape[1]);
  return part;
}

std::vector<StoredPart> published_parts(Family family, const Parameter& parameter) {
  StoredPart whole = whole_part(family, parameter);
  if (!is_of_experts(parameter.name)) return {whole};
  const bool is_down = matrix_of(parameter.name) == "experts.down";
  if (family == Family::granite_moe) {
    whole.name.replace(whole.name.find("experts."), std::string::npos,
                       is_down ? "output_linear.weight" : "input_linear.weight");
    return {whole};
  }
  // Qwen stores each expert's matrices one by one.
  const Index each = is_down ? 1 : 2;
  const Index size = parameter.rows / each;
  std::vector<StoredPart> parts;
  for (Index i = 0; i < parameter.count * each; ++i) {
    const char* matrix = is_down ? "down" : i % 2 == 0 ? "gate" : "up";
    parts.push_back({fmt::format("{}.{}.{}_proj.weight",
                                 whole.name.substr(0, whole.name.rfind('.')), i / each, matrix),
                     {size, parameter.cols},
                     index_list(size, [&](Index row) { return i * size + row; })});
  }
  return parts;
}

std::vector<StoredPart> gguf_parts(const Architecture& shape, const GgufFamily& family,
                                   const Parameter& parameter) {
  StoredPart part{gguf_name(shape.family, parameter.name), stored_shape(parameter)};
  const std::string matrix = matrix_of(parameter.name);
  if (matrix.ends_with(".gate_up") && family.name != "phi3")
    return {half_of_gate_up(part, parameter, 0), half_of_gate_up(part, parameter, 1)};

  std::vector<Index>& outputs = part.shape.size() == 1 ? part.cols : part.rows;
  if (family.interleaves && (matrix == "attention.query" || matrix == "attention.key"))
    outputs = interleaved_order(part.shape.front(), shape.head_size);
  const DeltaNetShape& delta = shape.delta_net;
  if (matrix == "delta.qkv" || matrix == "delta.kernel")
    outputs = tiled_order(delta, 2 * delta.key_dim(), delta.value_size);
  if (matrix == "delta.z") outputs = tiled_order(delta, 0, delta.value_size);
  if (matrix == "delta.a" || matrix == "delta.b" ||
      parameter.name.find("delta.rate") != std::string::npos)
    outputs = tiled_order(delta, 0, 1);
  if (matrix == "delta.out") part.cols = tiled_order(delta, 0, delta.value_size);
  return {part};
}

std::vector<float> from_checkpoint(Family family, const Parameter& parameter,
                                   std::vector<float> values) {
  if (stores_gain_less_one(family, parameter.name)) {
    for (float& value : values) value += 1;
  } else if (parameter.name.ends_with("delta.rate")) {
    for (float& value : values) value = -std::exp(value);
  }
  if (stored_transposed(family, parameter))
    return transposed(values, parameter.cols, parameter.rows);
  return values;
}

std::vector<float> to_checkpoint(Family family, const Parameter& parameter,
                                 std::vector<float> values) {
  if (stores_gain_less_one(family, parameter.name)) {
    for (float& value : values) value -= 1;
  } else if (parameter.name.ends_with("delta.rate")) {
    for (float& value : values) value = std::log(-value);
  }
  if (stored_transposed(family, parameter))
    return transposed(values, parameter.rows, parameter.cols);
  return values;
}

}  // namespace loramuon
