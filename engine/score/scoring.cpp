#include "engine/score/scoring.h"

#include "data/io/progress.h"
#include "engine/score/metrics.h"

namespace loramuon {
namespace {

// A call of a tool is compared as the template writes it.
std::string written_reference(const Content& content, Prompter& prompter,
                              const Tokenizer& tokenizer) {
  std::string text = reference_of(content, tokenizer);
  if (!text.empty()) return text;
  for (const Token id : prompter.answer_of(content))
    text += tokenizer.is_end(id) ? "" : tokenizer.decode(id);
  return take_whole_characters(text, true);
}

}  // namespace

Graded grade(Device& device, const Model& model, const ModelSpec& spec, const RunTask& trained,
             const TestSet& set, AnswerOptions options, bool shows_progress) {
  Prompter prompter(spec, trained);
  std::optional<LabelSet> labels;
  if (set.task == Task::label && !options.is_free)
    labels.emplace(trained.labels.empty() ? set.labels : trained.labels, prompter,
                   set.examples.front().content);

  Graded graded{.used_labels = labels.has_value()};
  std::map<TokenList, std::vector<std::size_t>> rows_of;  // each prompt is answered once
  Index longest_answer = trained.longest_answer;
  for (TestExample example : set.examples) {
    const Prompt prompt = prompter.prompt_of(example.content, labels ? labels->trie.depth() : 1);
    if (!prompt.fault.empty() && is_news("a prompt that cannot be scored"))
      log_warning("line {}: {}. It counts as a mistake, and so do any others like it", example.line,
                  prompt.fault);
    if (prompt.fault.empty()) rows_of[prompt.ids].push_back(graded.answers.size());
    graded.answers.push_back({example.content.question(),
                              written_reference(example.content, prompter, *spec.tokenizer)});
    if (!labels && !options.most_tokens)
      longest_answer = std::max(longest_answer, std::ssize(prompter.answer_of(example.content)));
  }

  PromptSurvey survey;
  for (const auto& [prompt, rows] : rows_of) survey.add(prompt);
  if (!options.most_tokens) options.most_tokens = usual_token_limit(longest_answer);
  Answerer answerer(device, model, spec, survey, labels ? &*labels : nullptr, options);
  std::optional<Progress> progress;
  if (shows_progress) progress.emplace("answer", 0, survey.count);
  Index done = 0;
  for (const auto& asked : rows_of) {
    answerer.ask(asked.first, static_cast<Index>(asked.second.front()), [&](const Reply& reply) {
      for (const std::size_t row : asked.second) {
        GradedAnswer& answer = graded.answers[row];
        answer.answer = reply.text;
        answer.probability = reply.probability;
        answer.is_right = is_right(set.task, {answer.answer, answer.reference});
      }
      if (progress) progress->update(++done);
    });
  }
  answerer.finish();

  std::vector<Attempt> attempts;
  for (const GradedAnswer& answer : graded.answers)
    attempts.push_back({answer.answer, answer.reference});
  graded.score = score_of(set.task, attempts, trained.commonest_answer);
  return graded;
}

std::string percent(double share) { return fmt::format("{:.1f}%", 100 * share); }

std::string describe(const Score& score) {
  std::string text = fmt::format("{} {} (95% interval {} to {})", percent(score.accuracy),
                                 score.rouge_l ? "word for word" : "right",
                                 percent(score.interval[0]), percent(score.interval[1]));
  if (score.rouge_l) text = fmt::format("ROUGE-L {:.3f}, {}", *score.rouge_l, text);
  if (score.macro_f1) text += fmt::format(", macro-F1 {:.3f}", *score.macro_f1);
  if (score.field_f1) text += fmt::format(", field F1 {:.3f}", *score.field_f1);
  if (score.valid_json) text += fmt::format(", {} valid JSON", percent(*score.valid_json));
  return text;
}

}  // namespace loramuon
