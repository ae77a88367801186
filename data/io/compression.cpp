#include "data/io/compression.h"

#include <zlib.h>
#include <zstd.h>

namespace loramuon {
namespace {

constexpr Index kPackedBlock = Index{1} << 17;

// A stream over a file of one or more frames.
class UnpackingStream : private std::streambuf, public std::istream {
 public:
  UnpackingStream(std::unique_ptr<std::istream> packed, std::string name)
      : std::istream(this), packed_(std::move(packed)), name_(std::move(name)) {
    exceptions(badbit);  // so that a DataError gets out
  }

 protected:
  // Takes from `packed` and fills a part of `plain`. Returns that part's size.
  virtual std::size_t unpack(std::string_view& packed, std::span<char> plain,
                             bool& frame_ended) = 0;
  [[noreturn]] void fail_as(const char* fault) const {
    throw DataError("{} is {}: copy or compress it again", name_, fault);
  }

 private:
  std::streambuf::int_type underflow() override {
    for (;;) {
      if (rest_.empty()) rest_ = input_ = read_bytes(*packed_, kPackedBlock);
      const bool at_end = rest_.empty();
      if (at_end && frame_ended_) return std::streambuf::traits_type::eof();
      if (const std::size_t count = unpack(rest_, output_, frame_ended_); count > 0) {
        setg(output_.data(), output_.data(), output_.data() + count);
        return std::streambuf::traits_type::to_int_type(output_.front());
      }
      if (at_end && !frame_ended_) fail_as("truncated");
    }
  }

  std::unique_ptr<std::istream> packed_;
  std::string name_, input_, output_ = std::string(kPackedBlock, '\0');
  std::string_view rest_;
  bool frame_ended_ = false;
};

class GzipStream final : public UnpackingStream {
 public:
  GzipStream(std::unique_ptr<std::istream> packed, std::string name)
      : UnpackingStream(std::move(packed), std::move(name)) {
    constexpr int kGzipHeader = 16;
    if (inflateInit2(&state_, MAX_WBITS + kGzipHeader) != Z_OK) throw std::bad_alloc();
  }
  ~GzipStream() override { inflateEnd(&state_); }

 private:
  std::size_t unpack(std::string_view& packed, std::span<char> plain, bool& frame_ended) override {
    if (frame_ended) inflateReset(&state_);
    state_.next_in = reinterpret_cast<Bytef*>(const_cast<char*>(packed.data()));
    state_.avail_in = packed.size();
    state_.next_out = reinterpret_cast<Bytef*>(plain.data());
    state_.avail_out = plain.size();
    const int status = inflate(&state_, Z_NO_FLUSH);
    if (status != Z_OK && status != Z_STREAM_END && status != Z_BUF_ERROR)
      fail_as("a damaged gzip file");
    frame_ended = status == Z_STREAM_END;
    packed.remove_prefix(packed.size() - state_.avail_in);
    return plain.size() - state_.avail_out;
  }

  z_stream state_{};
};

class ZstdStream final : public UnpackingStream {
 public:
  using UnpackingStream::UnpackingStream;

 private:
  std::size_t unpack(std::string_view& packed, std::span<char> plain, bool& frame_ended) override {
    ZSTD_inBuffer from{packed.data(), packed.size(), 0};
    ZSTD_outBuffer to{plain.data(), plain.size(), 0};
    const std::size_t status = ZSTD_decompressStream(state_.get(), &to, &from);
    if (ZSTD_isError(status) != 0)
      fail_as("a damaged zstd file, or one with a window over 128 MiB");
    frame_ended = status == 0;
    packed.remove_prefix(from.pos);
    return to.pos;
  }

  std::unique_ptr<ZSTD_DStream, std::size_t (*)(ZSTD_DStream*)> state_{ZSTD_createDStream(),
                                                                       ZSTD_freeDStream};
};

}  // namespace

std::unique_ptr<std::istream> open_unpacked(const Path& path) {
  auto in = open_input(path);
  const std::string magic = read_bytes(*in, 4);
  in->seekg(0);
  if (magic.starts_with("\x1f\x8b"))
    return std::make_unique<GzipStream>(std::move(in), path.string());
  // pzstd begins with a frame to skip.
  if (magic == "\x28\xb5\x2f\xfd" || magic == "\x50\x2a\x4d\x18")
    return std::make_unique<ZstdStream>(std::move(in), path.string());
  return in;
}

}  // namespace loramuon
