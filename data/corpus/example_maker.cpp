#include "data/corpus/example_maker.h"

#include "data/chat/omissions.h"
#include "data/chat/python_text.h"
#include "data/chat/reasoning.h"

namespace loramuon {

std::string reference_of(const Content& content, const Tokenizer& tokenizer) {
  return std::string(strip(without_end_token(content.reference(), tokenizer)));
}

bool ExampleMaker::uses_template(const Content& content) const {
  return content.kind == Content::Kind::conversation ||
         (content.kind == Content::Kind::pair && settings_.chat);
}

std::vector<MarkedText> ExampleMaker::texts_of(Content& content) {
  note_special_tokens(content);
  return uses_template(content) ? through_template(content)
                                : std::vector{without_template(content)};
}

std::vector<Example> ExampleMaker::examples_of(Content& content) {
  std::vector<Example> examples;
  for (const MarkedText& text : texts_of(content))
    examples.push_back(uses_template(content) ? tokenize_marked(text, tokenizer_)
                                              : tokenize_document(text, tokenizer_));
  return examples;
}

TokenList ExampleMaker::prompt_of(Content& content) {
  note_special_tokens(content);
  Content asked = content.with_answer("A");
  if (uses_template(content)) {
    const Conversation conversation = conversation_of(asked);
    return tokenizer_.ids_of(
        chat_template().render(conversation.truncated(conversation.answers.back()), true));
  }
  const std::string whole = without_template(asked).text;
  const std::string prompt = whole.substr(0, whole.size() - 1);
  TokenList ids = tokenizer_.ids_of(prompt);
  // In training, a space at the end of the prompt was a part of the answer's first token.
  if (prompt.ends_with(' ')) {
    const TokenList joined = tokenizer_.ids_of(whole);
    ids.erase(std::ranges::mismatch(ids, joined).in1, ids.end());
  }
  if (!tokenizer_.has_prefix(ids))
    ids.insert(ids.begin(), tokenizer_.prefix.begin(), tokenizer_.prefix.end());
  return ids;
}

// An end token at the very end of an answer is only what would be added there.
void ExampleMaker::note_special_tokens(Content& content) const {
  for (const Value& message : content.conversation.messages) {
    std::string_view text = message.get("content").text();
    if (message.get("role") == Value("assistant")) text = without_end_token(text, tokenizer_);
    for (const std::string& token : tokenizer_.special_tokens_in(text)) {
      if (!is_reasoning_tag(token))
        content.notes.insert(fmt::format(
            "with {} in their text: the model reads it as that special token, not as text", token));
    }
  }
}

MarkedText ExampleMaker::without_template(Content& content) const {
  const Conversation& conversation = content.conversation;
  if (conversation.tools.truth() || conversation.variables.truth())
    content.notes.insert("with tools or template variables: left out, since data.chat is off");
  const std::string system =
      conversation.has_system_prompt() ? conversation.system_prompt() : settings_.system;
  std::string prompt = content.prompt;
  if (!content.joined_as_is && !prompt.empty() && strip_end(prompt).size() == prompt.size())
    prompt += '\n';
  if (content.kind == Content::Kind::pair && !system.empty()) prompt.insert(0, system + "\n\n");
  return {prompt + content.answer,
          {{settings_.train_on == TrainOn::all ? 0 : prompt.size(),
            prompt.size() + content.answer.size()}}};
}

const ChatTemplate& ExampleMaker::chat_template() {
  if (!spec_.chat_templates.contains("default")) {
    throw TemplateNeeded(
        R"(the model has no chat template: set data.chat_template to "chatml", or to a file)");
  }
  return chat_ ? *chat_
               : chat_.emplace(spec_, tokenizer_, settings_.date, settings_.template_variables);
}

Conversation ExampleMaker::conversation_of(const Content& content) {
  Conversation conversation = content.conversation;
  conversation.add_system_prompt(settings_.system);
  for (Value& message : conversation.messages) {
    const Value& said = message.get("content");
    if (!said.is_text() || message.get("role") != Value("assistant")) continue;
    const std::string_view bare =
        without_end_token(said.text(), tokenizer_);  // the template adds it
    if (bare.size() < said.text().size() && !strip(bare).empty())
      message = message.with("content", std::string(bare));
  }
  if (settings_.train_on == TrainOn::last) conversation.answers = {conversation.answers.back()};
  return fitted_to(chat_template(), std::move(conversation));
}

std::vector<MarkedText> ExampleMaker::through_template(Content& content) {
  const ChatTemplate& chat = chat_template();
  const Conversation conversation = conversation_of(content);
  const auto calls_tools = [&](std::size_t answer) {
    return conversation.messages[answer].get("tool_calls").truth();
  };
  if (std::ranges::any_of(conversation.answers, calls_tools) &&
      omits_tool_calls(chat, conversation)) {
    content.notes.insert(kUnwrittenCalls);
    return {};
  }
  std::vector<MarkedText> texts;
  if (settings_.train_on == TrainOn::all) {
    const std::string text = chat.render(conversation, false);
    texts = {{text, {{0, text.size()}}}};
  } else {
    texts = mark_answers(chat, conversation);
  }
  std::string trained;
  for (const MarkedText& text : texts) trained += text.text;
  for (const std::string& part : omissions(chat, conversation, trained))
    content.notes.insert(fmt::format("with {}, which the chat template leaves out", part));
  return texts;
}

std::optional<Token> ExampleMaker::turn_end() const {
  if (!chat_ || chat_->turn_ends().empty() || spec_.kind != "bpe") return std::nullopt;
  const TokenList ids = tokenizer_.ids_of(chat_->turn_ends().front());
  return ids.size() == 1 && tokenizer_.is_added(ids.front()) ? std::optional(ids.front())
                                                             : std::nullopt;
}

}  // namespace loramuon
