#include "engine/train/recipe.h"

#include "data/io/log.h"
#include "engine/infer/answerer.h"
#include "engine/train/hyperparameters.h"
#include "engine/train/rounding_probe.h"
#include "engine/train/stepper.h"
#include "kernels/cpu/cpu_device.h"
#include "model/pretrained.h"

namespace loramuon {
namespace {

constexpr Index kRank = 16, kBatch = 8, kPrompts = 8;
constexpr Index kLongestExample = 8192, kTextWindow = 512, kLengthUnit = 16, kShortestCut = 64;
constexpr double kHeldOutShare = 0.1, kMostHeldOut = 200;
// A validation costs a third of training on its examples, so these keep it near a tenth of a run.
constexpr Index kMostValidations = 10, kTrainedPerValidated = 4;
constexpr double kUsableMemory = 0.8;

// The least that any rank has, so that all choose alike.
double usable_bytes(const Device& device, ProcessGroup& processes) {
  std::vector<double> bytes(processes.size());
  bytes[processes.rank()] = static_cast<double>(device.free_bytes()) /
                            static_cast<double>(device.is_host() ? processes.local_size() : 1);
  processes.sum(bytes);
  return kUsableMemory * std::ranges::min(bytes);
}

// Whether a file of data.train has the fields.
bool suit_the_data(const FieldChoices& fields, Config config) {
  config.data.fields.clear();
  return std::ranges::any_of(
      corpus_of(config, config.data.train, Split::train).files, [&](const DataFile& file) {
        const Value record = file.has_records() ? file.first_record() : Value();
        return std::ranges::any_of(fields, [&](const FieldNames& names) {
          return find_chosen(record, names, true).has_value();
        });
      });
}

// Each step fills in some keys of `config_`, from what the steps before it have found.
class RecipeBuilder {
 public:
  RecipeBuilder(UserConfig user, Device& device, ProcessGroup& processes)
      : user_(std::move(user)),
        device_(device),
        processes_(processes),
        ranks_(processes.size()),
        usable_bytes_(usable_bytes(device, processes)) {}

  Recipe build() {
    choose_adapters();
    config_ = with_origin(user_);
    choose_objective();
    if (!config_.model.init_from.empty()) inherit();
    choose("data.hold_out", config_.data.hold_out, HoldOut::random);
    choose("train.batch_size", config_.train.batch_size,
           round_up(is_grpo() ? kPrompts : kBatch, ranks_));
    open_model();
    read_data();
    adopt_shared_prompts();
    choose_length();
    choose_optimizer();
    const Hyperparameters usual(config_, corpus_);
    choose_regularization(usual);
    const bool picks_int8 = choose_precision();
    fit_memory();
    choose_hold_out();
    choose_schedule(usual);
    check_config(spec().config);
    if (picks_int8) check_int8();
    return {prepare_job(spec(), corpus_), corpus_};
  }

 private:
  bool is_given(const std::string& key) const { return user_.keys.contains(key); }

  // Returns whether that changed anything.
  template <class T, class V>
  bool choose(const char* key, T& member, const V& value) const {
    if (is_given(key) || member == value) return false;
    member = value;
    return true;
  }

  // The model under the config as it stands.
  ModelSpec spec() const { return with_config(model_, with_defaults(config_)); }

  // An adapter brings its own rank, and a run of the paper's model goes on as it is.
  void choose_adapters() {
    Config& config = user_.config;
    if (!config.model.init_from.empty()) {
      const Config source = source_config(config);
      if (source.lora.rank > 0 || source.model.pretrained.empty()) return;
    }
    if (config.lora.init_from.empty()) choose("lora.rank", config.lora.rank, kRank);
  }

  bool is_grpo() const { return config_.objective.name == ObjectiveName::grpo; }

  void choose_objective() {
    ObjectiveConfig& objective = config_.objective;
    if (is_given("objective.name")) return;
    objective.name = objective.reward.empty() ? objective_of_files(config_, config_.data.train)
                                              : ObjectiveName::grpo;
  }

