#include <numeric>

#include "kernels/placed.h"
#include "model/model.h"
#include "tests/support/checks.h"
#include "tests/support/packing_cases.h"
#include "tests/support/reference_model.h"

namespace loramuon {
namespace {

struct GradientCase {
  const char* name;
  Architecture shape;
  Adapters adapters;
  Index length = 7;
  Checkpointing checkpointing = Checkpointing::none;
  bool token_table = false, has_examples = true;
  DType frozen = DType::f32;
};

Architecture with_final_norm(Architecture shape) {
  shape.final_norm = true;
  return shape;
}

class Gradients : public testing::TestWithParam<GradientCase> {};

TEST_P(Gradients, AgreeWithFiniteDifferencesOfTheFloat64Model) {
  constexpr Index kSequences = 2;
  const GradientCase& test = GetParam();
  const Index micro_batches = test.token_table ? 3 : 1;  // a first, a middle and a last
  const auto cpu = make_cpu_device(2);
  const MicroBatchLimits limits{kSequences * test.length, kSequences * test.length, kSequences,
                                test.has_examples};
  const PlacedModel model(*cpu, test.shape, test.adapters,
                          Workload{.limits = limits,
                                   .positions = test.length,
                                   .checkpointing = test.checkpointing,
                                   .saves_softmax = test.adapters.rank > 0,
                                   .has_token_table = test.token_table},
                          [&](const Parameter&) { return Holding{test.frozen}; });
  Random random(3);
  randomize(*cpu, *model, random);
  ReferenceWeights weights;
  for (const Parameter& parameter : model->parameters().all()) {
    const std::vector<float> stored = cpu->read(parameter.value);
    weights[parameter.name].assign(stored.begin(), stored.end());
  }
  const RandomBatch batch(random, micro_batches * kSequences, test.length, test.shape.vocabulary,
                          test.has_examples);
  const auto reference = [&] {
    double total = 0;
    for (const SequenceView& sequence : batch.views) {
      std::vector<std::int32_t> targets;
      for (std::size_t i = 1; i < sequence.ids.size(); ++i)
        targets.push_back(sequence.targets[i] != 0 ? sequence.ids[i] : -1);
      total += reference_loss(test.shape, test.adapters.scale, weights,
                              {sequence.ids.begin(), sequence.ids.end() - 1}, targets);
    }
    return total;
  };
  EXPECT_NEAR(model.add_gradients(batch.views), reference(), 1e-5 * reference());

  // The derivative along a random direction tests all of a tensor's entries at once.
  for (const Parameter& parameter : model->parameters().all()) {
    EXPECT_EQ(static_cast<bool>(parameter.gradient), !parameter.frozen);
    for (int trial = 0; trial < 3 && !parameter.frozen; ++trial) {
      const std::vector<float> gradient = cpu->read(parameter.gradient);
      const std::vector<float> direction = random.normals(std::ssize(gradient));
      const auto moved_by = [&](double distance) {
        for (std::size_t i = 0; i < direction.size(); ++i) {
          weights[parameter.name][i] += distance * direction[i];
        }
        return reference();
      };
      constexpr double kStep = 1e-6;
      const double ahead = moved_by(kStep);
      const double slope = (ahead - moved_by(-2 * kStep)) / (2 * kStep);
      moved_by(kStep);
      const double size =
          std::sqrt(std::inner_product(gradient.begin(), gradient.end(), gradient.begin(), 0.0));
      EXPECT_NEAR(std::inner_product(gradient.begin(), gradient.end(), direction.begin(), 0.0),
                  slope, 1e-4 * size + 1e-6)
          << parameter.name;
    }
  }
}

TEST(Head, TakesAWeightForEachTarget) {
  const auto cpu = make_cpu_device(1);
  const PlacedModel model(
      *cpu, like_qwen(), {.rank = 2},
      {.limits = {9, 9, 1, true}, .positions = 9, .tuning = {.min_chunk_targets = 2}});
  Random random(5);
  randomize(*cpu, *model, random);
  const std::vector<std::int32_t> ids = {3, 1, 4, 1, 5, 9};
  std::vector<float> weights = {0.5F, -2, 0, 1, 3};
  const Tensor gradients = model->parameters().gradients(0);
  for (std::size_t i = 0; i < weights.size(); ++i) {
    std::vector<std::uint8_t> one_target(ids.size());
    one_target[i + 1] = 1;
    model.add_gradients({{ids, one_target}}, weights[i]);
  }
  const std::vector<float> one_by_one = cpu->read(gradients);
  cpu->zero(gradients);
  const std::vector<std::uint8_t> all_targets = {0, 1, 1, 1, 1, 1};
  model.add_gradients({{ids, all_targets}}, host_view(weights, 5, 1).reshape(5, 1, 1));
  EXPECT_LT(relative_error(cpu->read(gradients), one_by_one), 1e-5);
}

TEST(Memory, AnArenaAndACopyRefuseWhatDoesNotFit) {
  std::vector<float> values(128);
  Arena arena(host_view(values, 1, 128));
  const Tensor padded = arena.take(8, 8).slice_cols(0, 4);
  EXPECT_THROW(arena.take(1, 65), std::logic_error);
  EXPECT_NO_THROW(arena.take(1, 64));
  const auto cpu = make_cpu_device(1);
  EXPECT_THROW(cpu->zero(padded), std::logic_error);
  EXPECT_THROW(cpu->upload(padded, values.data()), std::logic_error);
  EXPECT_THROW(cpu->download(values.data(), padded), std::logic_error);
}

TEST(Memory, ScratchStartsAsNanInTests) {
  struct Both {
    explicit Both(Arenas& arenas)
        : lasting(arenas.lasting.take(1, 3)), scratch(arenas.scratch.take(1, 3)) {}
    Tensor lasting, scratch;
  };
  const auto cpu = make_cpu_device(1);
  const Placed<Both> both(*cpu);
  EXPECT_EQ(cpu->read(both->lasting).back(), 0);
  EXPECT_TRUE(std::isnan(cpu->read(both->scratch).back()));
}

TEST(Packing, GivesTheGradientsOfOneExampleAtATime) {
  for (std::uint64_t seed = 0; seed < 220; ++seed) {
    EXPECT_LT(packing_error(*make_cpu_device(1 + static_cast<Index>(seed % 4)), seed), 1e-4)
        << seed;
  }
}

// The mask is fixed by the seed, so the loss is a smooth function of the weights.
TEST(Dropout, ItsGradientsAgreeWithFiniteDifferences) {
  const auto cpu = make_cpu_device(1);
  const MicroBatchLimits limits{12, 12, 2, true};
  const PlacedModel model(*cpu, like_qwen(), Adapters{.rank = 2, .dropout = 0.4F},
                          Workload{.limits = limits, .positions = 6});
  Random random(5);
  randomize(*cpu, *model, random);
  const RandomBatch batch(random, 2, 6, 11, true);
  model.add_gradients(batch.views);
  const std::vector<float> gradient = cpu->read(model->parameters().gradients(0));
  const double square = std::inner_product(gradient.begin(), gradient.end(), gradient.begin(), 0.0);
  const auto moved_by = [&](double change) {
    std::vector<float> step = gradient;
    const Tensor values = model->parameters().values();
    cpu->combine(values, 1, values, static_cast<float>(change / square),
                 host_view(step, 1, values.cols));
    return model.add_gradients(batch.views);
  };
  const double ahead = moved_by(0.01);
  EXPECT_NEAR(ahead - moved_by(-0.02), 0.02, 1e-4);
}

TEST(Dropout, DropsItsShareAndKeepsTheMean) {
  constexpr Index kSide = 200;
  std::vector<float> values(kSide * kSide, 1);
  std::vector<std::int32_t> noise(kSide);
  std::iota(noise.begin(), noise.end(), 0);
  const Tensor x = host_view(values, kSide, kSide);
  make_cpu_device(1)->run(Dropout{
      x, x, Tensor::dense(reinterpret_cast<std::uintptr_t>(noise.data()), 1, kSide, 1, DType::i32),
      7, 0.25F});
  EXPECT_NEAR(static_cast<double>(std::ranges::count(values, 0)), 0.25 * kSide * kSide, 400);
  EXPECT_NEAR(std::accumulate(values.begin(), values.end(), 0.0), kSide * kSide, 500);
}

TEST(Packing, ASharedPrefixAndWhatFollowsTheLastTargetCostNothing) {
  const std::vector<std::int32_t> first = {1, 2, 3, 4, 5, 6};
  const std::vector<std::int32_t> second = {1, 2, 3, 7, 8, 6};
  const std::vector<std::uint8_t> targets = {0, 0, 0, 1, 1, 0};
  const std::vector<SequenceView> sequences = {{first, targets}, {second, targets}};
  std::vector<MicroBatchPlan> plans;
  plan_micro_batches(plans, sequences, {8, 2, 2, true, 1, 8});
  ASSERT_EQ(plans.size(), 1);
  EXPECT_EQ(plans[0].shape, (MicroBatchShape{5, 4, true, {5, 4}}));

  // In two micro-batches, the rows before the first target are still made once.
  plan_micro_batches(plans, sequences, {4, 2, 2, true, 1, 8});
  ASSERT_EQ(plans.size(), 2);
  EXPECT_EQ(plans[1].shape, (MicroBatchShape{4, 2, true, {4, 2, 2}}));
  EXPECT_EQ(plans[0].work.rows + plans[1].work.rows, 6);
}

INSTANTIATE_TEST_SUITE_P(
    Models, Gradients,
    testing::Values(
        GradientCase{"Dense", paper_architecture(13, 18, 2, 3)},
        GradientCase{
            "LongerThanAnAttentionTile", with_final_norm(paper_architecture(5, 18, 1, 1)), {}, 37},
        GradientCase{"LongWithSavedSoftmax", paper_architecture(5, 8, 1, 2), {2}, 53},
        GradientCase{"OneToken", paper_architecture(3, 2, 1, 1), {}, 1},
        GradientCase{"Rank1", paper_architecture(13, 18, 2, 3), {1}},
        GradientCase{"RankAboveWidthRecomputed",
                     paper_architecture(7, 6, 3, 1),
                     {9, 0.5},
                     5,
                     Checkpointing::full},
        GradientCase{"TokenTable",
                     paper_architecture(13, 18, 2, 3),
                     {},
                     7,
                     Checkpointing::none,
                     true,
                     false},
        GradientCase{"TokenTableAboveAMicroBatchRecomputed",
                     paper_architecture(29, 8, 2, 2),
                     {3, 0.5},
                     3,
                     Checkpointing::full,
                     true},
        GradientCase{"Gpt2Dense", like_gpt2()}, GradientCase{"Gpt2Adapters", like_gpt2(), {3, 2}},
        GradientCase{"QwenDenseRecomputed", like_qwen(), {}, 5, Checkpointing::full},
        GradientCase{"TextWithSavedSoftmax",
                     paper_architecture(5, 8, 2, 2),
                     {2},
                     35,
                     Checkpointing::none,
                     false,
                     false},
        GradientCase{"GemmaDense", like_gemma(), {}, 9, Checkpointing::selective},
        GradientCase{"GemmaWithAnAdapterOnTheHead",
                     like_gemma(),
                     {2, 1, {"head", "attention.key"}},
                     12,
                     Checkpointing::selective},
        GradientCase{"PhiDense", like_phi(), {}, 50, Checkpointing::selective},
        GradientCase{"QwenSomeAdaptersOverBf16",
                     like_qwen(),
                     {2, 1.5, {"attention.value", "mlp.gate"}},
                     7,
                     Checkpointing::none,
                     false,
                     true,
                     DType::bf16}),
    [](const auto& instance) { return instance.param.name; });

}  // namespace
}  // namespace loramuon
