// GRPO's answers, sampled from the weights in training, and their rewards.
#pragma once

#include "engine/infer/answer.h"
#include "engine/objective/policy.h"
#include "engine/objective/reward.h"

namespace loramuon {

struct Group {
  TokenList prompt;
  std::vector<TokenList> answers;  // with the end token, if it came
  std::vector<double> rewards;
};

// Every rank must call its methods. The ranks share out the prompts, the leader alone asks for the
// rewards, and all get all groups.
class Rollouts {
 public:
  Rollouts(const ModelSpec& spec, const Policy& policy);

  // The device memory that it takes beside a session that trains.
  static Index bytes(const ModelSpec& spec, const Device& device, const Session& trainer);

  // At temperature 1. An answer's random numbers follow from the seed, the step and its place.
  std::vector<Group> sample(const Dataset& data, std::span<const Index> records, Index step);
  // One answer for each.
  std::vector<Group> answer_greedily(const Dataset& data, std::span<const Index> records);

  Json describe(const std::vector<Group>& groups) const;

 private:
  std::vector<Group> roll_out(const Dataset& data, std::span<const Index> records, Index count,
                              double temperature, Index step);
  void generate(std::vector<Group>& groups, double temperature, Index step);
  void exchange_answers(std::vector<Group>& groups) const;
  void add_rewards(std::vector<Group>& groups, const Dataset& data, std::span<const Index> records);

  const ModelSpec& spec_;
  ProcessGroup& processes_;
  Reward reward_;
  Generator generator_;
};

// An answer as a reward sees it: trimmed, and without its end token.
std::string answer_text(const TokenList& answer, const Tokenizer& tokenizer);

}  // namespace loramuon
