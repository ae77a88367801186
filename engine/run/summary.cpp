#include "engine/run/summary.h"

namespace loramuon {
namespace {

constexpr std::array kSummaryFigures = {
    std::pair{"preference_accuracy", &RunSummary::preference_accuracy},
    std::pair{"margin", &RunSummary::margin},
    std::pair{"initial_reward", &RunSummary::initial_reward},
    std::pair{"reward", &RunSummary::reward},
    std::pair{"val_score", &RunSummary::val_score},
    std::pair{"best_val_score", &RunSummary::best_val_score}};

}  // namespace

const char* name_of(RunStatus status) {
  return std::array{"completed", "stopped", "diverged"}.at(static_cast<std::size_t>(status));
}

Json to_json(const RunSummary& summary) {
  const auto or_null = [](std::optional<double> value) { return value ? Json(*value) : Json(); };
  Json json = {{"format_version", kResultFormat},
               {"status", name_of(summary.status)},
               {"steps", summary.steps},
               {"planned_steps", summary.planned_steps},
               {"val_loss", or_null(summary.val_loss)},
               {"initial_val_loss", or_null(summary.initial_val_loss)},
               {"tokens", summary.tokens},
               {"tokens_per_second", summary.tokens_per_second},
               {"stopped_early", summary.stopped_early},
               {"seconds", summary.seconds}};
  if (summary.best_val_loss)
    json.update({{"best_val_loss", *summary.best_val_loss}, {"best_step", summary.best_step}});
  if (const auto& examples = summary.examples) {
    json.update({{"cut_examples", examples->cut},
                 {"skipped_examples", examples->skipped},
                 {"validation_overlap", examples->validation_overlap}});
  }
  for (const auto& [key, figure] : kSummaryFigures) {
    if (summary.*figure) json[key] = or_null(summary.*figure);
  }
  if (summary.initial_score) json["initial_score"] = to_json(*summary.initial_score);
  if (summary.score) json["score"] = to_json(*summary.score);
  return json;
}

std::optional<RunSummary> read_summary(const RunPaths& run) {
  if (!exists(run.summary())) return std::nullopt;
  const Json json = read_json(run.summary());
  return reading(run.summary().string(), [&] {
    const auto count = [&](const char* key) { return json.value(key, Index{0}); };
    const auto number = [&](const char* key) {
      return member(json, key).is_number() ? std::optional(json.at(key).get<double>())
                                           : std::nullopt;
    };
    RunSummary summary{.steps = json.at("steps"),
                       .planned_steps = count("planned_steps"),
                       .tokens = count("tokens"),
                       .seconds = json.at("seconds"),
                       .tokens_per_second = number("tokens_per_second").value_or(0),
                       .stopped_early = json.value("stopped_early", false),
                       .initial_val_loss = number("initial_val_loss"),
                       .val_loss = number("val_loss"),
                       .best_val_loss = number("best_val_loss"),
                       .best_step = json.value("best_step", Index{-1})};
    for (const RunStatus status : {RunStatus::completed, RunStatus::diverged}) {
      if (json.at("status") == name_of(status)) summary.status = status;
    }
    if (json.contains("skipped_examples"))
      summary.examples = {count("cut_examples"), count("skipped_examples"),
                          count("validation_overlap")};
    for (const auto& [key, figure] : kSummaryFigures) summary.*figure = number(key);
    summary.initial_score = score_from(member(json, "initial_score"));
    summary.score = score_from(member(json, "score"));
    return std::optional(summary);
  });
}

}  // namespace loramuon
