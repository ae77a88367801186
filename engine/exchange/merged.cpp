#include "engine/exchange/merged.h"

#include "engine/exchange/export_folder.h"
#include "kernels/cpu/cpu_device.h"
#include "model/pretrained.h"
#include "model/transformer.h"

namespace loramuon {

void export_merged(const TrainedModel& model, const Path& folder, FloatType type) {
  const SafetensorsFile& trained = model.weights;
  ExportFolder output(folder);
  const Family family = model.base.architecture().family;
  const Index rank = model.adapters.rank;
  const auto cpu = make_cpu_device(usable_cores());
  const auto merged = [&](const Parameter& weight) {
    const SafetensorsFile* dense = rank == 0 ? &trained : model.frozen_base;
    auto values = dense != nullptr ? dense->read_finite(weight.name, stored_shape(weight))
                                   : model.base.read(weight);
    const std::string module = weight.name.substr(0, weight.name.rfind('.'));
    if (weight.role == Role::matrix && trained.entries().contains(module + ".factor_a")) {
      auto a = trained.read_finite(module + ".factor_a", {weight.rows, rank});
      auto b = trained.read_finite(module + ".factor_b", {weight.cols, rank});
      cpu->matmul(host_view(values, weight.rows, weight.cols), host_view(a, weight.rows, rank),
                  host_view(b, weight.cols, rank).t(), static_cast<float>(model.adapters.scale), 1);
    }
    return stored_transposed(family, weight) ? transposed(values, weight.rows, weight.cols)
                                             : values;
  };
  Arenas unplaced;
  const Transformer whole(unplaced, model.architecture, {}, {});
  std::vector<TensorToWrite> tensors;
  for (const Parameter& weight : whole.parameters().all()) {
    const Shape shape =
        stored_transposed(family, weight) ? Shape{weight.cols, weight.rows} : stored_shape(weight);
    tensors.push_back({foreign_name(family, weight.name), shape, [&] { return merged(weight); }});
  }
  write_safetensors(folder / "model.safetensors", tensors, {{"format", "pt"}}, {}, type);

  write_tokenizer_files(model, folder);
  Json settings = model.base.settings();
  constexpr std::array kTypeNames = {"float32", "float16", "bfloat16"};
  for (const char* key : {"dtype", "torch_dtype"}) {
    if (settings.contains(key)) settings[key] = kTypeNames.at(static_cast<std::size_t>(type));
  }
  settings["tie_word_embeddings"] = model.architecture.tied_head;
  write_json(folder / "config.json", settings);
  output.finish();
}

}  // namespace loramuon
