// What a chat template silently leaves out of a conversation.
#pragma once

#include <set>

#include "data/chat/chat_template.h"

namespace loramuon {

// The same conversation, in the form that the template can write most of: the role `developer` as
// `system` unless it knows that role, and tool calls as it expects them.
Conversation fitted_to(const ChatTemplate& chat, Conversation conversation);

bool omits_tool_calls(const ChatTemplate& chat, const Conversation& conversation);
// Such as "tools" or "a system message". `text` is the conversation as it is trained.
std::set<std::string> omissions(const ChatTemplate& chat, const Conversation& conversation,
                                std::string_view text);

}  // namespace loramuon
