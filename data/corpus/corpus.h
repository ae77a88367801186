// Reads users' corpora: plain text, JSON Lines (*.jsonl) and token shards.
#pragma once

#include "data/corpus/dataset.h"

namespace loramuon {

struct CorpusFiles {
  std::vector<Path> paths;
  std::string encoding;  // empty means UTF-8
};

struct LoadedCorpus {
  Dataset dataset;
  Index cut_examples = 0;      // longer than a sequence
  Index skipped_examples = 0;  // no target within a sequence
};

bool is_json_lines(const Path& path);
// Ascending: the `char` vocabulary.
std::vector<std::int32_t> code_points_of(const CorpusFiles& files);
// The files as one run of tokens, with the end token between files and after each record.
TokenStore tokenize_files(const CorpusFiles& files, const Tokenizer& tokenizer);
LoadedCorpus load_corpus(const CorpusFiles& files, const Tokenizer& tokenizer,
                         Index sequence_length);

}  // namespace loramuon
