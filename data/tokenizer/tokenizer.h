#pragma once

#include <memory>
#include <optional>
#include <string_view>
#include <vector>

#include "data/io/files.h"

namespace loramuon {

using Token = std::int32_t;
using TokenList = std::vector<Token>;

class Tokenizer {
 public:
  Tokenizer() = default;
  Tokenizer(const Tokenizer&) = delete;
  Tokenizer& operator=(const Tokenizer&) = delete;
  virtual ~Tokenizer() = default;

  // One more than the largest id.
  virtual Index size() const = 0;
  // Appends the ids of UTF-8 text.
  virtual void encode(std::string_view text, TokenList& ids) const = 0;
  // Bytes, which need not be whole characters. Empty for an id with no text.
  virtual std::string decode(Token id) const = 0;
  // The last place, 0 if there is none, where text that will go on can be cut without changing ids.
  virtual std::size_t safe_cut(std::string_view text) const { return text.size(); }

  // What the tokenizer itself puts around a text, such as Llama 3's begin token.
  TokenList prefix, suffix;
  std::optional<Token> end_token;
};

// An id for each code point, ascending. An end token, if wanted, takes the id after the last.
std::unique_ptr<Tokenizer> make_char_tokenizer(std::vector<std::int32_t> code_points,
                                               bool with_end_token);
std::unique_ptr<Tokenizer> make_byte_tokenizer(bool with_end_token);

// Byte-level BPE from the text of a Hugging Face tokenizer.json.
std::unique_ptr<Tokenizer> make_bpe_tokenizer(std::string_view json_text, const std::string& name);

// Everything needed to make a tokenizer again.
struct TokenizerSpec {
  std::string kind;  // "char", "byte", "bpe", or "none" if only shards can be read
  std::vector<std::int32_t> code_points;  // for "char"
  Path file;                              // for "bpe"
  std::optional<Token> end_token;
  Index size = 0;  // for "none"

  // `path` is a tokenizer.json or its folder; the files beside it name the end token.
  static TokenizerSpec of_bpe(const Path& path);
  std::unique_ptr<Tokenizer> make() const;
};

}  // namespace loramuon
