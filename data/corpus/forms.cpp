#include "data/corpus/forms.h"

#include <algorithm>

#include "data/chat/chat_template.h"
#include "data/chat/python_text.h"
#include "data/corpus/feedback.h"
#include "data/corpus/messages.h"
#include "data/corpus/tools.h"
#include "data/io/log.h"
#include "data/io/text.h"

namespace loramuon {
namespace {

// These bound the work on a file whose records all differ in their fields.
constexpr std::size_t kMostForms = 64, kMostUnusedFields = 64;

const Value& value_of(const Value& record, const std::string& name) {
  static const Value absent;
  return name.empty() ? absent : record.get(name);
}

bool has(const Value& record, const std::string& name) {
  return !value_of(record, name).is(Value::Kind::undefined);
}

bool is_blank(const Value& value) {
  return value.is_text() ? strip(value.text()).empty() : !value.is_number() && !value.truth();
}

void add_paragraph(std::string& text, const std::string& paragraph) {
  if (text.empty() || !strip(paragraph).empty()) text += (text.empty() ? "" : "\n\n") + paragraph;
}

std::string joined_fields(const Value& record, const std::vector<std::string>& names,
                          Notes& notes) {
  std::string text;
  for (const std::string& name : names)
    add_paragraph(text, text_of_field(record.get(name), name, notes));
  return text;
}

// "A. ...", a line for each.
std::string lettered_options(const Value& record, const Form& form, Notes& notes) {
  Value::Items options;
  for (const std::string& name : form.options) options.push_back(record.get(name));
  if (options.size() == 1 && !options.front().is_list())
    return text_of_field(options.front(), form.options.front(), notes);
  if (options.size() == 1) options = Value::Items(options.front().items());
  std::string lines;
  for (std::size_t i = 0; i < options.size(); ++i) {
    const std::string option = text_of_field(options[i], form.options.front(), notes);
    const std::string letter =
        i < 26 ? std::string(1, static_cast<char>('A' + i)) : std::to_string(i + 1);
    if (!strip(option).empty())
      lines += fmt::format("{}{}. {}", lines.empty() ? "" : "\n", letter, option);
  }
  return lines;
}

// LLaMA-Factory's earlier turns of an Alpaca record.
void add_history(const Value& history, Content& content) {
  for (const Value& pair : history.items()) {
    if (!pair.is_list() || pair.items().size() != 2)
      throw ValueError(R"("history" must be a list of [prompt, answer])");
    content.conversation.add("user", text_of_field(pair.items()[0], "history", content.notes));
    content.conversation.add_answer(text_of_field(pair.items()[1], "history", content.notes));
  }
}

Content read_document(const Value& record, const Form& form, bool needs_answer) {
  Content content{.form = "text"};
  content.answer = text_of_field(record.get(form.text), form.text, content.notes);
  if (strip(content.answer).empty()) return content;
  content.kind = Content::Kind::text;
  if (needs_answer) return content;
  content.kind = Content::Kind::pair;
  content.prompt = std::exchange(content.answer, "");
  content.conversation.add("user", content.prompt);
  content.conversation.add_answer("");
  return content;
}

Content read_pair(const Value& record, const Form& form, bool needs_answer) {
  const bool is_alpaca = plain_name(form.prompt.front()) == "instruction";
  Content content{.form = is_alpaca ? "alpaca" : "pairs"};
  content.prompt = joined_fields(record, form.prompt, content.notes);
  add_paragraph(content.prompt, lettered_options(record, form, content.notes));
  content.answer = joined_fields(record, form.completion, content.notes);
  content.joined_as_is =
      form.prompt.size() == 1 && plain_name(form.prompt.front()) == "prompt" &&
      (form.completion.empty() || plain_name(form.completion.front()) == "completion" ||
       !form.rejected.empty());
  if (needs_answer && strip(content.answer).empty()) return content;

  const auto is_null = [&](const std::string& name) { return record.get(name).is_null(); };
  if (form.question.empty() ? std::ranges::all_of(form.prompt, is_null) : is_null(form.question))
    return {.kind = Content::Kind::skipped, .notes = {"with a null or missing prompt: skipped"}};
  if (content.prompt.empty()) {
    content.notes.insert("with an empty prompt: kept");
  } else if (!form.question.empty() && is_blank(record.get(form.question))) {
    content.notes.insert(fmt::format("with an empty {}: kept, with the rest of the prompt",
                                     quoted_list({form.question})));
  }

  // A table's `history` may be a list's JSON, or notes of another kind.
  const Value& history = value_of(record, form.history);
  if (history.is_list() || strip(history.text()).starts_with('[')) {
    add_history(as_structure(history, form.history), content);
  } else if (!is_blank(history)) {
    content.notes.insert(R"(with a "history" that is no list of turns: left out)");
  }
  content.kind =
      content.conversation.messages.empty() ? Content::Kind::pair : Content::Kind::conversation;
  content.conversation.add("user", content.prompt);
  content.conversation.add_answer(content.answer);
  return content;
}

Content read_conversation(const Value& record, const Form& form, bool needs_answer) {
  Content content{.form = plain_name(form.messages) == "conversations" ? "sharegpt" : "messages"};
  Conversation& conversation = content.conversation;
  const auto turns = [&](const std::string& name, const char* role) {
    const Value& value = record.get(name);
    if (has(value, "role") || has(value, "from")) return Value::list({value});
    return value.is_list() ? value : Value::list({Value::dict({"role", "content"}, {role, value})});
  };
  bool is_whole = true;
  if (form.messages.empty()) {
    content.form = "trl";
    is_whole = add_messages(turns(form.prompt.front(), "user"), false, content);
  } else {
    is_whole = add_messages(as_structure(record.get(form.messages), form.messages),
                            form.completion.empty(), content);
  }
  for (const std::string& name : form.completion)
    is_whole = add_messages(turns(name, "assistant"), true, content) && is_whole;
  const auto is_assistants = [](const Value& message) {
    return message.get("role") == Value("assistant");
  };
  if (!needs_answer && !conversation.messages.empty()) {
    if (!is_assistants(conversation.messages.back())) conversation.add_answer("");
    conversation.answers = {conversation.messages.size() - 1};
  } else if (!is_whole || std::ranges::none_of(conversation.messages, is_assistants)) {
    return content;
  }
  if (conversation.answers.empty())
    return {.kind = Content::Kind::skipped,
            .notes = {"with no answer that is to be learned: skipped"}};
  content.kind = Content::Kind::conversation;
  return content;
}

// The system prompt, the tools and the template's variables.
void read_setting(const Value& record, const Form& form, Content& content) {
  Conversation& conversation = content.conversation;
  const std::string system =
      text_of_field(value_of(record, form.system), form.system, content.notes);
  conversation.add_system_prompt(system);
  if (!system.empty() && conversation.system_prompt() != system)
    content.notes.insert(
        "with a system prompt both in a field and as a message: the message is used");
  conversation.tools =
      standard_tools(as_structure(value_of(record, form.tools), form.tools), content.notes);
  const Value variables =
      as_structure(value_of(record, form.template_variables), form.template_variables);
  if (!are_template_variables(variables))
    throw ValueError(
        R"("chat_template_kwargs" must be an object, whose keys are the names of variables)");
  conversation.variables = variables;
}

Content read_example(const Value& record, const Form& form, bool needs_answer) {
  const auto has_turns = [&](const std::vector<std::string>& names) {
    if (names.size() != 1) return false;
    const Value& value = record.get(names.front());
    return value.is_list() && (value.items().empty() || value.items().front().is_dict());
  };
  const bool has_messages =
      !form.messages.empty() ||
      (form.prompt.size() == 1 && (has_turns(form.prompt) || has_turns(form.completion)));
  const auto read_content = !form.text.empty() ? read_document
                            : has_messages     ? read_conversation
                                               : read_pair;
  Content content = read_content(record, form, needs_answer);
  if (content.is_usable()) read_setting(record, form, content);
  return content;
}

// Whether `record` is of the form `known`, and only leaves out a part of the prompt.
bool lacks_a_part(const Value& record, const Form& known) {
  const auto is_present = [&](const std::string& name) { return has(record, name); };
  return known.prompt.size() > 1 && std::ranges::any_of(known.prompt, is_present) &&
         !std::ranges::all_of(known.prompt, is_present) &&
         std::ranges::all_of(known.completion, is_present);
}

// Whether `record` has nothing that could be asked, by the form `known` or by any other.
bool lacks_any_prompt(const Value& record, const Form& known) {
  return std::ranges::none_of(record.keys(), [&](const Value& key) {
    const std::string& name = key.text();
    return std::ranges::count(known.completion, name) == 0 &&
           (is_known_field(name) || std::ranges::count(known.used_fields(), name) > 0);
  });
}

}  // namespace

Form FormReader::form_of(const Value& record) {
  for (const FieldNames& chosen : choices_) {
    const auto names = find_chosen(record, chosen, needs_answer_);
    if (!names) continue;
    follows_a_choice_ = true;
    return recognize_form(record, *names, needs_answer_, objective_);
  }
  if (!forms_.empty() && lacks_a_part(record, forms_[current_].form)) {
    const Form& known = forms_[current_].form;
    Form form = recognize_form(record, {known.prompt, known.completion}, needs_answer_, objective_);
    form.question = known.question;
    form.options = known.options;
    return form;
  }
  if (follows_a_choice_) refuse_fields(record, kLacksAChosenField);
  try {
    return recognize_form(record, {}, needs_answer_, objective_);
  } catch (const ValueError&) {
    if (choices_.empty()) throw;
    refuse_fields(record, kLacksAChosenField);
  }
}

void FormReader::settle(const Value& record) {
  const Form form = form_of(record);
  for (const std::string& name : form.used_fields()) {
    if (std::ranges::count(record.keys(), name, &Value::text) > 1)
      throw ValueError("two fields are named {}: rename one", quoted_list({name}));
  }
  const auto asks_the_text = [&](const UsedForm& used) {
    return std::ranges::count(used.form.prompt, form.text) > 0;
  };
  if (std::ranges::any_of(forms_, asks_the_text))
    throw ValueError("the record lacks the answer that earlier records have");
  const auto description = [](const UsedForm& used) { return used.form.describe(); };
  current_ = std::ranges::find(forms_, form.describe(), description) - forms_.begin();
  if (current_ == kMostForms)
    throw ValueError("the records have more than the limit of {} different forms", kMostForms);
  if (current_ == forms_.size()) forms_.push_back({form});
  current_keys_ = record.keys();
}

void FormReader::note_unused_fields(const Value& record) {
  auto& [form, unused] = forms_[current_];
  const std::vector<std::string> used = form.used_fields();
  for (std::size_t i = 0; i < record.keys().size() && unused.size() < kMostUnusedFields; ++i) {
    const std::string& name = record.keys()[i].text();
    if (std::ranges::count(used, name) + std::ranges::count(unused, name) == 0 &&
        !is_blank(record.items()[i]))
      unused.push_back(name);
  }
}

Content FormReader::read(const Value& record) {
  if (!needs_answer_ && !forms_.empty() && lacks_any_prompt(record, forms_[current_].form))
    return {.kind = Content::Kind::skipped};
  if (forms_.empty() || record.keys() != current_keys_) settle(record);
  note_unused_fields(record);
  const Form& form = forms_[current_].form;
  const bool has_feedback = !form.rejected.empty() || !form.verdict.empty();
  Content content = has_feedback ? read_feedback(record, form, read_example)
                                 : read_example(record, form, needs_answer_);
  if (!content.is_usable()) return content;

  const Value& weight = value_of(record, form.weight);
  if (is_blank(weight) || !needs_answer_) return content;
  const std::optional<bool> is_learned = as_flag(weight);
  if (!is_learned)
    content.notes.insert("with a weight that is neither 0 nor 1: trained as any other");
  if (is_learned.value_or(true)) return content;
  return {.kind = Content::Kind::skipped, .notes = {"with a weight of 0: skipped"}};
}

void FormReader::report(const std::string& file) const {
  for (const auto& [form, unused] : forms_) {
    std::string line = form.describe();
    const bool is_for_reward = objective_ == ObjectiveName::grpo && !needs_answer_;
    if (!unused.empty())
      line +=
          (is_for_reward ? "; only a reward command sees: " : "; not used: ") + quoted_list(unused);
    std::string hint;
    for (const std::string& name : unused) {
      const std::string options = options_to_use(form, name);
      if (hint.empty() && !options.empty() && !follows_a_choice_ && needs_answer_)
        hint = fmt::format(". To use {}: {}", quoted_list({name}), options);
    }
    // The parts of a large data set would all say the same.
    if (is_news(line + hint))
      log_message(hint.empty() ? Severity::info : Severity::warning,
                  fmt::format("{}: {}{}", file, line, hint));
  }
}

}  // namespace loramuon
