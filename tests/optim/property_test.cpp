// The paper's propositions, and behaviour at the edges, on seeded random cases.
#include "tests/optim/pair_bench.h"

namespace loramuon {
namespace {

class Propositions : public testing::TestWithParam<int> {
 protected:
  Matrix gradient() { return random_matrix(random_, outputs_, inputs_); }
  double radius() const {
    return 0.05 * std::sqrt(static_cast<double>(outputs_) / static_cast<double>(inputs_));
  }
  // How far apart two optimizers' changes in W are, at worst, over three steps.
  double gap(PairBench first, PairBench second) {
    double worst = 0;
    for (int step = 0; step < 3; ++step) {
      const Matrix shared = gradient();
      worst = std::max(worst, relative_error(second.step(shared), first.step(shared)));
    }
    return worst;
  }
  double gauge_gap(const char* name, const Matrix& r) {
    return gap({{settings_for(name, 0.1)}, a_, b_},
               {{settings_for(name, 0.1)}, a_ * r, b_ * svd_power(r, -1)});
  }

  Random random_{static_cast<std::uint64_t>(GetParam())};
  Index rank_ = 1 + random_.below(6), outputs_ = 10 + random_.below(20),
        inputs_ = 10 + random_.below(20);
  Matrix a_ = conditioned_matrix(random_, outputs_, rank_, 2),
         b_ = conditioned_matrix(random_, inputs_, rank_, 2);
  Matrix scalar_gauge_ = 9 * Matrix::Identity(rank_, rank_);
};

TEST_P(Propositions, LoraMuonAndRiteIgnoreTheGauge) {
  for (const char* name : {"lora_muon", "lora_rite_simple", "lora_rite"}) {
    EXPECT_LT(gauge_gap(name, scalar_gauge_), 1e-4) << name;
    EXPECT_LT(gauge_gap(name, 3 * conditioned_matrix(random_, rank_, rank_, 3)), 2e-3) << name;
  }
}

TEST_P(Propositions, CurvatureKeepsLoraMuonFreeOfTheGaugeAndFinite) {
  OptimizerSettings settings = settings_for("lora_muon", 0.1);
  settings.curvature = settings.nesterov = true;
  const Matrix r = 3 * conditioned_matrix(random_, rank_, rank_, 3);
  EXPECT_LT(gap({{settings}, a_, b_}, {{settings}, a_ * r, b_ * svd_power(r, -1)}), 2e-3);
  settings.damping = GetParam() % 2 * 0.5;
  for (const double scale : {0.0, 1e-12, 1.0, 1e19}) {
    PairBench bench({settings}, 0 * a_, b_);
    for (int step = 0; step < 4; ++step) bench.step(scale * gradient());
    EXPECT_TRUE(bench.w().allFinite()) << scale;
  }
}

TEST_P(Propositions, SpectronAndTheBaselinesDependOnTheGauge) {
  for (const char* name : {"spectron", "polora", "muon", "adamw"}) {
    EXPECT_GT(gauge_gap(name, scalar_gauge_), 0.3) << name;
  }
}

TEST_P(Propositions, EachHalfStepHasHalfTheRadius) {
  PairBench bench({settings_for("lora_muon")}, a_, b_);
  bench.step(gradient());
  EXPECT_NEAR(spectral_norm(times_transpose(bench.a() - a_, b_)) / radius(), 0.5, 1e-3);
  EXPECT_NEAR(spectral_norm(times_transpose(a_, bench.b() - b_)) / radius(), 0.5, 1e-3);
}

TEST_P(Propositions, SimplifiedRiteEqualsLoraMuon) {
  EXPECT_LT(gap({{settings_for("lora_muon", 0.1)}, a_, b_},
                {{settings_for("lora_rite_simple", 0.1)}, a_, b_}),
            1e-3);
}

TEST_P(Propositions, SplitDecayShrinksTheProductOnce) {
  PairBench bench({settings_for("lora_muon", 4)}, a_, b_);
  bench.step(0 * gradient());
  EXPECT_LT(relative_error(bench.w(), (1 - 4 * 0.05) * times_transpose(a_, b_)), 1e-6);
}

TEST_P(Propositions, RebalancingBalancesAndLeavesInvariantStepsAlone) {
  for (const std::string name : {"lora_muon", "lora_rite_simple", "lora_rite", "spectron"}) {
    OptimizerSettings rebalanced = settings_for(name);
    rebalanced.rebalance_every = 1;
    rebalanced.power_iterations = 40;
    const double moved =
        gap({{settings_for(name)}, 9 * a_, b_ / 9}, {{rebalanced}, 9 * a_, b_ / 9});
    EXPECT_TRUE(name == "spectron" ? moved > 0.3 : moved < 1e-4) << name << " moved by " << moved;
    PairBench bench({rebalanced}, 9 * a_, b_ / 9);
    bench.step(gradient());
    EXPECT_NEAR(spectral_norm(bench.a()) / spectral_norm(bench.b()), 1, 0.02) << name;
  }
}

TEST_P(Propositions, RebalancingKeepsToItsPeriodAndCarriesAdamsMoments) {
  OptimizerSettings settings = settings_for("adamw");
  PairBench plain({settings}, 9 * a_, b_);
  settings.rebalance_every = 2;
  settings.rebalance_exponent = 0.5;
  PairBench rebalanced({settings}, 9 * a_, b_);
  const Matrix shared = gradient();
  for (PairBench* bench : {&plain, &rebalanced}) bench->step(shared);
  EXPECT_TRUE(plain.a() == rebalanced.a());
  for (PairBench* bench : {&plain, &rebalanced}) bench->step(shared);
  const double c = rebalanced.a().norm() / plain.a().norm();
  EXPECT_NEAR(c, std::pow(spectral_norm(plain.b()) / spectral_norm(plain.a()), 0.25), 0.03);
  const std::array<double, 4> powers = {-1, -2, 1, 2};  // A's two moments, then B's
  for (std::size_t i = 0; i < powers.size(); ++i) {
    EXPECT_LT(
        relative_error(rebalanced.read(rebalanced.optimizer().state()[i].tensor),
                       std::pow(c, powers[i]) * plain.read(plain.optimizer().state()[i].tensor)),
        1e-5);
  }
}

TEST_P(Propositions, FactorsFarApartAreLevelledWithoutChangingABitOfW) {
  for (const Method& method : all_methods()) {
    const OptimizerSettings settings = settings_for(std::string(method.name), 0.1);
    const double scale = GetParam() % 2 == 0 ? 0x1p20 : 0x1p-20;
    PairBench level({settings}, a_, b_);
    PairBench apart({settings}, scale * a_, b_ / scale);
    for (int step = 0; step < 3; ++step) {
      const Matrix shared = gradient();
      for (PairBench* bench : {&level, &apart}) bench->step(shared);
    }
    EXPECT_EQ(level.w() == apart.w(), method.ignores_gauge) << method.name;
    if (method.ignores_gauge) {
      EXPECT_LT(std::abs(std::log2(apart.a().norm() / apart.b().norm())), 3) << method.name;
    }
  }
}

TEST_P(Propositions, AllocatedStateMatchesThePapersTable) {
  const Index factors = (outputs_ + inputs_) * rank_;
  const std::map<std::string, Index> expected = {
      {"lora_muon", factors},
      {"lora_rite_simple", factors},
      {"muon", factors},
      {"polora", factors + outputs_ + inputs_},
      {"adamw", 2 * factors},
      {"spectron", factors + 2 * rank_},  // the warm-start vectors
      {"lora_rite", 2 * factors + 2 * rank_ * rank_ + 2}};
  for (const auto& [name, elements] : expected) {
    const PairBench bench({settings_for(name)}, a_, b_);
    Index allocated = 0;
    for (const NamedTensor& state : bench.optimizer().state()) allocated += state.tensor.size();
    EXPECT_EQ(allocated, elements) << name;
  }
}

TEST_P(Propositions, EveryOptimizerStaysFinite) {
  const Matrix repeated = a_.col(0).replicate(1, rank_);
  const std::vector<std::pair<Matrix, Matrix>> starts = {
      {a_, b_},
      {0 * a_, b_},
      {0 * a_, 0 * b_},
      {repeated, b_},
      {random_matrix(random_, outputs_, 31), random_matrix(random_, inputs_, 31)}};
  for (const Method& method : all_methods()) {
    for (std::size_t start = 0; start < starts.size(); ++start) {
      for (const double scale : {0.0, 1e-12, 1.0, 1e19}) {
        OptimizerSettings settings = settings_for(std::string(method.name), 0.01);
        settings.damping = GetParam() % 2 * 0.5;
        settings.rebalance_every = GetParam() % 3;
        PairBench bench({settings}, starts[start].first, starts[start].second);
        for (int step = 0; step < 4; ++step) bench.step(scale * gradient());
        bool finite = bench.w().allFinite();
        for (const NamedTensor& state : bench.optimizer().state()) {
          finite = finite && bench.read(state.tensor).allFinite();
        }
        EXPECT_TRUE(finite) << method.name << " from start " << start << " with gradients of "
                            << scale;
      }
    }
  }
}

INSTANTIATE_TEST_SUITE_P(Seeds, Propositions, testing::Range(0, 6));

// Noise that only turns B lengthens it at every step, and A shrinks to keep W. Left alone, their
// ratio would pass 2^200.
TEST(GaugeDrift, LongRunsAtAHighRateStayInRange) {
  for (const char* name : {"lora_muon", "lora_rite_simple"}) {
    Random random(3);
    OptimizerSettings settings = settings_for(name);
    settings.lr = 0.5;
    const Matrix a = conditioned_matrix(random, 16, 1, 1);
    const Matrix b = conditioned_matrix(random, 16, 1, 1);
    const Matrix target = times_transpose(a, b);
    PairBench bench({settings}, a, b);
    double widest = 0;
    for (int step = 0; step < 400; ++step) {
      const Matrix noise = times_transpose(a, 0.1 * random_matrix(random, 16, 1));
      const Matrix change = bench.step(bench.w() - target + noise);
      ASSERT_GT(change.norm(), 0.01) << name << " at step " << step;
      widest = std::max(widest, std::abs(std::log2(bench.a().norm() / bench.b().norm())));
    }
    EXPECT_NEAR(widest, 31.5, 0.5) << name;
  }
}

TEST(ZeroFactor, NoLoraMuonStepExceedsOneAndAHalfRadii) {
  constexpr Index kSize = 32;
  constexpr Index kSteps = 80;
  Random random(6);
  const OptimizerSettings settings =
      with_defaults({.name = "lora_muon", .lr = 0.05, .weight_decay = 0}, true, true);
  for (const Index warmup : {0, 10}) {
    for (const Index target_rank : {1, 3}) {
      const Matrix target = times_transpose(conditioned_matrix(random, kSize, target_rank, 2),
                                            conditioned_matrix(random, kSize, target_rank, 1));
      const Schedule schedule{ScheduleKind::linear, kSteps, warmup};
      const double shift = damping_shift(settings, kSize, kSize, 1);
      PairBench bench({settings, schedule}, Matrix::Zero(kSize, 8),
                      std::sqrt(shift) * conditioned_matrix(random, kSize, 8, 1));
      for (Index step = 1; step <= kSteps; ++step) {
        EXPECT_LT(spectral_norm(bench.step(bench.w() - target)), 1.5 * 0.05 * schedule.at(step))
            << "step " << step;
      }
      EXPECT_LT(relative_error(bench.w(), target), 0.05);
    }
  }
}

}  // namespace
}  // namespace loramuon
