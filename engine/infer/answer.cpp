#include "engine/infer/answer.h"

#include <bit>

namespace loramuon {
namespace {

class LogitRecorder final : public Decoder {
 public:
  explicit LogitRecorder(std::span<const Token> all)
      : Decoder({all.front()}, std::ssize(all) - 1), rest_(all.subspan(1)) {}

  void advance(const Prediction& prediction) override {
    const std::vector<float> row = prediction.all_logits();
    logits.insert(logits.end(), row.begin(), row.end());
    is_done = rest_.empty();
    if (is_done) return;
    tokens.push_back(rest_.front());
    rest_ = rest_.subspan(1);
  }

  std::vector<float> logits;

 private:
  std::span<const Token> rest_;
};

}  // namespace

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

TextDecoder::TextDecoder(const Tokenizer& tokenizer, TokenList prompt,
                         const AnswerSettings& settings, const Random& random, TextSink show)
    : Decoder(std::move(prompt), settings.most_tokens),
      tokenizer_(tokenizer),
      settings_(settings),
      random_(random),
      show_(std::move(show)),
      seen_(tokens) {
  is_done = settings.most_tokens == 0;
}

Token TextDecoder::choose(const Prediction& prediction) {
  const Sampling& sampling = settings_.sampling;
  const double uniform = random_.uniform();
  answer_.log_probability += prediction.top_log_probability;
  if (sampling.temperature == 0 && sampling.repetition_penalty == 1) return prediction.top_token;
  const std::vector<float> logits = prediction.all_logits();
  const float top_logit = logits[prediction.top_token];
  Token token = 0;
  if (sampling == Sampling()) {
    token = pick_from_softmax(logits, double{top_logit} - prediction.top_log_probability, uniform);
  } else {
    std::vector<float> penalized = logits;
    penalize_repetition(penalized, seen_, sampling.repetition_penalty);
    token = pick_token(penalized, sampling, uniform);
  }
  answer_.log_probability += logits[token] - top_logit;
  return token;
}

void TextDecoder::advance(const Prediction& prediction) {
  const Token token = choose(prediction);
  for (TokenList* list : {&tokens, &seen_, &answer_.ids}) list->push_back(token);
  answer_.stopped = tokenizer_.is_end(token);
  is_done = answer_.stopped || std::ssize(answer_.ids) == settings_.most_tokens;

  if (!answer_.stopped) unshown_ += tokenizer_.decode(token);
  const bool has_added_space =
      answer_.ids.size() == 1 && tokenizer_.adds_space && unshown_.starts_with(' ');
  if (has_added_space && settings_.drops_added_space) unshown_.erase(0, 1);
  const std::string piece = take_whole_characters(unshown_, is_done);
  answer_.text += piece;
  if (show_ && !piece.empty()) show_(piece);
}

Answer continue_prompt(Generator& generator, const Tokenizer& tokenizer, const TokenList& prompt,
                       const AnswerSettings& settings, Random& random, const TextSink& show) {
  TextDecoder decoder(tokenizer, prompt, settings, random, show);
  generator.submit(decoder);
  generator.finish();
  random = decoder.random();
  return decoder.answer();
}

std::vector<float> logits_after_each(Generator& generator, const TokenList& tokens) {
  LogitRecorder recorder(tokens);
  generator.submit(recorder);
  generator.finish();
  return std::move(recorder.logits);
}

}  // namespace loramuon
