#include "engine/train/recipe.h"

#include <cmath>

#include "data/io/log.h"
#include "engine/config/overrides.h"
#include "engine/config/parser.h"
#include "engine/run/origin.h"
#include "engine/train/stepper.h"
#include "optim/methods.h"

namespace loramuon {
namespace {

constexpr Index kRank = 16, kBatch = 8;
constexpr Index kLongestExample = 8192, kTextWindow = 512, kLengthUnit = 16, kShortestCut = 64;
constexpr double kHeldOutShare = 0.1, kMostHeldOut = 200;
// A validation costs a third of training on its examples, so these keep it near a tenth of a run.
constexpr Index kMostValidations = 10, kTrainedPerValidated = 4;
constexpr double kUsableMemory = 0.8;

// Small sets bear repeating; large ones gain little from it.
double epochs_for(Index sequences) {
  if (sequences <= 1000) return 3;
  return sequences <= 5000 ? 2 : 1;
}

// The lowest ranks move W in few directions, and need longer steps. Data that comes round again
// needs shorter ones, or it is learned by heart.
double rate_for(Index steps, Index rank, double epochs) {
  constexpr double kRate = 0.1, kLowestRankAtThatRate = 8, kRankExponent = 0.75;
  constexpr Index kStepsOfThatRate = 100;
  const double for_rank =
      std::pow(std::max(kLowestRankAtThatRate / static_cast<double>(rank), 1.0), kRankExponent);
  const double for_repeats = 1 / std::sqrt(std::min(epochs, epochs_for(1)));
  const double for_length = rate_factor(kStepsOfThatRate, std::max(steps, kStepsOfThatRate));
  return std::stod(fmt::format("{:.2g}", kRate * for_rank * std::min(for_length, for_repeats)));
}

class Chooser {
 public:
  Chooser(Json wishes, const Device& device, Index ranks)
      : wishes_(std::move(wishes)), json_(wishes_), device_(device), ranks_(ranks) {}

  Recipe choose() {
    if (!is_wished("model.init_from") && !is_wished("lora.init_from")) suggest("lora.rank", kRank);
    suggest("data.hold_out", "random");
    suggest("train.batch_size", round_up(kBatch, ranks_));
    suggest("train.sequence_length", 1);
    spec_ = describe_model(resolve_config(json_));
    if (spec_.base && spec_.adapters.rank == 0) suggest("lora.rank", kRank);  // over a dense run
    read_data();
    choose_length();
    choose_optimizer();
    fit_memory();
    choose_schedule();
    return {prepare_job(spec_, corpus_), corpus_};
  }

 private:
  bool is_wished(const std::string& key) { return !at_key(wishes_, key).is_null(); }

  // Returns whether that changed anything.
  bool suggest(const std::string& key, const Json& value) {
    if (is_wished(key) || at_key(json_, key) == value) return false;
    at_key(json_, key) = value;
    if (spec_.tokenizer) update_spec();
    return true;
  }

  void update_spec() {
    Config config = resolve_config(json_);
    if (!config.lora.init_from.empty()) config.lora = spec_.config.lora;  // the adapter's own
    spec_ = with_config(spec_, config);
  }

  void read_data() {
    const Index context = spec_.architecture.context > 0 ? spec_.architecture.context : kTextWindow;
    const bool has_records = corpus_of(spec_.config, spec_.config.data.train).has_records();
    suggest("train.sequence_length",
            std::min(context, has_records ? kLongestExample : kTextWindow));
    suggest("data.chat", spec_.tokenizer_spec.chat_templates.contains("default"));
    try {
      corpus_ = load_training_data(spec_);
    } catch (const TemplateNeeded&) {
      log_info("the model has no chat template, so these conversations get chatml");
      suggest("data.chat_template", "chatml");
      suggest("data.chat", true);
      adopt_chat_template(spec_);
      corpus_ = load_training_data(spec_);
    }
  }

