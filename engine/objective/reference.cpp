#include "engine/objective/reference.h"

#include "data/io/safetensors.h"
#include "engine/objective/batch_sampler.h"

namespace loramuon {
namespace {
constexpr Index kReferenceFormat = 1;
}  // namespace

Index Reference::records_drawn_in(Index steps) const {
  return std::min(data_.train.rows(), steps * config_.train.batch_size);
}

bool Reference::compute(Index steps, const ProgressSink& progress) {
  drawn_ = records_drawn_in(steps);
  const std::vector<Index> order = BatchSampler(data_.train, config_.seed).draw_examples(1, drawn_);
  const Index held_out = data_.validation.rows();
  Index done = 0;
  const auto add = [&](const Dataset& data, Index record, Batch& batch) {
    if (progress) progress(done++, drawn_ + held_out);
    write_(data, record, batch);
  };
  const auto drawn = policy_.log_probs(
      drawn_, [&](Index n, Batch& batch) { add(data_.train, order[n], batch); },
      Arithmetic::training);
  const auto validation = policy_.log_probs(
      held_out, [&](Index record, Batch& batch) { add(data_.validation, record, batch); },
      Arithmetic::validation);
  if (!drawn || !validation) return false;
  train_.assign(2 * data_.train.rows(), 0);
  for (Index n = 0; n < drawn_; ++n) std::copy_n(&(*drawn)[2 * n], 2, &train_[2 * order[n]]);
  validation_ = *validation;
  return true;
}

LogProbs Reference::of_training(std::span<const Index> records) const {
  LogProbs picked;
  for (const Index record : records)
    picked.insert(picked.end(), {train_.at(2 * record), train_.at(2 * record + 1)});
  return picked;
}

void Reference::save(const RunPaths& run) const {
  std::vector<TensorToWrite> tensors = {{"train", {data_.train.rows(), 2}, [&] { return train_; }}};
  if (!validation_.empty())
    tensors.push_back({"validation", {data_.validation.rows(), 2}, [&] { return validation_; }});
  write_safetensors(
      run.reference(), tensors,
      {{"format_version", std::to_string(kReferenceFormat)}, {"drawn", std::to_string(drawn_)}});
}

bool Reference::read(const Path& path, Index steps) {
  if (!exists(path)) return false;
  const SafetensorsFile file(path);
  const auto number = [&](const char* key) {
    return std::strtoll(file.metadata(key).c_str(), nullptr, 10);
  };
  file.verify_checksum();
  require_format(number("format_version"), kReferenceFormat, file.name());
  if (number("drawn") < records_drawn_in(steps)) return false;
  train_ = file.read("train", {data_.train.rows(), 2});
  if (!validation_.empty()) validation_ = file.read("validation", {data_.validation.rows(), 2});
  return true;
}

bool Reference::load(const RunPaths& run, Index steps) {
  ProcessGroup& processes = policy_.processes;
  train_.resize(2 * data_.train.rows());
  validation_.resize(2 * data_.validation.rows());
  bool is_read = false;
  try {
    is_read = processes.is_leader() && read(run.reference(), steps);
  } catch (const DataError& error) {
    throw DataError("{}. Delete that file, and it is computed again", error.what());
  }
  if (processes.total(is_read ? 1 : 0) == 0) return false;
  for (LogProbs* part : {&train_, &validation_})
    processes.broadcast(std::as_writable_bytes(std::span(*part)), 0);
  return true;
}

}  // namespace loramuon
