#include "engine/infer/answerer.h"

#include <cmath>

#include "data/chat/python_text.h"
#include "engine/job/workloads.h"
#include "kernels/cpu/cpu_device.h"

namespace loramuon {
namespace {

constexpr Index kDefaultTokens = 256;

std::vector<TokenList> tokens_of(const Labels& labels, Prompter& prompter, const Content& sample) {
  std::vector<TokenList> tokens;
  for (const std::string& label : labels)
    tokens.push_back(prompter.answer_of(sample.with_answer(label)));
  return tokens;
}

// The narrowest arithmetic that the device is fast in. A narrow model gains nothing by it.
Precision fastest_precision(const Device& device, const Model& model, const Tuning& tuning) {
  if (model.architecture().d_model < tuning.min_d_model_to_round) return Precision::fp32;
  if (!device.is_host()) return device.has_fast_bf16() ? Precision::bf16 : Precision::fp32;
  const bool has_room =
      2 * measure<PackedWeights>(model, Workload{Purpose::generate}).bytes() < device.free_bytes();
  return has_room && cpu_has_fast_int8() ? Precision::int8 : Precision::fp32;
}

Index cache_bytes(const Model& model, const CacheSize& size) {
  Arena arena;
  model.allocate_cache(arena, size);
  return std::max<Index>(arena.bytes(), 1);
}

// Keys and values take a quarter of the free memory at most, and so do recurrent states.
GeneratorSettings settings_for(const Device& device, const Model& model, const ModelSpec& spec,
                               const PromptSurvey& prompts, const LabelSet* labels,
                               const AnswerOptions& options) {
  const Index answer =
      labels != nullptr ? labels->trie.depth() : options.most_tokens.value_or(kDefaultTokens);
  const Index count = std::max<Index>(prompts.count, 1);
  const Index prefix = std::ssize(prompts.prefix);
  const Index room = device.free_bytes() / 4;
  GeneratorSettings settings{
      .context = std::clamp<Index>(prompts.longest + answer, 1, spec.context()),
      .slots = std::clamp<Index>(room / cache_bytes(model, {.slots = 1}), 1,
                                 std::min(options.batch_size, count)),
      .precision = options.precision.value_or(fastest_precision(device, model, spec.tuning))};
  if (labels != nullptr) settings.needed_tokens = labels->trie.deciding_tokens();
  // Room for average sequences and an eighth more, since their rows leave gaps.
  const Index average =
      std::min(ceil_div(prompts.tokens, count) + answer, settings.context) - prefix;
  const Index wanted = settings.context + settings.slots * average * 9 / 8;
  const DType type = generation_workload(spec, device, settings.precision, 1, 1).cache_type();
  settings.cache_rows = std::min(wanted, room / cache_bytes(model, {.rows = 1, .dtype = type}));
  return settings;
}

}  // namespace

void PromptSurvey::add(const TokenList& prompt) {
  if (prompt.empty()) return;
  if (count++ == 0) prefix.assign(prompt.begin(), prompt.end() - 1);
  prefix.erase(std::ranges::mismatch(prefix, prompt).in1, prefix.end());
  longest = std::max(longest, std::ssize(prompt));
  tokens += std::ssize(prompt);
}

LabelSet::LabelSet(Labels all, Prompter& prompter, const Content& sample)
    : labels(std::move(all)), trie(tokens_of(labels, prompter, sample)) {}

Index usual_token_limit(Index longest_answer) {
  constexpr Index kSlack = 16;
  return longest_answer > 0 ? longest_answer * 5 / 4 + kSlack : kDefaultTokens;
}

Answerer::Answerer(Device& device, const Model& model, const ModelSpec& spec,
                   const PromptSurvey& prompts, const LabelSet* labels,
                   const AnswerOptions& options)
    : tokenizer_(*spec.tokenizer),
      labels_(labels),
      options_(options),
      generator_(device, model, spec, settings_for(device, model, spec, prompts, labels, options)) {
  generator_.cache_prefix(prompts.prefix);
}

void Answerer::ask(TokenList prompt, Index row, Receiver receive) {
  Waiting& waiting = waiting_.emplace_back();
  waiting.receive = std::move(receive);
  const Random random(options_.seed, "answer", row);
  if (!prompt.empty() && labels_ != nullptr) {
    generator_.submit(
        waiting.label.emplace(labels_->trie, std::move(prompt), options_.temperature, random));
  } else if (!prompt.empty()) {
    const Index room = std::min(options_.most_tokens.value_or(kDefaultTokens),
                                generator_.context() - std::ssize(prompt));
    generator_.submit(waiting.text.emplace(tokenizer_, std::move(prompt),
                                           AnswerSettings{room, {options_.temperature}}, random));
  }
  hand_over();
}

void Answerer::finish() {
  while (!waiting_.empty()) {
    generator_.step();
    hand_over();
  }
}

void Answerer::hand_over() {
  for (; !waiting_.empty(); waiting_.pop_front()) {
    const Waiting& next = waiting_.front();
    if ((next.text && !next.text->is_done) || (next.label && !next.label->is_done)) return;
    next.receive(reply_of(next));
  }
}

Reply Answerer::reply_of(const Waiting& waiting) const {
  if (const auto& decoder = waiting.label) {
    return {labels_->labels[decoder->leaf().label], std::exp(decoder->log_probability()),
            std::ssize(decoder->leaf().path)};
  }
  if (!waiting.text) return {};
  const Answer& answer = waiting.text->answer();
  return {std::string(strip(answer.text)), std::exp(answer.log_probability), std::ssize(answer.ids),
          !answer.stopped};
}

}  // namespace loramuon
