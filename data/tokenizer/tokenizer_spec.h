#pragma once

#include <map>

#include "data/io/json.h"
#include "data/tokenizer/tokenizer.h"

namespace loramuon {

// Everything needed to make a tokenizer again.
struct TokenizerSpec {
  std::string kind;  // "char", "byte", "bpe", or "none" if only shards can be read
  std::vector<std::int32_t> code_points;  // for "char"
  Path file;                              // for "bpe"
  std::optional<Token> end_token;
  Index size = 0;                   // for "none"
  std::optional<Index> vocabulary;  // of the pretrained model, if there is one

  // What the files beside a tokenizer.json add.
  TokenList other_end_tokens;
  std::optional<TokenList> prefix;                    // in place of the tokenizer's own
  std::map<std::string, std::string> special_tokens;  // such as "bos_token"
  std::map<std::string, std::string> chat_templates;  // the usual one is "default"

  // `path` is a tokenizer.json or its folder.
  static TokenizerSpec of_bpe(const Path& path);
  // Also takes the end tokens of the config files in a model's folder.
  void add_end_tokens_of(const Path& folder);
  void add_end_token(Token id);
  TokenList end_tokens() const;

  std::unique_ptr<Tokenizer> make() const;
};

}  // namespace loramuon
