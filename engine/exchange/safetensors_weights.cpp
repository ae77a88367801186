#include "engine/exchange/safetensors_weights.h"

#include "data/hub/model_cache.h"
#include "data/io/log.h"
#include "model/pretrained.h"

namespace loramuon {

SafetensorsWeights::SafetensorsWeights(const Path& folder, Json settings,
                                       const Architecture& architecture)
    : folder_(folder),
      settings_(std::move(settings)),
      family_(architecture.family),
      ties_head_(architecture.tied_head) {
  for (const Path& file : weight_files(folder)) files_.emplace_back(file);
  const auto [head_file, head] = look_up(foreign_name(family_, "head.weight"));
  const auto [table_file, table] = look_up(foreign_name(family_, "embedding.weight"));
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

SafetensorsWeights::Place SafetensorsWeights::look_up(const std::string& name) const {
  // A model saved without its head has no "transformer." or "model." in front.
  for (const std::string& candidate :
       {name, wrapped_name(name), "language_model." + name, name.substr(name.find('.') + 1)}) {
    for (const SafetensorsFile& file : files_) {
      if (file.entries().contains(candidate)) return {&file, candidate};
    }
  }
  return {nullptr, name};
}

std::vector<std::pair<const SafetensorsFile*, StoredPart>> SafetensorsWeights::locate(
    const Parameter& parameter) const {
  std::vector<StoredPart> parts = {whole_part(family_, parameter)};
  if (look_up(parts[0].name).first == nullptr) parts = published_parts(family_, parameter);
  std::vector<std::pair<const SafetensorsFile*, StoredPart>> located;
  for (StoredPart& part : parts) {
    Place place = look_up(part.name);
    if (place.first == nullptr && parameter.name == "embedding.weight" && ties_head_)
      place = look_up(foreign_name(family_, "head.weight"));
    if (place.first == nullptr)
      throw DataError("the model in {} has no tensor {}", folder_.string(), part.name);
    part.name = place.second;
    located.emplace_back(place.first, std::move(part));
  }
  return located;
}

Holding SafetensorsWeights::find(const Parameter& parameter) const {
  Holding holding;
  for (const auto& [file, part] : locate(parameter)) {
    const SafetensorsFile::Entry& entry = file->entry(part.name);
    if (entry.elements != part.lines(parameter) * parameter.cols)
      throw DataError("{}: {} has shape {}, which does not match config.json", file->name(),
                      part.name, to_text(entry.shape));
    holding.dtype = entry.dtype == "F16"    ? DType::f16
                    : entry.dtype == "BF16" ? DType::bf16
                                            : DType::f32;
    if (!is_per_layer_table(parameter.name) || entry.offset % size_of(holding.dtype) != 0) continue;
    if (!mapped_) mapped_ = File(file->name(), File::Mode::read).map(entry.offset + entry.bytes);
    holding.address = reinterpret_cast<std::uintptr_t>(mapped_.get() + entry.offset);
  }
  return holding;
}

void SafetensorsWeights::read(const Parameter& parameter, const ChunkSink& take) const {
  for (const auto& located : locate(parameter)) {
    const StoredPart& part = located.second;
    const auto give = [&](Index first, Index rows) {
      const std::vector<float> values =
          from_checkpoint(family_, parameter,
                          located.first->read_finite(part.name, part.shape, first * parameter.cols,
                                                     rows * parameter.cols));
      take({part.row(first), rows, DType::f32, bytes_of<float>(values)});
    };
    stored_transposed(family_, parameter) ? give(0, parameter.rows)
                                          : for_each_chunk(parameter, part, give);
  }
}

}  // namespace loramuon
