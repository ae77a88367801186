#include "engine/score/before_and_after.h"

#include "data/io/log.h"
#include "engine/infer/saved_model.h"
#include "engine/run/manifest.h"
#include "engine/score/scoring.h"
#include "engine/score/uncertainty.h"

namespace loramuon {
namespace {

// With no weights of its own, a run loads those that it started from.
SavedModel before_training(SavedModel run) {
  run.weights.clear();
  return run;
}

// As many examples as can be answered twice in a tenth of the training's time. The unit is a
// prompt's token: a trained one costs three, and a generated one two.
Index affordable_examples(const ModelSpec& spec, const Splits& splits, Index steps) {
  constexpr double kShare = 0.1, kFewest = 10, kMost = 1000;
  constexpr double kTokensOfASearch = 24;  // that an untrained model goes through to find its label
  constexpr double kFreeFlops = 1e12;      // a second or two
  const DataShape trained = shape_for_objective(splits.train.shape(), spec);
  const DataShape held = splits.validation.shape();
  const double training = 3 * static_cast<double>(steps * spec.config.train.batch_size) *
                          (trained.mean_inputs - static_cast<double>(trained.prefix));
  const double free = kFreeFlops / Model(spec.architecture).flops().row * 3;
  const double prompt =
      std::max(held.mean_inputs - held.mean_targets - static_cast<double>(held.prefix), 1.0);
  // The untrained model may go on to the limit.
  const double untrained = splits.task.task == Task::label
                               ? kTokensOfASearch
                               : static_cast<double>(usual_token_limit(splits.task.longest_answer));
  const double each = 2 * prompt + 2 * (held.mean_targets + untrained);
  return static_cast<Index>(std::clamp(std::max(kShare * training, free) / each, kFewest, kMost));
}

HeldOutAnswers score_both(Device& device, const SavedModel& run, const RunTask& task,
                          const TestSet& set) {
  const auto grade_model = [&](const SavedModel& saved) {
    return grade(device, *load_model(device, saved), saved.spec, task, set, {});
  };
  const Graded before = grade_model(before_training(run));
  const Graded after = grade_model(run);
  HeldOutAnswers result{.step = run.step, .initial_score = before.score, .score = after.score};
  std::vector<Guess> guesses;
  for (const GradedAnswer& answer : after.answers) {
    if (answer.probability > 0) guesses.push_back({answer.probability, answer.is_right});
  }
  if (after.used_labels) result.calibration = fit_calibration(guesses);
  for (std::size_t i = 0; i < after.answers.size(); ++i) {
    const auto& [prompt, reference, answer, probability, is_right] = after.answers[i];
    result.examples.push_back(
        {prompt, reference, before.answers[i].answer, answer,
         after.used_labels ? calibrated(probability, result.calibration) : probability,
         before.answers[i].is_right, is_right});
  }
  return result;
}

// Where no answer is right or wrong, a few are only shown. A document is cut in half, and
// continued.
HeldOutAnswers show_answers(Device& device, const SavedModel& run, const Dataset& held_out) {
  constexpr Index kShown = 3, kTokens = 160;
  const Tokenizer& tokenizer = *run.spec.tokenizer;
  const auto spelled = [&](std::span<const Token> ids) {
    std::string bytes;
    for (const Token id : ids) bytes += tokenizer.is_end(id) ? "" : tokenizer.decode(id);
    return take_whole_characters(bytes, true);
  };
  HeldOutAnswers result{.step = run.step};
  std::vector<TokenList> prompts;
  PromptSurvey survey;
  const ObjectiveName objective = run.spec.config.objective.name;
  const Index count = std::min(held_out.rows(), kShown);
  for (Index i = 0; i < count; ++i) {
    const Index row = i * held_out.rows() / count;
    Example example;
    held_out.read(held_out.row(row), example);
    const std::span<const Token> ids = example.ids;
    const auto prompt =
        objective == ObjectiveName::sft ? ids.first(ids.size() / 2) : example.prompt();
    const bool is_bad = objective == ObjectiveName::kto && !held_out.feedback(row).is_good;
    survey.add(prompts.emplace_back(prompt.begin(), prompt.end()));
    result.examples.push_back({spelled(prompt), is_bad ? "" : spelled(ids.subspan(prompt.size()))});
  }
  const auto continue_with = [&](const SavedModel& saved, std::string HeldOutAnswer::*text) {
    const Placed<Model> model = load_model(device, saved);
    Answerer answerer(device, *model, saved.spec, survey, nullptr, {.most_tokens = kTokens});
    for (Index i = 0; i < survey.count; ++i)
      answerer.ask(prompts[i], i, [&, i](const Reply& reply) {
        result.examples[i].*text = reply.text + (reply.is_cut ? " [...]" : "");
      });
    answerer.finish();
  };
  continue_with(before_training(run), &HeldOutAnswer::base);
  continue_with(run, &HeldOutAnswer::tuned);
  return result;
}

}  // namespace

std::optional<HeldOutAnswers> answer_held_out(const RunPaths& run,
                                              const std::function<Device&()>& device) {
  const std::optional<RunSummary> summary =
      exists(run.manifest()) ? read_summary(run) : std::nullopt;
  if (!summary || !summary->examples || !summary->val_loss ||
      member(read_manifest(run), "base_model").is_null())
    return std::nullopt;
  if (auto stored = read_answers(run); stored && stored->step == summary->steps) return stored;
  try {
    const SavedModel saved = open_saved_model(run.folder, {}, false);
    const Splits splits = load_splits(saved.spec);
    const TestSet set =
        held_out_test_set(saved.spec, splits, affordable_examples(saved.spec, splits, saved.step));
    log_info("answering held-out prompts, as before training and as after");
    const HeldOutAnswers answers = set.examples.empty()
                                       ? show_answers(device(), saved, splits.validation)
                                       : score_both(device(), saved, splits.task, set);
    save_answers(run, answers);
    return answers;
  } catch (const std::runtime_error& error) {  // the data or the base model may have moved
    log_warning("the report has no answers: {}", error.what());
    return std::nullopt;
  }
}

RunSummary score_run(const RunPaths& run, RunSummary summary, Device& device) {
  if (const auto answers = answer_held_out(run, [&]() -> Device& { return device; })) {
    summary.initial_score = answers->initial_score;
    summary.score = answers->score;
    write_json(run.summary(), to_json(summary));
  }
  return summary;
}

}  // namespace loramuon
