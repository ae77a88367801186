#include "engine/exchange/base_model.h"

#include "data/hub/download.h"
#include "engine/exchange/model_settings.h"
#include "kernels/device.h"
#include "model/pretrained.h"

namespace loramuon {
namespace {

Path find_model(const std::string& location) {
  if (std::filesystem::is_directory(location)) return location;
  if (!is_model_id(location)) {
    throw DataError("model.pretrained: {} is neither a folder nor a model id", location);
  }
  return cached_model_folder(location);
}

}  // namespace

BaseModel::BaseModel(const std::string& location)
    : folder_(find_model(location)), settings_(read_json(folder_ / "config.json", kLargestConfig)) {
  architecture_ = read_architecture(settings_, (folder_ / "config.json").string());
  for (const Path& file : weight_files(folder_)) files_.emplace_back(file);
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

std::pair<const SafetensorsFile*, std::string> BaseModel::locate(const Parameter& parameter) const {
  const std::string name = foreign_name(architecture_.family, parameter.name);
  // A model saved without its head has no "transformer." or "model." in front.
  for (const std::string& candidate : {name, name.substr(name.find('.') + 1)}) {
    for (const SafetensorsFile& file : files_) {
      if (file.entries().contains(candidate)) return {&file, candidate};
    }
  }
  throw DataError("the model in {} has no tensor {}", folder_.string(), name);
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
    return file->read(name, stored_shape(parameter));
  }
  return transposed(file->read(name, {parameter.cols, parameter.rows}), parameter.cols,
                    parameter.rows);
}

Shape stored_shape(const Parameter& parameter) {
  const bool is_vector =
      parameter.name.ends_with(".bias") || parameter.name.ends_with("norm.weight");
  return is_vector ? Shape{parameter.cols} : Shape{parameter.rows, parameter.cols};
}

bool stored_transposed(Family family, const Parameter& parameter) {
  return parameter.role == Role::matrix && stores_matrices_transposed(family);
}

}  // namespace loramuon
