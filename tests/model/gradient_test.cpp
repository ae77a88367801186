#include <numeric>

#include "kernels/placed.h"
#include "model/transformer.h"
#include "tests/support/checks.h"
#include "tests/support/reference_model.h"

namespace loramuon {
namespace {

struct GradientCase {
  const char* name;
  Architecture shape;
  Adapters adapters;
  Index length = 7;
  bool recompute = false, token_table = false;
};

Architecture like_gpt2() {
  return {.family = Family::gpt2,
          .vocabulary = 11,
          .width = 9,
          .layers = 2,
          .heads = 3,
          .key_heads = 3,
          .head_size = 3,
          .hidden = 19,
          .centered_norm = true,
          .norm_gain = true,
          .final_norm = true,
          .query_key_norm = QueryKeyNorm::none,
          .learned_positions = 8,
          .nonlinearity = Nonlinearity::gelu_tanh,
          .fused_qkv = true,
          .qkv_bias = true,
          .output_bias = true,
          .mlp_bias = true,
          .tied_head = true};
}

Architecture like_qwen() {
  return {.family = Family::llama,
          .vocabulary = 11,
          .width = 7,
          .layers = 2,
          .heads = 4,
          .key_heads = 2,
          .head_size = 6,
          .hidden = 13,
          .norm_gain = true,
          .final_norm = true,
          .query_key_norm = QueryKeyNorm::with_gain,
          .nonlinearity = Nonlinearity::silu,
          .gated_mlp = true,
          .qkv_bias = true};
}

Architecture with_final_norm(Architecture shape) {
  shape.final_norm = true;
  return shape;
}

class Gradients : public testing::TestWithParam<GradientCase> {};

TEST_P(Gradients, AgreeWithFiniteDifferencesOfTheFloat64Model) {
  constexpr Index kSequences = 2;
  const GradientCase& test = GetParam();
  const Index passes = test.token_table ? 3 : 1;  // a first, a middle and a last
  const auto cpu = make_cpu_device(2);
  const Placed<Transformer> model(*cpu, test.shape, test.adapters,
                                  Workload{.sequences = kSequences + 1,
                                           .length = test.length,
                                           .recompute = test.recompute,
                                           .attention_memo = test.adapters.rank > 0,
                                           .token_table = test.token_table});
  model->start(*cpu);
  Random random(3);
  ReferenceWeights weights;
  for (const Parameter& parameter : model->parameters().all()) {
    cpu->write(parameter.value,
               random.normals(parameter.value.size(), parameter.role == Role::table ? 0.8 : 0.4));
    const std::vector<float> stored = cpu->read(parameter.value);
    weights[parameter.name].assign(stored.begin(), stored.end());
  }
  const Index rows_a_pass = kSequences * test.length;
  const Index rows = passes * rows_a_pass;
  std::vector<std::int32_t> tokens(rows);
  std::vector<std::int32_t> targets(rows);
  for (auto& token : tokens) token = static_cast<std::int32_t>(random.below(test.shape.vocabulary));
  for (auto& target : targets) {
    target = static_cast<std::int32_t>(random.below(test.shape.vocabulary + 1) - 1);
  }
  const auto reference = [&] {
    double total = 0;
    for (Index begin = 0; begin < rows; begin += test.length) {
      total += reference_loss(test.shape, test.adapters.scale, weights,
                              {tokens.begin() + begin, tokens.begin() + begin + test.length},
                              {targets.begin() + begin, targets.begin() + begin + test.length});
    }
    return total;
  };

  std::vector<float> losses(rows);
  const auto ids = [&](std::vector<std::int32_t>& values) {
    return Tensor::dense(reinterpret_cast<std::uintptr_t>(values.data()), 1, rows, 1, DType::i32);
  };
  for (Index pass = 0; pass < passes; ++pass) {
    const auto part = [&](const Tensor& all) {
      return all.slice_rows(pass * rows_a_pass, rows_a_pass);
    };
    model->accumulate_gradients(
        *cpu, 0,
        {part(ids(tokens)), part(ids(targets)), part(host_view(losses, rows, 1)), test.length,
         pass == 0, pass == passes - 1},
        1, [](Index /*block*/) {});
  }
  EXPECT_NEAR(std::accumulate(losses.begin(), losses.end(), 0.0), reference(), 1e-5 * reference());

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

INSTANTIATE_TEST_SUITE_P(
    Models, Gradients,
    testing::Values(
        GradientCase{"Dense", paper_architecture(13, 18, 2, 3)},
        GradientCase{
            "LongerThanAnAttentionTile", with_final_norm(paper_architecture(5, 18, 1, 1)), {}, 37},
        GradientCase{"LongWithAttentionMemo", paper_architecture(5, 8, 1, 2), {2}, 53},
        GradientCase{"OneToken", paper_architecture(3, 2, 1, 1), {}, 1},
        GradientCase{"Rank1", paper_architecture(13, 18, 2, 3), {1}},
        GradientCase{"RankAboveWidthRecomputed", paper_architecture(7, 6, 3, 1), {9, 0.5}, 5, true},
        GradientCase{"TokenTable", paper_architecture(13, 18, 2, 3), {}, 7, false, true},
        GradientCase{"TokenTableAboveAPassRecomputed",
                     paper_architecture(29, 8, 2, 2),
                     {3, 0.5},
                     3,
                     true,
                     true},
        GradientCase{"Gpt2Dense", like_gpt2()}, GradientCase{"Gpt2Adapters", like_gpt2(), {3, 2}},
        GradientCase{"QwenDenseRecomputed", like_qwen(), {}, 5, true},
        GradientCase{"QwenSomeAdaptersOverBf16",
                     like_qwen(),
                     {2, 1.5, {"attention.value", "mlp.gate"}, DType::bf16}}),
    [](const auto& instance) { return instance.param.name; });

}  // namespace
}  // namespace loramuon
