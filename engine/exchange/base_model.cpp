#include "engine/exchange/base_model.h"

#include "data/hub/model_cache.h"
#include "data/io/log.h"
#include "engine/exchange/families.h"
#include "kernels/device.h"
#include "model/pretrained.h"

namespace loramuon {
namespace {

Path find_model(const std::string& location, const std::string& commit) {
  if (std::filesystem::is_directory(location)) return location;
  if (!is_model_id(location)) {
    throw DataError("model.pretrained: {} is neither a folder nor a model id", location);
  }
  return cached_model_folder(location, commit);
}

}  // namespace

BaseModel::BaseModel(const std::string& location, const std::string& commit)
    : folder_(find_model(location, commit)),
      commit_(folder_ == location ? "" : folder_.filename()),
      settings_(read_json(folder_ / "config.json", kLargestConfig)) {
  architecture_ = read_architecture(settings_, (folder_ / "config.json").string());
  for (const Path& file : weight_files(folder_)) files_.emplace_back(file);
  claims_tied_head_ = architecture_.tied_head;
  if (claims_tied_head_) untie_different_head();
}

// As `transformers` does.
void BaseModel::untie_different_head() {
  const auto [head_file, head] = find("head.weight");
  const auto [table_file, table] = find("embedding.weight");
  if (head_file == nullptr || table_file == nullptr) return;
  const Shape shape = {architecture_.vocabulary, architecture_.width};
  if (head_file->read(head, shape) == table_file->read(table, shape)) return;
  warn_once("{} sets tie_word_embeddings, but its {} differs from the embedding: keeping both",
            folder_.string(), head);
  architecture_.tied_head = false;
}

bool BaseModel::is_bf16() const {
  return std::ranges::all_of(files_, [](const SafetensorsFile& file) {
    return std::ranges::all_of(file.entries(), [](const auto& entry) {
      return entry.second.shape.size() != 2 || entry.second.dtype == "BF16";
    });
  });
}

const std::string& BaseModel::identity() const {
  if (!identity_.empty()) return identity_;
  Json settings = settings_;
  for (const char* incidental : {"_name_or_path", "transformers_version"}) {
    settings.erase(incidental);
  }
  Checksum checksum;
  checksum.add(to_text(settings));
  for (const SafetensorsFile& file : files_) checksum.add_rest_of(*open_input(file.name()));
  return identity_ = checksum.hex();
}

BaseModel::Place BaseModel::find(const std::string& parameter) const {
  const std::string name = foreign_name(architecture_.family, parameter);
  // A model saved without its head has no "transformer." or "model." in front.
  for (const std::string& candidate : {name, name.substr(name.find('.') + 1)}) {
    for (const SafetensorsFile& file : files_) {
      if (file.entries().contains(candidate)) return {&file, candidate};
    }
  }
  return {nullptr, name};
}

BaseModel::Place BaseModel::locate(const Parameter& parameter) const {
  Place place = find(parameter.name);
  if (place.first != nullptr) return place;
  if (parameter.name == "embedding.weight" && architecture_.tied_head) {
    if (Place head = find("head.weight"); head.first != nullptr) return head;
  }
  throw DataError("the model in {} has no tensor {}", folder_.string(), place.second);
}

void BaseModel::require_tensor(const Parameter& parameter) const {
  const auto [file, name] = locate(parameter);
  if (file->entry(name).elements != parameter.rows * parameter.cols) {
    throw DataError("{}: {} has shape {}, which does not match config.json", file->name(), name,
                    to_text(file->entry(name).shape));
  }
}

std::vector<float> BaseModel::read(const Parameter& parameter) const {
  const auto [file, name] = locate(parameter);
  if (!stored_transposed(architecture_.family, parameter)) {
    return with_offset(architecture_.family, parameter,
                       file->read_finite(name, stored_shape(parameter)), 1);
  }
  return transposed(file->read_finite(name, {parameter.cols, parameter.rows}), parameter.cols,
                    parameter.rows);
}

void BaseModel::read_in_bands(
    const Parameter& parameter,
    const std::function<void(Index, std::span<const float>)>& take) const {
  if (stored_transposed(architecture_.family, parameter) || parameter.rows == 1)
    return take(0, read(parameter));
  constexpr Index kElementsInCache = Index{1} << 14;
  const auto [file, name] = locate(parameter);
  const Index band = ceil_div(kElementsInCache, parameter.cols);
  for (Index row = 0; row < parameter.rows; row += band) {
    take(row, file->read_finite(name, stored_shape(parameter), row * parameter.cols,
                                std::min(band, parameter.rows - row) * parameter.cols));
  }
}

Shape stored_shape(const Parameter& parameter) {
  const bool is_vector =
      parameter.name.ends_with(".bias") || parameter.name.ends_with("norm.weight");
  return is_vector ? Shape{parameter.cols} : Shape{parameter.rows, parameter.cols};
}

bool stored_transposed(Family family, const Parameter& parameter) {
  return parameter.role == Role::matrix && stores_matrices_transposed(family);
}

std::vector<float> with_offset(Family family, const Parameter& parameter, std::vector<float> values,
                               float sign) {
  if (const float offset = offset_of_stored(family, parameter.name); offset != 0) {
    for (float& value : values) value += sign * offset;
  }
  return values;
}

}  // namespace loramuon
