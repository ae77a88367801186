#include "engine/exchange/export_folder.h"

#include <array>

#include "data/hub/model_cache.h"
#include "data/tokenizer/older_files.h"
#include "kernels/error.h"

namespace loramuon {
namespace {

constexpr const char* kUnfinishedMark = "export.partial";
constexpr const char* kToolTemplates = "additional_chat_templates";
constexpr auto kCopiedFiles = std::to_array({"special_tokens_map.json", "added_tokens.json",
                                             "vocab.json", "merges.txt", "tokenizer.model"});
constexpr auto kWrittenFiles = std::to_array(
    {"config.json", "adapter_config.json", "model.safetensors", "adapter_model.safetensors",
     "tokenizer.json", "tokenizer_config.json", "generation_config.json", "chat_template.jinja",
     "additional_chat_templates/tool_use.jinja", kToolTemplates, "README.md", "model.gguf",
     "Modelfile"});

bool is_free(const Path& folder) {
  if (!exists(folder) || exists(folder / kUnfinishedMark)) return true;
  const auto is_ours = [](const auto& entry) {
    return entry.path().string().ends_with("model.safetensors.partial");
  };
  return is_directory(folder) &&
         std::ranges::all_of(std::filesystem::directory_iterator(folder), is_ours);
}

}  // namespace

ExportFolder::ExportFolder(Path folder) : folder_(std::move(folder)) {
  if (!is_free(folder_)) {
    throw InputError("{} already exists and is not an empty folder: choose another --out",
                     folder_.string());
  }
  create_directories(folder_);
  lock_ = std::make_unique<File>(folder_, File::Mode::read);
  if (!lock_->try_lock())
    throw InputError("{} is locked: another process is writing to it", folder_.string());
  clear();
  cleanup_.emplace([this] { clear(); });
  File(folder_ / kUnfinishedMark, File::Mode::replace).sync();
}

ExportFolder::~ExportFolder() {
  if (cleanup_) clear();
}

void ExportFolder::finish() {
  cleanup_.reset();
  remove(folder_ / kUnfinishedMark);
}

void ExportFolder::clear() const {
  std::error_code ignored;
  const auto drop = [&](const std::string& name) {
    remove(folder_ / name, ignored);
    remove(folder_ / (name + ".partial"), ignored);
  };
  std::ranges::for_each(kWrittenFiles, drop);
  std::ranges::for_each(kCopiedFiles, drop);
  std::ranges::for_each(kProcessorFiles, drop);
  drop(kUnfinishedMark);
}

void write_tokenizer_files(const TrainedModel& model, const Path& folder) {
  const TokenizerSpec& tokenizer = model.tokenizer;
  const Path& base = model.base.folder();
  Json generation = read_json_if_present(base / "generation_config.json");
  if (const TokenList ends = tokenizer.end_tokens(); !ends.empty()) {
    generation["eos_token_id"] = ends.size() == 1 ? Json(ends.front()) : Json(ends);
    generation.erase("_from_model_config");
  }
  if (!generation.is_null()) write_json(folder / "generation_config.json", generation);
  if (tokenizer.file.empty()) return;

  copy_whole_file(tokenizer.file, folder / "tokenizer.json");
  // The base's other files describe its own tokenizer only.
  const bool is_bases = has_tokenizer(base) && read_file(tokenizer_file(base), kLargestJsonFile) ==
                                                   read_file(tokenizer.file, kLargestJsonFile);
  Json settings = is_bases ? read_json_if_present(base / "tokenizer_config.json")
                           : Json{{"tokenizer_class", "PreTrainedTokenizerFast"}};
  for (const char* name : kCopiedFiles) {
    if (is_bases && exists(base / name)) copy_whole_file(base / name, folder / name);
  }
  // Under Llama's class, `transformers` 5 builds a normalizer of its own in place of the file's.
  const Json& tokenizer_class = member(settings, "tokenizer_class");
  if (tokenizer_class == "LlamaTokenizer" || tokenizer_class == "LlamaTokenizerFast")
    settings["tokenizer_class"] = "PreTrainedTokenizerFast";
  if (settings.is_object()) settings.erase("auto_map");
  for (const auto& [name, text] : tokenizer.special_tokens) settings.emplace(name, text);
  // Newer tools read the file, and older ones the key.
  if (const auto usual = tokenizer.chat_templates.find("default");
      usual != tokenizer.chat_templates.end()) {
    write_file(folder / "chat_template.jinja", usual->second);
    settings["chat_template"] = usual->second;
  }
  if (const auto tools = tokenizer.chat_templates.find("tool_use");
      tools != tokenizer.chat_templates.end()) {
    create_directories(folder / kToolTemplates);
    write_file(folder / kToolTemplates / "tool_use.jinja", tools->second);
  }
  if (!settings.is_null()) write_json(folder / "tokenizer_config.json", settings);
}

}  // namespace loramuon
