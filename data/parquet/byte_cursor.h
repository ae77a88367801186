#pragma once

#include <cstring>
#include <string_view>

#include "data/chat/value.h"

namespace loramuon {

// The first bytes as a little-endian number. Missing bytes count as zero.
template <class T>
T little_endian(std::string_view bytes) {
  T number{};
  if (!bytes.empty()) std::memcpy(&number, bytes.data(), std::min(sizeof(T), bytes.size()));
  return number;
}

// Reads bytes from the front. To read past the end throws a ValueError.
class ByteCursor {
 public:
  explicit ByteCursor(std::string_view bytes = {}) : rest_(bytes) {}

  std::string_view rest() const { return rest_; }

  std::string_view take(std::uint64_t count) {
    if (count > rest_.size()) throw ValueError("a part of it ends too early");
    const std::string_view taken = rest_.substr(0, count);
    rest_.remove_prefix(count);
    return taken;
  }
  std::uint8_t byte() { return take(1).front(); }
  // Four bytes of length, and then that many bytes.
  std::string_view take_sized() { return take(little_endian<std::uint32_t>(take(4))); }

  // Seven bits in each byte, the lowest first.
  std::uint64_t varint() {
    std::uint64_t number = 0;
    for (int shift = 0; shift < 64; shift += 7) {
      const std::uint64_t next = byte();
      number |= (next & 0x7f) << shift;
      if (next < 0x80) return number;
    }
    throw ValueError("a number has more than 64 bits");
  }
  // 0, -1, 1, -2, ... are stored as 0, 1, 2, 3, ...
  Index zigzag() {
    const std::uint64_t number = varint();
    return static_cast<Index>((number >> 1) ^ -(number & 1));
  }

 private:
  std::string_view rest_;
};

}  // namespace loramuon
