#include "engine/report/page.h"

namespace loramuon {
namespace {

constexpr std::size_t kMostCurvePoints = 400;

constexpr const char* kStyle = R"(
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; max-width: 60em; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere; }
h2 { margin: 1.6em 0 .5em; font-size: 1.25em; }
figure { margin: 1.2em 0; } figure > svg { max-width: 100%; height: auto; }
.scroll { overflow-x: auto; } table { border-collapse: collapse; }
td, th { padding: .25em .8em; border-bottom: 1px solid #ddd; text-align: left; vertical-align: top; white-space: pre-wrap; }
td { min-width: 3em; } th { overflow-wrap: normal; } td.number { white-space: nowrap; min-width: 0; }
.warning { background: #fff4d6; padding: .4em .8em; margin: .3em 0; }
.tiles { display: flex; flex-wrap: wrap; gap: .8em; } .tiles div { flex: 1 1 12em; padding: .8em 1em; border-radius: 8px; background: #f3f4f6; }
.tiles div:first-child { background: #e1effa; } .tiles strong { display: block; font-size: 2.3em; line-height: 1.2; } .tiles small { color: #555; }
dl { display: grid; grid-template-columns: 7em minmax(0, 1fr); gap: .25em .8em; margin: .7em 0; padding: .7em .9em; border: 1px solid #ddd; border-radius: 8px; }
dt { color: #666; } dd { margin: 0; white-space: pre-wrap; max-height: 16em; overflow-y: auto; unicode-bidi: isolate; }
.right { color: #00694d; } .wrong { color: #b03a00; }
details { margin: 1em 0; } summary { cursor: pointer; font-weight: 600; }
@media (max-width: 40em) { body { padding: 0 .4em; } table { font-size: 11px; } td, th { padding: .25em; } dl { grid-template-columns: minmax(0, 1fr); } }
)";

}  // namespace

void Page::heading(const std::string& text) {
  body_ += fmt::format("<h2>{}</h2>\n", escape_markup(text));
}

void Page::paragraph(const std::string& text) {
  body_ += fmt::format("<p>{}</p>\n", escape_markup(text));
}

void Page::warning(const std::string& text) {
  body_ += fmt::format("<p class=\"warning\">{}</p>\n", escape_markup(text));
}

void Page::tiles(const std::vector<Tile>& tiles) {
  body_ += "<section class=\"tiles\">\n";
  for (const auto& [label, figure, detail] : tiles)
    body_ += fmt::format("<div>{}<strong>{}</strong><small>{}</small></div>\n",
                         escape_markup(label), escape_markup(figure), escape_markup(detail));
  body_ += "</section>\n";
}

void Page::card(const std::vector<Line>& lines) {
  body_ += "<dl>\n";
  for (const auto& [label, text, style] : lines)
    body_ += fmt::format("<dt>{}</dt><dd class=\"{}\">{}</dd>\n", escape_markup(label), style,
                         escape_markup(text));
  body_ += "</dl>\n";
}

void Page::table(const Rows& rows) {
  body_ += "<div class=\"scroll\"><table>\n";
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

void Page::figure(const std::string& file, Chart chart) {
  std::erase_if(chart.series, [](const Series& series) { return series.points.empty(); });
  if (chart.series.empty()) return;
  for (Series& series : chart.series)
    series.style = styles_.try_emplace(series.name, styles_.size()).first->second;
  const std::string svg = to_svg(chart);
  write_file(folder_ / file, svg);
  body_ += fmt::format("<figure>{}</figure>\n", svg);
}

void Page::folded(const std::string& title, const std::function<void()>& fill) {
  body_ += fmt::format("<details><summary>{}</summary>\n", escape_markup(title));
  fill();
  body_ += "</details>\n";
}

Path Page::save() const {
  write_file(folder_ / "report.html",
             fmt::format(R"(<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{0}</title><link rel="icon" href="data:,">
<style>{1}</style></head><body><h1>{0}</h1>
{2}</body></html>
)",
                         escape_markup(canonical(folder_).filename().string()), kStyle, body_));
  return folder_ / "report.html";
}

std::string cell_text(const Json& value) {
  if (value.is_number_float()) return fmt::format("{:.5g}", value.get<double>());
  if (value.is_null()) return "";
  return value.is_string() ? value.get<std::string>() : to_text(value);
}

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

Chart loss_chart(std::vector<Series> curves) {
  constexpr double kFarFall = 10;
  double lowest = INFINITY;
  double highest = 0;
  for (const Series& series : curves) {
    for (const ChartPoint& point : series.points) {
      lowest = std::min(lowest, point.y);
      highest = std::max(highest, point.y);
    }
  }
  return {.title = "Loss",
          .x_label = "step",
          .y_label = "nats per token",
          .series = std::move(curves),
          .log_y = highest > kFarFall * lowest};
}

}  // namespace loramuon
