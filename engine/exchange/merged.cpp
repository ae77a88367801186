#include "engine/exchange/merged.h"

#include "engine/exchange/export_folder.h"
#include "model/model.h"
#include "model/pretrained.h"

namespace loramuon {

void export_merged(const TrainedModel& model, const Path& folder, DType type) {
  ExportFolder output(folder);
  const Architecture shape = model.merged_architecture();
  const Family family = shape.family;
  const auto merged = [&](const Parameter& weight) {
    std::vector<float> values = with_offset(family, weight, model.merged(weight), -1);
    return stored_transposed(family, weight) ? transposed(values, weight.rows, weight.cols)
                                             : values;
  };
  const Model whole(shape);
  std::vector<TensorToWrite> tensors;
  for (const Parameter& weight : whole.parameters().all()) {
    const Shape stored =
        stored_transposed(family, weight) ? Shape{weight.cols, weight.rows} : stored_shape(weight);
    tensors.push_back({foreign_name(family, weight.name), stored, [&] { return merged(weight); }});
  }
  write_safetensors(folder / "model.safetensors", tensors, {{"format", "pt"}}, {}, type);

  write_tokenizer_files(model, folder);
  Json settings = model.base.settings();
  const std::map<DType, const char*> names = {
      {DType::f32, "float32"}, {DType::f16, "float16"}, {DType::bf16, "bfloat16"}};
  for (const char* key : {"dtype", "torch_dtype"}) {
    if (settings.contains(key)) settings[key] = names.at(type);
  }
  settings.erase("auto_map");  // it names the publisher's Python files, which are not copied
  settings["tie_word_embeddings"] = shape.tied_head;
  write_json(folder / "config.json", settings);
  output.finish();
}

}  // namespace loramuon
