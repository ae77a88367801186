#include "engine/train/trainer.h"

#include <cmath>

#include "data/io/log.h"
#include "engine/job/initial_weights.h"
#include "engine/run/checkpoint.h"
#include "engine/run/metrics_log.h"
#include "engine/run/weights.h"
#include "engine/train/progress.h"
#include "engine/train/signals.h"
#include "engine/train/validation.h"

namespace loramuon {
namespace {

bool is_due(Index step, Index every) { return every > 0 && step % every == 0; }

Json metrics_line(const StepResult& result) {
  Json line = {{"step", result.step}, {"loss", result.loss}, {"lr", result.lr}};
  if (const auto& diagnostics = result.diagnostics) {
    line["alignment"] = diagnostics->alignment;
    line["factor_a_norm"] = diagnostics->factor_a_norm;
    line["factor_b_norm"] = diagnostics->factor_b_norm;
    line["step_over_radius"] = diagnostics->step_over_radius;
  }
  return line;
}

class Trainer {
 public:
  Trainer(const Job& job, const TrainOptions& options, Device& device, ProcessGroup& processes)
      : job_(job),
        settings_(job.config.train),
        options_(options),
        run_{options.folder},
        device_(device),
        processes_(processes),
        stepper_(job, device, processes),
        steps_(stepper_.budget().steps) {
    // Whatever can be wrong with the weights shows here, before the folder is touched.
    const bool continues =
        processes_.total(leads() && options.resume && exists(run_.checkpoint()) ? 1 : 0) > 0;
    load_initial_weights(device_, stepper_.state(), job_, !continues);
    if (leads()) lock_ = lock_folder(run_.folder);
    const Json manifest = leads() ? admit_job(run_, job_.identity(), options.resume) : Json();
    if (const auto restored =
            restore_checkpoint(run_, device_, stepper_.checkpoint_contents(), processes_)) {
      position_ = *restored;
      saved_step_ = position_.step;
      if (position_.step > steps_) {
        throw InputError("train.steps gives {} steps, but the run has already taken {}", steps_,
                         position_.step);
      }
      if (!options_.quiet) log_info("resuming after step {}", position_.step);
    }
    earlier_seconds_ = position_.seconds;
    stepper_.set_eager(options.eager);
    if (!leads()) return;
    begin_run(run_, job_.identity(), manifest);
    metrics_.emplace(run_, position_.step, settings_.tensorboard);
  }

  Json run() {
    if (!options_.quiet) announce();
    const Index last = std::min(steps_, options_.stop_after.value_or(steps_));
    bool interrupted = false;
    Progress progress(position_.step, steps_);
    while (position_.step < last && !diverged_ && !out_of_patience() && !interrupted) {
      const double loss = take_burst(last);
      if (!options_.quiet) progress.update(position_.step, loss, tokens_per_second());
      if (is_due(position_.step, settings_.checkpoint_every)) checkpoint();
      interrupted = processes_.total(stop_requested() ? 1 : 0) > 0;
    }
    return finish(interrupted);
  }

 private:
  bool leads() const { return processes_.is_leader(); }
  bool out_of_patience() const {
    return settings_.patience > 0 && position_.validations_since_best >= settings_.patience;
  }
  bool validates_at(Index step) const {
    return step == steps_ || is_due(step, settings_.eval_every);
  }
  double tokens_per_second() const {
    const auto tokens =
        static_cast<double>(position_.step * settings_.batch_size * settings_.sequence_length);
    return position_.step_seconds > 0 ? tokens / position_.step_seconds : 0;
  }

  void announce() const {
    log_info("training {} parameters with {} for {} steps on {}{}",
             stepper_.budget().trainable_parameters, job_.config.optimizer.name, steps_,
             device_.description(),
             processes_.size() > 1 ? fmt::format(" x {} ranks", processes_.size()) : "");
    if (settings_.precision == Precision::bf16 && !device_.has_fast_bf16()) {
      log_warning("this device has no bf16 hardware: bf16 works, but gains nothing over fp32");
    }
  }

