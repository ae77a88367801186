#include "engine/report/report.h"

#include "engine/config/parser.h"
#include "engine/report/chart.h"
#include "engine/run/metrics_log.h"
#include "engine/run/sweep_folder.h"
#include "kernels/error.h"

namespace loramuon {
namespace {

constexpr std::size_t kMostCurvePoints = 400;

double number_or_nan(const Json& value) { return value.is_number() ? value.get<double>() : NAN; }

std::string cell_text(const Json& value) {
  if (value.is_number_float()) return fmt::format("{:.5g}", value.get<double>());
  if (value.is_null()) return "";
  return value.is_string() ? value.get<std::string>() : to_text(value);
}

// One metric over the steps, averaged in equal spans if there are too many to draw.
Series curve(const std::string& name, const std::vector<Json>& metrics, const char* key) {
  std::vector<ChartPoint> all;
  for (const Json& line : metrics) {
    if (member(line, key).is_number()) all.push_back({line["step"], line[key]});
  }
  Series series{name};
  const std::size_t span = all.size() / kMostCurvePoints + 1;
  for (std::size_t i = 0; i < all.size(); ++i) {
    if (i % span == 0) series.points.push_back({0, 0});
    ChartPoint& mean = series.points.back();
    const auto count = static_cast<double>(i % span + 1);
    mean = {mean.x + (all[i].x - mean.x) / count, mean.y + (all[i].y - mean.y) / count};
  }
  return series;
}

class Page {
 public:
  explicit Page(Path folder) : folder_(std::move(folder)) {}

  void figure(const std::string& file, Chart chart) {
    std::erase_if(chart.series, [](const Series& series) { return series.points.empty(); });
    if (chart.series.empty()) return;
    for (Series& series : chart.series) {
      series.style = styles_.try_emplace(series.name, styles_.size()).first->second;
    }
    const std::string svg = to_svg(chart);
    write_file(folder_ / file, svg);
    body_ += fmt::format("<figure>{}</figure>\n", svg);
  }
  void warning(const std::string& text) {
    body_ += fmt::format("<p class=\"warning\">{}</p>\n", escape_markup(text));
  }
  // The first row is the heading.
  void table(const std::string& title, const std::vector<std::vector<Json>>& rows) {
    body_ += fmt::format("<h2>{}</h2>\n<div><table>\n", escape_markup(title));
    for (const auto& row : rows) {
      body_ += "<tr>";
      for (const Json& value : row) {
        body_ += fmt::format("<{0}{1}>{2}</{0}>", &row == rows.data() ? "th" : "td",
                             value.is_number() ? " class=\"number\"" : "",
                             escape_markup(cell_text(value)));
      }
      body_ += "</tr>\n";
    }
    body_ += "</table></div>\n";
  }
  Path save() const {
    write_file(folder_ / "report.html",
               fmt::format(R"(<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{0}</title><link rel="icon" href="data:,">
<style>
body {{ font: 15px sans-serif; max-width: 64em; margin: 2em auto; padding: 0 1em; }}
figure {{ margin: 1.5em 0; }} figure > svg {{ max-width: 100%; height: auto; }}
table {{ border-collapse: collapse; }} td, th {{ padding: .25em .8em; border-bottom: 1px solid #ddd; text-align: left; vertical-align: top; white-space: pre-wrap; }}
body {{ overflow-wrap: anywhere; }} td {{ min-width: 3em; }} div {{ overflow-x: auto; }}
th {{ overflow-wrap: normal; }} td.number {{ white-space: nowrap; min-width: 0; }}
@media (max-width: 40em) {{ body {{ padding: 0 .4em; }} table {{ font-size: 11px; }} td, th {{ padding: .25em; }} }}
.warning {{ background: #fff4d6; padding: .4em .8em; margin: .3em 0; }}
</style></head><body><h1>{0}</h1>
{1}</body></html>
)",
                           escape_markup(canonical(folder_).filename().string()), body_));
    return folder_ / "report.html";
  }

 private:
  Path folder_;
  std::string body_;
  std::map<std::string, std::size_t> styles_;  // a name looks the same in every figure
};

void add_curves(Page& page, const std::vector<std::pair<std::string, Path>>& runs) {
  Chart loss{"Loss", "step", "nats per token"};
  Chart alignment{"Factor alignment", "step", "alignment ratio"};
  for (const auto& [name, folder] : runs) {
    const std::vector<Json> metrics = read_metrics(RunPaths{folder}.metrics());
    loss.series.push_back(curve(name, metrics, "loss"));
    if (runs.size() == 1) loss.series.push_back(curve("validation", metrics, "val_loss"));
    alignment.series.push_back(curve(name, metrics, "alignment"));
  }
  page.figure("loss.svg", loss);
  page.figure("alignment.svg", alignment);
}

void add_answers(Page& page, const RunPaths& run) {
  const Json stored = read_json_if_present(run.answers());
  std::vector<std::vector<Json>> rows = {{"prompt", "reference", "before this run", "after it"}};
  for (const Json& row : member(stored, "examples")) {
    rows.push_back({member(row, "prompt"), member(row, "reference"), member(row, "base"),
                    member(row, "tuned")});
  }
  if (rows.size() > 1)
    page.table("Held-out examples, after step " + to_text(member(stored, "step")), rows);
}

void describe_run(Page& page, const RunPaths& run) {
  add_curves(page, {{"training", run.folder}});
  const auto list = [&](const char* title, const std::map<std::string, Json>& values) {
    std::vector<std::vector<Json>> rows = {{"key", "value"}};
    for (const auto& [key, value] : values) rows.push_back({key, value});
    page.table(title, rows);
  };
  add_answers(page, run);
  if (exists(run.summary())) list("Summary", read_json(run.summary()));
  list("Config", config_values(parse_config(read_json(run.config()))));
}

void add_pairs(Page& page, const Json& comparisons) {
  Chart chart{.title = "Paired differences, with the mean and its 95% interval",
              .y_label = "change in validation loss",
              .dots = true,
              .categories = true};
  std::vector<std::vector<Json>> rows = {{"group", "change", "pairs", "mean", "95% from", "to"}};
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
  page.table("Paired differences", rows);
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

void describe_sweep(Page& page, const Path& folder, const Json& summary) {
  Chart chart{"Validation loss against learning rate (best circled)", "learning rate",
              "validation loss, mean and standard error", true, true};
  std::vector<std::vector<Json>> best = {{"group", "best rate", "validation loss"}};
  std::vector<std::vector<Json>> all = {
      {"group", "rate", "mean", "standard error", "seeds", "diverged"}};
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
  chart.ceiling = ceiling_of(chart.series);
  page.figure("rates.svg", chart);
  for (const Json& warning : summary.at("warnings")) page.warning(warning);
  page.table("Best rates", best);
  if (summary.contains("paired")) add_pairs(page, summary["paired"]);
  add_curves(page, runs);
  page.table("All rates", all);
}

}  // namespace

Path write_report(const Path& folder) {
  Page page(folder);
  const RunPaths run{folder};
  if (exists(run.manifest())) {
    describe_run(page, run);
  } else if (exists(run.summary())) {
    const Json summary = read_json(run.summary());
    reading(run.summary().string(), [&] {
      require_format(summary.value("format_version", Index{0}), kSweepFormat,
                     run.summary().string());
      describe_sweep(page, folder, summary);
    });
  } else {
    throw InputError(
        "{} holds neither a run nor a sweep's summary.json; a sweep that was killed gets one from "
        "--resume",
        folder.string());
  }
  return page.save();
}

}  // namespace loramuon