  // An answer's field means something else under another objective.
  FieldChoices fields_to_inherit(const Config& source) const {
    FieldChoices fields = source.data.fields;
    const bool differ_in_answers =
        source.objective.name != config_.objective.name &&
        (source.objective.has_reference() || config_.objective.has_reference());
    if (!differ_in_answers && suit_the_data(fields, config_)) return fields;
    if (source.objective.name == config_.objective.name) return {};
    for (FieldNames& names : fields) names.completion.clear();
    std::erase_if(fields, [](const FieldNames& names) { return names.prompt.empty(); });
    return suit_the_data(fields, config_) ? fields : FieldChoices();
  }

  // The template comes with the tokenizer.
  void inherit() {
    const Config source = source_config(config_);
    const auto take = [&](const char* key, auto& member, const auto& value) {
      choose(key, member, value);
      user_.keys.insert(key);
    };
    DataConfig& data = config_.data;
    choose("data.system", data.system, source.data.system);
    choose("data.template_variables", data.template_variables, source.data.template_variables);
    choose("data.fields", data.fields, fields_to_inherit(source));
    if (source.data.chat_template == "chatml")
      choose("data.chat_template", data.chat_template, "chatml");
    inherits_plain_pairs_ = !source.data.chat && has_trained_on_examples({config_.model.init_from});
    if (source.model.frozen_precision)
      take("model.frozen_precision", config_.model.frozen_precision, source.model.frozen_precision);
    if (source.train.precision != Precision::int8 || device_.is_host())
      take("train.precision", config_.train.precision, source.train.precision);
  }

  void open_model() {
    choose("train.sequence_length", config_.train.sequence_length,
           1);  // until the context is known
    model_ = describe_model(with_defaults(config_));
    config_.lora = model_.config.lora;  // with what an adapter has brought
    const Index context =
        model_.architecture.context > 0 ? model_.architecture.context : kTextWindow;
    const bool has_records = corpus_of(config_, config_.data.train, Split::train).has_records();
    choose("train.sequence_length", config_.train.sequence_length,
           std::min(context, has_records ? kLongestExample : kTextWindow));
    if (has_records && config_.has_adapters() &&
        has_unlearned_chatml(model_.tokenizer_spec, *model_.tokenizer))
      use_chatml("the model's template ends a turn in <|im_end|>, which the model has not learned");
  }

  void use_chatml(const char* reason) {
    if (!choose("data.chat_template", config_.data.chat_template, "chatml")) return;
    log_info("{}, so this run uses the built-in chatml", reason);
    model_ = spec();
    adopt_chat_template(model_);
  }

  void read_data() {
    choose("data.chat", config_.data.chat,
           model_.tokenizer_spec.chat_templates.contains("default") && !inherits_plain_pairs_);
    try {
      corpus_ = load_training_data(spec());
    } catch (const TemplateNeeded&) {
      use_chatml("the model has no chat template");
      choose("data.chat", config_.data.chat, true);
      corpus_ = load_training_data(spec());
    }
  }

  // What every example was trained with is what `chat` and the exports must ask with.
  void adopt_shared_prompts() {
    DataConfig& data = config_.data;
    if (!corpus_.shared_system.empty() && choose("data.system", data.system, corpus_.shared_system))
      log_info("all examples have one system prompt, which becomes the run's");
    if (corpus_.shared_variables.truth())
      choose("data.template_variables", data.template_variables,
             updated(data.template_variables, corpus_.shared_variables));
  }

