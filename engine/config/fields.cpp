#include "engine/config/fields.h"

#include <cmath>

#include "data/chat/python_text.h"
#include "data/corpus/json_records.h"
#include "optim/methods.h"

namespace loramuon {
namespace {

constexpr Index kMostSteps = 1'000'000'000;
constexpr Index kLongestSide = Index{1} << 20;
constexpr double kLargestNumber = 1e12;

// The values that a key of type T takes.
template <class T>
struct Domain {
  Json schema;
  std::string expectation;
  std::function<std::optional<T>(const Json&)> read;
  std::function<Json(const T&)> write = [](const T& value) { return Json(value); };
};

Domain<Index> integer(Index low, Index high) {
  return {{{"type", "integer"}, {"minimum", low}, {"maximum", high}},
          fmt::format("an integer from {} to {}", low, high),
          [=](const Json& json) -> std::optional<Index> {
            const double value =
                json.is_number() ? json.get<double>() : NAN;  // 1e3 is an integer too
            if (value != std::floor(value) || value < static_cast<double>(low) ||
                value > static_cast<double>(high)) {
              return {};
            }
            return static_cast<Index>(value);
          }};
}

// From 0 to `high`.
Domain<double> number(bool with_zero, double high = kLargestNumber, bool with_high = true) {
  return {
      {{"type", "number"},
       {with_zero ? "minimum" : "exclusiveMinimum", 0},
       {with_high ? "maximum" : "exclusiveMaximum", high}},
      fmt::format("a number {} 0 and {} {:g}", with_zero ? "at least" : "above",
                  with_high ? "at most" : "below", high),
      [=](const Json& json) -> std::optional<double> {
        const double value = json.is_number() ? json.get<double>() : NAN;
        if ((with_zero ? value >= 0 : value > 0) && (with_high ? value <= high : value < high)) {
          return value;
        }
        return {};
      }};
}
Domain<double> positive() { return number(false); }
Domain<double> nonnegative() { return number(true); }
Domain<double> fraction() { return number(true, 1, false); }

Domain<bool> flag() {
  return {{{"type", "boolean"}}, "true or false", [](const Json& json) {
            return json.is_boolean() ? std::optional(json.get<bool>()) : std::nullopt;
          }};
}

// Null stands for the empty string.
Domain<std::string> text() {
  return {{{"type", {"string", "null"}}},
          "a string or null",
          [](const Json& json) -> std::optional<std::string> {
            if (json.is_null()) return "";
            return json.is_string() ? std::optional(json.get<std::string>()) : std::nullopt;
          },
          [](const std::string& value) { return value.empty() ? Json() : Json(value); }};
}

Domain<std::vector<std::string>> texts() {
  using List = std::vector<std::string>;
  return {{{"type", {"string", "array", "null"}}, {"items", {{"type", "string"}}}},
          "a string or a list of strings",
          [](const Json& json) -> std::optional<List> {
            if (json.is_null()) return List();
            if (json.is_object() ||
                !std::all_of(json.begin(), json.end(), std::mem_fn(&Json::is_string))) {
              return {};
            }
            return List(json.begin(), json.end());
          },
          [](const List& list) {
            if (list.empty()) return Json();
            return list.size() == 1 ? Json(list.front()) : Json(list);
          }};
}

template <class T>
Domain<T> one_of(const std::vector<std::pair<std::string, T>>& choices) {
  Json names = Json::array();
  for (const auto& choice : choices) names.push_back(choice.first);
  return {{{"enum", names}},
          "one of " + to_text(names),
          [=](const Json& json) -> std::optional<T> {
            const auto found = std::find(names.begin(), names.end(), json);
            return found != names.end() ? std::optional(choices[found - names.begin()].second)
                                        : std::nullopt;
          },
          [=](const T& value) {
            const auto found =
                std::find_if(choices.begin(), choices.end(),
                             [&](const auto& choice) { return choice.second == value; });
            return found != choices.end() ? Json(found->first) : Json();
          }};
}

template <class T>
Domain<std::optional<T>> or_null(const Domain<T>& inner) {
  using Value = std::optional<T>;
  return {{{"anyOf", {inner.schema, {{"type", "null"}}}}},
          inner.expectation + ", or null",
          [=](const Json& json) {
            const Value value = inner.read(json);
            return json.is_null() || value ? std::optional<Value>(std::in_place, value)
                                           : std::nullopt;
          },
          [=](const Value& value) { return value ? inner.write(*value) : Json(); }};
}

// A field's name, or its column's number.
std::optional<std::vector<std::string>> read_names(const Json& json) {
  std::vector<std::string> names;
  for (const Json& name : json) {
    if (json.is_object() || name == Json("") || !(name.is_string() || name.is_number_unsigned()))
      return {};
    names.push_back(name.is_string() ? name.get<std::string>() : to_text(name));
  }
  return names;
}

std::optional<FieldNames> read_field_names(const Json& json) {
  FieldNames fields;
  const std::map<std::string, std::string*> singles = {
      {"text", &fields.text}, {"messages", &fields.messages}, {"system", &fields.system}};
  if (!json.is_object() || json.empty()) return {};
  for (const auto& [key, value] : json.items()) {
    const auto names = read_names(value);
    if (!names || names->empty()) return {};
    if (key == "prompt" || key == "completion") {
      (key == "prompt" ? fields.prompt : fields.completion) = *names;
    } else if (singles.contains(key) && names->size() == 1) {
      *singles.at(key) = names->front();
    } else {
      return {};
    }
  }
  const bool is_pair = !fields.prompt.empty() || !fields.completion.empty();
  if ((!fields.text.empty() && json.size() > 1) || (!fields.messages.empty() && is_pair)) return {};
  return fields;
}

Json write_field_names(const FieldNames& fields) {
  Json json;
  const auto add = [&](const char* key, const Json& value) {
    if (!value.is_null()) json[key] = value;
  };
  add("prompt", texts().write(fields.prompt));
  add("completion", texts().write(fields.completion));
  add("text", text().write(fields.text));
  add("messages", text().write(fields.messages));
  add("system", text().write(fields.system));
  return json;
}

Domain<FieldChoices> field_choices() {
  const Json name = {{"type", {"string", "integer"}}};
  const Json names = {{"type", {"string", "integer", "array"}}, {"items", name}};
  const Json form = {{"type", "object"},
                     {"properties",
                      {{"prompt", names},
                       {"completion", names},
                       {"text", name},
                       {"messages", name},
                       {"system", name}}},
                     {"additionalProperties", false}};
  return {
      {{"anyOf", {form, {{"type", "array"}, {"items", form}}, {{"type", "null"}}}}},
      R"({"prompt": NAMES, "completion": NAMES}, {"text": NAME}, {"messages": NAME}, a list of those, or null)",
      [](const Json& json) -> std::optional<FieldChoices> {
        FieldChoices choices;
        for (const Json& entry : json.is_object() ? Json::array({json}) : json) {
          const auto fields = read_field_names(entry);
          if (!fields) return {};
          choices.push_back(*fields);
        }
        return choices;
      },
      [](const FieldChoices& choices) {
        Json json;
        for (const FieldNames& fields : choices) json.push_back(write_field_names(fields));
        return choices.size() == 1 ? json.front() : json;
      }};
}

Domain<Value> variables() {
  return {
      {{"type", {"object", "null"}}},
      R"(an object, such as {"enable_thinking": false}, or null)",
      [](const Json& json) -> std::optional<Value> {
        const Value value = json.is_null() ? Value() : parse_record(to_text(json), "", 1).fields;
        return are_template_variables(value) ? std::optional(value) : std::nullopt;
      },
      [](const Value& value) { return value.truth() ? Json::parse(to_json_text(value)) : Json(); }};
}

template <class T>
Field field(const char* key, T& member, const Domain<T>& domain, const char* description) {
  Json schema = domain.schema;
  schema["description"] = description;
  return {key, schema, domain.expectation,
          [&member, read = domain.read](const Json& json) {
            const std::optional<T> value = read(json);
            if (value) member = *value;
            return value.has_value();
          },
          [&member, write = domain.write] { return write(member); }};
}

Domain<std::string> method_names() {
  std::vector<std::pair<std::string, std::string>> names;
  for (const Method& method : all_methods()) names.emplace_back(method.name, method.name);
  return one_of(names);
}

}  // namespace

std::vector<Field> fields_of(Config& config) {
  auto& [seed, data, objective, model, lora, optimizer, train, pins] = config;
  const auto steps = integer(0, kMostSteps);
  std::vector<Field> fields;
  const auto add = [&](const char* key, auto& member, const auto& domain, const char* description) {
    fields.push_back(field(key, member, domain, description));
  };
  add("seed", seed, integer(0, (Index{1} << 53) - 1), "Seeds the initial weights and the batches.");

  add("data.train", data.train, texts(),
      "Files, folders or patterns of text, records or shards, or \"tinyshakespeare\".");
  add("data.validation", data.validation, texts(),
      "Validation files; null holds out a part of data.train.");
  add("data.validation_fraction", data.validation_fraction, fraction(),
      "The part of data.train to hold out; 0 is none.");
  add("data.tokenizer", data.tokenizer, text(),
      "\"char\", \"byte\", \"pretrained\", or a tokenizer.json.");
  add("data.encoding", data.encoding, text(), "The code page of files that are not Unicode.");

  add("data.format", data.format,
      one_of<DataFormat>({{"auto", DataFormat::automatic},
                          {"text", DataFormat::text},
                          {"records", DataFormat::records}}),
      "Overrides the guess of what the files hold.");
  add("data.task", data.task,
      or_null(one_of<Task>({{"label", Task::label},
                            {"json", Task::json},
                            {"number", Task::number},
                            {"text", Task::text}})),
      "How answers are judged; null tells it from them.");
  add("data.header", data.header, or_null(flag()),
      "Whether a table begins with the names of its columns; null guesses.");
  add("data.fields", data.fields, field_choices(),
      "Which fields of a record hold what; null recognizes them.");
  add("data.chat", data.chat, flag(),
      "Renders a prompt and its completion as a user's and an assistant's turn.");
  add("data.chat_template", data.chat_template, text(),
      "A Jinja file, or \"chatml\"; null is the model's own.");
  add("data.template_variables", data.template_variables, variables(),
      "Variables for the chat template; a record's chat_template_kwargs override them.");
  add("data.system", data.system, text(), "A system prompt for examples that have none.");
  add("data.train_on", data.train_on,
      one_of<TrainOn>(
          {{"assistant", TrainOn::assistant}, {"last", TrainOn::last}, {"all", TrainOn::all}}),
      "The targets: every answer, the last one, or every token.");
  add("data.hold_out", data.hold_out,
      one_of<HoldOut>({{"end", HoldOut::end}, {"random", HoldOut::random}}),
      "Which examples are held out; random keeps those of one prompt together.");

  add("objective.name", objective.name,
      one_of<ObjectiveName>({{"sft", ObjectiveName::sft},
                             {"dpo", ObjectiveName::dpo},
                             {"kto", ObjectiveName::kto},
                             {"grpo", ObjectiveName::grpo}}),
      "Learns from answers, from pairs of answers, from verdicts, or from rewards.");
  add("objective.beta", objective.beta, positive(),
      "DPO and KTO: how closely the model is held to its reference.");
  add("objective.sft_weight", objective.sft_weight, nonnegative(),
      "DPO: the weight of a supervised loss on the chosen answers.");
  add("objective.reward", objective.reward, text(),
      "GRPO: exact, number, json, regex:PATTERN or command:SHELL_COMMAND.");
  add("objective.reward_timeout", objective.reward_timeout, number(false, 1e6),
      "The seconds that a reward command has for one answer.");
  add("objective.group_size", objective.group_size, integer(2, 1024),
      "GRPO: the answers that are sampled for each prompt.");
  add("objective.max_tokens", objective.max_tokens, integer(1, kLongestSide),
      "GRPO: the most tokens of an answer.");

  add("model.width", model.width, integer(2, kLongestSide), "The width of the residual stream.");
  add("model.layers", model.layers, integer(1, 4096), "The number of blocks.");
  add("model.heads", model.heads, integer(1, kLongestSide),
      "Attention heads; their size must be even.");
  add("model.final_norm", model.final_norm, flag(), "Puts an RMSNorm before the head.");
  add("model.pretrained", model.pretrained, text(), "A Hugging Face model folder or id.");
  add("model.init_from", model.init_from, text(),
      "A run whose weights, shape and tokenizer to start from.");
  add("model.frozen_precision", model.frozen_precision,
      or_null(one_of<DType>({{"fp32", DType::f32},
                             {"bf16", DType::bf16},
                             {"int8", DType::q8_0},
                             {"int4", DType::q4_0}})),
      "How frozen weights are held; null loses nothing, or follows a train.precision of bf16.");

  add("lora.rank", lora.rank, integer(0, kLongestSide), "The adapters' rank; 0 is a dense model.");
  add("lora.gauge_scale", lora.gauge_scale, positive(), "Multiplies the initial A and divides B.");
  add("lora.alpha", lora.alpha, or_null(positive()),
      "Scales adapters by alpha / rank; null is the rank.");
  add("lora.dropout", lora.dropout, fraction(),
      "The chance that an input of an adapter is dropped in training.");
  add("lora.targets", lora.targets, texts(),
      "PEFT's target_modules, or \"experts\"; null is all block matrices but those of experts.");
  add("lora.init_from", lora.init_from, text(), "A PEFT adapter folder to continue from.");

  add("optimizer.name", optimizer.name, method_names(), "The optimizer of the block matrices.");
  add("optimizer.lr", optimizer.lr, or_null(nonnegative()),
      "The peak rate; null is the optimizer's own.");
  add("optimizer.momentum", optimizer.momentum, fraction(), "The momentum of all but AdamW.");
  add("optimizer.nesterov", optimizer.nesterov, flag(),
      "Adds Nesterov's look-ahead to the momentum.");
  add("optimizer.curvature", optimizer.curvature, flag(),
      "Gives lora_muon the direction of PoLoRA.");
  add("optimizer.weight_decay", optimizer.weight_decay, nonnegative(),
      "Decoupled decay of the matrices.");
  add("optimizer.decay_rule", optimizer.decay_rule,
      or_null(
          one_of<DecayRule>({{"split", DecayRule::split}, {"factorwise", DecayRule::factorwise}})),
      "How factors decay; null is the optimizer's own.");
  add("optimizer.embedding_lr", optimizer.embedding_lr, or_null(nonnegative()),
      "AdamW's rate for embeddings, gains and biases.");
  add("optimizer.head_lr", optimizer.head_lr, or_null(nonnegative()),
      "The head's rate; null follows lr.");
  add("optimizer.beta1", optimizer.beta1, fraction(), "AdamW's first beta.");
  add("optimizer.beta2", optimizer.beta2, fraction(), "AdamW's second beta.");
  add("optimizer.epsilon", optimizer.epsilon, positive(), "AdamW's epsilon.");
  add("optimizer.clip_norm", optimizer.clip_norm, nonnegative(),
      "Clips the global gradient norm; 0 is off.");
  add("optimizer.damping", optimizer.damping, or_null(nonnegative()),
      "The Gram matrices' shift over the peak step radius.");
  add("optimizer.rebalance_every", optimizer.rebalance_every, steps,
      "Steps between gauge rebalancings; 0 is off.");
  add("optimizer.rebalance_exponent", optimizer.rebalance_exponent, number(false, 1),
      "How far a rebalancing goes; 1 is all the way.");
  add("optimizer.power_iterations", optimizer.power_iterations, integer(1, 1000),
      "Iterations for each spectral norm.");
  add("optimizer.rite_beta2", optimizer.rite_beta2, or_null(fraction()),
      "Averages LoRA-RITE's second moment; null sums it.");

  add("train.steps", train.steps, integer(1, kMostSteps), "Optimizer steps.");
  add("train.epochs", train.epochs, or_null(number(false, 1e6)),
      "Passes over the training data, in place of train.steps.");
  add("train.compute_match", train.compute_match, flag(),
      "Reads steps as the dense model's budget of FLOPs.");
  add("train.batch_size", train.batch_size, integer(1, kLongestSide),
      "Sequences, pairs or prompts in a step, over all ranks.");
  add("train.sequence_length", train.sequence_length, integer(1, kLongestSide),
      "Tokens in a sequence.");
  add("train.micro_batch_size", train.micro_batch_size, integer(0, kLongestSide),
      "Sequences in one micro-batch; 0 chooses.");
  add("train.precision", train.precision,
      one_of<Precision>({{"fp32", Precision::fp32},
                         {"tf32", Precision::tf32},
                         {"bf16", Precision::bf16},
                         {"int8", Precision::int8}}),
      "How the model's GEMMs round their inputs.");
  add("train.schedule", train.schedule,
      one_of<ScheduleKind>({{"linear", ScheduleKind::linear},
                            {"cosine", ScheduleKind::cosine},
                            {"constant", ScheduleKind::constant}}),
      "How the rate decays after the warm-up.");
  add("train.warmup_steps", train.warmup_steps, steps, "Steps of linear warm-up.");
  add("train.eval_every", train.eval_every, steps,
      "Steps between validations; 0 is only at the end.");
  add("train.checkpoint_every", train.checkpoint_every, steps,
      "Steps between checkpoints; 0 leaves them to the clock.");
  add("train.checkpoint_seconds", train.checkpoint_seconds, or_null(nonnegative()),
      "Seconds between checkpoints; null chooses, and 0 is off.");
  add("train.diagnostics_every", train.diagnostics_every, steps,
      "Steps between factor diagnostics; 0 is off.");
  add("train.patience", train.patience, steps,
      "Stops after this many validations with no new best; 0 is off.");
  add("train.best_by", train.best_by,
      one_of<BestBy>({{"loss", BestBy::loss}, {"score", BestBy::score}}),
      "What patience, --best, sweeps and tune go by.");
  add("train.adversarial_epsilon", train.adversarial_epsilon, fraction(),
      "Also trains on embeddings that are moved by this share of their length, the way that hurts "
      "most.");
  add("train.adversarial_weight_epsilon", train.adversarial_weight_epsilon, fraction(),
      "With adversarial_epsilon, also moves each trained matrix by this share of its norm.");
  add("train.recompute", train.recompute, flag(), "Recomputes activations to save memory.");
  add("train.tensorboard", train.tensorboard, flag(), "Also writes a TensorBoard event file.");
  return fields;
}

}  // namespace loramuon
