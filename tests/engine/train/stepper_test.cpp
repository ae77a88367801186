#include "tests/support/stepper_cases.h"

namespace loramuon {
namespace {

TEST(SlowStepper, AWideModelAgreesWithFloat64) { expect_wide_step_to_agree(*make_cpu_device(2)); }

TEST(Stepper, TinyModelsAgreeWithFloat64OnBothSidesOfEveryThreshold) {
  for (std::uint64_t seed = 0; seed < 100; ++seed)
    EXPECT_LT(tiny_step_error(*make_cpu_device(2 - static_cast<Index>(seed % 7 == 0)), seed), 1e-4)
        << seed;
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
