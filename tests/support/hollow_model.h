// Model folders of any shape.
#pragma once

#include "engine/exchange/families.h"
#include "engine/exchange/stored_weights.h"
#include "kernels/random.h"
#include "model/model.h"
#include "model/pretrained.h"

namespace loramuon {

// A model folder whose weights are a hole in the file.
inline void write_hollow_model(const Path& folder, const Path& settings) {
  copy_whole_file(settings, folder / "config.json");
  const Architecture shape = read_architecture(read_json(settings), settings);
  const Model whole(shape);
  Json index;
  Index end = 0;
  for (const Parameter& weight : whole.parameters().all()) {
    const Index begin = std::exchange(end, end + bytes_in(DType::bf16, weight.rows * weight.cols));
    index[foreign_name(shape.family, weight.name)] = {
        {"dtype", "BF16"}, {"shape", stored_shape(weight)}, {"data_offsets", {begin, end}}};
  }
  const std::string header = to_text(index);
  const std::uint64_t length = header.size();
  write_file(folder / "model.safetensors", std::string(bytes_of(std::span(&length, 1))) + header);
  resize_file(folder / "model.safetensors", sizeof length + length + end);
}

// `change` may alter each tensor's values.
inline void write_random_model(
    const Path& folder, const Json& settings,
    const std::function<void(const Parameter&, std::vector<float>&)>& change = {}) {
  write_json(folder / "config.json", settings);
  const Model whole(read_architecture(settings, ""));
  std::vector<TensorToWrite> tensors;
  for (const Parameter& weight : whole.parameters().all()) {
    tensors.push_back({foreign_name(Family::llama, weight.name), stored_shape(weight), [&] {
                         std::vector<float> values =
                             Random(1, weight.name).normals(weight.rows * weight.cols);
                         for (float& value : values)
                           value = value / 5 + (weight.rows == 1 ? 1.0F : 0.0F);
                         if (change) change(weight, values);
                         return values;
                       }});
  }
  write_safetensors(folder / "model.safetensors", tensors, {});
}

}  // namespace loramuon
