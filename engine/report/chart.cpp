#include "engine/report/chart.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <map>

namespace loramuon {
namespace {

constexpr double kLeft = 70, kRight = 620, kTop = 40, kBottom = 360, kHeight = 410;
constexpr double kLegendLeft = 640, kLegendLine = 18, kLetterWidth = 7;
// Okabe and Ito's palette, which stays distinct with colour blindness.
constexpr std::array kColours = {"#0072b2", "#d55e00", "#009e73", "#cc79a7",
                                 "#e69f00", "#56b4e9", "#000000"};
constexpr std::array kDashes = {"none", "6 3", "2 3"};

const char* colour_of(const Series& series) { return kColours.at(series.style % kColours.size()); }

// Maps values to pixels.
class Axis {
 public:
  Axis(double from, double to, bool logarithmic)
      : from_(from), to_(to), logarithmic_(logarithmic) {}

  bool can_show(double value) const { return std::isfinite(position(value)); }
  bool is_beyond(double value) const { return position(value) > high_; }
  void include(double value) {
    if (!can_show(value)) return;
    low_ = std::min(low_, position(value));
    high_ = std::max(high_, position(value));
  }
  void add_margin(double fraction) {
    if (low_ > high_) low_ = high_ = 0;
    const double spread = high_ - low_;
    const double margin =
        spread > 1e-9 * std::abs(high_) ? fraction * spread : std::max(0.5, 0.05 * std::abs(high_));
    low_ -= margin;
    high_ += margin;
  }
  double pixel(double value) const {
    constexpr double kFarthest = 1e5;  // renderers drop a line whose end overflows their numbers
    const double exact = from_ + (to_ - from_) * (position(value) - low_) / (high_ - low_);
    return std::clamp(exact, -kFarthest, kFarthest);
  }

  std::vector<double> ticks() const {
    constexpr int kWanted = 7;
    double step = std::pow(10, std::floor(std::log10((high_ - low_) / kWanted)));
    for (const double growth : {2.0, 2.5, 2.0}) {
      step *= (high_ - low_) / step > kWanted ? growth : 1;
    }
    if (logarithmic_) step = std::max(step, 0.25);
    std::vector<double> values;
    for (int i = 0; i <= 2 * kWanted; ++i) {
      const double at = (std::ceil(low_ / step) + i) * step + 0.0;
      if (at <= high_) values.push_back(logarithmic_ ? std::pow(10, at) : at);
    }
    return values;
  }

 private:
  double position(double value) const { return logarithmic_ ? std::log10(value) : value; }

