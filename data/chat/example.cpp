#include "data/chat/example.h"

#include "data/chat/python_text.h"

namespace loramuon {

std::span<const Token> Example::prompt() const {
  return std::span(ids).first(std::ranges::find(targets, 1) - targets.begin());
}

std::span<const Token> Example::last_answer() const {
  const auto end = std::find(targets.rbegin(), targets.rend(), 1);
  const auto begin = std::find(end, targets.rend(), 0);
  return std::span(ids).subspan(targets.rend() - begin, begin - end);
}

Example tokenize_marked(const MarkedText& marked, const Tokenizer& tokenizer) {
  Example example{tokenizer.ids_of(marked.text)};
  const std::string text = tokenizer.normalized(marked.text);
  std::vector<TextSpan> spans = marked.targets;
  if (text != marked.text) {
    const auto moved = [&](std::size_t place) {
      return tokenizer.normalized(std::string_view(marked.text).substr(0, place)).size();
    };
    for (TextSpan& span : spans) span = {moved(span.begin), moved(span.end)};
  }
  auto span = spans.begin();
  std::size_t end = 0;
  bool follows_lone_space = false;
  for (const Token id : example.ids) {
    const std::size_t begin = end;
    std::string bytes = tokenizer.decode(id);
    if (tokenizer.adds_space && bytes.starts_with(' ') && text[end] != ' ') bytes.erase(0, 1);
    // A vocabulary may lack some bytes, which no token then stands for.
    for (const char byte : bytes) end = std::min(text.find(byte, end), text.size() - 1) + 1;
    while (span != spans.end() && span->end <= begin) ++span;
    const bool is_target = span != spans.end() && span->begin < std::max(end, begin + 1);
    // A space that the tokenizer adds belongs to the word after it.
    if (follows_lone_space && is_target) example.targets.back() = 1;
    follows_lone_space = bytes.empty();
    example.targets.push_back(is_target ? 1 : 0);
  }
  return example;
}

Example tokenize_document(MarkedText marked, const Tokenizer& tokenizer) {
  if (without_end_token(marked.text, tokenizer).size() < marked.text.size())
    marked.text.resize(strip_end(marked.text).size());
  for (TextSpan& span : marked.targets)
    span = {std::min(span.begin, marked.text.size()), std::min(span.end, marked.text.size())};
  Example example = tokenize_marked(marked, tokenizer);
  TokenList& ids = example.ids;
  if (tokenizer.end_token && (ids.empty() || !tokenizer.is_end(ids.back()))) {
    ids.push_back(*tokenizer.end_token);
    example.targets.push_back(1);
  }
  if (!tokenizer.has_prefix(ids)) {
    ids.insert(ids.begin(), tokenizer.prefix.begin(), tokenizer.prefix.end());
    example.targets.insert(example.targets.begin(), tokenizer.prefix.size(), 0);
  }
  return example;
}

std::string_view without_end_token(std::string_view text, const Tokenizer& tokenizer) {
  const std::string_view stripped = strip_end(text);
  for (const Token id : tokenizer.end_tokens()) {
    const std::string end = tokenizer.decode(id);
    if (!strip(end).empty() && stripped.ends_with(end) && tokenizer.is_added(id))
      return stripped.substr(0, stripped.size() - end.size());
  }
  return text;
}

}  // namespace loramuon
