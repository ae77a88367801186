#include "data/io/gguf.h"
#include "data/io/gguf_codes.h"

#include <algorithm>
#include <cmath>

namespace loramuon {
namespace {

template <class T>
void append_number(std::string& bytes, T number) {
  bytes += bytes_of<T>(std::span(&number, 1));
}

void append_string(std::string& bytes, std::string_view text) {
  append_number<std::uint64_t>(bytes, text.size());
  bytes += text;
}

GgufKeyType key_type(const Json& value, GgufKeyType of_integers) {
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

Index stored_bytes(const GgufTensor& tensor) {
  Index count = 1;
  for (const Index side : tensor.shape) count *= side;
  return bytes_in(tensor.type, count);
}
Index padded_bytes(const GgufTensor& tensor) {
  return round_up(stored_bytes(tensor), kGgufAlignment);
}

void write_values(File& file, const GgufTensor& tensor) {
  constexpr std::size_t kPiece = 1 << 16;
  tensor.values([&](std::span<const float> values) {
    for (std::size_t done = 0; done < values.size(); done += kPiece) {
      const auto piece = values.subspan(done, std::min(kPiece, values.size() - done));
      file.write(encode_within_range(tensor.type, piece, tensor.name));
    }
  });
  file.write(std::string(padded_bytes(tensor) - stored_bytes(tensor), '\0'));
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
    const Shape& shape = tensor.shape;
    append_string(header, tensor.name);
    append_number<std::uint32_t>(header, shape.size());
    std::for_each(shape.rbegin(), shape.rend(), [&](Index side) { append_number(header, side); });
    append_number(header, std::ranges::find(kGgufTensorTypes, std::optional(tensor.type),
                                            &GgufTensorType::dtype)
                              ->code);
    append_number(header, offset);
    offset += padded_bytes(tensor);
  }
  header.resize(round_up(std::ssize(header), kGgufAlignment));
  AtomicFile file(path);
  file.write(header);
  for (const GgufTensor& tensor : tensors) write_values(file, tensor);
  file.commit();
}

}  // namespace loramuon
