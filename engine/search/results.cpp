#include "engine/search/results.h"

#include "data/io/csv.h"
#include "engine/search/statistics.h"

namespace loramuon {
namespace {

using Outcomes = std::vector<const Outcome*>;

Json number_or_null(double value) { return std::isfinite(value) ? Json(value) : Json(); }
std::string plain(const Json& value) {
  return value.is_string() ? value.get<std::string>() : to_text(value);
}
double rate_of(const Outcome& outcome) { return outcome.cell.config.optimizer.lr.value_or(0); }

std::string name_without(const Outcome& outcome, std::initializer_list<std::string> keys) {
  Cell cell = outcome.cell;
  for (const std::string& key : keys) cell.settings.erase(key);
  return cell.describe().empty() ? "all" : cell.describe();
}

// In the order of the cells.
std::vector<std::pair<std::string, Outcomes>> grouped(const std::vector<Outcome>& outcomes,
                                                      std::initializer_list<std::string> ignored) {
  std::vector<std::pair<std::string, Outcomes>> groups;
  std::map<std::string, std::size_t> places;
  for (const Outcome& outcome : outcomes) {
    const auto [place, fresh] = places.try_emplace(name_without(outcome, ignored), groups.size());
    if (fresh) groups.emplace_back(place->first, Outcomes());
    groups[place->second].second.push_back(&outcome);
  }
  return groups;
}

struct RatePoint {
  double lr;
  Estimate loss, score;
  Index seeds, diverged;

