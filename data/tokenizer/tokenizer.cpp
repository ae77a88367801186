#include "data/tokenizer/tokenizer.h"

#include <algorithm>

#include "data/io/text.h"

namespace loramuon {
namespace {

constexpr std::int32_t kCodePoints = 0x110000;
constexpr Token kBytes = 256;

class CharTokenizer final : public Tokenizer {
 public:
  CharTokenizer(std::vector<std::int32_t> code_points, bool with_end_token)
      : code_points_(std::move(code_points)) {
    for (Token id = 0; id < std::ssize(code_points_); ++id) {
      const std::int32_t code_point = code_points_[id];
      if (code_point < std::ssize(ids_) || code_point >= kCodePoints) {
        throw DataError("the stored character vocabulary is damaged");
      }
      ids_.resize(code_point, -1);
      ids_.push_back(id);
    }
    if (with_end_token) end_token = static_cast<Token>(code_points_.size());
  }

  Index size() const override { return std::ssize(code_points_) + (end_token ? 1 : 0); }
  void encode(std::string_view text, TokenList& ids) const override {
    for (std::size_t position = 0; position < text.size();) {
      const std::size_t start = position;
      const std::int32_t code_point = next_code_point(text, position);
      if (code_point < 0 || code_point >= std::ssize(ids_) || ids_[code_point] < 0) {
        throw DataError(
            "the character '{}' (U+{:04X}) is not in the run's vocabulary: remove it, or train "
            "with data.tokenizer \"byte\"",
            text.substr(start, position - start), code_point);
      }
      ids.push_back(ids_[code_point]);
    }
  }
  std::string decode(Token id) const override {
    std::string text;
    if (id < std::ssize(code_points_)) append_utf8(text, code_points_[id]);
    return text;
  }

 private:
  std::vector<std::int32_t> code_points_;
  TokenList ids_;  // by code point; -1 where there is none
};

class ByteTokenizer final : public Tokenizer {
 public:
  explicit ByteTokenizer(bool with_end_token) {
    if (with_end_token) end_token = kBytes;
  }

  Index size() const override { return kBytes + (end_token ? 1 : 0); }
  void encode(std::string_view text, TokenList& ids) const override {
    for (const char byte : text) ids.push_back(static_cast<unsigned char>(byte));
  }
  std::string decode(Token id) const override {
    return id < kBytes ? std::string(1, static_cast<char>(id)) : "";
  }
};

class NoTokenizer final : public Tokenizer {
 public:
  explicit NoTokenizer(Index size) : size_(size) {}

  Index size() const override { return size_; }
  void encode(std::string_view /*text*/, TokenList& /*ids*/) const override {
    throw DataError(
        "the model has no tokenizer.json, so it cannot read text: set data.tokenizer, or use token "
        "shards");
  }
  std::string decode(Token /*id*/) const override { return ""; }

 private:
  Index size_;
};

}  // namespace

std::unique_ptr<Tokenizer> make_char_tokenizer(std::vector<std::int32_t> code_points,
                                               bool with_end_token) {
  return std::make_unique<CharTokenizer>(std::move(code_points), with_end_token);
}

std::unique_ptr<Tokenizer> make_byte_tokenizer(bool with_end_token) {
  return std::make_unique<ByteTokenizer>(with_end_token);
}

std::unique_ptr<Tokenizer> make_absent_tokenizer(Index size) {
  return std::make_unique<NoTokenizer>(size);
}

}  // namespace loramuon
