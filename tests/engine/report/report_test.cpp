#include "engine/report/report.h"

#include "tests/support/workspace.h"

namespace loramuon {
namespace {

class Reports : public Workspace {
 protected:
  // The plot of loss against rate, given each group's losses. A null has diverged.
  std::string plot_of(const char* losses_by_group) {
    Json summary = {{"format_version", 1}, {"warnings", Json::array()}};
    for (const Json& losses : Json::parse(losses_by_group)) {
      Json rates;
      for (const Json& loss : losses) {
        rates.push_back({{"lr", rates.size() + 1},
                         {"mean", loss},
                         {"standard_error", nullptr},
                         {"seeds", loss.is_null() ? 0 : 1},
                         {"diverged", loss.is_null() ? 1 : 0}});
      }
      summary["groups"].push_back({{"name", "group"},
                                   {"rates", rates},
                                   {"best_lr", losses[0].is_null() ? Json() : Json(1)}});
    }
    put("summary.json", to_text(summary));
    write_report(at("."));
    return contents("rates.svg");
  }

  static Index arrows_in(const std::string& svg) {
    Index count = 0;
    for (std::size_t from = 0; (from = svg.find("\"above\"", from)) != std::string::npos; ++from)
      ++count;
    return count;
  }
};

TEST_F(Reports, ARuinousRateIsAnArrowAndDoesNotFlattenThePlot) {
  const std::string svg = plot_of("[[1.7, 1.75, 1.8, 1e30, null]]");
  EXPECT_EQ(arrows_in(svg), 2);
  EXPECT_TRUE(contains(svg, ">1.72</text>"));
  EXPECT_TRUE(contains(svg, ">1.8</text>"));
  EXPECT_TRUE(contains(svg, ",-100000.0 "));
}

TEST_F(Reports, EveryBestAndMostLossesStayInThePlot) {
  EXPECT_EQ(arrows_in(plot_of("[[1.7, 1.75, 1.8, 1.9], [9]]")), 0);
  EXPECT_EQ(arrows_in(plot_of("[[0.001, 2, 3]]")), 0);
  EXPECT_EQ(arrows_in(plot_of("[[null, null]]")), 2);
}

TEST_F(Reports, AGroupKeepsItsColourInAFigureThatOthersAreMissingFrom) {
  put("sweep.json", R"({"base": "tiny.json", "grid": {"seed": [0]},
      "variants": {"a": {"lora.rank": 0}, "b": {"train.diagnostics_every": 2}}})");
  succeed("loramuon sweep sweep.json --out out");
  const auto legend_style_of_b = [&](const char* figure) {
    const std::string svg = contents(figure);
    const std::size_t style = svg.rfind("stroke=", svg.find(">b</text>"));
    return svg.substr(style, svg.find("/>", style) - style);
  };
  EXPECT_EQ(contents("out/alignment.svg").find(">a</text>"), std::string::npos);
  EXPECT_EQ(legend_style_of_b("out/alignment.svg"), legend_style_of_b("out/rates.svg"));
}

}  // namespace
}  // namespace loramuon