  // Queues steps up to the next one that needs the host, and logs them. Returns the last loss.
  double take_burst(Index last) {
    const Stopwatch clock;
    for (Index step = position_.step + 1; stepper_.can_queue(); ++step) {
      stepper_.queue(step);
      if (step == last || validates_at(step) || is_due(step, settings_.checkpoint_every)) break;
    }
    const auto results = stepper_.collect();
    position_.step_seconds += clock.seconds();
    for (const StepResult& result : results) {
      position_.step = result.step;
      diverged_ = !std::isfinite(result.loss);
      Json line = metrics_line(result);
      if (!diverged_ && validates_at(result.step)) line["val_loss"] = validate();
      if (metrics_) metrics_->append(line);
      if (diverged_) break;
    }
    return results.back().loss;
  }

  double validation_loss() const {
    return evaluate(device_, stepper_.state(), job_.data->validation, processes_).loss;
  }

  double validate() {
    const double loss = validation_loss();
    diverged_ = !std::isfinite(loss);
    if (diverged_) return loss;
    position_.val_loss = loss;
    position_.val_step = position_.step;
    ++position_.validations_since_best;
    if (position_.best_step < 0 || loss < position_.best_val_loss) {
      position_.best_val_loss = loss;
      position_.best_step = position_.step;
      position_.validations_since_best = 0;
      if (settings_.eval_every > 0) save_model(run_.best_model());
    }
    if (!options_.quiet) log_info("step {}: validation loss {:.4f}", position_.step, loss);
    return loss;
  }

  void save_model(const Path& path) const {
    if (leads()) save_weights(device_, stepper_.state().model.parameters(), path, position_.step);
  }

  void checkpoint() {
    diverged_ = diverged_ || !stepper_.healthy();
    if (diverged_ || saved_step_ == position_.step) return;
    saved_step_ = position_.step;
    position_.seconds = earlier_seconds_ + clock_.seconds();
    if (!metrics_) return;
    metrics_->sync();
    save_checkpoint(run_, device_, stepper_.checkpoint_contents(), position_);
  }

  Json finish(bool interrupted) {
    checkpoint();
    const bool completed = position_.step == steps_ || out_of_patience();
    Json summary = {{"format_version", kRunFormat}, {"status", completed ? "completed" : "stopped"},
                    {"steps", position_.step},      {"planned_steps", steps_},
                    {"val_loss", nullptr},          {"tokens_per_second", tokens_per_second()}};
    if (diverged_) {
      summary["status"] = "diverged";
    } else {
      save_model(run_.model());
      // After a signal there may be little time, so no validation is added.
      if (position_.val_step == position_.step) {
        summary["val_loss"] = position_.val_loss;
      } else if (!interrupted) {
        summary["val_loss"] = validation_loss();
      }
    }
    if (position_.best_step >= 0) {
      summary.update(
          {{"best_val_loss", position_.best_val_loss}, {"best_step", position_.best_step}});
    }
    if (job_.data->train.has_examples()) {
      summary.update({{"cut_examples", job_.data->cut_examples},
                      {"skipped_examples", job_.data->skipped_examples}});
    }
    summary["stopped_early"] = out_of_patience() && position_.step < steps_;
    summary["seconds"] = earlier_seconds_ + clock_.seconds();
    if (leads()) write_json(run_.summary(), summary);
    processes_.total(0);  // no rank may exit before the files are written
    return summary;
  }

  const Job& job_;
  const TrainConfig& settings_;
  const TrainOptions& options_;
  RunPaths run_;
  Device& device_;
  ProcessGroup& processes_;
  Stopwatch clock_;
  Stepper stepper_;
  Index steps_;
  std::unique_ptr<File> lock_;
  std::optional<MetricsLog> metrics_;  // the leader's
  RunPosition position_;
  Index saved_step_ = -1;
  double earlier_seconds_ = 0;
  bool diverged_ = false;
};

}  // namespace

Json train(const Job& job, const TrainOptions& options, Device& device, ProcessGroup& processes) {
  return Trainer(job, options, device, processes).run();
}

}  // namespace loramuon
