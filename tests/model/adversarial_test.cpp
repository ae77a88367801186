// Adversarial training, against finite differences of the float64 model.

#include <numeric>

#include "tests/support/checks.h"
#include "tests/support/packing_cases.h"
#include "tests/support/reference_model.h"

namespace loramuon {
namespace {

// After a shared prefix no token comes twice, so to move a row is to move an entry of the table.
class AdversarialBatch {
 public:
  static constexpr Index kPrefix = 2;

  AdversarialBatch(Device& device, const Model& model) : shape_(model.architecture()) {
    for (const Parameter& parameter : model.parameters().all()) {
      const std::vector<float> stored = device.read(parameter.value);
      weights_[parameter.name].assign(stored.begin(), stored.end());
    }
  }

  std::vector<SequenceView> views() const { return {{ids_[0], targets_}, {ids_[1], targets_}}; }

  double loss() const {
    double total = 0;
    for (const auto& ids : ids_)
      total += reference_loss(shape_, 1, weights_, {ids.begin(), ids.end() - 1},
                              {-1, -1, -1, ids[4], ids[5]});
    return total;
  }

  std::vector<double> gradient(const std::string& name) {
    constexpr double kStep = 1e-6;
    std::vector<double> slopes;
    for (double& value : weights_[name]) {
      value += kStep;
      const double ahead = loss();
      value -= 2 * kStep;
      slopes.push_back((ahead - loss()) / (2 * kStep));
      value += kStep;
    }
    return slopes;
  }

  void perturb(double epsilon) {
    const std::vector<double> slopes = gradient("embedding.weight");
    for (const auto& ids : ids_) {
      for (const Index token : std::span(ids).subspan(kPrefix, 3)) {
        const Index row = token * shape_.d_model;
        ascend(std::span(weights_["embedding.weight"]).subspan(row, shape_.d_model), &slopes[row],
               epsilon);
      }
    }
  }

  // Both kinds of gradient are taken before anything moves.
  void perturb(const Model& model, const Perturbation& perturbation) {
    ReferenceWeights slopes;
    for (const Parameter& parameter : model.parameters().all()) {
      if (!parameter.frozen) slopes[parameter.name] = gradient(parameter.name);
    }
    perturb(perturbation.epsilon);
    for (const auto& [name, slope] : slopes)
      ascend(weights_[name], slope.data(), perturbation.weight_epsilon);
  }

 private:
  static void ascend(std::span<double> x, const double* slope, double epsilon) {
    const auto norm = [&](const double* y) {
      return std::sqrt(std::inner_product(y, y + x.size(), y, 0.0));
    };
    const double factor = epsilon * norm(x.data()) / norm(slope);
    for (double& value : x) value += factor * *slope++;
  }

  Architecture shape_;
  ReferenceWeights weights_;
  std::array<std::vector<std::int32_t>, 2> ids_ = {{{1, 2, 3, 4, 5, 0}, {1, 2, 6, 7, 8, 9}}};
  std::vector<std::uint8_t> targets_ = {0, 0, 0, 0, 1, 1};
};

// Of the first trained matrix, against the mean of the two batches' gradients.
double error_of_gradient(Device& device, const Model& model, AdversarialBatch& clean,
                         AdversarialBatch& perturbed) {
  const Parameter& first = *std::ranges::find(model.parameters().all(), false, &Parameter::frozen);
  std::vector<float> mean;
  std::ranges::transform(clean.gradient(first.name), perturbed.gradient(first.name),
                         std::back_inserter(mean),
                         [](double x, double y) { return static_cast<float>((x + y) / 2); });
  return relative_error(device.read(first.gradient), mean);
}

TEST(AdversarialTraining, GivesTheMeanOfTheCleanAndThePerturbedGradient) {
  constexpr float kEpsilon = 0.2F;
  Architecture shape = like_qwen();
  shape.tied_head = false;
  const auto cpu = make_cpu_device(2);
  // One micro-batch, two that share the prefix, and two that each compute it.
  for (const auto& [sequences, checkpointing] : {std::pair(2, Checkpointing::none),
                                                 {1, Checkpointing::selective},
                                                 {1, Checkpointing::full}}) {
    const Index kept = checkpointing == Checkpointing::full ? 0 : AdversarialBatch::kPrefix;
    const PlacedModel model(*cpu, shape, {.rank = 2},
                            {.limits = {10, 10, sequences, true, 1, kept},
                             .positions = 5,
                             .checkpointing = checkpointing,
                             .perturbation = {kEpsilon, AdversarialBatch::kPrefix},
                             .tuning = {.padded_multiple = shape.d_model}});
    Random random(6);
    randomize(*cpu, *model, random);
    AdversarialBatch clean(*cpu, *model);
    AdversarialBatch perturbed = clean;
    perturbed.perturb(kEpsilon);
    EXPECT_GT(perturbed.loss(), clean.loss());
    EXPECT_NEAR(model.add_gradients(clean.views()), clean.loss(), 1e-5 * clean.loss());

    EXPECT_LT(error_of_gradient(*cpu, *model, clean, perturbed), 1e-4) << sequences;
  }
}

TEST(AdversarialTraining, MovesEachTrainedMatrixAndPutsItBack) {
  constexpr Perturbation kPerturbation{0.2F, AdversarialBatch::kPrefix, 0.05F};
  Architecture shape = like_qwen();
  shape.tied_head = false;
  const auto cpu = make_cpu_device(2);
  const PlacedModel model(
      *cpu, shape, {.rank = 2},
      {.limits = {10, 10, 2, true}, .positions = 5, .perturbation = kPerturbation});
  Random random(6);
  randomize(*cpu, *model, random);
  const std::vector<float> before = cpu->read(model->parameters().values());
  AdversarialBatch clean(*cpu, *model);
  AdversarialBatch perturbed = clean;
  perturbed.perturb(*model, kPerturbation);
  EXPECT_NEAR(model.add_gradients(clean.views()), clean.loss(), 1e-5 * clean.loss());
  EXPECT_LT(error_of_gradient(*cpu, *model, clean, perturbed), 1e-4);
  EXPECT_EQ(cpu->read(model->parameters().values()), before);
}

}  // namespace
}  // namespace loramuon
