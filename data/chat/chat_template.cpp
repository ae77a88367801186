#include "data/chat/chat_template.h"

#include "data/chat/python_text.h"
#include "data/io/text.h"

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

// The tags are those of Hermes and Qwen, which llama-server reads back as calls.
constexpr const char* kChatml = R"({%- set has_system = messages[0]['role'] == 'system' -%}
{%- if tools -%}
  {{- '<|im_start|>system\n' + (messages[0]['content'] + '\n\n' if has_system else '') -}}
  {{- 'To use one of these tools, write its name and arguments as JSON in a tool_call tag.\n<tools>\n' -}}
  {%- for tool in tools -%}{{- tool | tojson -}}{{- '\n' -}}{%- endfor -%}
  {{- '</tools><|im_end|>\n' -}}
{%- endif -%}
{%- for message in (messages[1:] if tools and has_system else messages) -%}
  {{- '<|im_start|>' + message['role'] + '\n' -}}
  {{- (message['content'] or '') if message['content'] is string or not message['content'] else message['content'] | tojson -}}
  {%- for call in message['tool_calls'] or [] -%}
    {{- '\n' if message['content'] or not loop.first else '' -}}
    {{- '<tool_call>\n{"name": "' + call['function']['name'] + '", "arguments": ' -}}
    {{- call['function']['arguments'] | tojson -}}{{- '}\n</tool_call>' -}}
  {%- endfor -%}
  {{- (ANSWER_END if message['role'] == 'assistant' else '<|im_end|>') + '\n' -}}
{%- endfor -%}
{%- if add_generation_prompt -%}{{- '<|im_start|>assistant\n' -}}{%- endif -%})";

// Whether <|im_end|> is an end token of the model, or plain text to a model that has no markers.
bool can_end_in_chatml(const Tokenizer& tokenizer) {
  if (!tokenizer.is_added(tokenizer.end_token.value_or(-1))) return true;
  const TokenList marker = tokenizer.ids_of("<|im_end|>");
  return marker.size() == 1 && tokenizer.is_end(marker.front());
}

}  // namespace

ChatTemplate::ChatTemplate(const TokenizerSpec& spec, const Tokenizer& tokenizer, std::string date,
                           const Value& variables)
    : usual_(usual_source(spec), "the chat template"),
      variables_(Value::dict({"documents"}, {Value::none()})),
      date_(std::move(date)) {
  if (spec.chat_templates.contains("tool_use"))
    for_tools_.emplace(spec.chat_templates.at("tool_use"), "the chat template for tools");
  if (!end_text(tokenizer).empty()) variables_ = variables_.with("eos_token", end_text(tokenizer));
  if (tokenizer.prefix.size() == 1)
    variables_ = variables_.with("bos_token", tokenizer.decode(tokenizer.prefix.front()));
  for (const auto& [name, text] : spec.special_tokens) variables_ = variables_.with(name, text);
  variables_ = updated(variables_, variables);
  for (const auto& [name, source] : spec.chat_templates) sources_ += source;
  turn_ends_.push_back(own_turn_end(tokenizer));
  for (const Token id : tokenizer.end_tokens()) turn_ends_.push_back(tokenizer.decode(id));
  std::erase(turn_ends_, "");
}

std::string ChatTemplate::render(const Conversation& conversation,
                                 bool with_generation_prompt) const {
  const bool has_tools = for_tools_ && !conversation.tools.is_null();
  const Value inputs =
      Value::dict({"messages", "tools", "add_generation_prompt"},
                  {Value::list(conversation.messages), conversation.tools, with_generation_prompt});
  return (has_tools ? *for_tools_ : usual_)
      .render(updated(updated(variables_, conversation.variables), inputs), date_);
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

bool has_unlearned_chatml(const TokenizerSpec& spec, const Tokenizer& tokenizer) {
  const auto usual = spec.chat_templates.find("default");
  return usual != spec.chat_templates.end() &&
         usual->second.find("<|im_end|>") != std::string::npos &&
         usual->second != chatml_template(tokenizer) && !can_end_in_chatml(tokenizer) &&
         ChatTemplate(spec, tokenizer, "2000-01-01").turn_ends().front() == "<|im_end|>";
}

std::string chatml_template(const Tokenizer& tokenizer) {
  const std::string end = can_end_in_chatml(tokenizer) ? "<|im_end|>" : end_text(tokenizer);
  return printed_prefix(tokenizer) + with_all(kChatml, "ANSWER_END", to_literal(end));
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

bool are_template_variables(const Value& variables) {
  const auto is_name = [](const Value& key) {
    const std::string name = lower_case(key.text());
    return !name.empty() && name.front() > '9' && name != "messages" &&
           name != "add_generation_prompt" &&
           name.find_first_not_of("abcdefghijklmnopqrstuvwxyz_0123456789") == std::string::npos;
  };
  return variables.is_null() ||
         (variables.is_dict() && std::ranges::all_of(variables.keys(), is_name));
}

std::string with_variables(const std::string& source, const Value& variables) {
  std::string settings;
  for (const Value& name : variables.keys())
    settings +=
        fmt::format("{{% set {} = {} %}}\n", name.text(), to_literal(variables.get(name.text())));
  return settings + source;
}

}  // namespace loramuon
