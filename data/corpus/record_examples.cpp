#include "data/corpus/record_examples.h"

#include "data/chat/python_text.h"

namespace loramuon {
namespace {

// As in TRL, an answer is all that follows its prompt, up to the end of the template's text.
void mark_from(Example& example, Index prompt_size) {
  std::fill(example.targets.begin() + std::max<Index>(prompt_size, 1), example.targets.end(), 1);
}

RecordExample answer_example(Example example, const Content& content, const Tokenizer& tokenizer) {
  const Index tokens = std::ssize(example.last_answer());
  return {.example = std::move(example),
          .feedback = {.is_good = content.is_good},
          .reference = content.is_good ? reference_of(content, tokenizer) : "",
          .answer_tokens = tokens};
}

// One for each answer of the record, or none if the template cannot write one of them.
std::vector<RecordExample> judged_examples(Content& content, ExampleMaker& maker,
                                           const Tokenizer& tokenizer) {
  std::vector<RecordExample> judged;
  if (content.rejected) content.rejected->is_good = false;
  for (Content* one : {&content, content.rejected.get()}) {
    if (one == nullptr) continue;
    const std::vector<Example> examples = maker.examples_of(*one);
    if (one != &content) content.notes.merge(one->notes);
    if (examples.empty()) return {};
    Example& example =
        judged.emplace_back(answer_example(examples.back(), *one, tokenizer)).example;
    mark_from(example, std::ssize(example.prompt()));
  }
  return judged;
}

// Its two answers begin together: where the first does, or earlier if the two part before that.
RecordExample pair_of(RecordExample chosen, Example rejected) {
  const auto shared = std::ranges::mismatch(chosen.example.prompt(), rejected.prompt());
  const Index prompt_size = shared.in1 - chosen.example.prompt().begin();
  chosen.rejected = std::move(rejected);
  mark_from(chosen.example, prompt_size);
  mark_from(chosen.rejected, prompt_size);
  return chosen;
}

std::vector<RecordExample> prompt_example(Content& content, const Record& record, bool has_answer,
                                          ExampleMaker& maker, const Tokenizer& tokenizer) {
  if (content.kind == Content::Kind::text)
    throw ValueError("the record has no answer, which objective.reward needs to compare with");
  if (!content.is_usable() || strip(content.question()).empty()) {
    content.notes = {"with an empty prompt: skipped"};
    return {};
  }
  RecordExample made{{maker.prompt_of(content)}};
  made.example.targets.resize(made.example.ids.size());
  made.example.ids.push_back(tokenizer.end_token.value_or(0));
  made.example.targets.push_back(1);
  if (has_answer) {
    made.reference = reference_of(content, tokenizer);
    const Conversation& conversation = content.conversation;
    const Value& answer = conversation.messages[conversation.answers.back()].get("content");
    made.answer_tokens = std::ssize(tokenizer.ids_of(answer.text())) + 1;
  }
  const Conversation asked = content.conversation.truncated(content.conversation.answers.back());
  const Value prompt =
      content.kind == Content::Kind::pair ? Value(content.prompt) : Value::list(asked.messages);
  made.feedback = {.reference = made.reference,
                   .prompt = to_json_text(prompt),
                   .record = to_json_text(record.fields)};
  return {made};
}

}  // namespace

std::vector<RecordExample> record_examples(Content& content, const Record& record,
                                           const FileSettings& settings, ExampleMaker& maker,
                                           const Tokenizer& tokenizer) {
  if (settings.objective == ObjectiveName::grpo)
    return prompt_example(content, record, settings.has_answers, maker, tokenizer);
  std::vector<RecordExample> made;
  if (settings.objective == ObjectiveName::sft) {
    for (Example& example : maker.examples_of(content))
      made.push_back(answer_example(std::move(example), content, tokenizer));
    return made;
  }
  made = judged_examples(content, maker, tokenizer);
  if (settings.objective == ObjectiveName::kto || made.empty()) return made;
  return {pair_of(made.front(), made.back().example)};
}

}  // namespace loramuon