  void choose_length() {
    const Config& config = spec_.config;
    if (!corpus_.dataset.has_examples()) {
      // A short text must still give a batch of different windows.
      const Index window =
          std::max(corpus_.dataset.size() / (2 * config.train.batch_size), kLengthUnit);
      if (window < config.train.sequence_length && suggest("train.sequence_length", window))
        corpus_ = load_training_data(spec_);
      return;
    }
    Index longest = corpus_.dataset.shape().longest;
    if (!config.data.validation.empty())
      longest = std::max(longest, load_validation(spec_, config.data.validation).shape().longest);
    suggest("train.sequence_length",
            std::min(round_up(longest, kLengthUnit), config.train.sequence_length));
  }

  // Whoever names an optimizer gets it as `train` would.
  void choose_optimizer() {
    if (is_wished("optimizer.name") || spec_.adapters.rank == 0 || !spec_.config.has_base()) return;
    suggest("optimizer.nesterov", true);
    suggest("optimizer.curvature", true);
  }

  Index bytes() const {
    ModelSpec sized = spec_;
    sized.config.train.warmup_steps = 0;  // the steps are not counted yet
    if (corpus_.dataset.has_examples()) sized.data_shape = corpus_.dataset.shape();
    sized.data_shape.longest = spec_.config.train.sequence_length;
    return Stepper::footprint(sized, device_, ranks_).bytes;
  }

  bool fits() const {
    const Index sharers = device_.is_host() ? ranks_ : 1;
    return static_cast<double>(bytes() * sharers) <=
           kUsableMemory * static_cast<double>(device_.available_bytes());
  }

  // From what costs nothing to what loses data.
  void fit_memory() {
    const auto try_setting = [&](const char* key, const Json& value) {
      if (fits()) return;
      const Json earlier = json_;
      const Index before = bytes();
      if (!suggest(key, value)) return;
      if (bytes() <= before) return log_info("to fit in memory: {} = {}", key, to_text(value));
      json_ = earlier;  // such as bf16, for a file in four bits
      update_spec();
    };
    try_setting("train.micro_batch_size", 1);
    try_setting("train.recompute", true);
    for (const char* precision : {"bf16", "int8", "int4"}) {
      if (spec_.base && spec_.adapters.rank > 0) try_setting("model.frozen_precision", precision);
    }
    const Index length = spec_.config.train.sequence_length;
    for (Index cut = length / 2;
         cut >= kShortestCut && !is_wished("train.sequence_length") && !fits(); cut /= 2) {
      suggest("train.sequence_length", cut);
    }
    if (spec_.config.train.sequence_length == length) return;
    if (!fits()) require_memory(device_, bytes());
    log_warning("to fit in memory: train.sequence_length = {}", spec_.config.train.sequence_length);
    corpus_ = load_training_data(spec_);
  }

  void choose_schedule() {
    const Index sequences = corpus_.dataset.rows();
    const double share = std::min(kHeldOutShare, kMostHeldOut / static_cast<double>(sequences));
    if (!is_wished("data.validation"))
      suggest("data.validation_fraction", has_enough_to_hold_out() ? share : 0);
    if (!is_wished("train.steps")) suggest("train.epochs", epochs_for(sequences));
    const Job job = prepare_job(spec_, corpus_);
    const TrainConfig& train = job.config.train;
    const double epochs = static_cast<double>(train.steps * train.batch_size) /
                          static_cast<double>(job.data->train.rows());
    if (job.config.optimizer.curvature && spec_.config.has_base())
      suggest("optimizer.lr", rate_for(train.steps, job.adapters.rank, epochs));
    const Index held_out = job.data->validation.rows();
    const Index validations =
        held_out == 0 ? 0
                      : std::min(kMostValidations, train.steps * train.batch_size /
                                                       (kTrainedPerValidated * held_out));
    if (validations > 1) suggest("train.eval_every", ceil_div(train.steps, validations));
  }

  bool has_enough_to_hold_out() const {
    const auto& prompts = corpus_.prompts;
    const bool differ = prompts.empty() ||
                        std::ranges::adjacent_find(prompts, std::not_equal_to()) != prompts.end();
    return differ && static_cast<double>(corpus_.dataset.rows()) * kHeldOutShare >= 1;
  }

  Json wishes_, json_;
  const Device& device_;
  Index ranks_;
  ModelSpec spec_;
  LoadedCorpus corpus_;
};

}  // namespace

Recipe choose_recipe(const Json& wishes, const Device& device, Index ranks) {
  return Chooser(wishes, device, ranks).choose();
}

}  // namespace loramuon
