#include "engine/train/trainer.h"

#include <cmath>

#include "data/io/log.h"
#include "engine/job/initial_weights.h"
#include "engine/objective/reward.h"
#include "engine/run/checkpoint.h"
#include "engine/run/metrics_log.h"
#include "engine/run/signals.h"
#include "engine/run/validation.h"
#include "engine/run/weights.h"
#include "engine/score/scoring.h"
#include "engine/train/best_keeper.h"

namespace loramuon {
namespace {

// By default a checkpoint is written this often, or more rarely if that would take over 2% of the
// run.
constexpr double kSecondsBetweenCheckpoints = 180, kLargestCheckpointShare = 0.02;

// Steps are queued this far ahead, so that a signal is seen in good time.
constexpr double kSecondsInABurst = 0.25;

bool is_due(Index step, Index every) { return every > 0 && step % every == 0; }

Json metrics_line(const StepResult& result) {
  Json line = {{"step", result.step}, {"loss", result.metrics.loss}, {"lr", result.lr}};
  line.update(Json(result.metrics.figures));
  if (const auto& diagnostics = result.diagnostics) {
    line["alignment"] = diagnostics->alignment;
    line["factor_a_norm"] = diagnostics->factor_a_norm;
    line["factor_b_norm"] = diagnostics->factor_b_norm;
    line["step_over_radius"] = diagnostics->step_over_radius;
  }
  return line;
}

// Nothing unless the best goes by score.
std::optional<TestSet> examples_to_score(const Job& job) {
  if (job.config.train.best_by != BestBy::score) return std::nullopt;
  TestSet set = held_out_test_set(job, *job.data, job.data->validation.rows());
  if (set.examples.empty())
    throw InputError(
        "train.best_by is score, which needs held-out records with a prompt and an answer");
  return set;
}

class Trainer {
 public:
  Trainer(const Job& job, const TrainOptions& options, Device& device, ProcessGroup& processes,
          TrainObserver& observer)
      : job_(job),
        settings_(job.config.train),
        options_(options),
        run_{options.folder},
        device_(device),
        processes_(processes),
        observer_(observer),
        scored_examples_(examples_to_score(job)),
        stepper_(job, device, processes),
        steps_(stepper_.budget().steps) {
    // Whatever can be wrong with the weights shows here, before the folder is touched.
    const bool continues =
        processes_.total(leads() && options.resume && exists(run_.checkpoint()) ? 1 : 0) > 0;
    load_initial_weights(device_, stepper_.model(), job_, !continues);
    if (leads()) lock_ = lock_folder(run_.folder);
    const Json manifest = leads() ? admit_job(run_, job_.identity(), options.resume) : Json();
    // The reference comes from the weights that the run began with, so before any checkpoint's.
    Reference* reference = stepper_.objective().reference();
    const bool lacks_reference = reference != nullptr && !reference->load(run_, steps_);
    if (lacks_reference && continues) load_initial_weights(device_, stepper_.model(), job_, true);
    stepper_.pack_weights();
    const auto show = [&](Index done, Index records) { observer_.on_reference(done, records); };
    interrupted_ = lacks_reference && !reference->compute(steps_, show);
    if (const auto restored =
            restore_checkpoint(run_, device_, stepper_.checkpoint_contents(), processes_)) {
      position_ = *restored;
      saved_step_ = position_.step;
      if (position_.step > steps_) {
        throw InputError("train.steps gives {} steps, but the run has already taken {}", steps_,
                         position_.step);
      }
    }
    if (position_.tokens < 0) {
      position_.tokens = 0;
      for (Index step = 1; step <= position_.step; ++step)
        position_.tokens += stepper_.objective().draw(step).input_tokens();
    }
    earlier_seconds_ = position_.seconds;
    stepper_.set_eager(options.eager);
    if (!leads()) return;
    begin_run(run_, job_.identity(), manifest);
    job_.data->seen.save(run_);
    if (lacks_reference && !interrupted_) reference->save(run_);
    if (job_.data->train.has_examples()) save_task(run_, job_.data->task);
    metrics_.emplace(run_, position_.step, settings_.tensorboard);
    best_.emplace(run_, device_, stepper_.model().parameters(), position_, position_.step < steps_);
    if (metrics_->dropped_step() > 0) {
      log_warning("{}: redoing steps {} to {}, which no checkpoint holds", run_.folder.string(),
                  position_.step + 1, metrics_->dropped_step());
    }
  }

  RunSummary run() {
    observer_.on_start(stepper_.budget(),
                       saved_step_ >= 0 ? std::optional(saved_step_) : std::nullopt);
    try {
      take_steps();
    } catch (const RewardError& error) {
      interrupted_ = true;
      finish();
      throw RewardError("{}. The run has a checkpoint of step {}, and --resume goes on from there",
                        error.what(), position_.step);
    }
    return finish();
  }

