#include "engine/run/checkpoint.h"

#include "data/io/json.h"
#include "data/io/log.h"
#include "kernels/error.h"

namespace loramuon {

NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(RunPosition, step, seconds, step_seconds, val_loss,
                                   best_val_loss, val_step, best_step, validations_since_best,
                                   initial_val_loss, tokens, has_initial_val_loss,
                                   preference_accuracy, margin, val_score, best_val_score)

namespace {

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
      "{}, and there is no whole one before it: restore a copy, or train into a new folder",
      damage);
}

}  // namespace

void save_checkpoint(const RunPaths& run, Device& device, const std::vector<StoredTensor>& contents,
                     const RunPosition& position) {
  std::vector<TensorToWrite> tensors;
  tensors.reserve(contents.size());
  for (const StoredTensor& stored : contents) {
    tensors.push_back({stored.name, stored.shape, [&] { return device.read(stored.tensor); }});
  }
  try {
    write_safetensors(
        run.checkpoint(), tensors,
        {{"format_version", std::to_string(kResultFormat)}, {"position", to_text(position)}},
        run.previous_checkpoint());
  } catch (const std::system_error& error) {
    throw SystemError(
        "{}. Any earlier checkpoint is intact: make room, then continue with --resume",
        error.what());
  }
}

RunPosition read_position(const SafetensorsFile& checkpoint) {
  require_format(std::strtoll(checkpoint.metadata("format_version").c_str(), nullptr, 10),
                 kResultFormat, checkpoint.name());
  const auto position = reading(checkpoint.name(), [&] {
    Json stored = parse_json(checkpoint.metadata("position"), checkpoint.name());
    for (const char* added : {"initial_val_loss", "tokens"}) stored.emplace(added, -1);
    for (const char* added : {"preference_accuracy", "margin", "val_score", "best_val_score"})
      stored.emplace(added, 0);
    stored.emplace("has_initial_val_loss", stored.at("initial_val_loss") >= 0);
    return stored.get<RunPosition>();
  });
  if (position.step < 0) throw DataError("{} is damaged: its step is negative", checkpoint.name());
  return position;
}

std::optional<RunPosition> restore_checkpoint(const RunPaths& run, Device& device,
                                              const std::vector<StoredTensor>& contents,
                                              ProcessGroup& processes) {
  const auto file = processes.is_leader() ? newest_whole_checkpoint(run) : std::nullopt;
  if (processes.total(file ? 1 : 0) == 0) return std::nullopt;
  RunPosition position = file ? read_position(*file) : RunPosition();
  processes.broadcast(std::as_writable_bytes(std::span(&position, 1)), 0);
  for (const StoredTensor& stored : contents) {
    std::vector<float> values =
        file ? file->read(stored.name, stored.shape) : std::vector<float>(stored.tensor.size());
    processes.broadcast(std::as_writable_bytes(std::span(values)), 0);
    device.write(stored.tensor, values);
  }
  return position;
}

void remove_checkpoints(const RunPaths& run) {
  remove(run.previous_checkpoint());
  remove(run.checkpoint());
}

}  // namespace loramuon
