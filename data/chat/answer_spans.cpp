#include "data/chat/answer_spans.h"

#include "data/chat/python_text.h"
#include "data/chat/reasoning.h"
#include "data/io/log.h"
#include "data/io/text.h"

namespace loramuon {
namespace {

constexpr std::size_t kNoPlace = std::string::npos;

std::size_t common_length(std::string_view a, std::string_view b) {
  return std::ranges::mismatch(a, b).in1 - a.begin();
}

// An answer in the rendering of a whole conversation.
struct StoredAnswer {
  std::string prompt;  // that generation would give it
  TextSpan span;
};

// Some templates rewrite earlier turns, so a prefix's rendering need not begin the whole one's.
// The conversation is therefore rendered again with a tag at the end of each message. If the two
// differ by the tags alone, those tell where each message ends.
class AnswerFinder {
 public:
  AnswerFinder(const ChatTemplate& chat, const Conversation& conversation)
      : chat_(chat),
        conversation_(conversation),
        text_(chat.render(conversation, false)),
        tagged_(conversation) {
    while (text_.find(tag_) != kNoPlace) tag_ += static_cast<char>('a' + tag_.size() % 26);
    for (std::size_t i = 0; i < tagged_.messages.size(); ++i)
      tagged_.messages[i] = tagged(tagged_.messages[i], i);
    if (untag(chat.render(tagged_, false), ends_) != text_) tag_answers_only();
  }

  const std::string& text() const { return text_; }

  StoredAnswer find(std::size_t answer) const {
    Places ends;
    std::string prompt =
        answer > 0 ? untag(chat_.render(tagged_.truncated(answer), true), ends) : "";
    const std::size_t begin = begin_of(answer, prompt, ends);
    if (answer == 0) prompt = text_.substr(0, begin);  // a greeting, which nothing asks for
    return {prompt, {begin, end_of(answer, begin)}};
  }

 private:
  using Places = std::vector<std::size_t>;  // by message

  [[noreturn]] static void refuse(std::size_t answer) {
    throw DataError(
        "cannot tell where the chat template puts message {}: name another in data.chat_template, "
        "or set data.train_on to \"all\"",
        answer + 1);
  }

  // Before white space at the end, which a template may trim.
  Value with_tag(const std::string& text, std::size_t message) const {
    const std::string_view body = strip_end(text);
    return fmt::format("{}{}{}x{}", body, tag_, message, text.substr(body.size()));
  }

  // A message that calls tools has its tag in the last call's name.
  Value tagged(const Value& message, std::size_t index) const {
    if (Value::Items calls = message.get("tool_calls").items(); !calls.empty()) {
      const auto named = [&](const Value& call) {
        return call.is_dict() ? call.with("name", with_tag(call.get("name").text(), index)) : call;
      };
      const Value function = calls.back().get("function");
      calls.back() =
          function.is_dict() ? calls.back().with("function", named(function)) : named(calls.back());
      return message.with("tool_calls", Value::list(std::move(calls)));
    }
    const Value& content = message.get("content");
    return content.is_text() && !strip(content.text()).empty()
               ? message.with("content", with_tag(content.text(), index))
               : message;
  }

  // For a template that looks into the other messages, or compares the names of tools.
  void tag_answers_only() {
    for (std::size_t i = 0; i < tagged_.messages.size(); ++i) {
      const Value& message = conversation_.messages[i];
      if (message.get("role") != Value("assistant") || message.get("tool_calls").truth())
        tagged_.messages[i] = message;
    }
    if (untag(chat_.render(tagged_, false), ends_) != text_) refuse(conversation_.answers.front());
  }

  std::string untag(std::string_view rendered, Places& ends) const {
    ends.assign(conversation_.messages.size(), kNoPlace);
    std::string plain;
    for (std::size_t found = 0; (found = rendered.find(tag_)) != kNoPlace;) {
      plain += rendered.substr(0, found);
      rendered.remove_prefix(found + tag_.size());
      const std::size_t message =
          std::strtoull(std::string(rendered.substr(0, 9)).c_str(), nullptr, 10);
      if (message < ends.size()) ends[message] = std::min(ends[message], plain.size());
      rendered.remove_prefix(rendered.find('x') + 1);
    }
    return plain.append(rendered);
  }

  // `ends` are the places of the messages in `prompt`.
  std::size_t begin_of(std::size_t answer, const std::string& prompt, const Places& ends) const {
    if (answer > 0 && text_.starts_with(prompt) &&
        prompt.size() < std::min(ends_[answer], text_.size()))
      return prompt.size();

    // What follows the message before must then be the same in both.
    const std::size_t anchor = answer > 0 ? ends_[answer - 1] : kNoPlace;
    if (anchor < ends_[answer] && ends[answer - 1] != kNoPlace) {
      const std::string_view lead = std::string_view(prompt).substr(ends[answer - 1]);
      if (std::string_view(text_).substr(anchor).starts_with(lead) &&
          anchor + lead.size() < ends_[answer])
        return anchor + lead.size();
    }

    // The generation prompt is not what the template puts before a stored answer.
    // Results of tools would follow no call there.
    const bool calls_tools = conversation_.messages[answer].get("tool_calls").truth();
    Conversation probe = calls_tools ? conversation_.truncated(answer + 1) : conversation_;
    probe.messages[answer] = Value::dict({"role", "content"}, {"assistant", tag_});
    const std::string probed = chat_.render(probe, false);
    const std::size_t begin = std::min(common_length(probed, text_), probed.find(tag_));
    if (probed.find(tag_) == kNoPlace || (anchor != kNoPlace && begin < anchor) ||
        begin >= text_.size())
      refuse(answer);
    return begin;
  }

