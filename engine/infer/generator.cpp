#include "engine/infer/generator.h"

namespace loramuon {

std::vector<float> Generator::feed(const TokenList& tokens) {
  const Index capacity = state_->layout.workload.length;
  Index cached = std::ssize(context_);
  context_.insert(context_.end(), tokens.begin(), tokens.end());
  if (std::ssize(context_) > capacity) {
    context_.erase(context_.begin(),
                   context_.end() - (cached == 0 ? capacity : ceil_div(capacity, 2)));
    cached = 0;
  }
  const auto fresh = std::span(context_).subspan(cached);
  const Tensor input = state_->tokens.first_rows(std::ssize(fresh));
  device_.write(input, fresh);
  return device_.read(state_->model.next_logits(device_, input, cached));
}

}  // namespace loramuon