  double from_, to_;
  bool logarithmic_;
  double low_ = INFINITY, high_ = -INFINITY;
};

std::string svg_text(double x, double y, const char* anchor, const std::string& text,
                     const char* more = "") {
  return fmt::format("<text x=\"{:.1f}\" y=\"{:.1f}\" text-anchor=\"{}\"{}>{}</text>\n", x, y,
                     anchor, more, escape_markup(text));
}

std::string svg_line(double x1, double y1, double x2, double y2, const std::string& style) {
  return fmt::format("<path d=\"M{:.1f} {:.1f}L{:.1f} {:.1f}\" {}/>\n", x1, y1, x2, y2, style);
}

// A nested document clips without an id, which figures on one page would have to keep apart.
std::string clipped_to_frame(const std::string& shapes) {
  return fmt::format(
      "<svg y=\"{0}\" width=\"{1}\" height=\"{2}\" viewBox=\"0 {0} {1} {2}\">\n{3}</svg>\n", kTop,
      kLegendLeft, kBottom - kTop, shapes);
}

std::string draw_frame(const Chart& chart, const Axis& x, const Axis& y) {
  std::string svg =
      svg_text(kLeft, 22, "start", chart.title, R"( font-weight="bold" font-size="15")");
  for (const double tick : y.ticks()) {
    svg += svg_line(kLeft, y.pixel(tick), kRight, y.pixel(tick),
                    tick == 0 ? "stroke=\"#888\"" : "stroke=\"#e4e4e4\"");
    svg += svg_text(kLeft - 6, y.pixel(tick) + 4, "end",
                    fmt::format("{:.{}g}", tick, chart.log_y ? 2 : 5));
  }
  for (const double tick : chart.categories ? std::vector<double>() : x.ticks()) {
    svg += svg_line(x.pixel(tick), kTop, x.pixel(tick), kBottom, "stroke=\"#e4e4e4\"");
    svg += svg_text(x.pixel(tick), kBottom + 16, "middle",
                    chart.log_x ? fmt::format("{:.3g}", tick) : fmt::format("{:g}", tick));
  }
  svg += svg_text((kLeft + kRight) / 2, kBottom + 38, "middle", chart.x_label);
  return svg + svg_text(-(kTop + kBottom) / 2, 16, "middle", chart.y_label,
                        R"svg( transform="rotate(-90)")svg");
}

std::string draw_series(const Chart& chart, std::size_t index, const Axis& x, const Axis& y) {
  const Series& series = chart.series[index];
  const char* colour = colour_of(series);
  const std::string solid = fmt::format(R"(stroke="{}" stroke-width="1.6" fill="none")", colour);
  const std::string dashed =
      fmt::format(R"({} stroke-dasharray="{}")", solid,
                  kDashes.at(series.style / kColours.size() % kDashes.size()));
  std::string path;
  std::string marks;
  for (const ChartPoint& point : series.points) {
    if (!x.can_show(point.x) || !y.can_show(point.y)) continue;
    const double across = x.pixel(point.x);
    const auto circle = [&](int radius, const std::string& style) {
      return fmt::format("<circle cx=\"{:.1f}\" cy=\"{:.1f}\" r=\"{}\" {}/>\n", across,
                         y.pixel(point.y), radius, style);
    };
    path += fmt::format("{:.1f},{:.1f} ", across, y.pixel(point.y));
    if (std::isfinite(point.error)) {
      marks += svg_line(across, y.pixel(point.y - point.error), across,
                        y.pixel(point.y + point.error), solid);
    }
    if (chart.dots || series.points.size() == 1) {
      marks += circle(3, fmt::format("fill=\"{}\"", colour));
    }
    if (point.marked) marks += circle(8, solid);
  }
  if (!chart.categories) marks += fmt::format("<polyline points=\"{}\" {}/>\n", path, dashed);
  const double legend = kTop + 6 + kLegendLine * static_cast<double>(index);
  return clipped_to_frame(marks) + svg_line(kLegendLeft, legend, kLegendLeft + 20, legend, dashed) +
         svg_text(kLegendLeft + 26, legend + 4, "start", series.name);
}

// One for each point above the frame. Those at the same x stand side by side.
std::string draw_arrows(const Chart& chart, const Axis& x, const Axis& y) {
  constexpr double kArrowWidth = 8;
  std::map<double, std::vector<const char*>> colours_at;
  for (const Series& series : chart.series) {
    for (const ChartPoint& point : series.points) {
      if (!x.can_show(point.x) || !y.is_beyond(point.y)) continue;
      colours_at[x.pixel(point.x)].push_back(colour_of(series));
    }
  }
  if (colours_at.empty()) return "";
  std::string svg = svg_text(kLeft - 6, kTop - 4, "end", "off scale", R"( fill="#666")");
  for (const auto& [centre, colours] : colours_at) {
    double tip = centre - kArrowWidth * static_cast<double>(colours.size() - 1) / 2;
    for (const char* colour : colours) {
      svg += fmt::format("<path class=\"above\" d=\"M{:.1f} {}l4 7h-8z\" fill=\"{}\"/>\n", tip,
                         kTop - 11, colour);
      tip += kArrowWidth;
    }
  }
  return svg;
}

}  // namespace

std::string escape_markup(const std::string& text) {
  std::string escaped;
  for (const char letter : text) {
    if (letter == '<' || letter == '>' || letter == '&' || letter == '"' || letter == '\'') {
      escaped += fmt::format("&#{};", static_cast<int>(letter));
    } else {
      escaped += static_cast<unsigned char>(letter) < ' ' && letter != '\n' ? ' ' : letter;
    }
  }
  return escaped;
}

std::string to_svg(const Chart& chart) {
  Axis x(kLeft, kRight, chart.log_x);
  Axis y(kBottom, kTop, chart.log_y);
  std::size_t longest_name = 0;
  if (chart.categories) y.include(0);
  for (const Series& series : chart.series) {
    longest_name = std::max(longest_name, series.name.size());
    for (const ChartPoint& point : series.points) {
      x.include(point.x);
      if (point.y > chart.ceiling) continue;
      for (const double value : {point.y, point.y - point.error, point.y + point.error}) {
        y.include(std::min(value, chart.ceiling));
      }
    }
  }
  x.add_margin(chart.categories ? 0.4 : 0.04);
  y.add_margin(0.06);
  const double width = kLegendLeft + 36 + kLetterWidth * static_cast<double>(longest_name);
  const double height =
      std::max(kHeight, kTop + kLegendLine * static_cast<double>(chart.series.size() + 1));
  std::string svg = fmt::format(
      "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{0}\" height=\"{1}\" viewBox=\"0 0 {0} "
      "{1}\" font-family=\"sans-serif\" font-size=\"12\">\n"
      "<rect width=\"{0}\" height=\"{1}\" fill=\"white\"/>\n",
      width, height);
  svg += draw_frame(chart, x, y);
  for (std::size_t index = 0; index < chart.series.size(); ++index) {
    svg += draw_series(chart, index, x, y);
  }
  return svg + draw_arrows(chart, x, y) + "</svg>\n";
}

}  // namespace loramuon
