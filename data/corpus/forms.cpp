#include "data/corpus/forms.h"

#include <set>

#include "data/chat/python_text.h"
#include "data/corpus/messages.h"
#include "data/io/json.h"
#include "data/io/log.h"
#include "data/io/text.h"

namespace loramuon {
namespace {

using Names = std::vector<std::string>;
using NameSet = std::initializer_list<std::string_view>;

const NameSet kPromptNames = {"instruction", "prompt", "question", "query", "input", "text"};
const NameSet kAnswerNames = {"completion", "response", "answer", "output"};
const NameSet kConversationNames = {"messages", "conversations"};
// No form has these, and they must not be dropped unless data.fields says so.
const NameSet kOtherAnswerNames = {"answers", "responses", "outputs", "completions", "target",
                                   "targets", "label",     "labels",  "chosen",      "rejected",
                                   "reply",   "solution",  "summary", "translation", "assistant"};

std::string plain_name(const std::string& name) { return lower_case(std::string(strip(name))); }

// The record's own spellings of those names, in the order of `among`.
Names found_among(const Value& fields, NameSet among) {
  Names found;
  for (const std::string_view name : among) {
    for (const Value& key : fields.keys()) {
      if (plain_name(key.text()) == name) found.push_back(key.text());
    }
  }
  return found;
}

bool are(const Names& names, NameSet wanted) {
  return std::ranges::equal(names, wanted, {}, plain_name);
}

[[noreturn]] void refuse_fields(const Value& fields, const std::string& fault) {
  Names all;
  Names texts;
  for (const Value& key : fields.keys()) {
    if (all.size() == 30) break;
    all.push_back(key.text().substr(0, 60));
    if (fields.get(key.text()).is_text() && plain_name(key.text()) != "id")
      texts.push_back(all.back());
  }
  const auto first_of = [&](const Names& names, const std::string& other) {
    for (const Names& source : {names, texts, all}) {
      const auto found =
          std::ranges::find_if(source, [&](const std::string& name) { return name != other; });
      if (found != source.end()) return *found;
    }
    return std::string("NAME");
  };
  Names answers = found_among(fields, kAnswerNames);
  if (answers.empty()) answers = found_among(fields, kOtherAnswerNames);
  const std::string prompt =
      first_of(found_among(fields, kPromptNames), answers.empty() ? "" : answers.front());
  const Names lists = found_among(fields, kConversationNames);
  const std::string choice = !lists.empty()
                                 ? fmt::format(R"({{"messages": {}}})", to_text(lists.front()))
                                 : fmt::format(R"({{"prompt": {}, "completion": {}}})",
                                               to_text(prompt), to_text(first_of(answers, prompt)));
  throw ValueError(
      R"(the fields {} {}. Say which to use, such as with --set data.fields='{}'; it may also be {{"text": NAME}})",
      to_text(all), fault, replaced(choice, "'", R"('\'')"));
}

FieldNames recognize(const Value& fields) {
  Names prompts = found_among(fields, kPromptNames);
  const Names answers = found_among(fields, kAnswerNames);
  const Names lists = found_among(fields, kConversationNames);
  const std::size_t kinds_of_answer =
      answers.size() + lists.size() + found_among(fields, kOtherAnswerNames).size();
  if (kinds_of_answer > 1) refuse_fields(fields, "fit more than one form");
  if (!lists.empty()) return {.messages = lists.front()};
  if (kinds_of_answer == 0 && are(prompts, {"text"})) return {.text = prompts.front()};
  // Some data sets also have the whole example, ready joined.
  if (are(prompts, {"instruction", "input", "text"}) ||
      (are(prompts, {"prompt", "text"}) && are(answers, {"completion"})))
    prompts.pop_back();
  if (answers.empty() || prompts.empty()) refuse_fields(fields, "fit no form");
  if (prompts.size() > 1 && !are(prompts, {"instruction", "input"}))
    refuse_fields(fields, "fit more than one form");
  return {prompts, answers.front()};
}

Names all_of(const FieldNames& names) {
  Names all = names.prompt;
  all.insert(all.end(), {names.completion, names.text, names.messages});
  std::erase(all, "");
  return all;
}

// LLaMA-Factory's earlier turns of an Alpaca record.
void add_history(const Value& history, Content& content) {
  for (const Value& pair : history.items()) {
    if (!pair.is_list() || pair.items().size() != 2)
      throw ValueError(R"("history" must be a list of [prompt, answer])");
    content.conversation.add("user", text_of_field(pair.items()[0], "history", content));
    content.conversation.answers.push_back(content.conversation.messages.size());
    content.conversation.add("assistant", text_of_field(pair.items()[1], "history", content));
  }
}

Content read_conversation(const Value& fields, const FieldNames& names) {
  Content content{.form = plain_name(names.messages) == "conversations" ? "sharegpt" : "messages"};
  bool is_whole = false;
  if (!names.messages.empty()) {
    is_whole =
        add_messages(as_structure(field_of(fields, names.messages), names.messages), true, content);
  } else {
    const auto turns = [&](const std::string& name, const char* role) {
      const Value& value = field_of(fields, name);
      return value.is_list() ? value
                             : Value::list({Value::dict({"role", "content"}, {role, value})});
    };
    content.form = "trl";
    is_whole = add_messages(turns(names.prompt.front(), "user"), false, content);
    is_whole = add_messages(turns(names.completion, "assistant"), true, content) && is_whole;
  }
  if (is_whole && !content.conversation.answers.empty()) content.kind = Content::Kind::conversation;
  return content;
}

Content read_pair(const Value& fields, const FieldNames& names) {
  Content content{.form = !names.prompt.empty() && plain_name(names.prompt.front()) == "instruction"
                              ? "alpaca"
                              : "pairs"};
  bool has_prompt = false;
  for (const std::string& name : names.prompt) {
    const std::string part = text_of_field(field_of(fields, name), name, content);
    has_prompt = has_prompt || !field_of(fields, name).is_null();
    if (content.prompt.empty() || !strip(part).empty())
      content.prompt += (content.prompt.empty() ? "" : "\n\n") + part;
  }
  content.answer = text_of_field(field_of(fields, names.completion), names.completion, content);
  content.joined_as_is =
      are(names.prompt, {"prompt"}) && plain_name(names.completion) == "completion";
  if (!has_prompt || strip(content.answer).empty()) return content;
  if (field_of(fields, "history").is_list()) add_history(field_of(fields, "history"), content);
  content.kind =
      content.conversation.messages.empty() ? Content::Kind::pair : Content::Kind::conversation;
  content.conversation.add("user", content.prompt);
  content.conversation.answers.push_back(content.conversation.messages.size());
  content.conversation.add("assistant", content.answer);
  return content;
}

}  // namespace

bool is_known_field(const std::string& name, const FieldNames& chosen) {
  const Value alone = Value::dict({name}, {Value::none()});
  if (!chosen.empty())
    return std::ranges::any_of(all_of(chosen), [&](const std::string& wanted) {
      return plain_name(wanted) == plain_name(name);
    });
  return !found_among(alone, kPromptNames).empty() || !found_among(alone, kAnswerNames).empty() ||
         !found_among(alone, kConversationNames).empty();
}

void FormReader::settle(const Value& fields) {
  names_ = chosen_.empty() ? recognize(fields) : chosen_;
  for (const std::string& name : all_of(names_)) {
    const auto count = std::ranges::count(fields.keys(), name, &Value::text);
    const bool may_lack = names_.prompt.size() > 1 && name != names_.prompt.front() &&
                          name != names_.completion && !known_keys_.empty();
    if (count > 1) refuse_fields(fields, fmt::format("have {} twice", to_text(name)));
    if (field_of(fields, name).is(Value::Kind::undefined) && !may_lack)
      refuse_fields(fields, fmt::format("lack {}, which data.fields names", to_text(name)));
  }
  text_is_prompt_ = text_is_prompt_ || are(names_.prompt, {"text"});
  if (text_is_prompt_ && !names_.text.empty())
    refuse_fields(fields, "lack the answer that earlier records have");
  if (chosen_.empty() && !names_.prompt.empty() && !found_among(fields, {"context"}).empty()) {
    Names prompt = names_.prompt;
    prompt.push_back(found_among(fields, {"context"}).front());
    warn_once(
        R"({}: the field "context" is not used. To add it to the prompt: --set data.fields='{{"prompt": {}, "completion": {}}}')",
        file_, to_text(prompt), to_text(names_.completion));
  }
  known_keys_ = fields.keys();
}

Content FormReader::read(const Value& fields) {
  if (known_keys_.empty() || fields.keys() != known_keys_) settle(fields);
  if (!names_.text.empty()) {
    Content content{.form = "text"};
    content.answer = text_of_field(field_of(fields, names_.text), names_.text, content);
    if (!strip(content.answer).empty()) content.kind = Content::Kind::text;
    return content;
  }
  const auto has_turns = [&](const std::string& name) {
    const Value& value = field_of(fields, name);
    return value.is_list() && (value.items().empty() || value.items().front().is_dict());
  };
  const bool has_messages = !names_.messages.empty() ||
                            (names_.prompt.size() == 1 &&
                             (has_turns(names_.prompt.front()) || has_turns(names_.completion)));
  Content content = has_messages ? read_conversation(fields, names_) : read_pair(fields, names_);
  for (const char* name : {"system", "system_prompt"}) {
    if (content.system.empty() && (chosen_.empty() || !is_known_field(name, chosen_)))
      content.system = text_of_field(field_of(fields, name), name, content);
  }
  if (const Value tools = as_structure(field_of(fields, "tools"), "tools"); tools.truth())
    content.conversation.tools = tools;
  return content;
}

}  // namespace loramuon
