#include "engine/infer/labels.h"
#include "engine/infer/saved_model.h"
#include "optim/methods.h"
#include "tests/support/generation_cases.h"
#include "tests/support/stepper_cases.h"
#include "tests/support/workspace.h"

namespace loramuon {
namespace {

using Generation = Workspace;

TEST_F(Generation, BatchedAnswersEqualThoseMadeOneAtATime) {
  for (std::uint64_t seed = 0; seed < 108; ++seed)
    expect_batching_to_change_no_answer(*make_cpu_device(1 + static_cast<Index>(seed % 3)), seed);
}

TEST_F(Generation, TheMostProbableLabelIsFoundWhereTheGreedyPathMissesIt) {
  const std::vector<TokenList> labels = {{1, 2, 9}, {1, 3, 3, 4, 9}, {1, 3, 3, 5, 9}, {1, 4, 9},
                                         {1, 9},    {2, 7, 7, 9},    {6, 1, 9},       {6, 2, 9}};
  const LabelTrie trie(labels);
  EXPECT_EQ(trie.depth(), 3);
  EXPECT_EQ(trie.deciding_tokens(), (TokenList{1, 2, 3, 4, 5, 6, 9}));
  Index greedy_misses = 0;
  for (std::uint64_t seed = 0; seed < 40; ++seed) {
    Random random(seed);
    const auto cpu = make_cpu_device(1);
    const RandomModel tiny(*cpu, seed % 2 == 0 ? like_qwen() : like_qwen3_5(),
                           random);  // which restarts
    const TokenList prompt = {3, 1, 4};
    std::vector<double> exact;  // in float64, over all labels
    for (const TokenList& label : labels) {
      double& total = exact.emplace_back();
      for (TokenList path; path.size() < label.size(); path.push_back(label[path.size()])) {
        TokenList context = prompt;
        context.insert(context.end(), path.begin(), path.end());
        std::map<Token, double> allowed;
        for (const TokenList& other : labels) {
          if (std::ranges::mismatch(path, other).in1 == path.end())
            allowed[other[path.size()]] =
                std::exp(tiny.log_probability(context, {other[path.size()]}));
        }
        double sum = 0;
        for (const auto& [token, probability] : allowed) sum += probability;
        total += std::log(allowed[label[path.size()]] / sum);
      }
    }
    Generator generator(*cpu, *tiny.model, tiny.spec, {.context = 8, .slots = 2, .cache_rows = 16});
    LabelDecoder best(trie, prompt, 0, random);
    LabelDecoder greedy(trie, prompt, 1e-6, random);
    generator.submit(best);
    generator.submit(greedy);
    generator.finish();
    EXPECT_EQ(best.leaf().label, std::ranges::max_element(exact) - exact.begin());
    EXPECT_NEAR(best.log_probability(), std::ranges::max(exact), 1e-4);
    greedy_misses += greedy.leaf().label != best.leaf().label ? 1 : 0;
  }
  EXPECT_GT(greedy_misses, 0);
}

TEST_F(Generation, PastTheContextItGoesOnFromTheLatestHalf) {
  succeed(train("run"));
  const SavedModel saved = open_saved_model(at("run"), {}, false);
  const auto cpu = make_cpu_device(1);
  const Placed<Model> model = load_model(*cpu, saved);
  Generator generator(*cpu, *model, saved.spec, single_sequence(saved.spec));
  const Index vocabulary = saved.spec.architecture.vocabulary;
  const std::vector<float> slid =
      logits_after_each(generator, {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 3});
  const std::vector<float> fresh = logits_after_each(generator, {6, 7, 8, 9, 10, 3});
  EXPECT_LT(largest_difference(std::span(slid).last(vocabulary), std::span(fresh).last(vocabulary)),
            1e-5);
}

TEST_F(Generation, OneSetOfWeightsTrainsAndGenerates) {
  Random random(2);
  const RandomBatch batch(random, 1, 6, 10, false);
  Job job = job_of_one_step(like_qwen(), 0, batch);
  job.config.train.steps = 60;
  job.config.optimizer = with_defaults(
      OptimizerSettings{.name = "adamw", .lr = 0.03, .embedding_lr = 0.03}, false, true);
  const auto cpu = make_cpu_device(1);
  ProcessGroup alone;
  Stepper stepper(job, *cpu, alone);
  randomize(*cpu, stepper.model(), random);
  Generator generator(*cpu, stepper.model(), job, {.context = 8});
  const TokenList& text = batch.ids.front();
  const auto recites = [&] {
    return continue_prompt(generator, *make_byte_tokenizer(false), {text.front()},
                           {6, {.temperature = 0}}, random)
               .ids == TokenList(text.begin() + 1, text.end());
  };
  EXPECT_FALSE(recites());
  for (Index step = 1; step <= job.config.train.steps; ++step) {
    stepper.queue(step);
    stepper.collect();
  }
  EXPECT_TRUE(recites());
}

TEST_F(Generation, PackedWeightsGiveNearlyTheSameLogits) {
  Architecture wide = like_qwen();
  std::tie(wide.vocabulary, wide.d_model, wide.ffn_dim) =
      std::tuple(400, 70, 830);  // past a group, a block of K and kPackedUnit
  for (const Architecture& shape : {wide, like_gpt2(), paper_architecture(9, 16, 1, 2)}) {
    Random random(4);
    const auto cpu = make_cpu_device(2);
    const RandomModel tiny(*cpu, shape, random);
    for (const Parameter& parameter : tiny.model->parameters().all()) {
      if (parameter.rows > 1) cpu->scale(parameter.value, 0.25F);
    }
    const auto logits = [&](Precision precision, const TokenList& needed) {
      Generator generator(*cpu, *tiny.model, tiny.spec,
                          {.context = 8, .precision = precision, .needed_tokens = needed});
      return logits_after_each(generator, {3, 1, 4});
    };
    const std::vector<float> rounded = logits(Precision::int8, {});
    // One integer GEMM is off by up to 2.5%, and independent errors add in squares.
    EXPECT_LT(relative_error(rounded, logits(Precision::fp32, {})),
              0.025 * std::sqrt(tiny.model->linears().size()));
    const std::vector<float> some = logits(Precision::int8, {2, 7});
    EXPECT_EQ((std::vector{some.at(0), some.at(1)}), (std::vector{rounded[2], rounded[7]}));
  }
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
