// Reads the tokenizer of a GGUF file.
#pragma once

#include "data/io/json.h"

namespace loramuon {

enum TokenType : std::uint8_t {
  kNormal = 1,
  kUnknown = 2,
  kControl = 3,
  kUserDefined = 4,
  kUnused = 5,
  kByte = 6
};

// The score of a token that is merged last, if at all.
constexpr double kLowestScore = -1e9;

// What a value of tokenizer.ggml.pre stands for.
struct GgufSplitting {
  std::string name;
  std::vector<std::string> rules;
  bool whole_words_first = false;
};
const std::vector<GgufSplitting>& gguf_splittings();

// By their names, the files of a Hugging Face folder that tokenize and stop as llama.cpp does with
// these keys. There are none for a file without a vocabulary.
std::map<std::string, Json> tokenizer_files_of_gguf(const Json& keys, const std::string& name);

}  // namespace loramuon
