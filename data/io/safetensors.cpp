#include "data/io/safetensors.h"

#include <array>
#include <bit>
#include <cmath>
#include <cstring>

#include "data/io/json.h"
#include "numbers/encoding.h"

namespace loramuon {
namespace {

static_assert(std::endian::native == std::endian::little, "the file formats are little-endian");

constexpr Index kLengthBytes = 8;
// The checksum is taken with its own digits set to zero.
constexpr std::string_view kChecksumKey = R"("checksum":")";

const std::map<DType, std::string> kStoredNames = {
    {DType::f32, "F32"}, {DType::f16, "F16"}, {DType::bf16, "BF16"}};

Index whole_number(const Json& value) {
  if (!value.is_number_unsigned() || value.get<std::uint64_t>() > std::uint64_t{1} << 62U) {
    return -1;
  }
  return value.get<Index>();
}

}  // namespace

SafetensorsFile::SafetensorsFile(std::unique_ptr<std::istream> in, std::string name)
    : in_(std::move(in)), name_(std::move(name)) {
  std::uint64_t length = 0;
  const std::string prefix = read_bytes(*in_, kLengthBytes);
  std::memcpy(&length, prefix.data(), prefix.size());
  if (length > kLargestHeader) {
    throw DataError("{} is no safetensors file: its header claims {} bytes, and the limit is {}",
                    name_, length, kLargestHeader);
  }
  if (length < 2 || static_cast<Index>(length) > stream_size(*in_) - kLengthBytes) {
    throw DataError("{} is truncated inside its header: copy or download it again", name_);
  }
  header_ = read_bytes(*in_, static_cast<Index>(length));
  reading(name_, [this] { parse_header(); });
}

void SafetensorsFile::parse_header() {
  const Json header = parse_json(header_, name_ + " (header)");
  if (!header.is_object()) {
    throw DataError("{} is no safetensors file: its header is not an object", name_);
  }
  const Index data_start = kLengthBytes + std::ssize(header_);
  const Index data_bytes = stream_size(*in_) - data_start;
  for (const auto& [key, value] : header.items()) {
    if (key == "__metadata__") {
      if (!value.is_null()) metadata_ = value.get<Metadata>();
      continue;
    }
    Entry entry{value.at("dtype").get<std::string>()};
    for (const Json& size : value.at("shape")) {
      const Index extent = entry.shape.emplace_back(whole_number(size));
      if (extent < 0 || std::ssize(entry.shape) > kMostDimensions ||
          (extent > 0 && entry.elements > kMostElements / extent)) {
        throw DataError(
            "{}: the shape of {} is invalid, or past the limit of {} dimensions and 2^40 elements",
            name_, key, kMostDimensions);
      }
      entry.elements *= extent;
    }
    const Index begin = whole_number(value.at("data_offsets").at(0));
    const Index end = whole_number(value.at("data_offsets").at(1));
    if (begin < 0 || end < begin) throw DataError("{}: {} has invalid offsets", name_, key);
    if (end > data_bytes) {
      throw DataError("{} is truncated ({} ends past the file): copy or download it again", name_,
                      key);
    }
    entry.offset = data_start + begin;
    entry.bytes = end - begin;
    entries_.emplace(key, std::move(entry));
  }
}

const SafetensorsFile::Entry& SafetensorsFile::entry(const std::string& tensor) const {
  const auto found = entries_.find(tensor);
  if (found == entries_.end()) throw DataError("{} has no tensor {}", name_, tensor);
  return found->second;
}

std::string SafetensorsFile::metadata(const std::string& key) const {
  const auto found = metadata_.find(key);
  return found != metadata_.end() ? found->second : "";
}

std::vector<float> SafetensorsFile::read(const std::string& tensor, const Shape& expected,
                                         Index first, Index count) const {
  const Entry& stored = entry(tensor);
  if (stored.shape != expected) {
    throw DataError("{}: {} has shape {}, but the model needs {}", name_, tensor,
                    to_text(stored.shape), to_text(expected));
  }
  const auto type = std::ranges::find_if(
      kStoredNames, [&](const auto& known) { return known.second == stored.dtype; });
  if (type == kStoredNames.end()) {
    throw DataError("{}: {} is stored as {}; only F32, F16 and BF16 are supported", name_, tensor,
                    stored.dtype);
  }
  const Index width = size_of(type->first);
  if (stored.bytes != stored.elements * width) {
    throw DataError("{}: the size of {} does not match its shape", name_, tensor);
  }
  std::string bytes((count < 0 ? stored.elements : count) * width, '\0');
  if (!in_->seekg(stored.offset + first * width).read(bytes.data(), std::ssize(bytes))) {
    throw DataError("cannot read {} from {}", tensor, name_);
  }
  return decode(type->first, bytes);
}

