#include "engine/infer/sampling.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

namespace loramuon {

namespace {

struct Candidate {
  double weight;
  Token token;
};

bool is_likelier(const Candidate& a, const Candidate& b) {
  return std::pair(-a.weight, a.token) < std::pair(-b.weight, b.token);
}

double total_weight(const std::vector<Candidate>& candidates) {
  return std::accumulate(candidates.begin(), candidates.end(), 0.0,
                         [](double sum, const Candidate& next) { return sum + next.weight; });
}

// The fewest that make up the share `top_p`, likeliest first.
void keep_top_p(std::vector<Candidate>& candidates, double top_p) {
  const double total = total_weight(candidates);
  // Those below this weight make up less than 1 - top_p together, so only the others need sorting.
  const double least = (1 - top_p) * total / static_cast<double>(candidates.size()) / 2;
  std::erase_if(candidates, [&](const Candidate& candidate) { return candidate.weight < least; });
  std::ranges::sort(candidates, is_likelier);
  std::size_t count = 1;
  for (double kept = candidates.front().weight; count < candidates.size() && kept < top_p * total;
       ++count)
    kept += candidates[count].weight;
  candidates.resize(count);
}

}  // namespace

Token pick_token(std::span<const float> logits, const Sampling& sampling, double uniform) {
  const auto best = static_cast<Token>(std::ranges::max_element(logits) - logits.begin());
  if (sampling.temperature == 0) return best;
  constexpr double kNegligible = -40;  // no random number of 53 bits could pick such a token
  std::vector<Candidate> candidates;
  for (Token token = 0; token < std::ssize(logits); ++token) {
    const double log_weight = (logits[token] - logits[best]) / sampling.temperature;
    if (log_weight > kNegligible) candidates.push_back({std::exp(log_weight), token});
  }
  if (sampling.top_k > 0 && sampling.top_k < std::ssize(logits)) {
    const Index count = std::min(sampling.top_k, std::ssize(candidates));
    std::ranges::partial_sort(candidates, candidates.begin() + count, is_likelier);
    candidates.resize(count);
  }
  if (sampling.top_p < 1) keep_top_p(candidates, sampling.top_p);
  double left = uniform * total_weight(candidates);
  for (const auto& [weight, token] : candidates) {
    left -= weight;
    if (left < 0) return token;
  }
  return best;
}

Token pick_from_softmax(std::span<const float> logits, double log_total, double uniform) {
  for (Token token = 0; token < std::ssize(logits); ++token) {
    uniform -= std::exp(logits[token] - log_total);
    if (uniform < 0) return token;
  }
  return pick_token(logits, {.temperature = 0}, 0);  // rounding has left a little over
}

void penalize_repetition(std::span<float> logits, TokenList seen, double penalty) {
  if (penalty == 1) return;
  std::ranges::sort(seen);
  seen.erase(std::unique(seen.begin(), seen.end()), seen.end());
  for (const Token id : seen)
    logits[id] *= static_cast<float>(logits[id] < 0 ? penalty : 1 / penalty);
}

}  // namespace loramuon
