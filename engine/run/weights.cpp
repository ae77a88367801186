#include "engine/run/weights.h"

#include "engine/exchange/base_model.h"
#include "engine/run/run_folder.h"

namespace loramuon {

void save_weights(Device& device, const ParameterStore& parameters, const Path& path, Index step) {
  std::vector<TensorToWrite> tensors;
  for (const Parameter& parameter : parameters.all()) {
    if (!parameter.frozen) {
      tensors.push_back(
          {parameter.name, stored_shape(parameter), [&] { return device.read(parameter.value); }});
    }
  }
  write_safetensors(
      path, tensors,
      {{"format_version", std::to_string(kRunFormat)}, {"step", std::to_string(step)}});
}

SafetensorsFile open_weights(const Path& path) {
  SafetensorsFile file(path);
  // Other tools may rewrite the weights, and then leave no metadata.
  if (file.metadata("checksum").empty() && file.metadata("format_version").empty()) return file;
  file.verify_checksum();
  require_format(std::strtoll(file.metadata("format_version").c_str(), nullptr, 10), kRunFormat,
                 path.string());
  return file;
}

void load_weights(Device& device, const ParameterStore& parameters, const Path& path) {
  const SafetensorsFile file = open_weights(path);
  for (const Parameter& parameter : parameters.all()) {
    if (!parameter.frozen) {
      device.write(parameter.value, file.read(parameter.name, stored_shape(parameter)));
    }
  }
}

}  // namespace loramuon
