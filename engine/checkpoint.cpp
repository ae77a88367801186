#include "engine/checkpoint.h"

#include "engine/log.h"

namespace loramuon {

NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(RunPosition, step, seconds, step_seconds, val_loss,
                                   best_val_loss, val_step, best_step, validations_since_best)

namespace {

// Weights have their shapes of model.safetensors; the optimizer's state is stacked over layers.
std::vector<std::pair<NamedTensor, Shape>> checkpoint_contents(const Stepper& stepper) {
  std::vector<std::pair<NamedTensor, Shape>> contents;
  for (const Parameter& parameter : stepper.state().model.parameters().all()) {
    if (!parameter.frozen) {
      contents.push_back({{parameter.name, parameter.value}, stored_shape(parameter)});
    }
  }
  for (const auto& [name, tensor] : stepper.optimizer().state()) {
    contents.push_back({{"optimizer/" + name, tensor}, {tensor.batch, tensor.rows, tensor.cols}});
  }
  return contents;
}

std::optional<SafetensorsFile> newest_whole_checkpoint(const RunPaths& run) {
  std::string damage;
  for (const Path& path : {run.checkpoint(), run.previous_checkpoint()}) {
    if (!exists(path)) continue;
    try {
      SafetensorsFile file(path);
      file.verify_checksum();
      if (!damage.empty()) {
        log_warning("{}; using the previous checkpoint", damage);
        rename(run.checkpoint(),
               Path(run.checkpoint()) += ".damaged");  // so that it never replaces the good one
      }
      return file;
    } catch (const DataError& error) {
      damage = fmt::format("the checkpoint is damaged ({})", error.what());
    }
  }
  if (damage.empty()) return std::nullopt;
  throw DataError(
      "{}, and there is no whole one before it: restore a copy, or delete the checkpoints to start "
      "again",
      damage);
}

}  // namespace

void save_checkpoint(const RunPaths& run, Device& device, const Stepper& stepper,
                     const RunPosition& position) {
  std::vector<TensorToWrite> tensors;
  for (const auto& [named, shape] : checkpoint_contents(stepper)) {
    tensors.push_back(
        {named.name, shape, [&device, tensor = named.tensor] { return device.read(tensor); }});
  }
  try {
    write_safetensors(
        run.checkpoint(), tensors,
        {{"format_version", std::to_string(kRunFormat)}, {"position", to_text(position)}},
        run.previous_checkpoint());
  } catch (const std::system_error& error) {
    throw SystemError(
        "{}. Any earlier checkpoint is intact: make room, then continue with --resume",
        error.what());
  }
}

RunPosition read_position(const SafetensorsFile& checkpoint) {
  require_format(std::strtoll(checkpoint.metadata("format_version").c_str(), nullptr, 10),
                 kRunFormat, checkpoint.name());
  const auto position = reading(checkpoint.name(), [&] {
    return parse_json(checkpoint.metadata("position"), checkpoint.name()).get<RunPosition>();
  });
  if (position.step < 0) throw DataError("{} is damaged: its step is negative", checkpoint.name());
  return position;
}

std::optional<RunPosition> restore_checkpoint(const RunPaths& run, Device& device,
                                              const Stepper& stepper, ProcessGroup& processes) {
  const auto file = processes.is_leader() ? newest_whole_checkpoint(run) : std::nullopt;
  if (processes.total(file ? 1 : 0) == 0) return std::nullopt;
  RunPosition position = file ? read_position(*file) : RunPosition();
  processes.broadcast(std::as_writable_bytes(std::span(&position, 1)), 0);
  for (const auto& [named, shape] : checkpoint_contents(stepper)) {
    std::vector<float> values =
        file ? file->read(named.name, shape) : std::vector<float>(named.tensor.size());
    processes.broadcast(std::as_writable_bytes(std::span(values)), 0);
    device.write(named.tensor, values);
  }
  return position;
}

}  // namespace loramuon
