#include "data/corpus/feedback.h"

#include <algorithm>

#include "data/chat/python_text.h"
#include "data/corpus/messages.h"

namespace loramuon {
namespace {

Content skipped_for(const char* note) { return {.kind = Content::Kind::skipped, .notes = {note}}; }

Content text_after(const std::string& whole, std::size_t prompt_size) {
  Content content{Content::Kind::text, "texts", whole.substr(0, prompt_size),
                  whole.substr(prompt_size), true};
  content.conversation.add("user", content.prompt);
  content.conversation.add_answer(content.answer);
  return content;
}

// Two whole texts, which no template touches. Their prompt is the start that they share.
Content read_two_texts(const Value& record, const Form& form) {
  Notes notes;
  const std::string& name = form.completion.front();
  const std::string chosen = text_of_field(record.get(name), name, notes);
  const std::string rejected = text_of_field(record.get(form.rejected), form.rejected, notes);
  if (strip(chosen).empty() || strip(rejected).empty()) return {};
  std::size_t shared = std::ranges::mismatch(chosen, rejected).in1 - chosen.begin();
  while (shared > 0 && (chosen[shared] & 0xc0) == 0x80) --shared;  // within a character
  if (shared > 0 && chosen[shared - 1] == ' ') --shared;           // a space begins a token
  if (shared == 0) return skipped_for("with no prompt, and two texts that share no start: skipped");
  Content content = text_after(chosen, shared);
  content.rejected = std::make_shared<Content>(text_after(rejected, shared));
  content.notes = notes;
  return content;
}

Content read_judged_answer(const Value& record, Form form, ExampleReader read_example) {
  if (!form.completion.empty() && is_whole_conversation(record.get(form.completion.front()))) {
    form.messages = form.completion.front();
    form.completion.clear();
  } else if (form.prompt.empty() && form.messages.empty()) {
    throw ValueError("one answer is a whole conversation, and the other is not");
  }
  Content content = read_example(record, form, true);
  if (content.is_usable()) content.conversation.answers = {content.conversation.answers.back()};
  return content;
}

}  // namespace

Content read_feedback(const Value& record, const Form& form, ExampleReader read_example) {
  if (form.prompt.empty() && form.messages.empty() &&
      !record.get(form.completion.front()).is_list())
    return read_two_texts(record, form);
  Content content = read_judged_answer(record, form, read_example);
  if (!content.is_usable()) return content;
  if (!form.rejected.empty()) {
    Form other = form;
    other.completion = {form.rejected};
    content.rejected = std::make_shared<Content>(read_judged_answer(record, other, read_example));
    return content.rejected->is_usable() ? content : *content.rejected;
  }
  const Value& verdict = record.get(form.verdict);
  if (verdict.is_null() || (verdict.is_text() && strip(verdict.text()).empty()))
    return skipped_for("with no verdict on their answer: skipped");
  const std::optional<bool> is_good = as_verdict(verdict);
  if (!is_good) {
    throw ValueError(R"("{}" is {:.40}, and must say whether the answer is good: true or false)",
                     form.verdict, to_literal(verdict));
  }
  content.is_good = *is_good;
  return content;
}

}  // namespace loramuon
