// Answers many prompts side by side, and hands the replies over in the order of the prompts.
#pragma once

#include <deque>

#include "engine/infer/answer.h"
#include "engine/infer/labels.h"
#include "engine/infer/prompter.h"

namespace loramuon {

struct Reply {
  std::string text;        // trimmed
  double probability = 0;  // of a label among the labels, or else of the whole text
  Index tokens = 0;
  bool is_cut = false;
};

// What the KV cache is sized by.
struct PromptSurvey {
  Index count = 0, longest = 0, tokens = 0;
  TokenList prefix;  // that all have in common

  void add(const TokenList& prompt);
};

// The only answers that may come out.
struct LabelSet {
  // `sample` is any record, which shows how an answer follows its prompt.
  LabelSet(Labels all, Prompter& prompter, const Content& sample);

  Labels labels;
  LabelTrie trie;
};

struct AnswerOptions {
  std::optional<Index> most_tokens;
  double temperature = 0;
  std::uint64_t seed = 0;
  bool is_free = false;  // of any labels
  std::optional<Precision> precision;
  Index batch_size = 64;
};

// Room for answers like those that training saw, or like some references.
Index usual_token_limit(Index longest_answer);

class Answerer {
 public:
  using Receiver = std::function<void(const Reply&)>;

  // `labels` may be null, and must otherwise outlive this.
  Answerer(Device& device, const Model& model, const ModelSpec& spec, const PromptSurvey& prompts,
           const LabelSet* labels, const AnswerOptions& options);

  // A sample depends on the seed and on `row` alone. An empty prompt gets an empty reply.
  void ask(TokenList prompt, Index row, Receiver receive);
  void finish();

  const Generator& generator() const { return generator_; }

 private:
  struct Waiting {
    std::optional<TextDecoder> text;
    std::optional<LabelDecoder> label;
    Receiver receive;
  };
  void hand_over();
  Reply reply_of(const Waiting& waiting) const;

  const Tokenizer& tokenizer_;
  const LabelSet* labels_;
  AnswerOptions options_;
  Generator generator_;
  std::deque<Waiting> waiting_;
};

}  // namespace loramuon