  std::size_t end_of(std::size_t answer, std::size_t begin) const {
    const Value& message = conversation_.messages[answer];
    const bool calls_tools = message.get("tool_calls").truth();
    if (ends_[answer] == kNoPlace ? !calls_tools : ends_[answer] < begin) refuse(answer);
    const std::size_t from = ends_[answer] != kNoPlace ? ends_[answer] : begin;
    // The end must come before the next message's text.
    std::size_t limit = text_.size();
    for (std::size_t later = answer + 1; later < ends_.size(); ++later) {
      if (ends_[later] != kNoPlace && ends_[later] > from) {
        const std::string_view content = strip(conversation_.messages[later].get("content").text());
        const bool is_verbatim =
            std::string_view(text_).substr(from, ends_[later] - from).ends_with(content);
        limit = ends_[later] - (is_verbatim ? content.size() : 0);
        break;
      }
    }
    const std::string_view closing = std::string_view(text_).substr(from, limit - from);
    TextSpan first{kNoPlace};
    for (const std::string& marker : chat_.turn_ends()) {
      if (const std::size_t found = closing.find(marker); found < first.begin)
        first = {found, found + marker.size()};
    }
    if (first.begin != kNoPlace) return from + first.end;
    if (calls_tools && limit < text_.size()) return from + unclosed_call_length(answer, closing);
    if (!calls_tools)
      warn_once(
          "the chat template ends an answer with no marker, so the model does not learn to stop "
          "there");
    return calls_tools ? limit : from;
  }

  // Of a call that no known marker ends: what the template writes when the call comes last.
  std::size_t unclosed_call_length(std::size_t answer, std::string_view closing) const {
    Places ends;
    const std::string alone = untag(chat_.render(tagged_.truncated(answer + 1), false), ends);
    if (ends[answer] == kNoPlace) refuse(answer);
    const std::string_view rest = strip_end(std::string_view(alone).substr(ends[answer]));
    if (!closing.starts_with(rest)) refuse(answer);
    return rest.size();
  }

  const ChatTemplate& chat_;
  const Conversation& conversation_;
  std::string text_, tag_ = "zq7tag";
  Conversation tagged_;
  Places ends_;
};

// Whether `text` has an earlier answer just as the model would have written it.
bool stands_as_generated(std::string_view text, const StoredAnswer& answer, const Value& message) {
  const auto [begin, end] = answer.span;
  if (begin != answer.prompt.size() || end > text.size() || !text.starts_with(answer.prompt))
    return false;
  const std::string_view stored = text.substr(begin, end - begin);
  return as_generated(answer.prompt, stored, message) == stored &&
         find_text(stored, reasoning_of(message)) != kNoPlace &&
         find_text(stored, strip(message.get("content").text())) != kNoPlace;
}

// The text that ends with the last of `answers`, and has as many of the others as it can. Those
// that it has are removed.
MarkedText mark_last_answers(const ChatTemplate& chat, const Conversation& conversation,
                             std::vector<std::size_t>& answers) {
  const AnswerFinder finder(chat, conversation);
  const std::string& whole = finder.text();
  const auto [prompt, span] = finder.find(answers.back());
  const std::string generated =
      as_generated(prompt, whole.substr(span.begin, span.end - span.begin),
                   conversation.messages[answers.back()]);
  MarkedText marked{prompt + generated + whole.substr(span.end)};
  answers.pop_back();

  const std::string_view unchanged =
      std::string_view(prompt).substr(0, common_length(prompt, whole));
  std::erase_if(answers, [&](std::size_t answer) {
    const StoredAnswer earlier = finder.find(answer);
    const bool stays = stands_as_generated(unchanged, earlier, conversation.messages[answer]) &&
                       (marked.targets.empty() || marked.targets.back().end <= earlier.span.begin);
    if (stays) marked.targets.push_back(earlier.span);
    return stays;
  });
  marked.targets.push_back({prompt.size(), prompt.size() + generated.size()});
  return marked;
}

}  // namespace

std::vector<MarkedText> mark_answers(const ChatTemplate& chat, const Conversation& conversation) {
  std::vector<MarkedText> texts;
  for (std::vector<std::size_t> answers = conversation.answers; !answers.empty();) {
    // Many templates keep only the reasoning of the last message.
    const bool is_cut =
        !texts.empty() || !reasoning_of(conversation.messages[answers.back()]).empty();
    texts.insert(
        texts.begin(),
        mark_last_answers(chat, is_cut ? conversation.truncated(answers.back() + 1) : conversation,
                          answers));
  }
  return texts;
}

}  // namespace loramuon
