#include "engine/exchange/base_model.h"

#include "data/hub/model_cache.h"
#include "engine/exchange/families.h"
#include "engine/exchange/gguf_settings.h"
#include "engine/exchange/gguf_vocabulary.h"
#include "engine/exchange/safetensors_weights.h"
#include "numbers/encoding.h"

namespace loramuon {
namespace {

Path find_model(const std::string& location, const std::string& commit) {
  if (std::filesystem::is_directory(location)) return location;
  if (!is_model_id(location) || location.ends_with(".gguf"))
    throw DataError("model.pretrained: {} is neither a folder, a GGUF file nor a model id",
                    location);
  return cached_model_folder(location, commit, [](const Path& config) {
    read_architecture(read_json(config, kLargestConfig), config.string());
  });
}

// A folder of the cache that holds these files, and is named for them.
Path cached_folder_of(const std::map<std::string, Json>& files) {
  std::map<std::string, std::string> texts;
  Checksum checksum;
  for (const auto& [name, json] : files) checksum.add(texts[name] = to_text(json));
  Path folder = user_cache() / "loramuon" / ("gguf-" + checksum.hex());
  create_directories(folder);
  File lock(folder, File::Mode::read);  // ranks open a model together
  lock.wait_for_lock();
  for (const auto& [name, text] : texts) {
    if (!exists(folder / name)) write_file(folder / name, text);
  }
  return folder;
}

}  // namespace

BaseModel::BaseModel(const std::string& location, const std::string& commit) {
  is_gguf_file(location) ? open_gguf(location) : open_folder(location, commit);
}

void BaseModel::open_folder(const std::string& location, const std::string& commit) {
  folder_ = find_model(location, commit);
  if (folder_ != location) commit_ = folder_.filename();
  settings_ = read_json(folder_ / "config.json", kLargestConfig);
  architecture_ = read_architecture(settings_, (folder_ / "config.json").string());
  auto weights = std::make_unique<SafetensorsWeights>(folder_, settings_, architecture_);
  claims_tied_head_ = std::exchange(architecture_.tied_head, weights->ties_head());
  weights_ = std::move(weights);
}

void BaseModel::open_gguf(const Path& file) {
  auto weights = std::make_unique<GgufWeights>(file);
  settings_ = settings_of_gguf(*weights);
  architecture_ = read_architecture(settings_, file);
  folder_ = cached_folder_of(tokenizer_files_of_gguf(weights->keys(), file));
  weights->bind(architecture_, gguf_family(settings_));
  weights_ = std::move(weights);
}

Sampling BaseModel::sampling() const {
  return default_sampling(read_json_if_present(folder_ / "generation_config.json"));
}

const std::string& BaseModel::identity() const {
  if (identity_.empty()) identity_ = weights_->identity();
  return identity_;
}

std::vector<float> BaseModel::read(const Parameter& parameter) const {
  std::vector<float> values(parameter.size());
  weights_->read(parameter, [&](const WeightChunk& chunk) {
    std::ranges::copy(decode(chunk.dtype, chunk.bytes),
                      values.begin() + chunk.first_row * parameter.cols);
  });
  return values;
}

}  // namespace loramuon
