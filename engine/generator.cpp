#include "engine/generator.h"

#include <cmath>
#include <numeric>

namespace loramuon {

Placed<DeviceModel> place_saved_model(Device& device, const SavedModel& saved, Purpose purpose,
                                      Index sequences) {
  Placed<DeviceModel> state(device, saved.spec,
                            choose_layout(saved.spec, device, purpose, sequences));
  load_initial_weights(device, *state, saved.spec, saved.weights.empty());
  if (!saved.weights.empty()) load_weights(device, state->model.parameters(), saved.weights);
  return state;
}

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

Token pick_token(std::span<const float> logits, const Sampling& sampling, double uniform) {
  if (!std::all_of(logits.begin(), logits.end(),
                   [](float logit) { return std::isfinite(logit); })) {
    throw SystemError("the model's logits are not finite");
  }
  const auto best =
      static_cast<Token>(std::max_element(logits.begin(), logits.end()) - logits.begin());
  if (sampling.temperature == 0) return best;
  TokenList candidates(logits.size());
  std::iota(candidates.begin(), candidates.end(), 0);
  if (sampling.top_k > 0 && sampling.top_k < std::ssize(candidates)) {
    std::partial_sort(
        candidates.begin(), candidates.begin() + sampling.top_k, candidates.end(),
        [&](Token a, Token b) { return std::pair(-logits[a], a) < std::pair(-logits[b], b); });
    candidates.resize(sampling.top_k);
  }
  const auto weight = [&](Token id) {
    return std::exp((logits[id] - logits[best]) / sampling.temperature);
  };
  double left = 0;
  for (const Token id : candidates) left += weight(id);
  left *= uniform;
  for (const Token id : candidates) {
    left -= weight(id);
    if (left < 0) return id;
  }
  return best;
}

}  // namespace loramuon
