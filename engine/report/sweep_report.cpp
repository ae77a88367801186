#include "engine/report/sweep_report.h"

#include "engine/run/metrics_log.h"

namespace loramuon {
namespace {

double number_or_nan(const Json& value) { return value.is_number() ? value.get<double>() : NAN; }

void add_curves(Page& page, const std::vector<std::pair<std::string, Path>>& runs) {
  std::vector<Series> losses;
  Chart alignment{"Factor alignment", "step", "alignment ratio"};
  for (const auto& [name, folder] : runs) {
    const std::vector<Json> metrics = read_metrics(RunPaths{folder}.metrics());
    losses.push_back(curve(name, metrics, "loss"));
    alignment.series.push_back(curve(name, metrics, "alignment"));
  }
  page.figure("loss.svg", loss_chart(losses));
  page.figure("alignment.svg", alignment);
}

void add_pairs(Page& page, const Json& comparisons) {
  Chart chart{.title = "Paired differences, with the mean and its 95% interval",
              .y_label = "change in validation loss",
              .dots = true,
              .categories = true};
  Page::Rows rows = {{"group", "change", "pairs", "mean", "95% from", "to"}};
  for (const Json& pair : comparisons) {
    const auto x = static_cast<double>(chart.series.size());
    const std::string change = fmt::format("{}: {} to {}", cell_text(pair.at("key")),
                                           cell_text(pair.at("from")), cell_text(pair.at("to")));
    const double mean = pair.at("mean");
    Series& series = chart.series.emplace_back(
        Series{pair.at("name"), {{x, mean, number_or_nan(pair.at("high")) - mean, true}}});
    for (const Json& difference : pair.at("differences")) {
      series.points.push_back({x + 0.1, difference});
    }
    chart.x_label = change;
    rows.push_back({pair.at("name"), change, pair.at("differences").size(), mean, pair.at("low"),
                    pair.at("high")});
  }
  page.figure("paired.svg", chart);
  page.heading("Paired differences");
  page.table(rows);
}

// A rate that ruins training would flatten every curve. This keeps each best loss, and at least
// half of all the losses, in view.
double ceiling_of(const std::vector<Series>& groups) {
  constexpr double kLeastHeadroom = 0.15;
  std::vector<double> losses;
  double shown = 0;
  for (const Series& group : groups) {
    for (const ChartPoint& point : group.points) {
      if (std::isfinite(point.y)) losses.push_back(point.y);
      if (point.marked) shown = std::max(shown, point.y);
    }
  }
  if (losses.empty()) return INFINITY;
  std::ranges::sort(losses);
  shown = std::max(shown, losses[losses.size() / 2]);
  return shown + std::max(shown - losses.front(), kLeastHeadroom * shown);
}

void add_scores(Page& page, const Json& groups) {
  Chart chart{"Score against learning rate (best circled)", "learning rate",
              "held-out score, mean and standard error", true, true};
  Page::Rows rows = {{"group", "rate", "score", "standard error"}};
  for (const Json& group : groups) {
    if (!group.contains("best_val_score")) continue;
    Series& series = chart.series.emplace_back(Series{group.at("name")});
    for (const Json& rate : group.at("rates")) {
      const Json& score = member(rate, "score");
      const Json& error = member(rate, "score_standard_error");
      series.points.push_back({rate.at("lr"), number_or_nan(score), number_or_nan(error),
                               rate.at("lr") == group.at("best_lr")});
      rows.push_back({series.name, rate.at("lr"), score, error});
    }
  }
  if (chart.series.empty()) return;
  page.figure("scores.svg", chart);
  page.table(rows);
}

}  // namespace

void describe_sweep(Page& page, const Path& folder, const Json& summary) {
  Chart chart{"Validation loss against learning rate (best circled)", "learning rate",
              "validation loss, mean and standard error", true, true};
  Page::Rows best = {{"group", "best rate", "validation loss"}};
  Page::Rows all = {{"group", "rate", "mean", "standard error", "seeds", "diverged"}};
  std::vector<std::pair<std::string, Path>> runs;
  for (const Json& group : summary.at("groups")) {
    Series& series = chart.series.emplace_back(Series{group.at("name")});
    for (const Json& rate : group.at("rates")) {
      const bool all_diverged = rate.at("seeds") == 0 && rate.at("diverged") > 0;
      series.points.push_back(
          {rate.at("lr"), all_diverged ? INFINITY : number_or_nan(rate.at("mean")),
           number_or_nan(rate.at("standard_error")), rate.at("lr") == group.at("best_lr")});
      all.push_back({series.name, rate.at("lr"), rate.at("mean"), rate.at("standard_error"),
                     rate.at("seeds"), rate.at("diverged")});
    }
    best.push_back({series.name, group.at("best_lr"), member(group, "best_val_loss")});
    if (group.contains("best_run")) {
      runs.emplace_back(series.name, folder / group.at("best_run").get<std::string>());
    }
  }
  add_scores(page, summary.at("groups"));
  chart.ceiling = ceiling_of(chart.series);
  page.figure("rates.svg", chart);
  for (const Json& warning : summary.at("warnings")) page.warning(warning);
  page.heading("Best rates");
  page.table(best);
  if (summary.contains("paired")) add_pairs(page, summary["paired"]);
  add_curves(page, runs);
  page.heading("All rates");
  page.table(all);
}

}  // namespace loramuon
