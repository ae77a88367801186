#include "engine/exchange/safetensors_weights.h"

#include "data/hub/model_cache.h"
#include "data/io/log.h"
#include "kernels/device.h"
#include "model/pretrained.h"

namespace loramuon {

SafetensorsWeights::SafetensorsWeights(const Path& folder, Json settings,
                                       const Architecture& architecture)
    : folder_(folder),
      settings_(std::move(settings)),
      family_(architecture.family),
      ties_head_(architecture.tied_head) {
  for (const Path& file : weight_files(folder)) files_.emplace_back(file);
  const auto [head_file, head] = look_up("head.weight");
  const auto [table_file, table] = look_up("embedding.weight");
  if (!ties_head_ || head_file == nullptr || table_file == nullptr) return;
  const Shape shape = {architecture.vocabulary, architecture.d_model};
  ties_head_ = head_file->read(head, shape) == table_file->read(table, shape);
  if (!ties_head_)
    warn_once("{} sets tie_word_embeddings, but its {} differs from the embedding: keeping both",
              folder.string(), head);
}

std::string SafetensorsWeights::identity() const {
  Json settings = settings_;
  for (const char* incidental : {"_name_or_path", "transformers_version"})
    settings.erase(incidental);
  Checksum checksum;
  checksum.add(to_text(settings));
  for (const SafetensorsFile& file : files_) checksum.add_rest_of(*open_input(file.name()));
  return checksum.hex();
}

SafetensorsWeights::Place SafetensorsWeights::look_up(const std::string& parameter) const {
  const std::string name = foreign_name(family_, parameter);
  // A model saved without its head has no "transformer." or "model." in front.
  for (const std::string& candidate : {name, name.substr(name.find('.') + 1)}) {
    for (const SafetensorsFile& file : files_) {
      if (file.entries().contains(candidate)) return {&file, candidate};
    }
  }
  return {nullptr, name};
}

SafetensorsWeights::Place SafetensorsWeights::locate(const Parameter& parameter) const {
  Place place = look_up(parameter.name);
  if (place.first != nullptr) return place;
  if (parameter.name == "embedding.weight" && ties_head_) {
    if (Place head = look_up("head.weight"); head.first != nullptr) return head;
  }
  throw DataError("the model in {} has no tensor {}", folder_.string(), place.second);
}

Holding SafetensorsWeights::find(const Parameter& parameter) const {
  const auto [file, name] = locate(parameter);
  const SafetensorsFile::Entry& entry = file->entry(name);
  if (entry.elements != parameter.rows * parameter.cols)
    throw DataError("{}: {} has shape {}, which does not match config.json", file->name(), name,
                    to_text(entry.shape));
  if (entry.dtype == "F16") return {DType::f16};
  return {entry.dtype == "BF16" ? DType::bf16 : DType::f32};
}

void SafetensorsWeights::read(const Parameter& parameter, const ChunkSink& take) const {
  const Place place = locate(parameter);
  const Index cols = parameter.cols;
  const auto give = [&](Index first_row, const std::vector<float>& values) {
    take({first_row, std::ssize(values) / cols, DType::f32, bytes_of<float>(values)});
  };
  if (stored_transposed(family_, parameter))
    return give(0, transposed(place.first->read_finite(place.second, {cols, parameter.rows}), cols,
                              parameter.rows));
  for_each_chunk(parameter, [&](Index row, Index rows) {
    give(row, with_offset(family_, parameter,
                          place.first->read_finite(place.second, stored_shape(parameter),
                                                   row * cols, rows * cols),
                          1));
  });
}

}  // namespace loramuon