  void choose_length() {
    Index& length = config_.train.sequence_length;
    if (!corpus_.dataset.has_examples()) {
      // A short text must still give a batch of different windows.
      const Index window =
          std::max(corpus_.dataset.size() / (2 * config_.train.batch_size), kLengthUnit);
      if (window < length && choose("train.sequence_length", length, window))
        corpus_ = load_training_data(spec());
      return;
    }
    Index longest = corpus_.dataset.shape().longest;
    if (!config_.data.validation.empty())
      longest = std::max(longest,
                         load_validation(spec(), config_.data.validation).dataset.shape().longest);
    ObjectiveConfig& objective = config_.objective;
    if (objective.reward_task())
      choose("objective.max_tokens", objective.max_tokens,
             std::max(usual_token_limit(corpus_.longest_answer), objective.max_tokens));
    longest = shape_for_objective({.longest = longest}, spec()).longest;
    choose("train.sequence_length", length, std::min(round_up(longest, kLengthUnit), length));
  }

  // Whoever names an optimizer gets it as `train` would.
  void choose_optimizer() {
    OptimizerSettings& optimizer = config_.optimizer;
    if (!optimizer.name.empty() || !config_.has_adapters() || !config_.has_base()) return;
    choose("optimizer.nesterov", optimizer.nesterov, true);
    choose("optimizer.curvature", optimizer.curvature, true);
  }

  void choose_regularization(const Hyperparameters& usual) {
    if (!config_.has_adapters() || !config_.has_base()) return;
    choose("train.adversarial_epsilon", config_.train.adversarial_epsilon,
           usual.adversarial_epsilon());
    if (config_.train.adversarial_epsilon > 0) {
      choose("train.adversarial_weight_epsilon", config_.train.adversarial_weight_epsilon,
             usual.adversarial_weight_epsilon());
      constexpr double kMomentumWithMovedWeights = 0.75;  // the two were chosen together
      if (config_.train.adversarial_weight_epsilon > 0 && config_.optimizer.curvature)
        choose("optimizer.momentum", config_.optimizer.momentum, kMomentumWithMovedWeights);
    }
    // An adapter that goes on has its own dropout, and those on experts take none.
    if (config_.lora.init_from.empty() &&
        std::ranges::none_of(model_.adapters.targets, is_of_experts))
      choose("lora.dropout", config_.lora.dropout, usual.dropout());
  }

  // Every rank must have the fast path. Returns whether it chose int8.
  bool choose_precision() {
    if (model_.architecture.d_model < model_.tuning.min_d_model_to_round) return false;
    const auto all_have = [&](bool has) { return processes_.total(has ? 0 : 1) == 0; };
    const bool suits_int8 =
        device_.is_host() && config_.has_adapters() && config_.has_base() && cpu_has_fast_int8();
    if (all_have(suits_int8))
      return choose("train.precision", config_.train.precision, Precision::int8);
    if (all_have(device_.has_fast_bf16()))
      choose("train.precision", config_.train.precision, Precision::bf16);
    return false;
  }

  void check_int8() {
    constexpr double kMostError = 0.35;  // SmolLM2 is unharmed at 0.29
    const double error = rounding_error(prepare_job(spec(), corpus_), device_);
    if (processes_.total(error <= kMostError ? 0 : 1) == 0) return;
    log_info(
        "this model's outliers would put its gradient off by {:.0f}% in int8, so it trains in fp32",
        100 * error);
    config_.train.precision = Precision::fp32;
    fit_memory();
  }

  Index bytes() const {
    ModelSpec sized = spec();
    sized.config.train.warmup_steps = 0;  // the steps are not counted yet
    DataShape& shape = sized.data_shape;
    if (corpus_.dataset.has_examples()) shape = shape_for_objective(corpus_.dataset.shape(), sized);
    shape.longest = config_.train.sequence_length;
    shape.longest_pair = std::min(shape.longest_pair, 2 * shape.longest);
    return Stepper::footprint(sized, device_, ranks_).bytes;
  }
  bool fits() const { return static_cast<double>(bytes()) <= usable_bytes_; }

