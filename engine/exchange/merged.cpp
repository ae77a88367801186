#include "engine/exchange/merged.h"

#include <set>

#include "data/hub/model_cache.h"
#include "engine/exchange/export_folder.h"
#include "engine/exchange/safetensors_weights.h"
#include "model/model.h"
#include "model/pretrained.h"

namespace loramuon {
namespace {

// The tensors of a merged checkpoint, laid out as the family's published ones are.
class MergedTensors {
 public:
  explicit MergedTensors(const TrainedModel& model)
      : model_(model),
        whole_(model.merged_architecture()),
        base_(dynamic_cast<const SafetensorsWeights*>(&model.base.weights())) {
    for (const Parameter& weight : whole_.parameters().all()) {
      for (const StoredPart& part : published_parts(family(), weight)) add(weight, part);
    }
    if (whole_.architecture().is_wrapped) add_other_towers();
  }

  std::vector<TensorToWrite> tensors;

 private:
  Family family() const { return whole_.architecture().family; }

  // A wrapper's names have one of two forms.
  std::string stored_name(const std::string& name) const {
    if (!whole_.architecture().is_wrapped) return name;
    const std::string example = base_->look_up(foreign_name(family(), "final_norm.weight")).second;
    return example.starts_with("language_model.") ? "language_model." + name : wrapped_name(name);
  }

  void add(const Parameter& weight, const StoredPart& part) {
    TensorToWrite& tensor = tensors.emplace_back(TensorToWrite{stored_name(part.name), part.shape});
    if (weight.is_fixed && base_ != nullptr && base_->look_up(part.name).second == tensor.name) {
      tensor.source = base_->look_up(part.name).first;
      return;
    }
    tensor.values = [this, &weight, rows = part.rows] {
      if (rows.empty()) return to_checkpoint(family(), weight, model_.merged(weight));
      // The parts of one parameter follow each other.
      if (std::exchange(latest_, &weight) != &weight) latest_values_ = model_.merged(weight);
      const auto first = latest_values_.begin() + rows.front() * weight.cols;
      return std::vector<float>(first, first + std::ssize(rows) * weight.cols);
    };
  }

  void add_other_towers() {
    std::set<std::string> known = {base_->look_up("lm_head.weight").second};
    for (const TensorToWrite& tensor : tensors) known.insert(tensor.name);
    for (const SafetensorsFile& file : base_->files()) {
      for (const auto& [name, entry] : file.entries()) {
        if (known.insert(name).second) tensors.push_back({.name = name, .source = &file});
      }
    }
  }

  const TrainedModel& model_;
  Model whole_;
  const SafetensorsWeights* base_;  // null for a GGUF file, which is never wrapped
  const Parameter* latest_ = nullptr;
  std::vector<float> latest_values_;
};

}  // namespace

void export_merged(const TrainedModel& model, const Path& folder, DType type) {
  ExportFolder output(folder);
  const Architecture shape = model.merged_architecture();
  write_safetensors(folder / "model.safetensors", MergedTensors(model).tensors, {{"format", "pt"}},
                    {}, type);
  for (const char* name : kProcessorFiles) {
    if (shape.is_wrapped && exists(model.base.folder() / name))
      copy_whole_file(model.base.folder() / name, folder / name);
  }
  write_tokenizer_files(model, folder);
  write_file(folder / "README.md", model.card);
  Json settings = model.base.settings();
  const std::map<DType, const char*> names = {
      {DType::f32, "float32"}, {DType::f16, "float16"}, {DType::bf16, "bfloat16"}};
  for (const char* key : {"dtype", "torch_dtype"}) {
    if (settings.contains(key)) settings[key] = names.at(type);
  }
  settings.erase("auto_map");  // it names the publisher's Python files, which are not copied
  settings["tie_word_embeddings"] = shape.tied_head;
  if (settings.contains("tie_embedding")) settings["tie_embedding"] = shape.tied_head;
  if (shape.is_wrapped) settings["text_config"]["tie_word_embeddings"] = shape.tied_head;
  write_json(folder / "config.json", settings);
  output.finish();
}

}  // namespace loramuon
