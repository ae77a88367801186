#pragma once

#include "data/chat/chat_template.h"
#include "data/chat/example.h"

namespace loramuon {

// Renders a conversation and finds each answer: from the end of its generation prompt to the end
// of the marker that ends its turn. Places come from the template's structure, never from a search
// for role markers, which a user's text may contain. Throws where they cannot be told.
MarkedText mark_answers(const ChatTemplate& chat, const Conversation& conversation);

}  // namespace loramuon
