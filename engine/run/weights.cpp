#include "engine/run/weights.h"

#include "data/io/log.h"
#include "engine/exchange/base_model.h"
#include "engine/run/checkpoint.h"
#include "engine/run/summary.h"
#include "engine/run/validation.h"

namespace loramuon {

void save_weights(Device& device, const ParameterStore& parameters, const Path& path, Index step,
                  const Path& backup) {
  std::vector<TensorToWrite> tensors;
  for (const Parameter& parameter : parameters.all()) {
    if (!parameter.frozen) {
      tensors.push_back(
          {parameter.name, stored_shape(parameter), [&] { return device.read(parameter.value); }});
    }
  }
  write_safetensors(
      path, tensors,
      {{"format_version", std::to_string(kResultFormat)}, {"step", std::to_string(step)}}, backup);
}

SafetensorsFile open_weights(const Path& path) {
  SafetensorsFile file(path);
  // Other tools may rewrite the weights, and then leave no metadata.
  if (file.metadata("checksum").empty() && file.metadata("format_version").empty()) return file;
  file.verify_checksum();
  require_format(std::strtoll(file.metadata("format_version").c_str(), nullptr, 10), kResultFormat,
                 path.string());
  return file;
}

void load_weights(Device& device, const ParameterStore& parameters, const Path& path) {
  const SafetensorsFile file = open_weights(path);
  for (const Parameter& parameter : parameters.all()) {
    if (!parameter.frozen) {
      device.write(parameter.value, file.read_finite(parameter.name, stored_shape(parameter)));
    }
  }
}

Index step_of(const Path& weights) {
  const SafetensorsFile file(weights);
  if (!file.metadata("position").empty()) return read_position(file).step;
  return file.metadata("step").empty() ? -1
                                       : std::strtoll(file.metadata("step").c_str(), nullptr, 10);
}

RunWeights newest_weights(const RunPaths& run) {
  RunWeights newest;
  std::string damage;
  for (const Path& path : {run.model(), run.checkpoint(), run.previous_checkpoint()}) {
    if (!exists(path)) continue;
    try {
      const Index step = step_of(path);
      if (step < 0 && exists(run.summary())) return {path};  // rewritten after the run ended
      if (!newest.file.empty() && step <= newest.step) continue;
      open_weights(path);
      newest = {path, step};
    } catch (const DataError& error) {
      damage += fmt::format("{}{}", damage.empty() ? "" : "; ", error.what());
    }
  }
  if (newest.file.empty() && !damage.empty()) throw DataError("{}", damage);
  if (newest.file.empty())
    throw InputError("{} has no trained weights yet: finish it with --resume", run.folder.string());
  if (!damage.empty()) warn_once("{}; using {}", damage, newest.file.string());
  return newest;
}

RunWeights best_weights(const RunPaths& run) {
  const RunSummary summary = read_summary(run).value_or(RunSummary());
  const Validation best{summary.best_val_loss, summary.best_val_score};
  // The validation at a stop, and the only one of a run, have no file of their own.
  if (summary.val_loss && !best.is_better_than({summary.val_loss, summary.val_score}))
    return newest_weights(run);
  if (!exists(run.best_model())) {
    throw InputError(
        "{} has kept no weights of a best validation: leave --best out, or train with "
        "train.eval_every",
        run.folder.string());
  }
  const Index step = step_of(run.best_model());
  if (step >= 0 && summary.best_step >= 0 && summary.best_step != step) {
    throw InputError("{} was best at step {}, but kept the weights of step {}: leave --best out",
                     run.folder.string(), summary.best_step, step);
  }
  return {run.best_model(), step};
}

}  // namespace loramuon
