#include "data/io/gguf.h"
#include "data/io/log.h"
#include "engine/cli/common.h"
#include "engine/cli/inspect.h"
#include "engine/cli/plan.h"
#include "engine/cli/train.h"
#include "engine/cli/tune.h"
#include "engine/config/overrides.h"
#include "engine/config/parser.h"
#include "engine/exchange/peft.h"
#include "engine/infer/saved_model.h"
#include "engine/objective/rollouts.h"
#include "engine/report/report.h"
#include "engine/run/origin.h"
#include "engine/score/before_and_after.h"
#include "engine/score/scoring.h"
#include "engine/train/recipe.h"

namespace loramuon {
namespace {

// The command line, laid over `config`.
Json with_arguments(Json config, const Arguments& arguments) {
  const auto set = [&](const char* key, const Json& value) {
    set_config_key(config, key, value, std::filesystem::current_path());
  };
  if (exists(RunPaths{arguments.input}.manifest())) {
    set("model.init_from", arguments.input);
  } else if (is_peft_folder(arguments.input)) {
    config.merge_patch(config_of_peft(arguments.input));
  } else {
    set("model.pretrained", arguments.input);
  }
  set("data.train", arguments.data);
  if (!arguments.validation.empty()) set("data.validation", arguments.validation);
  if (!arguments.encoding.empty()) set("data.encoding", arguments.encoding);
  if (arguments.system) set("data.system", *arguments.system);
  if (arguments.rank) set("lora.rank", *arguments.rank);
  if (arguments.epochs) set("train.epochs", *arguments.epochs);
  apply_overrides(config, arguments.overrides);
  return config;
}

// A run keeps what was chosen for it, whatever this machine or release would choose.
Recipe recipe_for(const Invocation& call, Device& device) {
  const Arguments& arguments = call.arguments;
  const RunPaths run{arguments.out};
  if (arguments.out.empty() || !exists(run.manifest())) {
    const UserConfig user(with_arguments(Json::object(), arguments));
    if (user.config.model.pretrained.empty() && user.config.model.init_from.empty())
      throw InputError("{} names no pretrained model: name its base with --set model.pretrained=",
                       arguments.input);
    return choose_recipe(user, device, call.processes);
  }
  if (!arguments.resume) {
    throw InputError(
        "{} already holds a run: pass --resume to continue it, or choose another --out",
        arguments.out);
  }
  const ModelSpec spec = describe_model(
      resolve_config(with_arguments(member(read_manifest(run), "config"), arguments), run.folder));
  const LoadedCorpus corpus = load_training_data(spec);
  return {prepare_job(spec, corpus), corpus};
}

void announce_objective(const Job& job) {
  const ObjectiveConfig& objective = job.config.objective;
  if (objective.name == ObjectiveName::dpo)
    log_info("objective: DPO, which learns to prefer each chosen answer to its rejected one");
  if (objective.name == ObjectiveName::grpo)
    log_info("objective: GRPO, on {} sampled answers of up to {} tokens for each prompt",
             objective.group_size, objective.max_tokens);
  if (objective.name != ObjectiveName::kto) return;
  const Dataset& data = job.data->train;
  Index good = 0;
  for (Index i = 0; i < data.rows(); ++i) good += data.feedback(i).is_good ? 1 : 0;
  log_info("objective: KTO, on {} good answers and {} bad ones", good, data.rows() - good);
  if (good == 0 || good == data.rows())
    log_warning("all verdicts are the same, and KTO needs both good answers and bad ones");
}

// The model's own greedy answer to the first prompt, and what the reward makes of it.
Json try_reward(const Job& job, Device& device) {
  const Reward reward = make_reward(job.config);
  const Dataset& data = job.data->train;
  Example example;
  data.read(data.row(0), example);
  const Placed<Model> model = load_model(device, {job});
  Generator generator(device, *model, job, single_sequence(job, job.data_shape.longest));
  Random unused(0);
  const Answer answer =
      continue_prompt(generator, *job.tokenizer, {example.prompt().begin(), example.prompt().end()},
                      {job.config.objective.max_tokens, {.temperature = 0}}, unused);
  const std::string text = answer_text(answer.ids, *job.tokenizer);
  const double given = reward(text, data.feedback(0));
  log_info("the model's answer to the first prompt that is trained on gets a reward of {:g}: {}",
           given, to_text(text));
  return {{"answer", text}, {"reward", given}};
}

void announce_choices(const Recipe& recipe, const Json& plan) {
  const Config& config = recipe.job.config;
  const Splits& data = *recipe.job.data;
  const bool has_examples = data.train.has_examples();
  log_info("data: {}{}, {} {} to train on and {} held out, of up to {} tokens", recipe.corpus.form,
           has_examples && config.data.chat ? " through the chat template" : "", data.train.rows(),
           has_examples ? "examples" : "windows", data.validation.rows(),
           config.train.sequence_length);
  announce_objective(recipe.job);
  if (const RunTask& task = data.task; task.task == Task::label) {
    log_info("task: one of {} labels; --set data.task=text would allow any answer",
             task.labels.size());
  } else if (task.task && !config.objective.has_reference()) {
    log_info("task: answers are judged as {}", name_of(*task.task));
  }
  log_info("plan: rank {}, {} at rate {:.3g}, {} steps of {} ({:.3g} epochs), {:.1f} GB of memory",
           config.lora.rank, config.optimizer.name, config.optimizer.lr.value_or(0),
           config.train.steps, config.train.batch_size,
           static_cast<double>(config.train.steps * config.train.batch_size) /
               static_cast<double>(data.train.rows()),
           plan["peak_memory_bytes"].get<double>() / 1e9);
  if (config.train.precision != Precision::fp32)
    log_info("arithmetic: {}; --precision fp32 is exact, and slower",
             name_of(config.train.precision));
  if (config.train.adversarial_epsilon > 0)
    log_info("adversarial training: on; --set train.adversarial_epsilon=0 nearly halves the time");
  warn_of_low_rate(config);
}

void print_outcome(const RunSummary& summary) {
  fmt::print("trained {} steps in {}\n", summary.steps, format_duration(summary.seconds));
  if (summary.reward && summary.initial_reward) {
    fmt::print("held-out reward: {:.4g} before, {:.4g} after\n", *summary.initial_reward,
               *summary.reward);
  } else if (summary.val_loss && summary.initial_val_loss) {
    fmt::print("held-out loss: {:.4f} before, {:.4f} after\n", *summary.initial_val_loss,
               *summary.val_loss);
  }
  if (summary.preference_accuracy && summary.margin)
    fmt::print("held out and ranked rightly: {}, by a mean margin of {:.3g}\n",
               percent(*summary.preference_accuracy), *summary.margin);
  if (!summary.score || !summary.initial_score) return;
  fmt::print("on {} held-out examples:\n  before  {}\n  after   {}\n", summary.score->examples,
             describe(*summary.initial_score), describe(*summary.score));
  if (const auto& share = summary.score->commonest_accuracy)
    fmt::print("  always giving the commonest answer would get {} right\n", percent(*share));
}

void say_what_is_next(const RunPaths& run, const Config& config, const RunSummary& summary) {
  constexpr double kWorthMentioning = 0.01;
  std::string weights;
  // Where answers can be right, the lowest loss is a poor guide to the best weights.
  const bool goes_by_loss = !summary.reward && !summary.val_score &&
                            (!summary.score || summary.score->task == Task::text);
  if (goes_by_loss && summary.val_loss && summary.best_val_loss &&
      *summary.best_val_loss < *summary.val_loss - kWorthMentioning) {
    log_info("the loss was lowest at step {}, {:.4f}, and --best takes those weights",
             summary.best_step, *summary.best_val_loss);
    weights = " --best";
  }
  // A few more right answers among the held-out ones are mostly chance.
  constexpr double kClearlyHigher = 0.03;
  if (summary.val_score && summary.best_val_score > *summary.val_score + kClearlyHigher) {
    log_info("the score was highest at step {}, {}, and --best takes those weights",
             summary.best_step, percent(summary.best_val_score.value_or(0)));
    weights = " --best";
  }
  // Over a base that was rounded, only the adapter itself keeps the answers.
  const bool was_rounded = is_quantized(config.model.frozen_precision.value_or(DType::f32));
  const std::string format = was_rounded                             ? "gguf-lora"
                             : is_gguf_file(config.model.pretrained) ? "gguf --dtype f16"
                                                                     : "gguf --dtype q8_0";
  log_info(
      "next:\n  loramuon predict {0}{1} new.csv --out answered.csv\n  loramuon chat {0}{1}\n"
      "  loramuon export {0}{1} --format {4} --out {2}\nThe report is in {3}",
      shell_word(run.folder), weights, shell_word(run.folder / "model.gguf"),
      write_report(run.folder).string(), format);
}

}  // namespace

ExitStatus run_finetune(const Invocation& call) {
  const Arguments& arguments = call.arguments;
  if (arguments.out.empty() && !arguments.dry_run)
    throw InputError("--out is required: name a folder for the run");
  const auto device = call.open_device(true);
  Recipe recipe = recipe_for(call, *device);
  recipe.job.config.pins.runs_commands = !arguments.tune;
  const Json plan = describe_plan(recipe.job, *device, call.processes.size());
  if (arguments.dry_run) {
    Json description = describe_data(recipe.corpus, arguments.examples);
    if (!arguments.json && call.processes.is_leader())
      print_data(description, *recipe.job.tokenizer);
    std::fflush(stdout);
    announce_choices(recipe, plan);
    if (recipe.job.config.objective.name == ObjectiveName::grpo && call.processes.is_leader())
      description["reward_trial"] = try_reward(recipe.job, *device);
    description.update({{"plan", plan}, {"config", to_json(recipe.job.config)}});
    print_result(call, arguments.json ? description : plan);
    return kDone;
  }
  const RunPaths run{arguments.out};
  if (arguments.tune && !exists(run.manifest())) {
    const Json rate = tune_rate(call, recipe.job, *device, run.folder / "tune")["lr"];
    if (rate.is_null()) return kDiverged;
    recipe.job.config.optimizer.lr = rate.get<double>();
  }
  announce_choices(recipe, plan);
  RunSummary summary = train_with_log(call, recipe.job, *device);
  const bool concludes = call.processes.is_leader() && summary.status == RunStatus::completed;
  if (concludes) summary = score_run(run, summary, *device);
  if (arguments.json) print_result(call, to_json(summary));
  if (concludes && !arguments.json) print_outcome(summary);
  std::fflush(stdout);
  if (concludes) say_what_is_next(run, recipe.job.config, summary);
  return explain_end(call, recipe.job, summary);
}

}  // namespace loramuon
