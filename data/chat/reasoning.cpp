#include "data/chat/reasoning.h"

#include <algorithm>
#include <array>

#include "data/chat/python_text.h"
#include "data/io/text.h"

namespace loramuon {
namespace {

constexpr std::string_view kOpen = "<think>", kClose = "</think>";
constexpr std::array kReasoningFields = {"reasoning_content", "reasoning", "thinking"};

bool has_closing_tag(std::string_view text) { return text.find(kClose) != std::string_view::npos; }

// Up to the closing tag and the white space after it. Empty if there is no such tag.
std::string_view reasoning_block(std::string_view text) {
  if (!has_closing_tag(text)) return {};
  return text.substr(
      0, text.size() - strip_start(text.substr(text.find(kClose) + kClose.size())).size());
}

std::string_view without_opening_tag(std::string_view text) {
  const std::string_view rest = strip_start(text);
  return rest.starts_with(kOpen) ? strip_start(rest.substr(kOpen.size())) : text;
}

}  // namespace

std::string reasoning_of(const Value& message) {
  for (const char* field : kReasoningFields) {
    if (message.get(field).is_text()) return std::string(strip(message.get(field).text()));
  }
  const std::string_view block =
      without_opening_tag(reasoning_block(message.get("content").text()));
  return std::string(strip(block.substr(0, block.find(kClose))));
}

std::string_view without_reasoning(std::string_view text) {
  return text.substr(reasoning_block(text).size());
}

bool is_reasoning_field(std::string_view name) {
  return std::ranges::count(kReasoningFields, name) > 0;
}

bool is_reasoning_tag(std::string_view text) { return text == kOpen || text == kClose; }

std::string as_generated(std::string_view prompt, std::string_view stored, const Value& message) {
  // The prompt has closed the block itself, so that the model answers at once.
  if (strip_end(prompt).ends_with(kClose))
    return std::string(stored.substr(reasoning_block(stored).size()));

  const bool is_open = strip_end(prompt).ends_with(kOpen);
  const std::string reasoning = reasoning_of(message);
  std::string block(reasoning_block(message.get("content").text()));
  if (block.empty() && is_open)
    block = reasoning + (reasoning.empty() ? "" : "\n") + "</think>\n\n";
  std::string text(stored);
  const bool lacks_block =
      !has_closing_tag(stored) || find_text(stored, reasoning) == std::string_view::npos;
  if (lacks_block && !block.empty())
    text = block.append(strip_start(stored.substr(reasoning_block(stored).size())));
  return is_open ? std::string(without_opening_tag(text)) : text;
}

}  // namespace loramuon
