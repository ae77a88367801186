#include "engine/infer/sampling.h"

#include <algorithm>
#include <cmath>
#include <numeric>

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
