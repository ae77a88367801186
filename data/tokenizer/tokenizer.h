#pragma once

#include <algorithm>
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
  // The same for text that goes on from a `safe_cut`.
  virtual void encode_after_cut(std::string_view text, TokenList& ids) const { encode(text, ids); }
  // Bytes, which need not be whole characters. Empty for an id with no text.
  virtual std::string decode(Token id) const = 0;
  // The ids of a text, with nothing put around them.
  TokenList ids_of(std::string_view text) const {
    TokenList ids;
    encode(text, ids);
    return ids;
  }
  // The last place, 0 if there is none, where text that will go on can be cut without changing ids.
  virtual std::size_t safe_cut(std::string_view text) const { return text.size(); }

  // The text that the ids spell.
  virtual std::string normalized(std::string_view text) const { return std::string(text); }
  // Whether it is found whole in a text, before any splitting, as markers are.
  virtual bool is_added(Token /*id*/) const { return false; }

  // The special tokens that a text spells, such as <|im_end|>, by their text.
  virtual std::vector<std::string> special_tokens_in(std::string_view /*text*/) const { return {}; }

  // What the tokenizer itself puts around a text, such as Llama 3's begin token.
  TokenList prefix, suffix;
  bool adds_space = false;         // in front of a text, as SentencePiece does
  std::optional<Token> end_token;  // follows a document
  TokenList other_end_tokens;

  bool has_prefix(const TokenList& ids) const {
    return std::ranges::mismatch(prefix, ids).in1 == prefix.end();
  }
  TokenList end_tokens() const {
    TokenList all = other_end_tokens;
    if (end_token) all.insert(all.begin(), *end_token);
    return all;
  }
  // Whether generation stops at it.
  bool is_end(Token id) const {
    return id == end_token || std::ranges::find(other_end_tokens, id) != other_end_tokens.end();
  }
};

// An id for each code point, ascending. An end token, if wanted, takes the id after the last.
std::unique_ptr<Tokenizer> make_char_tokenizer(std::vector<std::int32_t> code_points,
                                               bool with_end_token);
std::unique_ptr<Tokenizer> make_byte_tokenizer(bool with_end_token);

// BPE from the text of a Hugging Face tokenizer.json. An added token past a model's `vocabulary`,
// such as Gemma 3's for images, does not count in the size, and a text that has it is refused.
std::unique_ptr<Tokenizer> make_bpe_tokenizer(std::string_view json_text, const std::string& name,
                                              std::optional<Index> vocabulary = {});

// For a model that has no tokenizer, and so reads only shards.
std::unique_ptr<Tokenizer> make_absent_tokenizer(Index size);

}  // namespace loramuon
