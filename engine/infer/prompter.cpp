#include "engine/infer/prompter.h"

#include "data/chat/python_text.h"

namespace loramuon {

Prompter::Prompter(const ModelSpec& spec, const RunTask& task)
    : spec_(spec),
      pair_separator_(task.pair_separator),
      maker_(
          {.chat = !task.pair_separator && spec.tokenizer_spec.chat_templates.contains("default"),
           .system = spec.config.data.system,
           .train_on = TrainOn::last,
           .date = spec.config.pins.date,
           .template_variables = spec.config.data.template_variables},
          spec.tokenizer_spec, *spec.tokenizer) {}

void Prompter::fit_to_run(Content& content) const {
  if (pair_separator_) content.joined_as_is = pair_separator_->empty();
}

Prompt Prompter::prompt_of(Content& content, Index room) {
  if (!content.is_usable() || strip(content.question()).empty())
    return {.fault = "the prompt is empty"};
  fit_to_run(content);
  try {
    TokenList ids = maker_.prompt_of(content);
    if (ids.empty()) return {.fault = "the prompt is empty"};
    if (std::ssize(ids) + room <= spec_.context()) return {std::move(ids)};
    return {
        .fault = fmt::format(
            "the prompt is too long: it has {} tokens, and the model's context leaves room for {}",
            ids.size(), spec_.context() - room)};
  } catch (const TemplateNeeded&) {
    throw;
  } catch (const DataError& error) {  // such as a character that the tokenizer lacks
    return {.fault = error.what()};
  }
}

TokenList Prompter::answer_of(Content content) {
  fit_to_run(content);
  const std::vector<Example> examples = maker_.examples_of(content);
  if (examples.empty()) return {};
  const std::span<const Token> answer = examples.back().last_answer();
  TokenList ids(answer.begin(), answer.end());
  const Tokenizer& tokenizer = *spec_.tokenizer;
  if (tokenizer.end_token && (ids.empty() || !tokenizer.is_end(ids.back())))
    ids.push_back(*tokenizer.end_token);
  return ids;
}

}  // namespace loramuon
