#include "data/chat/go_template.h"

namespace loramuon {
namespace {

using Texts = std::vector<std::string>;

// Stands for the content of a message. No template has it, and none trims or escapes it.
std::string placeholder(Index message) { return fmt::format("Qz7message{}Qz7", message); }

// Renders a system prompt if that is asked for, and then user and assistant by turns. Returns the
// text before, between and after the contents that show. Nothing if the template refuses.
Texts text_around_messages(const ChatTemplate& chat, bool has_system, Index turns) {
  Conversation conversation;
  if (has_system) conversation.add("system", placeholder(0));
  for (Index turn = 1; turn <= turns; ++turn)
    conversation.add(turn % 2 == 1 ? "user" : "assistant", placeholder(turn));
  Texts around(1);
  try {
    around.back() = chat.render(conversation, true);
  } catch (const DataError&) {
    return {};
  }
  for (Index message = 0; message <= turns; ++message) {
    const std::size_t at = around.back().find(placeholder(message));
    if (at == std::string::npos) continue;
    std::string rest = around.back().substr(at + placeholder(message).size());
    around.back().resize(at);
    around.push_back(std::move(rest));
  }
  return around;
}

// An action that prints the text, whatever it holds.
std::string printing(std::string_view text) {
  std::string escaped;
  for (const char byte : text) {
    const bool is_plain = byte >= ' ' && byte <= '~' && byte != '"' && byte != '\\';
    escaped += is_plain       ? std::string(1, byte)
               : byte == '\n' ? "\\n"
                              : fmt::format("\\x{:02x}", byte & 0xff);
  }
  return text.empty() ? "" : fmt::format("{{{{ \"{}\" }}}}", escaped);
}

}  // namespace

GoTemplate to_go_template(const ChatTemplate& chat, std::string_view prefix) {
  const Texts alone = text_around_messages(chat, false, 1);
  if (alone.size() != 2)
    throw DataError(
        "the chat template does not write a user's message, so Ollama cannot be given it");
  Texts with_system = text_around_messages(chat, true, 1);
  // Some templates have no system prompt, and take its text into the first message.
  if (with_system.size() != 3) with_system = {alone.front(), "\n\n", alone.back()};
  const auto opening = [&](const Texts& around) {
    return printing(around.front().substr(around.front().starts_with(prefix) ? prefix.size() : 0));
  };
  std::string source =
      fmt::format("{{{{ if .System }}}}{}{{{{ .System }}}}{}{{{{ else }}}}{}{{{{ end }}}}\n",
                  opening(with_system), printing(with_system[1]), opening(alone));
  source += "{{- range $i, $_ := .Messages }}{{ $last := eq (len (slice $.Messages $i)) 1 }}\n";

  const Texts three = text_around_messages(chat, false, 3);
  if (three.size() != 4) {  // it writes only the latest message
    source += "{{- if $last }}{{ .Content }}" + printing(alone.back()) + "{{ end }}{{ end }}";
    return {source, three == alone};
  }
  const std::string& to_answer = three[1];
  const std::string& to_user = three[2];
  source += "{{- if eq .Role \"user\" }}{{ .Content }}{{ if $last }}" + printing(alone.back()) +
            "{{ else }}" + printing(to_answer) + "{{ end }}\n";
  source += "{{- else if eq .Role \"assistant\" }}{{ .Content }}{{ if not $last }}" +
            printing(to_user) + "{{ end }}\n";
  source += "{{- end }}{{ end }}";
  const Texts five = {alone.front(), to_answer, to_user, to_answer, to_user, alone.back()};
  return {source,
          text_around_messages(chat, false, 5) == five && with_system.back() == alone.back()};
}

}  // namespace loramuon
