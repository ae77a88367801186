#include "engine/infer/generator.h"
#include "engine/infer/sampling.h"
#include "tests/support/workspace.h"

namespace loramuon {
namespace {

using Generation = Workspace;

TEST_F(Generation, TheCacheGivesTheLogitsOfAWholePass) {
  succeed(train("run"));
  const SavedModel saved = open_saved_model(at("run"), {}, false);
  const auto cpu = make_cpu_device(1);
  Generator cached(*cpu, saved);
  TokenList tokens;
  for (Token token = 0; token < 11; ++token) {
    tokens.push_back(token);
    EXPECT_LT(largest_difference(cached.feed({token}), Generator(*cpu, saved).feed(tokens)), 1e-5);
  }
  EXPECT_LT(largest_difference(cached.feed({3}), Generator(*cpu, saved).feed({6, 7, 8, 9, 10, 3})),
            1e-5);
}

TEST_F(Generation, SamplingFollowsItsOptions) {
  const std::vector<float> logits = {0, std::log(3.0F), -50};
  EXPECT_EQ(pick_token(logits, {1}, 0.24), 0);
  EXPECT_EQ(pick_token(logits, {1}, 0.26), 1);
  EXPECT_EQ(pick_token(logits, {0.5}, 0.11), 1);
  EXPECT_EQ(pick_token(logits, {1, 1}, 0.99), 1);
  succeed(train("run"));
  const auto sample = [&](const std::string& options) {
    return succeed("loramuon sample run --prompt the --tokens 40 " + options);
  };
  EXPECT_EQ(sample("")["ids"].size(), 40U);
  EXPECT_EQ(sample("--seed 1"), sample("--seed 1"));
  EXPECT_NE(sample("--seed 1"), sample("--seed 2"));
  EXPECT_EQ(sample("--temperature 0"), sample("--top-k 1"));
}

}  // namespace
}  // namespace loramuon
