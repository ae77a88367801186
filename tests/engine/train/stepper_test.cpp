#include "engine/train/rounding_probe.h"
#include "tests/support/stepper_cases.h"

namespace loramuon {
namespace {

TEST(SlowStepper, AWideModelAgreesWithFloat64) { expect_wide_step_to_agree(*make_cpu_device(2)); }

TEST(Stepper, TinyModelsAgreeWithFloat64OnBothSidesOfEveryThreshold) {
  for (std::uint64_t seed = 0; seed < 180; ++seed)
    EXPECT_LT(tiny_step_error(*make_cpu_device(2 - static_cast<Index>(seed % 7 == 0)), seed), 1e-4)
        << seed;
}

// Rounding to 8 bits puts a step a few percent off. A fault in the packed weights puts it far more.
TEST(Stepper, PackedWeightsGiveNearlyTheStepOfFloat64) {
  for (const auto& [family, packs] :
       {std::pair(like_qwen(), true), {like_qwen(), false}, {with_experts(), true}}) {
    Architecture shape = family;
    std::tie(shape.vocabulary, shape.d_model, shape.ffn_dim) = std::tuple(900, 70, 410);
    shape.experts.used = shape.experts.count;  // so that rounding changes no choice
    Random random(3);
    const RandomBatch batch(random, 4, 12, shape.vocabulary, false, 3);
    Job job = job_of_one_step(shape, 4, batch);
    job.config.train.precision = Precision::int8;
    job.config.train.recompute = !packs;
    job.tuning.packed_tokens = 20;
    job.tuning.packed_chunk_targets = 7;
    const auto cpu = make_cpu_device(2);
    ProcessGroup alone;
    Stepper stepper(job, *cpu, alone);
    ASSERT_EQ(stepper.session().workload().packs_weights, packs);
    EXPECT_LT(step_error(*cpu, stepper, batch, random), 0.05);
  }
}

// With whole groups and panels, the adapters' GEMMs go inside those of the weights.
TEST(Stepper, FusedAdaptersGiveNearlyTheStepOfFloat64) {
  Architecture shape = like_qwen();
  std::tie(shape.d_model, shape.head_size, shape.ffn_dim) = std::tuple(64, 32, 448);
  for (const Index rank : {16, 64}) {
    Random random(4);
    const RandomBatch batch(random, 4, 12, shape.vocabulary, false, 3);
    Job job = job_of_one_step(shape, rank, batch);
    job.config.train.precision = Precision::int8;
    job.tuning.min_d_model_to_split = 4;
    job.tuning.packed_tokens = 20;
    const auto cpu = make_cpu_device(2);
    ProcessGroup alone;
    Stepper stepper(job, *cpu, alone);
    ASSERT_TRUE(stepper.session().workload().packs_weights);
    EXPECT_LT(step_error(*cpu, stepper, batch, random), 0.05) << rank;
  }
}

// Text that starts midway makes rounding look far worse than it is, and so do targets already
// known.
TEST(RoundingProbe, TakesExamplesAsTheyBegin) {
  Random random(5);
  const Architecture shape = paper_architecture(11, 8, 1, 2);
  RandomBatch batch(random, 3, 200, shape.vocabulary, false);
  const auto error = [&] {
    Job job = job_of_one_step(shape, 0, batch);
    job.config.train.precision = Precision::bf16;
    return rounding_error(job, *make_cpu_device(1));
  };
  const double whole = error();
  EXPECT_GT(whole, 1e-4);
  EXPECT_LT(whole, 0.05);
  for (auto& ids : batch.ids) std::reverse(ids.begin() + 128, ids.end());
  for (auto& targets : batch.targets) std::fill_n(targets.begin(), 150, 0);
  EXPECT_EQ(error(), whole);
  for (auto& ids : batch.ids) std::reverse(ids.begin(), ids.begin() + 128);
  EXPECT_NE(error(), whole);
}

TEST(Datasets, ExamplesThatSpillToDiskReadBackWhole) {
  Dataset data(1000);
  Random random(1);
  const RandomBatch batch(random, 3000, 60, 50'000, true);
  for (std::size_t i = 0; i < batch.ids.size(); ++i) data.add({batch.ids[i], batch.targets[i]});
  Example example;
  for (Index i = 0; i < data.rows(); ++i) {
    data.read(data.row(i), example);
    ASSERT_EQ(example.ids, batch.ids[i]);
    ASSERT_EQ(example.targets, batch.targets[i]);
  }
}

}  // namespace
}  // namespace loramuon
