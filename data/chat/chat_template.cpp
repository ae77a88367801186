#include "data/chat/chat_template.h"

#include "data/chat/python_text.h"

namespace loramuon {
namespace {

const std::string& usual_source(const TokenizerSpec& spec) {
  for (const char* name : {"default", "plain"}) {
    if (spec.chat_templates.contains(name)) return spec.chat_templates.at(name);
  }
  throw DataError(
      R"(the model has no chat template: set data.chat_template to "chatml", or to a file)");
}

std::string printed_prefix(const Tokenizer& tokenizer) {
  std::string text;
  for (const Token id : tokenizer.prefix) text += tokenizer.decode(id);
  return text.empty() ? "" : fmt::format("{{{{ {} }}}}", to_literal(text));
}

std::string end_text(const Tokenizer& tokenizer) {
  return tokenizer.end_token ? tokenizer.decode(*tokenizer.end_token) : "";
}

}  // namespace

ChatTemplate::ChatTemplate(const TokenizerSpec& spec, const Tokenizer& tokenizer, std::string date)
    : usual_(usual_source(spec), "the chat template"),
      variables_(Value::dict({"documents"}, {Value::none()})),
      date_(std::move(date)) {
  if (spec.chat_templates.contains("tool_use"))
    for_tools_.emplace(spec.chat_templates.at("tool_use"), "the chat template for tools");
  if (!end_text(tokenizer).empty()) variables_ = variables_.with("eos_token", end_text(tokenizer));
  if (tokenizer.prefix.size() == 1)
    variables_ = variables_.with("bos_token", tokenizer.decode(tokenizer.prefix.front()));
  for (const auto& [name, text] : spec.special_tokens) variables_ = variables_.with(name, text);
  turn_ends_.push_back(own_turn_end(tokenizer));
  for (const Token id : tokenizer.end_tokens()) turn_ends_.push_back(tokenizer.decode(id));
  std::erase(turn_ends_, "");
}

std::string ChatTemplate::render(const Conversation& conversation,
                                 bool with_generation_prompt) const {
  const bool has_tools = for_tools_ && !conversation.tools.is_null();
  Value::Items keys = variables_.keys();
  Value::Items values = variables_.items();
  keys.insert(keys.end(), {"messages", "tools", "add_generation_prompt"});
  values.insert(values.end(),
                {Value::list(conversation.messages), conversation.tools, with_generation_prompt});
  return (has_tools ? *for_tools_ : usual_)
      .render(Value::dict(std::move(keys), std::move(values)), date_);
}

// The first marker after an answer.
std::string ChatTemplate::own_turn_end(const Tokenizer& tokenizer) const {
  const std::string answer = "probeanswer";
  Conversation probe;
  probe.add("user", "question");
  probe.add("assistant", answer);
  std::string text;
  try {
    text = render(probe, false);
  } catch (const DataError&) {  // it may still render conversations of another kind
    return "";
  }
  if (text.find(answer) == std::string::npos) return "";
  const std::string_view closing =
      strip(std::string_view(text).substr(text.rfind(answer) + answer.size()));
  const TokenList ids = tokenizer.ids_of(closing);
  if (!ids.empty() && tokenizer.is_added(ids.front())) {
    // Other markers may come first, such as one that closes the answer's text.
    const auto end = std::ranges::find_if(ids, [&](Token id) { return tokenizer.is_end(id); });
    const bool ends_every_turn =
        end != ids.end() && text.find(tokenizer.decode(*end)) < text.rfind(answer);
    return tokenizer.decode(ends_every_turn ? *end : ids.front());
  }
  const std::size_t bracket = closing.find_first_of(">]");
  return std::string(closing.substr(
      0, std::min(closing.find('\n'), bracket == std::string_view::npos ? bracket : bracket + 1)));
}

std::string chatml_template(const Tokenizer& tokenizer) {
  const TokenList marker = tokenizer.is_added(tokenizer.end_token.value_or(-1))
                               ? tokenizer.ids_of("<|im_end|>")
                               : TokenList();
  const bool keeps_marker =
      marker.empty() || (marker.size() == 1 && tokenizer.is_end(marker.front()));
  return fmt::format(
      R"({}{{% for message in messages %}}{{{{ '<|im_start|>' + message['role'] + '\n' + message['content'] + ({} if message['role'] == 'assistant' else '<|im_end|>') + '\n' }}}}{{% endfor %}}{{% if add_generation_prompt %}}{{{{ '<|im_start|>assistant\n' }}}}{{% endif %}})",
      printed_prefix(tokenizer), to_literal(keeps_marker ? "<|im_end|>" : end_text(tokenizer)));
}

std::string plain_template(const Tokenizer& tokenizer, const std::string& separator) {
  return printed_prefix(tokenizer) +
         fmt::format(R"({{% set answered = messages[-1]['role'] == 'assistant' %}}
{{% set prompt = (messages[-2] if answered else messages[-1])['content'] %}}
{{% if messages[0]['role'] == 'system' %}}{{{{ messages[0]['content'] + '\n\n' }}}}{{% endif %}}
{{{{- prompt + ({} if prompt[-1:] | trim else '') -}}}}
{{% if answered %}}{{{{ messages[-1]['content'] + {} }}}}{{% endif %}})",
                     to_literal(separator), to_literal(end_text(tokenizer)));
}

std::string with_system_prompt(const std::string& source, const std::string& prompt) {
  if (prompt.empty()) return source;
  return fmt::format(
      "{{% if messages[0]['role'] != 'system' %}}{{% set messages = [{{'role': 'system', "
      "'content': {}}}] + messages %}}{{% endif %}}\n{}",
      to_literal(prompt), source);
}

}  // namespace loramuon