  // From what costs nothing to what loses data.
  void fit_memory() {
    const auto try_setting = [&](const char* key, auto& member, const auto& value) {
      if (fits()) return;
      const auto earlier = member;
      const Index before = bytes();
      if (!choose(key, member, value)) return;
      if (bytes() <= before)
        return log_info("to fit in memory: {} = {}", key, to_text(config_values(config_).at(key)));
      member = earlier;  // such as bf16, for a file in four bits
    };
    try_setting("train.micro_batch_size", config_.train.micro_batch_size, 1);
    try_setting("train.recompute", config_.train.recompute, true);
    for (const DType type : {DType::bf16, DType::q8_0, DType::q4_0}) {
      if (model_.base && config_.has_adapters())
        try_setting("model.frozen_precision", config_.model.frozen_precision, type);
    }
    Index& length = config_.train.sequence_length;
    const Index uncut = length;
    while (!is_given("train.sequence_length") && length / 2 >= kShortestCut && !fits()) length /= 2;
    if (length == uncut) return;
    if (!fits()) require_memory(device_, bytes());
    log_warning("to fit in memory: train.sequence_length = {}", length);
    corpus_ = load_training_data(spec());
  }

  void choose_hold_out() {
    if (!config_.data.validation.empty()) return;
    const auto rows = static_cast<double>(corpus_.dataset.rows());
    const auto& keys = corpus_.keys;
    const bool are_too_few = rows * kHeldOutShare < 1;
    const bool are_alike =
        !keys.empty() && std::ranges::count(keys, keys.front()) == std::ssize(keys);
    const double share =
        are_too_few || are_alike ? 0 : std::min(kHeldOutShare, kMostHeldOut / rows);
    if (!choose("data.validation_fraction", config_.data.validation_fraction, share) || share > 0)
      return;
    log_warning(
        "nothing is held out, since {}, so nothing will show how well the run does on new data. "
        "--validation names a file for that",
        are_too_few ? "there are fewer than ten examples" : "all examples are the same");
  }

  // Among a hundred answers, a score's standard error is 5 points at most.
  void choose_best_by(const RunTask& task, Index held_out) {
    constexpr Index kFewestToScore = 100;
    if (config_.objective.name == ObjectiveName::sft && task.task && task.task != Task::text &&
        held_out >= kFewestToScore)
      choose("train.best_by", config_.train.best_by, BestBy::score);
  }

  // In passes for the loss alone. A label is found in about one more, and free answers take longer.
  Index cost_of_validation(const RunTask& task) const {
    if (config_.train.best_by == BestBy::loss) return 1;
    return task.task == Task::label ? 2 : 4;
  }

  void choose_schedule(const Hyperparameters& usual) {
    TrainConfig& train = config_.train;
    if (!is_given("train.steps") && !train.epochs) train.epochs = usual.epochs();
    const Job job = prepare_job(spec(), corpus_);
    const Index steps = job.config.train.steps;
    const double epochs =
        static_cast<double>(steps * train.batch_size) / static_cast<double>(job.data->train.rows());
    if (config_.optimizer.curvature && config_.has_base() && !config_.optimizer.lr)
      config_.optimizer.lr = usual.rate(job, steps, epochs);
    const Index held_out = job.data->validation.rows();
    if (held_out == 0) return;
    choose_best_by(job.data->task, held_out);
    const Index answers_each = is_grpo() ? config_.objective.group_size : 1;
    const Index affordable = steps * train.batch_size * answers_each /
                             (kTrainedPerValidated * held_out * cost_of_validation(job.data->task));
    // Patience needs validations to count, whatever they cost.
    const Index validations =
        train.patience > 0 ? kMostValidations : std::min(kMostValidations, affordable);
    if (validations > 1) choose("train.eval_every", train.eval_every, ceil_div(steps, validations));
  }

  UserConfig user_;
  Device& device_;
  ProcessGroup& processes_;
  Index ranks_;
  double usable_bytes_;
  Config config_;
  bool inherits_plain_pairs_ = false;
  ModelSpec model_;  // its base model and tokenizer, which are opened once
  LoadedCorpus corpus_;
};

}  // namespace

Recipe choose_recipe(const UserConfig& user, Device& device, ProcessGroup& processes) {
  return RecipeBuilder(user, device, processes).build();
}

}  // namespace loramuon
