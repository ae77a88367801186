#include "engine/infer/generator.h"

#include "data/io/log.h"

namespace loramuon {

Generator::Generator(Device& device, const SavedModel& saved, Index tokens)
    : device_(device),
      state_(place_saved_model(
          device, saved,
          sampling_layout(saved.spec, device, std::min(tokens, saved.spec.context())))) {}

std::vector<float> Generator::feed(const TokenList& tokens) {
  Index cached = std::ssize(context_);
  context_.insert(context_.end(), tokens.begin(), tokens.end());
  if (std::ssize(context_) > capacity()) {
    warn_once("the text is longer than the model's context of {} tokens, so its start is dropped",
              capacity());
    context_.erase(context_.begin(),
                   context_.end() - (cached == 0 ? capacity() : ceil_div(capacity(), 2)));
    cached = 0;
  }
  Tensor logits;
  while (cached < std::ssize(context_)) {
    const Tensor input =
        state_->tokens.first_rows(std::min(std::ssize(context_) - cached, state_->tokens.rows));
    device_.write(input, std::span(context_).subspan(cached, input.rows));
    logits = state_->model.next_logits(device_, input, cached);
    cached += input.rows;
  }
  return device_.read(logits);
}

std::vector<float> Generator::start_from(const TokenList& tokens) {
  const auto [stale, fresh] =
      std::mismatch(context_.begin(), context_.end(), tokens.begin(), tokens.end() - 1);
  context_.erase(stale, context_.end());
  return feed({fresh, tokens.end()});
}

}  // namespace loramuon
