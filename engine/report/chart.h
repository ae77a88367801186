#pragma once

#include <cmath>
#include <string>
#include <vector>

namespace loramuon {

struct ChartPoint {
  double x, y;
  double error = NAN;  // half the height of an error bar
  bool marked = false;
};

struct Series {
  std::string name;
  std::vector<ChartPoint> points;
  std::size_t style = 0;  // picks its colour and dashes
};

struct Chart {
  std::string title, x_label, y_label;
  bool log_x = false;
  bool dots = false;
  bool categories = false;  // x only sets the series apart: no lines, no ticks
  std::vector<Series> series;
  double ceiling = INFINITY;  // higher points do not stretch the axis, and get an arrow at its top
  bool log_y = false;
};

std::string escape_markup(const std::string& text);
// A whole SVG document, which can also stand inside HTML.
std::string to_svg(const Chart& chart);

}  // namespace loramuon
