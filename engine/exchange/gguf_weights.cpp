#include "engine/exchange/gguf_weights.h"

#include <set>

#include "model/model.h"
#include "model/pretrained.h"
#include "numbers/encoding.h"

namespace loramuon {

GgufWeights::MappedFile::MappedFile(const Path& path)
    : name(path),
      size(stream_size(*open_input(path))),
      file(path, File::Mode::read),
      bytes(size > 0 ? file.map(size) : nullptr),
      header({bytes.get(), static_cast<std::size_t>(size)}, name) {}

GgufWeights::GgufWeights(const Path& path) {
  files_.push_back(std::make_unique<MappedFile>(path));
  reading(path.string(), [this] { open_split_files(); });
  for (const auto& file : files_) {
    for (const auto& [tensor, entry] : file->header.tensors) {
      if (!tensors_.emplace(tensor, Stored{*file, entry}).second)
        throw DataError("{} has the tensor {}, as an earlier part does", file->name, tensor);
    }
  }
}

// llama-gguf-split names them NAME-00001-of-00003.gguf and so on. The first has the keys.
void GgufWeights::open_split_files() {
  const int count = keys().value("split.count", 1);
  if (count <= 1) return;
  const auto ending = [&](Index number) {
    return fmt::format("-{:05}-of-{:05}.gguf", number + 1, count);
  };
  const std::string given = name();
  const std::string own_ending = ending(keys().value("split.no", 0));
  if (!given.ends_with(own_ending))
    throw DataError("{} is one part of a split model, so its name must end in {}", given,
                    own_ending);
  files_.clear();
  for (int number = 0; number < count; ++number) {
    const std::string part = given.substr(0, given.size() - own_ending.size()) + ending(number);
    if (!exists(Path(part)))
      throw DataError("{} is one part of a split model, and the part {} is missing", given, part);
    if (files_.emplace_back(std::make_unique<MappedFile>(part))
            ->header.keys.value("split.no", -1) != number)
      throw DataError("{} is not part {} of a split model", part, number + 1);
  }
}

void GgufWeights::bind(const Architecture& architecture, const GgufFamily& family) {
  files_.front()->header.keys = {};  // the vocabulary is large
  shape_ = architecture;
  family_ = family;
  std::set<std::string> used;
  const RopeScaling& rope = architecture.rope_scaling;
  if (rope.kind == "longrope") used = {"rope_factors_short.weight", "rope_factors_long.weight"};
  const auto alike = [](double ours, double theirs) { return std::abs(ours / theirs - 1) < 1e-4; };
  if ((rope.kind == "llama3" || rope.kind == "proportional") &&
      std::ranges::equal(rope.divisors, values_of("rope_freqs.weight"), alike))
    used = {"rope_freqs.weight"};
  const Model whole(architecture);
  for (const Parameter& parameter : whole.parameters().all()) {
    for (const StoredPart& part : gguf_parts(shape_, family_, parameter)) {
      find_part(part);
      used.insert(part.name);
    }
  }
  for (const auto& [tensor, stored] : tensors_) {
    if (!used.contains(tensor) && !is_harmless(tensor))
      throw DataError("{}: a model with the tensor {} is not supported", name(), tensor);
  }
}

// Other towers, layers that only draft tokens, and the keys and values of a layer that reuses
// others'.
bool GgufWeights::is_harmless(const std::string& tensor) const {
  for (const char* tower : {"v.", "a.", "mm.", "mtp."}) {
    if (tensor.starts_with(tower)) return true;
  }
  if (!tensor.starts_with("blk.")) return false;
  const Index layer = std::strtoll(tensor.c_str() + tensor.find('.') + 1, nullptr, 10);
  if (layer < 0 || layer >= shape_.layers) return shape_.family == Family::qwen3_5;
  return shape_.kind_of(layer).kv_source >= 0 && (tensor.find(".attn_k") != std::string::npos ||
                                                  tensor.find(".attn_v") != std::string::npos);
}

const GgufWeights::Stored& GgufWeights::find_tensor(const std::string& tensor) const {
  const auto found = tensors_.find(tensor);
  if (found == tensors_.end()) throw DataError("{} has no tensor {}", name(), tensor);
  return found->second;
}

const GgufWeights::Stored& GgufWeights::find_part(const StoredPart& part) const {
  const Stored& stored = find_tensor(part.name);
  if (stored.entry.shape != part.shape)
    throw DataError("{}: {} has shape {}, but the file's keys call for {}", stored.in.name,
                    part.name, to_text(stored.entry.shape), to_text(part.shape));
  return stored;
}

std::vector<float> GgufWeights::values_of(const std::string& tensor) const {
  const auto& [file, entry] = find_tensor(tensor);
  const std::string_view bytes(file.bytes.get() + entry.offset, entry.bytes);
  require_finite(entry.dtype, bytes, file.name, tensor);
  return decode(entry.dtype, bytes);
}

Holding GgufWeights::find(const Parameter& parameter) const {
  const std::vector<StoredPart> parts = gguf_parts(shape_, family_, parameter);
  const auto& [file, entry] = find_part(parts.front());
  // Blocks can be neither mixed nor taken apart.
  if (find_part(parts.back()).entry.dtype != entry.dtype ||
      (!parts.front().cols.empty() && is_quantized(entry.dtype)))
    return {DType::f16};
  if (!parts.front().rows.empty() || !parts.front().cols.empty()) return {entry.dtype};
  return {entry.dtype, reinterpret_cast<std::uintptr_t>(file.bytes.get() + entry.offset)};
}

// Not through the mapping, whose pages would then count as the process's memory.
void GgufWeights::read(const Parameter& parameter, const ChunkSink& take) const {
  std::string bytes;
  for (const StoredPart& part : gguf_parts(shape_, family_, parameter)) {
    const Stored& stored = find_part(part);
    const DType dtype = stored.entry.dtype;
    const Index row_bytes = bytes_in(dtype, parameter.cols);
    std::vector<Index> stored_cols(part.cols.size());
    for (Index col = 0; col < std::ssize(part.cols); ++col) stored_cols[part.cols[col]] = col;
    for_each_chunk(parameter, part, [&](Index first, Index rows) {
      bytes.resize(rows * row_bytes);
      stored.in.file.read_at(stored.entry.offset + first * row_bytes, bytes);
      require_finite(dtype, bytes, stored.in.name, part.name);
      if (stored_cols.empty()) return take({part.row(first), rows, dtype, bytes});
      const std::vector<float> values =
          gathered(decode(dtype, bytes), parameter.cols, {}, stored_cols);
      take({part.row(first), rows, DType::f32, bytes_of<float>(values)});
    });
  }
}

std::string GgufWeights::identity() const {
  Checksum checksum;
  for (const auto& file : files_) checksum.add_rest_of(*open_input(file->name));
  return checksum.hex();
}

}  // namespace loramuon
