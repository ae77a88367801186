// From people's files to a data set.
#pragma once

#include "data/corpus/data_file.h"
#include "data/corpus/dataset.h"
#include "data/corpus/example_maker.h"
#include "data/corpus/task.h"

namespace loramuon {

struct Corpus {
  std::vector<DataFile> files;
  FileSettings file_settings;
  ExampleSettings example_settings;

  explicit Corpus(const std::vector<Path>& names, FileSettings of_files = {},
                  ExampleSettings of_examples = {})
      : files(find_data_files(names, of_files)),
        file_settings(std::move(of_files)),
        example_settings(std::move(of_examples)) {}

  bool has_records() const { return std::ranges::any_of(files, &DataFile::has_records); }
};

// Tells examples apart, however they are tokenized. Each part is a hash.
struct ExampleKey {
  std::uint32_t prompt = 0;  // of a conversation, the first one
  std::uint32_t whole = 0;
  auto operator<=>(const ExampleKey&) const = default;  // NOLINT(modernize-use-nullptr)
};

ExampleKey key_of(const Content& content);

struct LoadedCorpus {
  Dataset dataset;
  std::deque<ExampleKey> keys;        // for each example
  std::string form = "running text";  // of the first record
  Index cut_examples = 0;             // longer than a sequence
  Index skipped_examples = 0;         // with no answer, or no target within a sequence
  AnswerTally answers;
  Index longest_answer = 0;  // in tokens
  // What generation must know to prompt and to stop as training did.
  std::optional<std::string> pair_separator;
  std::optional<Token> turn_end;
  // What all records have in common: empty, and null, if they differ.
  std::string shared_system;
  Value shared_variables;
  bool uses_template = false;
  ObjectiveName objective = ObjectiveName::sft;  // that it was read for
};

// Ascending: the `char` vocabulary. `spec` has the chat template, if there is one.
std::vector<std::int32_t> code_points_of(const Corpus& corpus, const TokenizerSpec& spec);
// The files as one run of tokens, with the end token between files and after each record.
TokenStore tokenize_files(const Corpus& corpus, const TokenizerSpec& spec,
                          const Tokenizer& tokenizer);
LoadedCorpus load_corpus(const Corpus& corpus, const TokenizerSpec& spec,
                         const Tokenizer& tokenizer, Index sequence_length, Index threads = 1);

}  // namespace loramuon
