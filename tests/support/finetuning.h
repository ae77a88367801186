#pragma once

#include "data/io/safetensors.h"
#include "tests/support/workspace.h"

namespace loramuon {

// A workspace with one of the tiny pretrained models in base/.
class Finetuning : public Workspace {
 protected:
  void use_base(const std::string& family) {
    std::filesystem::copy(source_path("tests/fixtures/models") / family, at("base"),
                          std::filesystem::copy_options::recursive);
    put("tiny.json",
        R"({"data": {"train": "corpus.txt"}, "model": {"pretrained": "base"}, "lora": {"rank": 3},
                         "train": {"steps": 6, "batch_size": 4, "sequence_length": 16}})");
  }
  void change_json(const std::string& file, const Json& change) const {
    Json json = exists(at(file)) ? read_json(at(file)) : Json::object();
    json.update(change);
    put(file, to_text(json));
  }
  using Tensors = std::map<std::string, std::pair<Shape, std::vector<float>>>;
  void change_tensors(const std::string& file, const std::function<void(Tensors&)>& change) const {
    Tensors tensors;
    const SafetensorsFile stored(at(file));
    for (const auto& [name, entry] : stored.entries())
      tensors[name] = {entry.shape, stored.read(name, entry.shape)};
    change(tensors);
    std::vector<TensorToWrite> changed;
    for (const auto& tensor : tensors)
      changed.push_back({tensor.first, tensor.second.first, [&] { return tensor.second.second; }});
    write_safetensors(at(file), changed, {});
  }
  std::vector<float> logits(const std::string& location) const {
    succeed("loramuon sample " + location + " --prompt 'the cat' --tokens 0 --logits logits");
    return weights("logits");
  }
};

}  // namespace loramuon
