#include "engine/run/answers.h"

namespace loramuon {

void save_answers(const RunPaths& run, const HeldOutAnswers& answers) {
  Json json = {
      {"format_version", kResultFormat}, {"step", answers.step}, {"examples", Json::array()}};
  for (const HeldOutAnswer& row : answers.examples) {
    json["examples"].push_back({{"prompt", row.prompt},
                                {"reference", row.reference},
                                {"base", row.base},
                                {"tuned", row.tuned},
                                {"confidence", row.confidence},
                                {"base_right", row.base_is_right},
                                {"right", row.is_right}});
  }
  if (answers.initial_score) json["initial_score"] = to_json(*answers.initial_score);
  if (answers.score) json["score"] = to_json(*answers.score);
  json["calibration"] = {{"slope", answers.calibration.slope},
                         {"intercept", answers.calibration.intercept}};
  write_json(run.answers(), json);
}

std::optional<HeldOutAnswers> read_answers(const RunPaths& run) {
  if (run.folder.empty() || !exists(run.answers())) return std::nullopt;
  const Json json = read_json(run.answers());
  return reading(run.answers().string(), [&] {
    require_format(json.at("format_version"), kResultFormat, run.answers().string());
    HeldOutAnswers answers{json.at("step"),
                           {},
                           score_from(member(json, "initial_score")),
                           score_from(member(json, "score"))};
    for (const Json& row : json.at("examples")) {
      answers.examples.push_back({row.at("prompt"), row.at("reference"), row.at("base"),
                                  row.at("tuned"), row.value("confidence", 0.0),
                                  row.value("base_right", false), row.value("right", false)});
    }
    if (const Json& fitted = member(json, "calibration"); !fitted.is_null())
      answers.calibration = {fitted.at("slope"), fitted.at("intercept")};
    return std::optional(answers);
  });
}

}  // namespace loramuon
