#include "data/corpus/field_names.h"

#include <algorithm>

#include "data/chat/python_text.h"
#include "data/corpus/messages.h"
#include "data/io/json.h"
#include "data/io/text.h"

namespace loramuon {
namespace {

using Names = std::vector<std::string>;
using NameSet = std::initializer_list<std::string_view>;

const NameSet kPromptNames = {"instruction", "prompt", "question", "query", "input", "text"};
// These count only where a record has none of the names above.
const NameSet kRarerPromptNames = {
    "instructions", "prompts",      "questions",  "queries",  "inputs",   "texts",     "user",
    "human",        "user_message", "user_input", "problem",  "sentence", "utterance", "review",
    "message",      "tweet",        "comment",    "document", "article",  "q"};
const NameSet kPassageNames = {"context", "passage"};
const NameSet kConversationNames = {"messages", "conversations"};
const NameSet kAnswerNames = {"completion", "response", "answer",   "output",    "completions",
                              "responses",  "answers",  "outputs",  "assistant", "reply",
                              "target",     "targets",  "solution", "summary",   "translation",
                              "label",      "labels"};
// Beside an answer these only describe it. With no other answer, they are the answer.
const NameSet kLabelNames = {"category", "intent",  "sentiment",      "class", "tag",
                             "topic",    "emotion", "classification", "bot",   "gpt"};
const NameSet kSpelledLabelNames = {"label_text", "label_name"};  // of a numbered `label`
const NameSet kPreferenceNames = {"chosen", "rejected"};
const NameSet kChosenNames = {"chosen",          "chosen_response", "chosen_answer",
                              "response_chosen", "preferred",       "accepted"};
const NameSet kRejectedNames = {"rejected", "rejected_response", "rejected_answer",
                                "response_rejected", "dispreferred"};
// The answers that a verdict, or a rejected answer, can stand beside.
const NameSet kJudgedNames = {"completion", "response", "answer", "output", "reply", "assistant"};
const NameSet kVerdictNames = {"kto_tag", "thumbs", "thumbs_up", "is_good", "label", "feedback"};
const NameSet kReasoningNames = {"reasoning", "rationale", "explanation",     "thinking",
                                 "thought",   "cot",       "chain_of_thought"};
const NameSet kMetadataNames = {"id",   "idx",      "index",   "uuid",      "url",    "link",
                                "date", "time",     "at",      "timestamp", "source", "author",
                                "lang", "language", "meta",    "metadata",  "split",  "file",
                                "path", "filename", "license", "count",     "score",  "0"};

bool is_among(std::string_view name, NameSet set) { return std::ranges::count(set, name) > 0; }

// By its last word, so that `user_id`, `created_at` and pandas' `Unnamed: 0` count too.
bool is_metadata(const std::string& name) {
  const std::string plain = plain_name(name);
  return is_among(plain.substr(plain.rfind('_') + 1), kMetadataNames);
}

Names keys_of(const Value& record) {
  Names keys;
  for (const Value& key : record.keys()) keys.push_back(key.text());
  return keys;
}

// In the order of `set`.
Names found_among(const Names& keys, NameSet set) {
  Names found;
  for (const std::string_view name : set) {
    for (const std::string& key : keys) {
      if (plain_name(key) == name) found.push_back(key);
    }
  }
  return found;
}

std::string first_among(const Names& keys, NameSet set) {
  const Names found = found_among(keys, set);
  return found.empty() ? "" : found.front();
}

bool are(const Names& names, NameSet wanted) {
  return std::ranges::equal(names, wanted, {}, plain_name);
}

Names joined(Names first, const Names& second) {
  first.insert(first.end(), second.begin(), second.end());
  return first;
}

Names all_of(const FieldNames& names) {
  Names all =
      joined(joined(names.prompt, names.completion), {names.text, names.messages, names.system});
  std::erase(all, "");
  return all;
}

Names without(Names names, const Names& taken) {
  std::erase_if(names,
                [&](const std::string& name) { return std::ranges::count(taken, name) > 0; });
  return names;
}

std::optional<std::string> spelling_of(const std::string& name, const Names& keys) {
  if (std::ranges::count(keys, name) > 0) return name;
  if (const Names alike = found_among(keys, {plain_name(name)}); !alike.empty())
    return alike.front();
  const bool is_number =
      name.size() < 9 && name.find_first_not_of("0123456789") == std::string::npos;
  const std::size_t column = is_number ? std::strtoull(name.c_str(), nullptr, 10) : 0;
  return column >= 1 && column <= keys.size() ? std::optional(keys[column - 1]) : std::nullopt;
}

Names prompt_candidates(const Names& keys) {
  const Names usual = found_among(keys, kPromptNames);
  return usual.empty() ? found_among(keys, kRarerPromptNames) : usual;
}

Names answer_candidates(const Value& record, const Names& keys) {
  Names answers = found_among(keys, kAnswerNames);
  Names spelled = found_among(keys, kSpelledLabelNames);
  if (!spelled.empty() && (answers.empty() || are(answers, {"label"}))) return spelled;
  if (!answers.empty()) return answers;
  if (are(prompt_candidates(keys), {"q"})) return found_among(keys, {"a"});
  answers = found_among(keys, kLabelNames);
  std::erase_if(answers, [&](const std::string& name) {
    return record.get(name).is_list() || record.get(name).is_dict();
  });
  return answers;
}

// One field with a list, or the fields A, B and so on.
Names option_fields(const Value& record, const Names& keys) {
  if (const std::string list = first_among(keys, {"choices", "options"}); !list.empty()) {
    const Value& options = record.get(list);
    if (options.is_text() ||
        (options.is_list() && std::ranges::all_of(options.items(), &Value::is_text)))
      return {list};
  }
  Names lettered;
  for (std::string letter = "a"; letter <= "z"; ++letter[0]) {
    const std::string name = first_among(keys, {letter, "option_" + letter, "choice_" + letter});
    if (name.empty()) break;
    lettered.push_back(name);
  }
  return lettered.size() > 1 ? lettered : Names();
}

std::string as_options(const Names& prompt, const Names& answer) {
  std::string options;
  for (const std::string& name : prompt) options += " --prompt-field " + shell_word(name);
  for (const std::string& name : answer) options += " --answer-field " + shell_word(name);
  return options.substr(1);
}

// Never an id as the answer, nor an answer that the record itself marks as good or bad.
std::string safe_suggestion(const Value& record) {
  const Names keys = keys_of(record);
  if (const std::string list = first_among(keys, kConversationNames); !list.empty())
    return "Say which to use, such as with --set data.fields=" +
           shell_word(to_text({{"messages", list}}));
  Names contents = without(keys, found_among(keys, {"rejected"}));
  std::erase_if(contents, is_metadata);
  Names texts = contents;
  std::erase_if(texts, [&](const std::string& name) { return !record.get(name).is_text(); });
  const Names known = joined(found_among(keys, {"chosen"}), answer_candidates(record, keys));
  const Names prompts = joined(prompt_candidates(keys), without(texts, known));
  const Names answers = prompts.empty()
                            ? Names()
                            : without(joined(joined(known, texts), contents), {prompts.front()});
  if (answers.empty())
    return R"(A record needs two, such as "prompt" and "completion", which --prompt-field and --answer-field can name. For running text, use --set data.fields='{"text": NAME}')";
  const std::string label = first_among(keys, {"label"});
  if (!label.empty() && label != answers.front() && as_verdict(record.get(label))) {
    return fmt::format(
        "If {} says whether an answer is good, the objective kto learns from that. Otherwise "
        "remove "
        "that field",
        to_text(label));
  }
  const std::string setting = fmt::format(R"({{"prompt": {}, "completion": {}}})",
                                          to_text(prompts.front()), to_text(answers.front()));
  return fmt::format("Say which to use, such as with {}, or with --set data.fields={}",
                     as_options({prompts.front()}, {answers.front()}), shell_word(setting));
}

void refuse_single_turn(const Value& record, const Names& keys) {
  const std::string speaker = first_among(keys, {"role", "speaker", "from", "sender"});
  if (speaker.empty() || !is_known_role(record.get(speaker).text())) return;
  throw ValueError(
      R"(the field {} shows that each row is one turn of a conversation. Write a row for each prompt and its answer, or a record for each conversation: {{"messages": [{{"role": "user", "content": "..."}}, ...]}})",
      to_text(speaker));
}

// The question, with what must be read to answer it.
void recognize_prompt(const Value& record, const Names& keys, Form& form) {
  Names prompts = prompt_candidates(keys);
  // Some data sets also have the whole example, ready joined.
  if (are(prompts, {"instruction", "input", "text"}) ||
      (are(prompts, {"prompt", "text"}) && are(form.completion, {"completion"})))
    prompts.pop_back();
  // Where there is but one other field, no name is needed.
  Names others = keys;
  std::erase_if(others, is_metadata);
  if (prompts.empty() && others.size() == 1) prompts = others;
  if (prompts.empty()) refuse_fields(record, "fit no form");
  if (prompts.size() > 1 && !are(prompts, {"instruction", "input"}))
    refuse_fields(record, "fit more than one form");
  form.question = prompts.front();
  // A passage follows an instruction, as Alpaca's input does, and comes before a question.
  const Names passages = found_among(keys, kPassageNames);
  form.prompt = plain_name(form.question) == "instruction" ? joined(prompts, passages)
                                                           : joined(passages, prompts);
  form.options = option_fields(record, keys);
}

void recognize_content(const Value& record, Form& form, bool needs_answer) {
  const Names keys = without(keys_of(record), all_of(form));
  if (form.completion.empty()) {
    const Names answers = answer_candidates(record, keys);
    const Names lists = form.prompt.empty() ? found_among(keys, kConversationNames) : Names();
    const bool has_preferences = !found_among(keys, kPreferenceNames).empty();
    const std::size_t rivals =
        lists.empty() ? answers.size() : found_among(keys, kAnswerNames).size();
    if (lists.size() + rivals > 1 && needs_answer) refuse_fields(record, "fit more than one form");
    if (has_preferences && needs_answer)
      refuse_fields(record, "hold preferences for the objective dpo, not one answer");
    if (!lists.empty()) {
      form.messages = lists.front();
      return;
    }
    if (answers.size() == 1) form.completion = answers;
  }
  if (form.completion.empty() && needs_answer) {
    refuse_single_turn(record, keys);
    if (!form.prompt.empty() || !are(found_among(keys, kPromptNames), {"text"}))
      refuse_fields(record, "fit no form");
    form.text = first_among(keys, {"text"});
  } else if (form.prompt.empty()) {
    recognize_prompt(record, without(keys, form.completion), form);
  }
}

std::string judged_answer(const Names& keys) {
  const std::string chosen = first_among(keys, kChosenNames);
  return chosen.empty() ? first_among(keys, kJudgedNames) : chosen;
}

// KTO also takes pairs, as a good answer and a bad one.
void recognize_feedback(const Value& record, Form& form, ObjectiveName objective) {
  const bool is_dpo = objective == ObjectiveName::dpo;
  Names keys = without(keys_of(record), all_of(form));
  if (form.completion.size() == 2) {
    (is_dpo ? form.rejected : form.verdict) = form.completion.back();
    form.completion.pop_back();
  } else {
    form.rejected = first_among(keys, kRejectedNames);
    if (!is_dpo && form.rejected.empty()) form.verdict = first_among(keys, kVerdictNames);
  }
  if (form.completion.empty()) form.completion = without({judged_answer(keys)}, {""});
  if (form.prompt.empty() && form.messages.empty())
    form.messages = first_among(keys, kConversationNames);
  const bool has_answer =
      form.completion.size() == 1 || (form.completion.empty() && !form.messages.empty() && !is_dpo);
  if (!has_answer || (form.rejected.empty() && form.verdict.empty())) {
    throw ValueError("the fields {} lack {}. Name the two with --answer-field, given twice",
                     quoted_list(keys_of(record)),
                     is_dpo ? R"(the "chosen" and "rejected" answers that DPO needs)"
                            : R"(the "completion" and its true or false "label" that KTO needs)");
  }
  if (!form.completion.empty() && is_whole_conversation(record.get(form.completion.front()))) {
    form.prompt.clear();
    form.messages.clear();
    return;
  }
  if (!form.prompt.empty() || !form.messages.empty()) return;
  // With no field for it, the prompt of a pair is what its two texts share.
  keys = without(keys, joined(form.completion, {form.rejected, form.verdict}));
  std::erase_if(keys, [&](const std::string& name) {
    return is_metadata(name) || (record.get(name).is_number() && !is_known_field(name));
  });
  if (!keys.empty() || form.rejected.empty()) recognize_prompt(record, keys, form);
}

}  // namespace

std::string plain_name(const std::string& name) {
  std::string plain = lower_case(std::string(strip(name)));
  std::ranges::replace_if(
      plain, [](char letter) { return letter == ' ' || letter == '-'; }, '_');
  return plain;
}

Names Form::used_fields() const {
  Names used = joined(joined(all_of(*this), options),
                      {rejected, verdict, history, tools, template_variables, weight});
  std::erase(used, "");
  return used;
}

std::string Form::describe() const {
  std::string line;
  const auto add = [&](const char* purpose, const Names& names) {
    if (names.empty() || names.front().empty()) return;
    line += fmt::format("{}{}: {}", line.empty() ? "" : "; ", purpose, quoted_list(names));
  };
  add("running text", {text});
  add("conversation", {messages});
  add("prompt", joined(prompt, options));
  add("answer", completion);
  add("rejected answer", {rejected});
  add("whether it is good", {verdict});
  add("system prompt", {system});
  add("earlier turns", {history});
  add("tools", {tools});
  add("template variables", {template_variables});
  add("weight", {weight});
  return line;
}

std::optional<FieldNames> find_chosen(const Value& record, const FieldNames& chosen,
                                      bool needs_answer) {
  const Names keys = keys_of(record);
  const auto respell = [&](std::string& name) {
    const auto spelling = name.empty() ? "" : spelling_of(name, keys);
    name = spelling.value_or("");
    return spelling.has_value();
  };
  FieldNames names = chosen;
  if (!std::ranges::all_of(names.completion, respell)) {
    if (needs_answer) return {};
    names.completion.clear();
  }
  const bool has_all = std::ranges::all_of(names.prompt, respell) && respell(names.text) &&
                       respell(names.messages) && respell(names.system);
  return has_all ? std::optional(names) : std::nullopt;
}

ObjectiveName objective_of_fields(const Value& record) {
  const Names keys = keys_of(record);
  const bool has_answer = !judged_answer(keys).empty();
  if (has_answer && !first_among(keys, kRejectedNames).empty()) return ObjectiveName::dpo;
  const std::string verdict = first_among(keys, kVerdictNames);
  if (verdict.empty() || (!has_answer && first_among(keys, kConversationNames).empty()))
    return ObjectiveName::sft;
  const bool may_be_other = is_among(plain_name(verdict), {"label", "feedback"});
  return may_be_other && !as_verdict(record.get(verdict)) ? ObjectiveName::sft : ObjectiveName::kto;
}

Form recognize_form(const Value& record, const FieldNames& named, bool needs_answer,
                    ObjectiveName objective) {
  Form form{named};
  if (objective == ObjectiveName::dpo || objective == ObjectiveName::kto) {
    recognize_feedback(record, form, objective);
  } else if (form.text.empty() && form.messages.empty()) {
    recognize_content(record, form, needs_answer);
  }
  if (objective == ObjectiveName::grpo && !needs_answer) form.completion.clear();
  const Names keys = without(keys_of(record), form.used_fields());
  form.weight = first_among(keys, {"weight"});
  if (!form.text.empty()) return form;
  if (form.system.empty())
    form.system =
        first_among(keys, {"system", "system_prompt", "system_message", "system_instruction"});
  if (form.messages.empty()) form.history = first_among(keys, {"history"});
  form.tools = first_among(keys, {"tools", "functions"});
  form.template_variables = first_among(keys, {"chat_template_kwargs"});
  return form;
}

void refuse_fields(const Value& record, const std::string& fault) {
  throw ValueError("the fields {} {}. {}", quoted_list(keys_of(record)), fault,
                   safe_suggestion(record));
}

std::string options_to_use(const Form& form, const std::string& unused) {
  const bool has_feedback = !form.rejected.empty() || !form.verdict.empty();
  if (is_metadata(unused) || !form.messages.empty() || has_feedback) return "";
  if (!form.text.empty()) return as_options({form.text}, {unused});
  if (is_among(plain_name(unused), kLabelNames) || plain_name(unused) == "label") return "";
  return is_among(plain_name(unused), kReasoningNames)
             ? as_options({}, joined({unused}, form.completion))
             : as_options(joined({unused}, joined(form.prompt, form.options)), {});
}

bool is_known_field(const std::string& name, const FieldChoices& choices) {
  const std::string plain = plain_name(name);
  for (const FieldNames& chosen : choices) {
    const bool is_number = plain.find_first_not_of("0123456789") == std::string::npos;
    if (!is_number && !found_among(all_of(chosen), {plain}).empty()) return true;
  }
  return std::ranges::any_of(
      std::array{kPromptNames, kRarerPromptNames, kConversationNames, kAnswerNames, kLabelNames,
                 kSpelledLabelNames, kChosenNames, kRejectedNames},
      [&](NameSet set) { return is_among(plain, set); });
}

}  // namespace loramuon
