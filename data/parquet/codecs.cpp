#include "data/parquet/codecs.h"

#include <brotli/decode.h>
#include <lz4.h>
#include <snappy-c.h>
#include <zlib.h>
#include <zstd.h>

#include <span>

#include "data/parquet/byte_cursor.h"

namespace loramuon {
namespace {

enum class Codec : std::uint8_t { none, snappy, gzip, lzo, brotli, hadoop_lz4, zstd, lz4 };

// Each of these returns whether `packed` fills `plain` exactly.

bool unpack_gzip(std::string_view packed, std::span<char> plain) {
  constexpr int kAnyHeader = 32;
  z_stream state{};
  if (inflateInit2(&state, MAX_WBITS + kAnyHeader) != Z_OK) throw std::bad_alloc();
  state.next_in = reinterpret_cast<Bytef*>(const_cast<char*>(packed.data()));
  state.avail_in = packed.size();
  state.next_out = reinterpret_cast<Bytef*>(plain.data());
  state.avail_out = plain.size();
  int status = 0;
  while ((status = inflate(&state, Z_FINISH)) == Z_STREAM_END && state.avail_out > 0)
    inflateReset(&state);  // another member follows
  inflateEnd(&state);
  return status == Z_STREAM_END;
}

bool unpack_lz4(std::string_view packed, std::span<char> plain) {
  return LZ4_decompress_safe(packed.data(), plain.data(), static_cast<int>(packed.size()),
                             static_cast<int>(plain.size())) == std::ssize(plain);
}

// Hadoop puts two big-endian sizes before each block: unpacked, and packed.
bool unpack_hadoop_lz4(std::string_view packed, std::span<char> plain) {
  while (packed.size() >= 8) {
    const std::size_t size = __builtin_bswap32(little_endian<std::uint32_t>(packed));
    const std::size_t stored = __builtin_bswap32(little_endian<std::uint32_t>(packed.substr(4)));
    if (size > plain.size() || stored > packed.size() - 8 ||
        !unpack_lz4(packed.substr(8, stored), plain.first(size)))
      return false;
    packed.remove_prefix(8 + stored);
    plain = plain.subspan(size);
  }
  return plain.empty();
}

bool unpack_with(Codec codec, std::string_view packed, std::span<char> plain) {
  std::size_t size = plain.size();
  switch (codec) {
    case Codec::snappy:
      return snappy_uncompress(packed.data(), packed.size(), plain.data(), &size) == SNAPPY_OK &&
             size == plain.size();
    case Codec::gzip:
      return unpack_gzip(packed, plain);
    case Codec::brotli:
      return BrotliDecoderDecompress(packed.size(), reinterpret_cast<const Bytef*>(packed.data()),
                                     &size, reinterpret_cast<Bytef*>(plain.data())) ==
                 BROTLI_DECODER_RESULT_SUCCESS &&
             size == plain.size();
    case Codec::hadoop_lz4:
      return unpack_hadoop_lz4(packed, plain) || unpack_lz4(packed, plain);
    case Codec::zstd:
      return ZSTD_decompress(plain.data(), size, packed.data(), packed.size()) == size;
    case Codec::lz4:
      return unpack_lz4(packed, plain);
    default:
      throw ValueError(
          "it is compressed with LZO or an unknown codec: write it with snappy or zstd");
  }
}

}  // namespace

std::string unpack_page(Index codec, std::string_view packed, Index size) {
  if (static_cast<Codec>(codec) == Codec::none) return std::string(packed);
  std::string plain(size, '\0');
  if (size > 0 && !unpack_with(static_cast<Codec>(codec), packed, plain))
    throw ValueError("a page does not unpack");
  return plain;
}

}  // namespace loramuon
