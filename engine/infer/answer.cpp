#include "engine/infer/answer.h"

#include <bit>

namespace loramuon {

std::string take_whole_characters(std::string& bytes, bool is_last) {
  constexpr std::int32_t kReplacement = 0xfffd;
  std::string text;
  std::size_t done = 0;
  while (done < bytes.size()) {
    const auto length =
        static_cast<std::size_t>(std::countl_one(static_cast<unsigned char>(bytes[done])));
    if (!is_last && length <= 4 && done + length > bytes.size()) break;
    const std::int32_t code_point = next_code_point(bytes, done);
    append_utf8(text, code_point < 0 ? kReplacement : code_point);
  }
  bytes.erase(0, done);
  return text;
}

Answer continue_prompt(Generator& generator, const Tokenizer& tokenizer, const TokenList& prompt,
                       const AnswerSettings& settings, Random& random, const TextSink& show) {
  Answer answer;
  std::string waiting;
  const auto emit = [&](bool is_last) {
    const std::string piece = take_whole_characters(waiting, is_last);
    answer.text += piece;
    if (show && !piece.empty()) show(piece);
  };
  TokenList seen = prompt;
  while (std::ssize(answer.ids) < settings.most_tokens && !answer.stopped) {
    std::vector<float> logits =
        answer.ids.empty() ? generator.start_from(prompt) : generator.feed({seen.back()});
    penalize_repetition(logits, seen, settings.sampling.repetition_penalty);
    seen.push_back(pick_token(logits, settings.sampling, random.uniform()));
    answer.ids.push_back(seen.back());
    answer.stopped = tokenizer.is_end(seen.back());
    if (!answer.stopped) waiting += tokenizer.decode(seen.back());
    if (answer.ids.size() == 1 && settings.drops_added_space && tokenizer.adds_space &&
        waiting.starts_with(' '))
      waiting.erase(0, 1);
    emit(false);
  }
  emit(true);
  return answer;
}

}  // namespace loramuon
