#include "data/corpus/example_maker.h"

#include "data/chat/python_text.h"

namespace loramuon {

bool ExampleMaker::uses_template(const Content& content) const {
  return content.kind == Content::Kind::conversation ||
         (content.kind == Content::Kind::pair && settings_.chat);
}

MarkedText ExampleMaker::text_of(const Content& content) {
  const std::string& system = content.system.empty() ? settings_.system : content.system;
  if (uses_template(content)) {
    Conversation conversation = content.conversation;
    conversation.add_system_prompt(system);
    return through_template(std::move(conversation));
  }
  std::string prompt = content.prompt;
  if (!content.joined_as_is && !prompt.empty() && strip_end(prompt).size() == prompt.size())
    prompt += '\n';
  if (content.kind == Content::Kind::pair && !system.empty()) prompt.insert(0, system + "\n\n");
  return {prompt + content.answer,
          {{settings_.train_on == TrainOn::all ? 0 : prompt.size(),
            prompt.size() + content.answer.size()}}};
}

Example ExampleMaker::example_of(const Content& content) {
  return uses_template(content) ? tokenize_marked(text_of(content), tokenizer_)
                                : tokenize_document(text_of(content), tokenizer_);
}

MarkedText ExampleMaker::through_template(Conversation conversation) {
  if (!spec_.chat_templates.contains("default")) {
    throw TemplateNeeded(
        R"(the model has no chat template: set data.chat_template to "chatml", or to a file)");
  }
  if (!chat_) chat_.emplace(spec_, tokenizer_, settings_.date);
  const ChatTemplate& chat = *chat_;
  bool lacks_content = false;
  for (Value& message : conversation.messages) {
    const Value& content = message.get("content");
    lacks_content = lacks_content || content.is_null();
    if (!content.is_text() || message.get("role") != Value("assistant")) continue;
    const std::string_view bare =
        without_end_token(content.text(), tokenizer_);  // the template adds it
    if (bare.size() < content.text().size() && !strip(bare).empty())
      message = message.with("content", std::string(bare));
  }
  if (settings_.train_on == TrainOn::last) conversation.answers = {conversation.answers.back()};
  const auto marked = [&]() -> MarkedText {
    if (settings_.train_on != TrainOn::all) return mark_answers(chat, conversation);
    const std::string text = chat.render(conversation, false);
    return {text, {{0, text.size()}}};
  };
  try {
    return marked();
  } catch (const DataError&) {
    if (!lacks_content) throw;
  }
  // OpenAI writes null beside tool calls, where many templates need a string.
  for (Value& message : conversation.messages) {
    if (message.get("content").is_null()) message = message.with("content", "");
  }
  return marked();
}

std::optional<Token> ExampleMaker::turn_end() const {
  if (!chat_ || chat_->turn_ends().empty() || spec_.kind != "bpe") return std::nullopt;
  const TokenList ids = tokenizer_.ids_of(chat_->turn_ends().front());
  return ids.size() == 1 && tokenizer_.is_added(ids.front()) ? std::optional(ids.front())
                                                             : std::nullopt;
}

}  // namespace loramuon
