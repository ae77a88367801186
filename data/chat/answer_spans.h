#pragma once

#include "data/chat/chat_template.h"
#include "data/chat/example.h"

namespace loramuon {

// Renders a conversation so that each answer follows the very prompt that generation would give
// it, and marks the answer up to the end of the marker that ends its turn. That takes several texts
// if the template rewrites earlier turns.
// Places come from the template's structure, never from a search for role markers, which a user's
// text may contain. Throws where they cannot be told.
std::vector<MarkedText> mark_answers(const ChatTemplate& chat, const Conversation& conversation);

}  // namespace loramuon
