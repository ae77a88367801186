// From people's files to a data set.
#pragma once

#include "data/corpus/data_file.h"
#include "data/corpus/dataset.h"
#include "data/corpus/example_maker.h"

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

struct LoadedCorpus {
  Dataset dataset;
  std::deque<std::uint32_t> prompts;  // a hash of each example's
  std::string form = "running text";  // of the first record
  Index cut_examples = 0;             // longer than a sequence
  Index skipped_examples = 0;         // with no answer, or no target within a sequence
  // What generation must know to prompt and to stop as training did.
  std::optional<std::string> pair_separator;
  std::optional<Token> turn_end;
};

// Ascending: the `char` vocabulary. `spec` has the chat template, if there is one.
std::vector<std::int32_t> code_points_of(const Corpus& corpus, const TokenizerSpec& spec);
// The files as one run of tokens, with the end token between files and after each record.
TokenStore tokenize_files(const Corpus& corpus, const TokenizerSpec& spec,
                          const Tokenizer& tokenizer);
LoadedCorpus load_corpus(const Corpus& corpus, const TokenizerSpec& spec,
                         const Tokenizer& tokenizer, Index sequence_length);

}  // namespace loramuon
