// Reads a GGUF file's header, and trusts none of it.
#include <algorithm>
#include <bit>
#include <fstream>

#include "data/io/gguf.h"
#include "data/io/gguf_codes.h"
#include "data/io/text.h"

namespace loramuon {
namespace {

constexpr std::string_view kGgufMagic = "GGUF";

class HeaderCursor {
 public:
  HeaderCursor(std::string_view file, const std::string& name) : file_(file), name_(name) {}

  Index position() const { return position_; }

  std::string_view bytes(Index count) {
    if (count > std::ssize(file_) - position_)
      throw DataError("{} is truncated inside its header: copy or download it again", name_);
    require_within(position_ + count, GgufHeader::kLargest, "bytes in its header");
    return file_.substr(std::exchange(position_, position_ + count), count);
  }
  template <class T>
  T number() {
    T value{};
    std::memcpy(&value, bytes(sizeof value).data(), sizeof value);
    return value;
  }
  Index count(Index limit, const char* what) {
    const auto value = number<std::uint64_t>();
    require_within(value, limit, what);
    return static_cast<Index>(value);
  }
  std::string text() {
    std::string value(bytes(count(GgufHeader::kLargest, "bytes in a text")));
    if (!is_utf8(value))
      throw DataError("{} is damaged: a text before byte {} is not UTF-8", name_, position_);
    return value;
  }

  Json value(std::uint32_t type) {
    switch (type) {
      case kU8:
        return number<std::uint8_t>();
      case kI8:
        return number<std::int8_t>();
      case kU16:
        return number<std::uint16_t>();
      case kI16:
        return number<std::int16_t>();
      case kU32:
        return number<std::uint32_t>();
      case kI32:
        return number<std::int32_t>();
      case kU64:
        return number<std::uint64_t>();
      case kI64:
        return number<std::int64_t>();
      case kF32:
        return number<float>();
      case kF64:
        return number<double>();
      case kBoolean:
        return number<std::uint8_t>() != 0;
      case kString:
        return text();
      case kArray:
        return list();
      default:
        throw DataError("{} is damaged: a key has the unknown type {}", name_, type);
    }
  }

  // Its offset counts from the start of the data.
  GgufHeader::Entry tensor(const std::string& tensor) {
    constexpr Index kMostDimensions = 4;
    const auto dimensions = number<std::uint32_t>();
    require_within(dimensions, kMostDimensions, "dimensions in a tensor");
    Shape shape(dimensions);
    Index elements = 1;
    for (auto side = shape.rbegin(); side != shape.rend(); ++side) {
      *side = count(SafetensorsFile::kMostElements / elements, "elements along a tensor");
      elements *= *side;
      if (elements == 0) throw DataError("{}: {} is empty", name_, tensor);
    }
    const DType dtype = tensor_type(tensor);
    if (shape.empty() || shape.back() % block_length(dtype) != 0)
      throw DataError("{} is damaged: the rows of {} are not whole blocks", name_, tensor);
    return {dtype, shape, count(Index{1} << 60, "bytes before a tensor"),
            bytes_in(dtype, elements)};
  }

 private:
  void require_within(std::uint64_t value, Index limit, const char* what) const {
    if (value > static_cast<std::uint64_t>(limit))
      throw DataError("{} claims {} {}, and the limit is {}", name_, value, what, limit);
  }

  Json list() {
    const auto type = number<std::uint32_t>();
    if (type == kArray) throw DataError("{}: a list of lists is not supported", name_);
    const Index length = count(GgufHeader::kMostListItems, "items in a list");
    require_within(items_ += length, GgufHeader::kMostListItems, "items in its lists");
    Json items = Json::array();
    for (Index i = 0; i < length; ++i) items.push_back(value(type));
    return items;
  }

  DType tensor_type(const std::string& tensor) {
    const auto code = number<std::uint32_t>();
    const auto* type = std::ranges::find(kGgufTensorTypes, code, &GgufTensorType::code);
    if (type != kGgufTensorTypes.end() && type->dtype) return *type->dtype;
    std::string supported;
    for (const GgufTensorType& other : kGgufTensorTypes) {
      if (other.dtype) supported.append(" ").append(other.name);
    }
    throw DataError(
        "{}: {} is stored as {}, which is not supported; these are:{}. Take a Q4_K_M or a Q8_0 "
        "file",
        name_, tensor, type != kGgufTensorTypes.end() ? type->name : fmt::format("type {}", code),
        supported);
  }

  std::string_view file_;
  const std::string& name_;
  Index position_ = 0, items_ = 0;
};

Index alignment_of(const Json& keys, const std::string& name) {
  const Json& stated = member(keys, "general.alignment");
  if (stated.is_null()) return kGgufAlignment;
  if (!stated.is_number_unsigned() || stated < 8 || stated > GgufHeader::kLargest ||
      !std::has_single_bit(stated.get<std::uint64_t>()))
    throw DataError("{}: general.alignment must be a power of two, and 8 or more", name);
  return stated;
}

}  // namespace

GgufHeader::GgufHeader(std::string_view file, const std::string& name) {
  if (!file.starts_with(kGgufMagic))
    throw DataError("{} is no GGUF file: it does not begin with \"GGUF\"", name);
  HeaderCursor cursor(file, name);
  cursor.bytes(std::ssize(kGgufMagic));
  if (const auto version = cursor.number<std::uint32_t>(); version != 2 && version != 3) {
    throw DataError("{} is {}; little-endian files of versions 2 and 3 are supported", name,
                    version != 0 && version % 0x10000 == 0
                        ? "big-endian"
                        : fmt::format("of GGUF version {}", version));
  }
  const Index tensor_count = cursor.count(kMostEntries, "tensors");
  const Index key_count = cursor.count(kMostEntries, "keys");
  for (Index i = 0; i < key_count; ++i) {
    const std::string key = cursor.text();
    if (keys.contains(key)) throw DataError("{} has the key {} twice", name, key);
    keys[key] = cursor.value(cursor.number<std::uint32_t>());
  }
  for (Index i = 0; i < tensor_count; ++i) {
    const std::string tensor = cursor.text();
    if (!tensors.emplace(tensor, cursor.tensor(tensor)).second)
      throw DataError("{} has the tensor {} twice", name, tensor);
  }
  const Index alignment = alignment_of(keys, name);
  for (auto& [tensor, entry] : tensors) {
    if (entry.offset % alignment != 0)
      throw DataError("{} is damaged: {} is not aligned", name, tensor);
    entry.offset += round_up(cursor.position(), alignment);
    if (entry.offset + entry.bytes > std::ssize(file))
      throw DataError("{} is truncated ({} ends past the file): copy or download it again", name,
                      tensor);
  }
}

bool is_gguf_file(const Path& path) {
  if (!is_regular_file(path)) return false;
  std::ifstream in(path, std::ios::binary);
  return lower_case(path.extension()) == ".gguf" ||
         read_bytes(in, std::ssize(kGgufMagic)) == kGgufMagic;
}

}  // namespace loramuon
