#include "data/parquet/encodings.h"

#include "numbers/dtype.h"

namespace loramuon {
namespace {

// Number `position` of those that are packed in `bit_width` bits each, the lowest bit first.
std::uint64_t unpack_bits(std::string_view packed, Index position, Index bit_width) {
  if (bit_width == 0) return 0;
  const Index first_bit = position * bit_width;
  if (first_bit + bit_width > 8 * std::ssize(packed)) throw ValueError("a page ends too early");
  const auto window = little_endian<__uint128_t>(packed.substr(first_bit / 8));
  return static_cast<std::uint64_t>(window >> (first_bit % 8)) & (UINT64_MAX >> (64 - bit_width));
}

// value[i] = value[i - 1] + least_delta + packed[i], in 64 bits that wrap around. A block has one
// least delta, and each of its miniblocks has a bit width.
class DeltaDecoder {
 public:
  explicit DeltaDecoder(std::string_view bytes) : in_(bytes) {
    constexpr std::uint64_t kLargestBlock = 1 << 20;
    const std::uint64_t block = in_.varint();
    miniblocks_ = in_.varint();
    left_ = in_.varint();
    value_ = in_.zigzag();
    if (block > kLargestBlock || miniblocks_ == 0 || block < 8 * miniblocks_ || block < miniblocks_)
      throw ValueError("a page has an impossible block size");
    position_ = miniblock_size_ = static_cast<Index>(block / miniblocks_);
  }

  std::uint64_t next() {
    if (left_-- == 0) throw ValueError("a page has too few values");
    if (std::exchange(is_first_, false)) return value_;
    if (position_ == miniblock_size_) begin_miniblock();
    return value_ += least_delta_ + unpack_bits(packed_, position_++, bit_width_);
  }

  // What follows the last value.
  std::string_view rest() const {
    DeltaDecoder ahead = *this;
    for (std::uint64_t passed = 1; passed < left_; passed += miniblock_size_)
      ahead.begin_miniblock();
    return ahead.in_.rest();
  }

 private:
  void begin_miniblock() {
    if (bit_widths_.rest().empty()) {
      least_delta_ = in_.zigzag();
      bit_widths_ = ByteCursor(in_.take(miniblocks_));
    }
    bit_width_ = bit_widths_.byte();
    if (bit_width_ > 64) throw ValueError("a page has numbers of {} bits", bit_width_);
    packed_ = in_.take(std::min(miniblock_size_ * bit_width_ / 8, std::ssize(in_.rest())));
    position_ = 0;
  }

  ByteCursor in_, bit_widths_;
  std::string_view packed_;
  std::uint64_t miniblocks_ = 0, left_ = 0, value_ = 0, least_delta_ = 0;
  Index miniblock_size_ = 0, position_ = 0, bit_width_ = 0;
  bool is_first_ = true;
};

std::string_view boolean_byte(bool truth) { return truth ? "\1" : ""; }

ValueDecoder plain_decoder(std::string_view bytes, PhysicalType type, Index width) {
  if (type == PhysicalType::boolean)
    return [=, i = Index{0}]() mutable { return boolean_byte(unpack_bits(bytes, i++, 1) != 0); };
  return [=, in = ByteCursor(bytes)]() mutable {
    return type == PhysicalType::byte_array ? in.take_sized() : in.take(width);
  };
}

ValueDecoder delta_integer_decoder(std::string_view bytes, Index width) {
  return [=, deltas = DeltaDecoder(bytes), value = std::uint64_t{0}]() mutable {
    value = deltas.next();
    return std::string_view(reinterpret_cast<const char*>(&value), sizeof(value)).substr(0, width);
  };
}

// All the lengths, and then all the bytes.
ValueDecoder delta_length_decoder(std::string_view bytes) {
  DeltaDecoder lengths(bytes);
  return [lengths, in = ByteCursor(lengths.rest())]() mutable {
    return in.take(static_cast<std::uint32_t>(lengths.next()));
  };
}

// How much of the value before it each value keeps, and then what each adds.
ValueDecoder delta_prefix_decoder(std::string_view bytes) {
  DeltaDecoder prefixes(bytes);
  return [prefixes, suffix = delta_length_decoder(prefixes.rest()),
          value = std::string()]() mutable -> std::string_view {
    const auto kept = static_cast<std::uint32_t>(prefixes.next());
    if (kept > value.size()) throw ValueError("a page has a prefix that is too long");
    value.resize(kept);
    return value += suffix();
  };
}

// The first byte of every value, then the second of every value, and so on.
ValueDecoder split_decoder(std::string_view bytes, Index width) {
  const Index count = width > 0 ? std::ssize(bytes) / width : 0;
  return [=, i = Index{0}, value = std::string()]() mutable -> std::string_view {
    if (i == count) throw ValueError("a page has too few values");
    value.clear();
    for (Index byte = 0; byte < width; ++byte) value += bytes[byte * count + i];
    ++i;
    return value;
  };
}

}  // namespace

RleDecoder::RleDecoder(std::string_view bytes, Index bit_width)
    : in_(bytes), bit_width_(bit_width) {
  if (bit_width > 32) throw ValueError("a page has indices of {} bits", bit_width);
}

Index RleDecoder::next() {
  if (bit_width_ == 0) return 0;
  while (position_ == count_) {
    const auto head = static_cast<std::uint32_t>(in_.varint());
    const Index length = head >> 1;  // in numbers, or in groups of eight packed ones
    is_packed_ = (head & 1) != 0;
    position_ = 0;
    count_ = is_packed_ ? 8 * length : length;
    run_ = in_.take(is_packed_ ? std::min(length * bit_width_, std::ssize(in_.rest()))
                               : (bit_width_ + 7) / 8);
  }
  const Index position = position_++;
  return static_cast<Index>(unpack_bits(run_, is_packed_ ? position : 0, bit_width_));
}

ValueDecoder make_decoder(PageEncoding encoding, std::string_view bytes, PhysicalType type,
                          Index width) {
  switch (encoding) {
    case PageEncoding::plain:
      return plain_decoder(bytes, type, width);
    case PageEncoding::rle:
      return [runs = RleDecoder(ByteCursor(bytes).take_sized(), 1)]() mutable {
        return boolean_byte(runs.next() != 0);
      };
    case PageEncoding::delta_binary_packed:
      return delta_integer_decoder(bytes, width);
    case PageEncoding::delta_length_byte_array:
      return delta_length_decoder(bytes);
    case PageEncoding::delta_byte_array:
      return delta_prefix_decoder(bytes);
    case PageEncoding::byte_stream_split:
      return split_decoder(bytes, width);
    default:
      throw ValueError("a page has the unknown encoding {}", static_cast<int>(encoding));
  }
}

}  // namespace loramuon
