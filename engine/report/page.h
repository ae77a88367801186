// An HTML page with no scripts and no outside files. All text that it is given stays text.
#pragma once

#include <map>

#include "data/io/json.h"
#include "engine/report/chart.h"

namespace loramuon {

class Page {
 public:
  using Rows = std::vector<std::vector<Json>>;  // the first is the heading
  struct Tile {
    std::string label, figure, detail;
  };
  // A labelled text. The style is "", "right" or "wrong".
  struct Line {
    std::string label, text, style;
  };

  explicit Page(Path folder) : folder_(std::move(folder)) {}

  void heading(const std::string& text);
  void paragraph(const std::string& text);
  void warning(const std::string& text);
  // Large figures side by side, the first one highlighted.
  void tiles(const std::vector<Tile>& tiles);
  // Lines one below the other, each as wide as the page.
  void card(const std::vector<Line>& lines);
  void table(const Rows& rows);
  // Also writes it to a file of its own. An empty chart is left out.
  void figure(const std::string& file, Chart chart);
  // What `fill` adds is hidden until the title is clicked.
  void folded(const std::string& title, const std::function<void()>& fill);
  Path save() const;

 private:
  Path folder_;
  std::string body_;
  std::map<std::string, std::size_t> styles_;  // a name looks the same in every figure
};

std::string cell_text(const Json& value);
// One metric over the steps, averaged in equal spans if there are too many to draw.
Series curve(const std::string& name, const std::vector<Json>& metrics, const char* key);
// On a logarithmic axis if it falls far.
Chart loss_chart(std::vector<Series> curves);

}  // namespace loramuon
