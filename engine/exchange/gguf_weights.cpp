#include "engine/exchange/gguf_weights.h"

#include <set>

#include "model/model.h"
#include "model/pretrained.h"
#include "numbers/encoding.h"

namespace loramuon {

GgufWeights::GgufWeights(const Path& path)
    : name_(path),
      size_(stream_size(*open_input(path))),
      file_(path, File::Mode::read),
      mapped_(size_ > 0 ? file_.map(size_) : nullptr),
      header_({mapped_.get(), static_cast<std::size_t>(size_)}, name_) {}

void GgufWeights::bind(const Architecture& architecture, bool interleaves) {
  header_.keys = {};  // the vocabulary is large
  interleaved_head_ = interleaves ? architecture.head_size : 0;
  std::set<std::string> used;
  const RopeScaling& rope = architecture.rope_scaling;
  if (rope.kind == "longrope") used = {"rope_factors_short.weight", "rope_factors_long.weight"};
  const auto alike = [](double ours, double theirs) { return std::abs(ours / theirs - 1) < 1e-4; };
  if (rope.kind == "llama3" &&
      std::ranges::equal(rope.divisors, values_of("rope_freqs.weight"), alike))
    used = {"rope_freqs.weight"};
  const Model whole(architecture);
  for (const Parameter& parameter : whole.parameters().all()) {
    entry_of(parameter);
    used.insert(gguf_name(parameter.name));
  }
  for (const auto& [tensor, entry] : header_.tensors) {
    if (!used.contains(tensor))
      throw DataError("{}: a model with the tensor {} is not supported", name_, tensor);
  }
}

const GgufHeader::Entry& GgufWeights::entry_of(const std::string& tensor) const {
  const auto found = header_.tensors.find(tensor);
  if (found == header_.tensors.end()) throw DataError("{} has no tensor {}", name_, tensor);
  return found->second;
}

const GgufHeader::Entry& GgufWeights::entry_of(const Parameter& parameter) const {
  const std::string tensor = gguf_name(parameter.name);
  const GgufHeader::Entry& entry = entry_of(tensor);
  if (entry.shape != stored_shape(parameter))
    throw DataError("{}: {} has shape {}, but the file's keys call for {}", name_, tensor,
                    to_text(entry.shape), to_text(stored_shape(parameter)));
  return entry;
}

bool GgufWeights::is_interleaved(const Parameter& parameter) const {
  return interleaved_head_ > 0 && is_rotated(parameter.name);
}

std::vector<float> GgufWeights::values_of(const std::string& tensor) const {
  const GgufHeader::Entry& entry = entry_of(tensor);
  const std::string_view bytes(mapped_.get() + entry.offset, entry.bytes);
  require_finite(entry.dtype, bytes, name_, tensor);
  return decode(entry.dtype, bytes);
}

Holding GgufWeights::find(const Parameter& parameter) const {
  const GgufHeader::Entry& entry = entry_of(parameter);
  return {entry.dtype, is_interleaved(parameter)
                           ? 0
                           : reinterpret_cast<std::uintptr_t>(mapped_.get() + entry.offset)};
}

// Not through the mapping, whose pages would then count as the process's memory.
void GgufWeights::read(const Parameter& parameter, const ChunkSink& take) const {
  const GgufHeader::Entry& entry = entry_of(parameter);
  const auto stored_row = [&](Index row) {
    return is_interleaved(parameter) ? interleaved_row(row, interleaved_head_) : row;
  };
  if (parameter.rows == 1) {
    const std::vector<float> stored = values_of(gguf_name(parameter.name));
    std::vector<float> values(stored.size());
    for (Index i = 0; i < parameter.cols; ++i) values[i] = stored[stored_row(i)];
    return take({0, 1, DType::f32, bytes_of<float>(values)});
  }
  const Index row_bytes = entry.bytes / parameter.rows;
  const std::string tensor = gguf_name(parameter.name);
  std::string bytes;
  for_each_chunk(parameter, [&](Index first, Index rows) {
    bytes.resize(rows * row_bytes);
    const Index together = is_interleaved(parameter) ? 1 : rows;
    for (Index i = 0; i < rows; i += together)
      file_.read_at(entry.offset + stored_row(first + i) * row_bytes,
                    std::span(bytes).subspan(i * row_bytes, together * row_bytes));
    require_finite(entry.dtype, bytes, name_, tensor);
    take({first, rows, entry.dtype, bytes});
  });
}

std::string GgufWeights::identity() const {
  Checksum checksum;
  checksum.add_rest_of(*open_input(name_));
  return checksum.hex();
}

}  // namespace loramuon
