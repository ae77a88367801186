#include "engine/run/score.h"

namespace loramuon {
namespace {

constexpr std::array kOptionalFigures = {
    std::pair("macro_f1", &Score::macro_f1), std::pair("valid_json", &Score::valid_json),
    std::pair("field_f1", &Score::field_f1), std::pair("rouge_l", &Score::rouge_l),
    std::pair("commonest_accuracy", &Score::commonest_accuracy)};

}  // namespace

Json to_json(const Score& score) {
  Json json = {{"task", name_of(score.task)},
               {"examples", score.examples},
               {"accuracy", score.accuracy},
               {"interval", score.interval}};
  for (const auto& [key, figure] : kOptionalFigures) {
    if (const std::optional<double>& value = score.*figure) json[key] = *value;
  }
  return json;
}

std::optional<Score> score_from(const Json& json) {
  if (json.is_null()) return std::nullopt;
  Score score{task_named(json.at("task")).value_or(Task::text), json.at("examples"),
              json.at("accuracy"), json.at("interval")};
  for (const auto& [key, figure] : kOptionalFigures) {
    if (json.contains(key)) score.*figure = json.at(key).get<double>();
  }
  return score;
}

}  // namespace loramuon
