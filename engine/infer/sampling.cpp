#include "engine/infer/sampling.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include <utility>
#include "kernels/error.h"

namespace loramuon {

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
  const bool has_top_k = sampling.top_k > 0 && sampling.top_k < std::ssize(candidates);
  if (has_top_k || sampling.top_p < 1) {
    const Index count = has_top_k ? sampling.top_k : std::ssize(candidates);
    std::partial_sort(
        candidates.begin(), candidates.begin() + count, candidates.end(),
        [&](Token a, Token b) { return std::pair(-logits[a], a) < std::pair(-logits[b], b); });
    candidates.resize(count);
  }
  const auto weight = [&](Token id) {
    return std::exp((logits[id] - logits[best]) / sampling.temperature);
  };
  double left = 0;
  for (const Token id : candidates) left += weight(id);
  if (sampling.top_p < 1) {
    const double wanted = sampling.top_p * std::exchange(left, 0);
    for (auto id = candidates.begin(); id != candidates.end() && left < wanted; ++id)
      left += weight(*id);
  }
  left *= uniform;
  for (const Token id : candidates) {
    left -= weight(id);
    if (left < 0) return id;
  }
  return best;
}

void penalize_repetition(std::span<float> logits, TokenList seen, double penalty) {
  if (penalty == 1) return;
  std::ranges::sort(seen);
  seen.erase(std::unique(seen.begin(), seen.end()), seen.end());
  for (const Token id : seen)
    logits[id] *= static_cast<float>(logits[id] < 0 ? penalty : 1 / penalty);
}

}  // namespace loramuon