 private:
  void take_steps() {
    if (position_.step == 0 && has_validation()) validate_start();
    if (owes_validation()) validate();
    const Index last = std::min(steps_, options_.stop_after.value_or(steps_));
    while (position_.step < last && !diverged_ && !out_of_patience() && !interrupted_) {
      const Metrics& metrics = take_burst(last);
      if (const Json groups = stepper_.objective().rollouts(); leads() && !groups.is_null())
        write_json(
            run_.rollouts(),
            {{"format_version", kResultFormat}, {"step", position_.step}, {"groups", groups}});
      observer_.on_step(position_.step, metrics, tokens_per_second());
      std::array<double, 3> votes = {stop_requested() ? 1.0 : 0.0, checkpoint_is_due() ? 1.0 : 0.0,
                                     seconds_per_step_};
      processes_.sum(votes);
      interrupted_ = votes[0] > 0;
      seconds_per_step_ =
          votes[2] / static_cast<double>(processes_.size());  // so that all queue alike
      if (votes[1] > 0) checkpoint();
    }
  }

  bool leads() const { return processes_.is_leader(); }
  bool out_of_patience() const {
    return settings_.patience > 0 && position_.validations_since_best >= settings_.patience;
  }
  bool validates_at(Index step) const {
    return has_validation() && (step == steps_ || is_due(step, settings_.eval_every));
  }
  // A signal may have cut the validation of the latest step short.
  bool owes_validation() const {
    return position_.step > 0 && validates_at(position_.step) &&
           position_.val_step != position_.step;
  }
  bool has_validation() const { return job_.data->validation.rows() > 0; }
  bool checkpoint_is_due() const {
    const double interval = settings_.checkpoint_seconds.value_or(
        std::max(kSecondsBetweenCheckpoints, checkpoint_cost_ / kLargestCheckpointShare));
    return is_due(position_.step, settings_.checkpoint_every) ||
           (leads() && interval > 0 && since_checkpoint_.seconds() >= interval);
  }
  double tokens_per_second() const {
    const auto tokens = static_cast<double>(position_.tokens);
    return position_.step_seconds > 0 ? tokens / position_.step_seconds : 0;
  }

  // Queues steps up to the next one that needs the host, and logs them. Returns how the last
  // went.
  const Metrics& take_burst(Index last) {
    const Stopwatch clock;
    for (Index step = position_.step + 1; stepper_.can_queue(); ++step) {
      stepper_.queue(step);
      const bool is_full =
          static_cast<double>(step - position_.step) * seconds_per_step_ >= kSecondsInABurst;
      if (is_full || step == last || validates_at(step) || is_due(step, settings_.checkpoint_every))
        break;
    }
    const auto results = stepper_.collect();
    position_.step_seconds += clock.seconds();
    seconds_per_step_ = clock.seconds() / static_cast<double>(results.size());
    for (const StepResult& result : results) {
      position_.step = result.step;
      position_.tokens += result.tokens;
      diverged_ = !std::isfinite(result.metrics.loss);
      if (metrics_) metrics_->append(metrics_line(result));
      if (!diverged_ && owes_validation()) validate();
      if (diverged_) break;
    }
    return results.back().metrics;
  }

  // Nothing if a signal came.
  std::optional<Metrics> measure_held_out() {
    std::optional<Metrics> metrics = interrupted_ ? std::nullopt : stepper_.objective().validate();
    interrupted_ = !metrics;
    if (metrics && job_.config.objective.has_reference()) {
      position_.preference_accuracy = metrics->figures.at("preference_accuracy");
      position_.margin = metrics->figures.at("margin");
    }
    return metrics;
  }

  // The leader answers the held-out prompts for all ranks. 0 if none are scored.
  double score_held_out() {
    if (!scored_examples_) return 0;
    std::array<double, 1> score{};
    if (leads())
      score[0] =
          grade(device_, stepper_.model(), job_, job_.data->task, *scored_examples_, {}, false)
              .score.headline();
    processes_.sum(score);
    return score[0];
  }
  Validation validation_of(double loss, double score) const {
    return scored_examples_ ? Validation{loss, score} : Validation{loss};
  }
  Validation best_validation() const {
    return validation_of(position_.best_val_loss, position_.best_val_score);
  }

  void validate_start() {
    const std::optional<Metrics> metrics = measure_held_out();
    if (!metrics) return;
    position_.has_initial_val_loss = std::isfinite(metrics->loss);
    if (position_.has_initial_val_loss) position_.initial_val_loss = metrics->loss;
    observer_.on_validation(0, *metrics);
  }

  void validate() {
    std::optional<Metrics> metrics = measure_held_out();
    if (!metrics) return;
    const double loss = metrics->loss;
    const double score = std::isfinite(loss) ? score_held_out() : 0;
    if (scored_examples_) metrics->figures["score"] = score;
    Json members = {{"val_loss", loss}};
    for (const auto& [key, figure] : metrics->figures) members["val_" + key] = figure;
    if (metrics_) metrics_->add_to_last_line(members);
    diverged_ = !std::isfinite(loss);
    if (diverged_) return;
    saved_step_ = -1;  // a checkpoint of this step would lack it
    position_.val_loss = loss;
    position_.val_score = score;
    position_.val_step = position_.step;
    ++position_.validations_since_best;
    if (position_.best_step < 0 || validation_of(loss, score).is_better_than(best_validation())) {
      position_.best_val_score = position_.val_score;
      position_.best_val_loss = loss;
      position_.best_step = position_.step;
      position_.validations_since_best = 0;
      if (best_) best_->save(position_.step, settings_.eval_every == 0);
    }
    observer_.on_validation(position_.step, *metrics);
  }