std::vector<float> SafetensorsFile::read_finite(const std::string& tensor, const Shape& expected,
                                                Index first, Index count) const {
  std::vector<float> values = read(tensor, expected, first, count);
  require_finite(DType::f32, bytes_of<float>(values), name_, tensor);
  return values;
}

void SafetensorsFile::copy_bytes(const std::string& tensor,
                                 const std::function<void(std::string_view)>& take) const {
  constexpr Index kPiece = Index{1} << 20;
  const Entry& stored = entry(tensor);
  in_->seekg(stored.offset);
  for (Index done = 0; done < stored.bytes; done += kPiece) {
    std::string piece(std::min(kPiece, stored.bytes - done), '\0');
    if (!in_->read(piece.data(), std::ssize(piece)))
      throw DataError("cannot read {} from {}", tensor, name_);
    take(piece);
  }
}

void SafetensorsFile::verify_checksum() const {
  const std::size_t key = header_.find(kChecksumKey);
  std::string blanked = header_;
  if (key != std::string::npos) {
    blanked.replace(key + kChecksumKey.size(), Checksum::kDigits, Checksum::kDigits, '0');
  }
  Checksum checksum;
  checksum.add(blanked);
  checksum.add_rest_of(in_->seekg(kLengthBytes + std::ssize(header_)));
  if (checksum.hex() != metadata("checksum")) {
    throw DataError("{} is damaged: its checksum does not match", name_);
  }
}

void require_finite(DType dtype, std::string_view bytes, const std::string& file,
                    const std::string& tensor) {
  if (all_finite(dtype, bytes)) return;
  throw DataError("{}: {} holds NaN or infinity: the file is damaged, or its training diverged",
                  file, tensor);
}

std::string encode_within_range(DType dtype, std::span<const float> values,
                                const std::string& tensor) {
  std::string bytes = encode(dtype, values);
  if (dtype != DType::f32 && !all_finite(dtype, bytes))
    throw DataError("{} has values that are too large for {}: use bf16 or f32", tensor,
                    name_of(dtype));
  return bytes;
}

void write_safetensors(const Path& path, const std::vector<TensorToWrite>& tensors,
                       Metadata metadata, const Path& backup, DType type) {
  metadata["checksum"] = std::string(Checksum::kDigits, '0');
  Json index = {{"__metadata__", metadata}};
  Index offset = 0;
  for (const TensorToWrite& tensor : tensors) {
    SafetensorsFile::Entry entry{
        .dtype = kStoredNames.at(type), .shape = tensor.shape, .bytes = size_of(type)};
    for (const Index extent : tensor.shape) entry.bytes *= extent;
    if (tensor.source != nullptr) entry = tensor.source->entry(tensor.name);
    index[tensor.name] = {{"dtype", entry.dtype},
                          {"shape", entry.shape},
                          {"data_offsets", {offset, offset + entry.bytes}}};
    offset += entry.bytes;
  }
  std::string header = to_text(index);
  header.append((kLengthBytes - header.size() % kLengthBytes) % kLengthBytes, ' ');
  const std::uint64_t length = header.size();

  AtomicFile file(path);
  Checksum checksum;
  const auto write = [&](std::string_view bytes) {
    file.write(bytes);
    checksum.add(bytes);
  };
  file.write(bytes_of(std::span(&length, 1)));
  write(header);
  for (const TensorToWrite& tensor : tensors) {
    if (tensor.source != nullptr) {
      tensor.source->copy_bytes(tensor.name, write);
    } else if (type == DType::f32) {
      write(bytes_of<float>(tensor.values()));
    } else {
      write(encode_within_range(type, tensor.values(), tensor.name));
    }
  }
  file.write_at(kLengthBytes + static_cast<Index>(header.find(kChecksumKey) + kChecksumKey.size()),
                checksum.hex());
  file.commit(backup);
}

}  // namespace loramuon
