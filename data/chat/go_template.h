// Ollama runs Go's templates, not Jinja's.
#pragma once

#include "data/chat/chat_template.h"

namespace loramuon {

struct GoTemplate {
  std::string source;     // all ASCII, and never with two quotes in a row
  bool is_exact = false;  // whether it wrote a longer conversation as the chat template does
};

// Finds the text that a chat template puts around messages, by rendering some. It leaves tools out,
// and `prefix` too if the prompt begins with that.
GoTemplate to_go_template(const ChatTemplate& chat, std::string_view prefix);

}  // namespace loramuon