  void checkpoint() {
    if (!diverged_ && stepper_.realign_replicas(processes_))
      log_warning(
          "after step {} the ranks' weights differed, and all now have the first rank's: their "
          "devices round differently, or one is faulty",
          position_.step);
    diverged_ = diverged_ || !stepper_.healthy();
    if (diverged_ || saved_step_ == position_.step) return;
    saved_step_ = position_.step;
    position_.seconds = earlier_seconds_ + clock_.seconds();
    if (!metrics_ || !best_) return;
    since_checkpoint_ = {};
    metrics_->sync();
    save_checkpoint(run_, device_, stepper_.checkpoint_contents(), position_);
    best_->checkpointed();
    checkpoint_cost_ = std::exchange(since_checkpoint_, {}).seconds();
  }

  // After a signal there may be little time, so no validation is added.
  Validation last_validation() {
    if (position_.val_step == position_.step)
      return validation_of(position_.val_loss, position_.val_score);
    const std::optional<Metrics> metrics = has_validation() ? measure_held_out() : std::nullopt;
    return metrics ? validation_of(metrics->loss, score_held_out()) : Validation();
  }

  void add_objective_figures(RunSummary& summary) const {
    const ObjectiveConfig& objective = job_.config.objective;
    if (objective.has_reference() && summary.val_loss) {
      summary.preference_accuracy = position_.preference_accuracy;
      summary.margin = position_.margin;
    }
    if (objective.name != ObjectiveName::grpo) return;
    if (summary.initial_val_loss) summary.initial_reward = 0 - *summary.initial_val_loss;
    if (summary.val_loss) summary.reward = 0 - *summary.val_loss;
  }

  RunSummary finish() {
    checkpoint();
    const bool completed = (position_.step == steps_ && !owes_validation()) || out_of_patience();
    RunSummary summary{.status = completed ? RunStatus::completed : RunStatus::stopped,
                       .steps = position_.step,
                       .planned_steps = steps_,
                       .tokens = position_.tokens,
                       .tokens_per_second = tokens_per_second(),
                       .stopped_early = out_of_patience() && position_.step < steps_,
                       .best_step = position_.best_step};
    if (diverged_) {
      summary.status = RunStatus::diverged;
    } else {
      if (leads())
        save_weights(device_, stepper_.model().parameters(), run_.model(), position_.step);
      const Validation last = last_validation();
      summary.val_loss = last.loss;
      summary.val_score = last.score;
    }
    if (position_.has_initial_val_loss) summary.initial_val_loss = position_.initial_val_loss;
    add_objective_figures(summary);
    if (position_.best_step >= 0) {
      summary.best_val_loss = best_validation().loss;
      summary.best_val_score = best_validation().score;
    }
    const Splits& data = *job_.data;
    if (data.train.has_examples())
      summary.examples = {data.cut_examples, data.skipped_examples, data.overlap.examples};
    summary.seconds = earlier_seconds_ + clock_.seconds();
    if (leads()) write_json(run_.summary(), to_json(summary));
    processes_.total(0);  // no rank may exit before the files are written
    return summary;
  }

  const Job& job_;
  const TrainConfig& settings_;
  const TrainOptions& options_;
  RunPaths run_;
  Device& device_;
  ProcessGroup& processes_;
  TrainObserver& observer_;
  Stopwatch clock_;
  std::optional<TestSet> scored_examples_;
  Stepper stepper_;
  Index steps_;
  std::unique_ptr<File> lock_;
  std::optional<MetricsLog> metrics_;  // the leader's
  std::optional<BestKeeper> best_;
  RunPosition position_;
  Stopwatch since_checkpoint_;
  double checkpoint_cost_ = 0, seconds_per_step_ = kSecondsInABurst;
  Index saved_step_ = -1;
  double earlier_seconds_ = 0;
  bool diverged_ = false, interrupted_ = false;
};

}  // namespace

RunSummary train(const Job& job, const TrainOptions& options, Device& device,
                 ProcessGroup& processes, TrainObserver& observer) {
  // A finished cell of a sweep has no checkpoint, and must not begin again over its weights.
  const RunPaths run{options.folder};
  const bool is_closed = options.resume && exists(run.model()) && !exists(run.checkpoint()) &&
                         !exists(run.previous_checkpoint());
  if (const auto summary = is_closed ? read_summary(run) : std::nullopt;
      summary && summary->status == RunStatus::completed) {
    admit_job(run, job.identity(), true);
    if (summary->planned_steps == budget_of(job).steps) return *summary;
    throw InputError(
        "{0} is finished and has no checkpoint: go on in a new --out, with --set "
        "model.init_from={0}",
        run.folder.string());
  }
  return Trainer(job, options, device, processes, observer).run();
}

}  // namespace loramuon