  Validation mean() const {
    return {loss.mean, std::isfinite(score.mean) ? std::optional(score.mean) : std::nullopt};
  }
  // What the rates are ranked by.
  const Estimate& figure() const { return mean().score ? score : loss; }
};

std::vector<RatePoint> rate_points(const Outcomes& group) {
  std::map<double, Outcomes> by_rate;
  for (const Outcome* outcome : group) by_rate[rate_of(*outcome)].push_back(outcome);
  std::vector<RatePoint> points;
  for (const auto& [lr, runs] : by_rate) {
    std::vector<double> losses;
    std::vector<double> scores;
    Index diverged = 0;
    for (const Outcome* run : runs) {
      if (run->val_loss) losses.push_back(*run->val_loss);
      if (run->val_score) scores.push_back(*run->val_score);
      diverged += run->status == "diverged" ? 1 : 0;
    }
    points.push_back(
        {lr, estimate_mean(losses), estimate_mean(scores), std::ssize(losses), diverged});
  }
  return points;
}

Json summarize_group(const std::string& name, const Outcomes& group, Json& warnings) {
  const std::vector<RatePoint> points = rate_points(group);
  Json summary = {{"name", name},
                  {"variant", group.front()->cell.variant},
                  {"rates", Json::array()},
                  {"best_lr", nullptr}};
  std::optional<std::size_t> best;
  for (std::size_t i = 0; i < points.size(); ++i) {
    const RatePoint& point = points[i];
    summary["rates"].push_back({{"lr", point.lr},
                                {"mean", number_or_null(point.loss.mean)},
                                {"standard_error", number_or_null(point.loss.standard_error)},
                                {"seeds", point.seeds},
                                {"diverged", point.diverged}});
    if (point.mean().score) {
      summary["rates"].back().update(
          {{"score", point.score.mean},
           {"score_standard_error", number_or_null(point.score.standard_error)}});
    }
    // A rate at which any seed diverged is no recommendation.
    if (point.seeds > 0 && point.diverged == 0 &&
        (!best || point.mean().is_better_than(points[*best].mean()))) {
      best = i;
    }
  }
  if (!best) return summary;
  const RatePoint& winner = points[*best];
  // In a stopped sweep, the grid ends where the results do.
  const auto is_bounded = [&](auto beyond) {
    return std::any_of(points.begin(), points.end(), [&](const RatePoint& other) {
      return beyond(other.lr, winner.lr) && other.seeds + other.diverged > 0;
    });
  };
  const bool at_edge =
      points.size() > 1 && !(is_bounded(std::less()) && is_bounded(std::greater()));
  if (at_edge) {
    warnings.push_back(
        fmt::format("{}: the best rate, {}, is at the edge of the grid", name, winner.lr));
  }
  bool within_noise = false;
  for (const std::size_t neighbour : {*best - 1, *best + 1}) {
    if (neighbour >= points.size()) continue;
    const RatePoint& other = points[neighbour];
    const double noise =
        2 * std::hypot(winner.figure().standard_error, other.figure().standard_error);
    if (other.diverged > 0 || !(std::abs(other.figure().mean - winner.figure().mean) <= noise))
      continue;
    within_noise = true;
    warnings.push_back(
        fmt::format("{}: the best rate, {}, is within noise of {}", name, winner.lr, other.lr));
  }
  summary.update({{"best_lr", winner.lr},
                  {"best_val_loss", winner.loss.mean},
                  {"at_edge", at_edge},
                  {"within_noise", within_noise}});
  if (winner.mean().score) summary["best_val_score"] = winner.score.mean;
  return summary;
}

// Each later value of `key` against its first, seed by seed.
Json paired_differences(const std::vector<Outcome>& outcomes, const std::string& key) {
  Json comparisons = Json::array();
  for (const auto& [name, group] : grouped(outcomes, {key, kSeedKey})) {
    const Json& reference = group.front()->cell.settings.at(key);
    std::map<Index, std::optional<double>> baseline;
    std::map<Json, std::vector<double>> differences;
    for (const Outcome* run : group) {
      if (run->cell.settings.at(key) == reference) baseline[run->cell.config.seed] = run->val_loss;
    }
    for (const Outcome* run : group) {
      const std::optional<double>& before = baseline[run->cell.config.seed];
      if (run->cell.settings.at(key) != reference && before && run->val_loss) {
        differences[run->cell.settings.at(key)].push_back(*run->val_loss - *before);
      }
    }
    for (const auto& [value, samples] : differences) {
      const Estimate change = estimate_mean(samples);
      comparisons.push_back({{"name", name},
                             {"key", key},
                             {"from", reference},
                             {"to", value},
                             {"differences", samples},
                             {"mean", change.mean},
                             {"low", number_or_null(change.mean - change.margin95)},
                             {"high", number_or_null(change.mean + change.margin95)}});
    }
  }
  return comparisons;
}

std::string csv_field(const Json& value) {
  if (value.is_null()) return "";
  return value.is_number() ? plain(value) : csv_cell(plain(value));
}

}  // namespace

Json summarize_sweep(const std::vector<Outcome>& outcomes, const std::string& paired_key) {
  Json summary = {
      {"format_version", kSweepFormat}, {"cells", outcomes.size()}, {"warnings", Json::array()}};
  for (const char* status : {"completed", "diverged"}) {
    summary[status] = std::count_if(outcomes.begin(), outcomes.end(), [&](const Outcome& outcome) {
      return outcome.status == status;
    });
  }
  summary["status"] =
      std::all_of(outcomes.begin(), outcomes.end(), is_final) ? "completed" : "stopped";
  for (const auto& [name, group] : grouped(outcomes, {kRateKey, kSeedKey})) {
    Json entry = summarize_group(name, group, summary["warnings"]);
    // The report draws one run of each group: the first at its best rate.
    const auto shown = std::find_if(group.begin(), group.end(), [&](const Outcome* run) {
      return run->val_loss && !run->folder.empty() && entry["best_lr"] == rate_of(*run);
    });
    if (shown != group.end()) entry["best_run"] = (*shown)->folder;
    summary["groups"].push_back(entry);
  }
  if (!paired_key.empty()) summary["paired"] = paired_differences(outcomes, paired_key);
  return summary;
}

std::string results_csv(const std::vector<Outcome>& outcomes) {
  std::string csv;
  for (const auto& entry : outcomes.front().cell.settings.items()) {
    csv += csv_field(entry.key()) + ",";
  }
  const bool has_scores = std::ranges::any_of(
      outcomes, [](const Outcome& outcome) { return outcome.val_score.has_value(); });
  csv += fmt::format("variant,status,val_loss,seconds,folder{}\n", has_scores ? ",val_score" : "");
  for (const Outcome& outcome : outcomes) {
    for (const Json& value : outcome.cell.settings) csv += csv_field(value) + ",";
    csv += fmt::format("{},{},{},{:.1f},{}", csv_field(outcome.cell.variant), outcome.status,
                       csv_field(number_or_null(outcome.val_loss.value_or(NAN))), outcome.seconds,
                       outcome.folder);
    if (has_scores) csv += "," + csv_field(number_or_null(outcome.val_score.value_or(NAN)));
    csv += '\n';
  }
  return csv;
}

void write_sweep_files(const Path& folder, const std::vector<Outcome>& outcomes,
                       const Json& summary) {
  write_file(folder / "results.csv", results_csv(outcomes));
  write_json(folder / "summary.json", summary);
}

}  // namespace loramuon
