// Models of any size that take no room on the disk.
#pragma once

#include "engine/exchange/families.h"
#include "engine/exchange/stored_weights.h"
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

}  // namespace loramuon
