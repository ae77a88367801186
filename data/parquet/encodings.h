// How a page stores its values. Each decoder gives one value at a time.
#pragma once

#include <functional>

#include "data/parquet/byte_cursor.h"

namespace loramuon {

// With the numbers of Parquet's `Type` and `Encoding`.
enum class PhysicalType : std::uint8_t {
  boolean,
  int32,
  int64,
  int96,
  float32,
  float64,
  byte_array,
  fixed_byte_array
};
enum class PageEncoding : std::uint8_t {
  plain = 0,
  plain_dictionary = 2,
  rle = 3,
  delta_binary_packed = 5,
  delta_length_byte_array = 6,
  delta_byte_array = 7,
  rle_dictionary = 8,
  byte_stream_split = 9
};

// Runs of one number, mixed with groups of bit-packed numbers: levels and dictionary indices.
class RleDecoder {
 public:
  RleDecoder() = default;
  RleDecoder(std::string_view bytes, Index bit_width);
  Index next();

 private:
  ByteCursor in_;
  Index bit_width_ = 0;
  std::string_view run_;  // the repeated number, or the packed numbers
  bool is_packed_ = false;
  Index position_ = 0, count_ = 0;  // within the run
};

// Gives the bytes of the next value, which last until it is called again.
using ValueDecoder = std::function<std::string_view()>;

// `width` is the size of a value in bytes, where its type has one.
ValueDecoder make_decoder(PageEncoding encoding, std::string_view bytes, PhysicalType type,
                          Index width);

}  // namespace loramuon
