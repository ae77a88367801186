#include "data/io/gguf.h"

#include <cmath>

#include "data/io/half.h"

namespace loramuon {
namespace {

constexpr Index kGgufAlignment = 32;

template <class T>
void append_number(std::string& bytes, T number) {
  bytes += bytes_of<T>(std::span(&number, 1));
}

void append_string(std::string& bytes, std::string_view text) {
  append_number<std::uint64_t>(bytes, text.size());
  bytes += text;
}

enum KeyType : std::uint32_t {
  kU32 = 4,
  kI32 = 5,
  kF32 = 6,
  kBoolean = 7,
  kString = 8,
  kArray = 9
};

KeyType key_type(const Json& value, KeyType of_integers) {
  if (value.is_string()) return kString;
  if (value.is_boolean()) return kBoolean;
  if (value.is_array()) return kArray;
  return value.is_number_float() ? kF32 : of_integers;
}

void append_value(std::string& bytes, const Json& value) {
  if (value.is_string()) return append_string(bytes, value.get_ref<const std::string&>());
  if (value.is_boolean()) return append_number<std::uint8_t>(bytes, value.get<bool>() ? 1 : 0);
  if (value.is_number_float()) return append_number(bytes, value.get<float>());
  if (!value.is_array()) return append_number(bytes, value.get<std::uint32_t>());
  append_number(bytes, value.empty() ? kString : key_type(value.front(), kI32));
  append_number<std::uint64_t>(bytes, value.size());
  for (const Json& item : value) append_value(bytes, item);
}

Index padded(Index bytes) { return (bytes + kGgufAlignment - 1) / kGgufAlignment * kGgufAlignment; }

Index bytes_in(const GgufTensor& tensor) {
  Index count = 1;
  for (const Index side : tensor.source.shape) count *= side;
  if (tensor.type == GgufType::q8_0) return count / kQ8Block * (kQ8Block + 2);
  return count * (tensor.type == GgufType::f32 ? 4 : 2);
}

void append_half(std::string& bytes, float value, const std::string& tensor) {
  if (!std::isfinite(from_half(to_half(value))))
    throw DataError("{} has a value too large for 16 bits: use --dtype bf16 or f32", tensor);
  append_number(bytes, to_half(value));
}

// A block is a scale, and multiples of it from -127 to 127.
void append_q8(std::string& bytes, std::span<const float> block, const std::string& tensor) {
  float largest = 0;
  for (const float value : block) largest = std::max(largest, std::abs(value));
  const float scale = largest / 127;
  const float inverse = std::isnormal(scale) ? 1 / scale : 0;
  append_half(bytes, scale, tensor);
  for (const float value : block)
    bytes += static_cast<char>(static_cast<std::int8_t>(std::round(value * inverse)));
}

void write_values(File& file, const GgufTensor& tensor) {
  constexpr std::size_t kPiece = 1 << 16;
  const std::vector<float> values = tensor.source.values();
  for (std::size_t done = 0; done < values.size(); done += kPiece) {
    const auto piece = std::span(values).subspan(done, std::min(kPiece, values.size() - done));
    std::string bytes(tensor.type == GgufType::f32 ? bytes_of(piece) : "");
    for (std::size_t i = 0; i < piece.size() && tensor.type != GgufType::f32; ++i) {
      if (tensor.type == GgufType::f16) append_half(bytes, piece[i], tensor.source.name);
      if (tensor.type == GgufType::bf16) append_number(bytes, to_bfloat(piece[i]));
      if (tensor.type == GgufType::q8_0 && i % kQ8Block == 0)
        append_q8(bytes, piece.subspan(i, kQ8Block), tensor.source.name);
    }
    file.write(bytes);
  }
  file.write(std::string(padded(bytes_in(tensor)) - bytes_in(tensor), '\0'));
}

}  // namespace

void write_gguf(const Path& path, const Json& keys, const std::vector<GgufTensor>& tensors) {
  std::string header = "GGUF";
  append_number<std::uint32_t>(header, 3);
  append_number<std::uint64_t>(header, tensors.size());
  append_number<std::uint64_t>(header, keys.size());
  for (const auto& [key, value] : keys.items()) {
    append_string(header, key);
    append_number(header, key_type(value, kU32));
    append_value(header, value);
  }
  Index offset = 0;
  for (const GgufTensor& tensor : tensors) {
    const Shape& shape = tensor.source.shape;
    append_string(header, tensor.source.name);
    append_number<std::uint32_t>(header, shape.size());
    std::for_each(shape.rbegin(), shape.rend(), [&](Index side) { append_number(header, side); });
    append_number(header, static_cast<std::uint32_t>(tensor.type));
    append_number(header, offset);
    offset += padded(bytes_in(tensor));
  }
  header.resize(padded(std::ssize(header)));
  AtomicFile file(path);
  file.write(header);
  for (const GgufTensor& tensor : tensors) write_values(file, tensor);
  file.commit();
}

}  // namespace loramuon
