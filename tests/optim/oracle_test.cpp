#include "model/initialization.h"
#include "tests/optim/pair_bench.h"

namespace loramuon {
namespace {

template <class Function>
struct WithScratch {
  template <class... Args>
  explicit WithScratch(Arenas& arenas, const Args&... args) : apply(arenas.scratch, args...) {}
  Function apply;
};

Matrix engine_sign(const Matrix& x) {
  const auto cpu = make_cpu_device(1);
  std::vector<float> values = floats_of(x);
  const Tensor view = host_view(values, x.rows(), x.cols());
  Placed<WithScratch<MatrixSign>>(*cpu, view)->apply(*cpu, view, view);
  return matrix_from(values, x.rows(), x.cols());
}

Matrix engine_inverse_root(const Matrix& x) {
  const auto cpu = make_cpu_device(1);
  std::vector<float> values = floats_of(x);
  std::vector<float> root(values.size());
  Placed<WithScratch<InverseRoot>>(*cpu, 1, x.rows())
      ->apply(*cpu, host_view(root, x.rows(), x.rows()), host_view(values, x.rows(), x.rows()));
  return matrix_from(root, x.rows(), x.rows());
}

TEST(MatrixSign, AgreesWithTheSvdAtAnyScale) {
  Random random(1);
  for (const auto& [rows, cols] : {std::pair(23, 7), {7, 23}, {17, 17}, {9, 1}, {1, 1}}) {
    for (const double scale : {1e-30, 1e-12, 1.0, 1e19, 1e30}) {
      const Matrix x = conditioned_matrix(random, rows, cols, 300);
      EXPECT_LT(spectral_norm(engine_sign(scale * x) - svd_power(x, 0)), 1.5e-3)
          << rows << " x " << cols << " at " << scale;
    }
  }
}

TEST(InverseRoot, AgreesWithTheSvdOfTheShiftedMatrix) {
  Random random(2);
  for (const Index size : {1, 5, 19}) {
    for (const double condition : {1.0, 10.0, 100.0}) {
      const Matrix factor = 37 * conditioned_matrix(random, size, size + 3, condition);
      const Matrix gram = times_transpose(factor, factor);
      const Matrix shifted = gram + 1e-5 * gram.norm() * Matrix::Identity(size, size);
      EXPECT_LT(relative_error(engine_inverse_root(gram), svd_power(shifted, -0.5)), 2e-3)
          << size << " at condition " << condition;
    }
  }
}

TEST(MatrixFunctions, ZeroGivesZero) {
  EXPECT_EQ(engine_sign(Matrix::Zero(5, 3)).norm(), 0);
  EXPECT_EQ(engine_inverse_root(Matrix::Zero(4, 4)).norm(), 0);
}

// Twelve steps on the same gradients, compared as the distance travelled.
void expect_to_follow_oracle(const OptimizerSettings& settings, const LonePair::Shape& shape) {
  SCOPED_TRACE(fmt::format("{} on {} x {}, rank {}", settings.name, shape.outputs, shape.inputs,
                           shape.rank));
  Random random(4);
  Matrix a =
      2 * conditioned_matrix(random, shape.outputs, shape.rank > 0 ? shape.rank : shape.inputs, 4);
  Matrix b = shape.rank > 0 ? conditioned_matrix(random, shape.inputs, shape.rank, 3) : Matrix();
  const Matrix first_a = a;
  const Matrix first_b = b;
  const Schedule schedule{ScheduleKind::cosine, 14, 2};
  PairBench engine({settings, schedule}, a, b, shape.scale);
  OracleOptimizer oracle(settings, shape.scale);
  const Matrix drift =
      conditioned_matrix(random, a.rows(), a.cols(), 2);  // keeps square momenta away from singular
  for (Index step = 1; step <= 12; ++step) {
    const Matrix gradient_a = 8 * drift + random_matrix(random, a.rows(), a.cols());
    const Matrix gradient_b = random_matrix(random, b.rows(), b.cols());
    engine.step(gradient_a, gradient_b);
    oracle.step(a, b, gradient_a, gradient_b, settings.lr.value_or(0) * schedule.at(step));
    EXPECT_LT(relative_error(engine.a() - first_a, a - first_a), 3e-3) << "A after step " << step;
    EXPECT_TRUE(shape.rank == 0 || relative_error(engine.b() - first_b, b - first_b) < 3e-3)
        << "B after step " << step;
  }
}

TEST(Optimizers, FollowTheirAlgorithmBoxes) {
  for (const Method& method : all_methods()) {
    const OptimizerSettings settings = settings_for(std::string(method.name), 0.3);
    for (const Index rank : {0, 1, 5}) {
      if (rank == 0 && !method.trains_dense) continue;
      for (const auto& [outputs, inputs] : {std::pair(21, 9), {9, 21}, {13, 13}}) {
        expect_to_follow_oracle(settings, {outputs, inputs, rank});
      }
    }
  }
}

TEST(Optimizers, FollowTheOracleWithTheirOptions) {
  const auto check = [](const char* name, const std::function<void(OptimizerSettings&)>& change) {
    OptimizerSettings settings = settings_for(name, 0.3);
    change(settings);
    expect_to_follow_oracle(settings, {17, 11, 4, 2.5});
  };
  for (const char* name : {"muon", "lora_muon", "spectron", "lora_rite_simple"}) {
    check(name, [](auto& settings) { settings.nesterov = true; });
  }
  for (const char* name : {"lora_muon", "lora_rite_simple"}) {
    check(name, [](auto& settings) { settings.damping = 5; });
  }
  for (const double damping : {0, 5}) {
    check("lora_muon", [&](auto& settings) {
      settings.curvature = settings.nesterov = true;
      settings.damping = damping;
    });
  }
  check("lora_muon", [](auto& settings) { settings.decay_rule = DecayRule::factorwise; });
  check("spectron", [](auto& settings) { settings.decay_rule = DecayRule::split; });
  check("lora_rite", [](auto& settings) { settings.rite_beta2 = 0.9; });
}

TEST(Optimizers, ClipTheGlobalGradientNorm) {
  OptimizerSettings settings = settings_for("lora_muon");
  settings.momentum = 0;
  settings.clip_norm = 2;
  for (const double size : {0.1, 1e19}) {
    PairBench bench({settings}, Matrix::Identity(8, 2), Matrix::Identity(10, 2));
    bench.step(Matrix::Constant(8, 2, size), Matrix::Constant(10, 2, size));  // a norm of 6 size
    EXPECT_NEAR(bench.read(bench.optimizer().state().front().tensor)(0, 0), std::min(size, 2.0 / 6),
                1e-6);
  }
}

TEST(Initialization, AllSingularValuesEqualTheScale) {
  Random random(7);
  for (const auto& [rows, cols] : {std::pair(70, 70), {35, 75}, {75, 3}}) {
    const Eigen::VectorXd values =
        singular_values(matrix_from(random_orthogonal(random, rows, cols, 2), rows, cols));
    EXPECT_NEAR(values.maxCoeff(), 2, 1e-4);
    EXPECT_NEAR(values.minCoeff(), 2, 1e-4);
  }
}

TEST(Schedule, WarmsUpThenDecays) {
  EXPECT_EQ((Schedule{ScheduleKind::linear, 4, 0}.at(1)), 1);
  EXPECT_EQ((Schedule{ScheduleKind::linear, 4, 0}.at(4)), 0.25);
  EXPECT_EQ((Schedule{ScheduleKind::constant, 10, 4}.at(1)), 0.25);
  EXPECT_EQ((Schedule{ScheduleKind::constant, 10, 4}.at(10)), 1);
  EXPECT_NEAR((Schedule{ScheduleKind::cosine, 8, 2}.at(5)), 0.75, 1e-12);
}

TEST(Diagnostics, AgreeWithSvdsOfTheDenseStep) {
  Random random(5);
  for (const Index rank : {1, 4, 7}) {  // at 7, twice the rank is more than the matrix has
    const Matrix a = random_matrix(random, 15, rank);
    const Matrix b = random_matrix(random, 10, rank);
    PairBench bench({.settings = settings_for("spectron"), .diagnostics = true}, a, b);
    const Matrix change = bench.step(random_matrix(random, 15, 10));
    const Matrix half_a = times_transpose(bench.a() - a, b);
    const Matrix half_b = times_transpose(a, bench.b() - b);
    const Diagnostics measured = bench.diagnostics();
    EXPECT_NEAR(measured.alignment,
                spectral_norm(half_a + half_b) / (spectral_norm(half_a) + spectral_norm(half_b)),
                1e-4);
    EXPECT_NEAR(measured.step_over_radius, spectral_norm(change) / (0.05 * std::sqrt(1.5)), 1e-4);
    EXPECT_NEAR(measured.factor_a_norm, spectral_norm(a), 1e-4);
    EXPECT_NEAR(measured.factor_b_norm, spectral_norm(b), 1e-4);
  }
}

}  // namespace
}  // namespace loramuon
