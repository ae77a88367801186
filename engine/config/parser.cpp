#include "engine/config/parser.h"

#include <numeric>

#include "data/io/pattern.h"
#include "data/io/text.h"
#include "engine/config/fields.h"
#include "engine/config/overrides.h"
#include "optim/methods.h"

namespace loramuon {
namespace {

constexpr std::size_t kLongestQuote = 80;

std::size_t edit_distance(std::string_view from, std::string_view to) {
  std::vector<std::size_t> row(to.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char letter : from) {
    std::size_t diagonal = row[0]++;
    for (std::size_t j = 1; j < row.size(); ++j) {
      diagonal = std::exchange(
          row[j], std::min({row[j] + 1, row[j - 1] + 1, diagonal + (letter == to[j - 1] ? 0 : 1)}));
    }
  }
  return row.back();
}

std::string_view last_part(std::string_view key) { return key.substr(key.rfind('.') + 1); }

void read_fields(const Json& json, const std::string& prefix, const std::vector<Field>& fields) {
  std::vector<std::string> known = {"$schema", "data",      "objective", "model",
                                    "lora",    "optimizer", "train"};
  for (const Field& field : fields) known.push_back(field.key);
  for (const auto& [name, value] : json.items()) {
    const std::string key = prefix + name;
    require_known_key(key, known);
    if (name.find('.') != std::string::npos) {
      throw InputError("\"{}\": a config nests its keys, as in {{\"train\": {{\"steps\": 10}}}}",
                       key);
    }
    const auto field = std::find_if(fields.begin(), fields.end(),
                                    [&](const Field& candidate) { return candidate.key == key; });
    if (field != fields.end()) {
      if (!field->read(value)) {
        throw InputError("{} must be {}, not {}", key, field->expectation,
                         to_text(value).substr(0, kLongestQuote));
      }
    } else if (value.is_object()) {
      read_fields(value, key + ".", fields);
    } else if (key != "$schema" && !value.is_null()) {
      throw InputError("{} must be a section in braces, not {}", key,
                       to_text(value).substr(0, kLongestQuote));
    }
  }
}

void refuse_if(bool wrong, const char* message) {
  if (wrong) throw InputError("{}", message);
}

void check_model(const Config& config) {
  const ModelConfig& model = config.model;
  if (!model.pretrained.empty()) return;
  if (model.width % (2 * model.heads) != 0) {
    throw InputError("model.width ({}) over model.heads ({}) must be a whole, even head size",
                     model.width, model.heads);
  }
  refuse_if(config.data.tokenizer == "pretrained",
            "data.tokenizer \"pretrained\" needs model.pretrained");
  refuse_if(
      !config.lora.targets.empty() && model.init_from.empty(),
      "lora.targets needs model.pretrained: from scratch, every block matrix is a factor pair");
  refuse_if(!config.lora.init_from.empty(),
            "lora.init_from needs model.pretrained, the adapter's base");
}

void check_objective(const Config& config) {
  const ObjectiveConfig& objective = config.objective;
  const bool is_grpo = objective.name == ObjectiveName::grpo;
  refuse_if(!is_grpo && !objective.reward.empty(), "objective.reward needs objective.name grpo");
  refuse_if(objective.sft_weight > 0 && objective.name != ObjectiveName::dpo,
            "objective.sft_weight applies only to objective.name dpo");
  if (objective.name == ObjectiveName::sft) return;
  refuse_if(config.model.pretrained.empty() && config.model.init_from.empty(),
            "dpo, kto and grpo improve a model that can answer already: set model.pretrained or "
            "model.init_from");
  refuse_if(config.data.train_on == TrainOn::all,
            "data.train_on \"all\" applies only to objective.name sft");
  if (const std::string pattern = objective.reward_after("regex:"); !pattern.empty()) {
    const Pattern compiles(pattern);
  } else if (is_grpo && !objective.reward_task() && objective.reward_after("command:").empty()) {
    throw InputError(
        "grpo needs --reward, or objective.reward: exact, number, json, regex:PATTERN or "
        "command:SHELL_COMMAND{}",
        objective.reward.empty() ? ""
                                 : ", not " + to_text(objective.reward.substr(0, kLongestQuote)));
  }
}

void check_optimizer(const OptimizerSettings& settings, bool has_adapters) {
  if (!has_adapters && !method_named(settings.name).trains_dense) {
    throw InputError(
        "optimizer.name \"{}\" trains adapters: set lora.rank above 0, or use muon or adamw",
        settings.name);
  }
  refuse_if(!has_adapters && settings.rebalance_every > 0,
            "optimizer.rebalance_every needs factors: set lora.rank above 0");
  refuse_if(settings.curvature && settings.name != "lora_muon",
            "optimizer.curvature applies only to lora_muon");
  refuse_if(settings.nesterov && !method_named(settings.name).spectral,
            "optimizer.nesterov does not apply to adamw or lora_rite");
  refuse_if(has_adapters && settings.decay_rule == DecayRule::split &&
                settings.weight_decay * settings.lr.value_or(0) >= 1,
            "optimizer.weight_decay times optimizer.lr must be below 1 for split weight decay");
}

}  // namespace

std::string nearest_word(const std::string& word, const std::vector<std::string>& known) {
  const std::string typed = word.substr(0, kLongestQuote);
  // The right name in the wrong section is a near miss too.
  return std::ranges::min(known, {}, [&](const std::string& candidate) {
    return last_part(candidate) == last_part(typed) ? 1 : edit_distance(typed, candidate);
  });
}

void require_known_key(const std::string& key, const std::vector<std::string>& known) {
  if (std::find(known.begin(), known.end(), key) != known.end()) return;
  throw InputError("unknown key \"{}\": did you mean \"{}\"?", key.substr(0, kLongestQuote),
                   nearest_word(last_part(key) == "learning_rate" ? "optimizer.lr" : key, known));
}

Config read_config(const Json& json) {
  Config config;
  read_fields(json, "", fields_of(config));
  return config;
}

std::set<std::string> keys_in(const Json& json) {
  std::set<std::string> keys;
  for (const auto& [section, members] : json.items()) {
    if (!members.is_object()) keys.insert(section);
    for (const auto& entry : members.items()) keys.insert(section + "." + entry.key());
  }
  return keys;
}

Config with_defaults(Config config) {
  if (config.data.tokenizer.empty())
    config.data.tokenizer = config.model.pretrained.empty() ? "char" : "pretrained";
  config.optimizer = with_defaults(config.optimizer, config.has_adapters(), config.has_base());
  return config;
}

void check_config(const Config& config) {
  const bool has_adapters = config.has_adapters();
  if (!config.data.encoding.empty() && !is_known_encoding(config.data.encoding)) {
    throw InputError(
        "data.encoding: '{}' is not a known encoding; try windows-1252, shift_jis or gb18030",
        config.data.encoding);
  }
  refuse_if(
      config.train.precision == Precision::int8 && !(has_adapters && config.has_base()),
      "train.precision int8 is for frozen matrices: it needs a base model, and lora.rank above 0");
  refuse_if(config.train.patience > 0 && config.train.eval_every == 0,
            "train.patience counts validations: set train.eval_every too");
  refuse_if(config.train.patience > 0 && config.data.validation.empty() &&
                config.data.validation_fraction == 0,
            "train.patience counts validations: set data.validation, or data.validation_fraction "
            "above 0");
  refuse_if(config.train.best_by == BestBy::score && config.objective.name != ObjectiveName::sft,
            "train.best_by can be score only under the objective sft");
  refuse_if(config.train.adversarial_epsilon > 0 && config.objective.name != ObjectiveName::sft,
            "train.adversarial_epsilon needs the objective sft");
  refuse_if(config.train.epochs && config.train.compute_match,
            "train.compute_match counts steps: leave train.epochs out");
  refuse_if(config.lora.dropout > 0 && !has_adapters,
            "lora.dropout needs adapters: set lora.rank above 0");
  check_objective(config);
  check_model(config);
  check_optimizer(config.optimizer, has_adapters);
}

Config parse_config(const Json& json) {
  Config config = with_defaults(read_config(json));
  check_config(config);
  return config;
}

std::map<std::string, Json> config_values(Config config) {
  std::map<std::string, Json> values;
  for (const Field& field : fields_of(config)) values[field.key] = field.write();
  if (!config.model.pretrained.empty()) {  // the base model decides these
    for (const char* key : {"model.width", "model.layers", "model.heads", "model.final_norm"}) {
      values.erase(key);
    }
  }
  return values;
}

Json to_json(Config config) {
  Json json;
  for (const auto& [key, value] : config_values(std::move(config))) at_key(json, key) = value;
  return json;
}

Json config_schema() {
  const auto section = [](const Json& type) {
    return Json{{"type", type}, {"additionalProperties", false}};
  };
  Json schema = section("object");
  schema["$schema"] = "http://json-schema.org/draft-07/schema#";
  schema["title"] = "loramuon config";
  schema["properties"]["$schema"] = {{"type", "string"}};
  Config defaults;
  for (const Field& field : fields_of(defaults)) {
    Json* parent = &schema;
    if (const std::size_t dot = field.key.find('.'); dot != std::string::npos) {
      parent = &schema["properties"][field.key.substr(0, dot)];
      parent->update(section({"object", "null"}));
    }
    Json& entry = (*parent)["properties"][std::string(last_part(field.key))] = field.schema;
    if (!field.write().is_null()) entry["default"] = field.write();
  }
  schema["required"] = {"data"};
  schema["properties"]["data"]["required"] = {"train"};
  return schema;
}

}  // namespace loramuon
