#include "engine/config/overrides.h"

#include "data/hub/model_cache.h"
#include "kernels/error.h"

namespace loramuon {
namespace {

void merge_into(Json& target, const Json& value) {
  if (target.is_object() && value.is_object()) {
    for (const auto& [key, inner] : value.items()) merge_into(target[key], inner);
  } else {
    target = value;
  }
}

// Steps take the place of epochs, and the fields of one form take the place of another's.
void drop_what_is_replaced(Json& config, const Json& change) {
  const Json& train = member(change, "train");
  if (train.contains("steps") && member(config, "train").contains("epochs"))
    config["train"].erase("epochs");
  const Json& before = member(member(config, "data"), "fields");
  const Json& after = member(member(change, "data"), "fields");
  const auto differ_in = [&](const char* key) {
    return before.contains(key) != after.contains(key);
  };
  if (after.is_object() && before.is_object() && (differ_in("text") || differ_in("messages")))
    config["data"].erase("fields");
}

}  // namespace

Json& at_key(Json& root, const std::string& key) {
  Json* node = &root;
  for (std::size_t begin = 0; begin <= key.size();) {
    const std::size_t end = std::min(key.find('.', begin), key.size());
    if (!node->is_object() && !node->is_null()) {
      throw InputError("cannot set {}: {} is not a section", key, key.substr(0, begin - 1));
    }
    node = &(*node)[key.substr(begin, end - begin)];
    begin = end + 1;
  }
  return *node;
}

void resolve_config_paths(Json& config, const Path& folder) {
  const auto resolve = [&](const char* section, const char* key, const auto& is_name) {
    if (member(member(config, section), key).is_null()) return;
    for (Json& entry : config[section][key]) {
      if (!entry.is_string() || entry == Json("") || is_name(entry.get<std::string>())) continue;
      entry = absolute(folder / expand_home(entry.get<std::string>())).string();
    }
  };
  const auto is_corpus_name = [](const std::string& name) { return name == "tinyshakespeare"; };
  resolve("data", "train", is_corpus_name);
  resolve("data", "validation", is_corpus_name);
  resolve("data", "tokenizer", [](const std::string& name) {
    return name == "char" || name == "byte" || name == "pretrained";
  });
  resolve("data", "chat_template", [](const std::string& name) { return name == "chatml"; });
  resolve("model", "pretrained",
          [&](const std::string& name) { return is_model_id(name) && !exists(folder / name); });
  for (const char* section : {"lora", "model"}) {
    resolve(section, "init_from", [](const std::string& /*name*/) { return false; });
  }
}

void set_config_key(Json& config, const std::string& key, const Json& value, const Path& folder) {
  if (std::count(key.begin(), key.end(), '.') > kDeepestJson) {
    throw InputError("a key is nested deeper than the limit of {}", kDeepestJson);
  }
  Json alone;
  at_key(alone, key) = value;
  resolve_config_paths(alone, folder);
  drop_what_is_replaced(config, alone);
  merge_into(at_key(config, key), at_key(alone, key));
}

void apply_overrides(Json& config, const std::vector<std::string>& overrides) {
  for (const std::string& assignment : overrides) {
    const std::size_t equals = assignment.find('=');
    if (equals == std::string::npos || equals == 0) {
      throw InputError("--set {}: write it as key.path=value", assignment);
    }
    const std::string value = assignment.substr(equals + 1);
    set_config_key(config, assignment.substr(0, equals),
                   Json::accept(value) ? parse_json(value, "--set") : Json(value),
                   std::filesystem::current_path());
  }
}

Json read_config_json(const Path& path, const std::vector<std::string>& overrides) {
  Json config = read_json(path, kLargestConfig);
  resolve_config_paths(config, absolute(path).parent_path());
  apply_overrides(config, overrides);
  return config;
}

}  // namespace loramuon
