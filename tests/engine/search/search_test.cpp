#include "engine/search/results.h"
#include "engine/search/statistics.h"
#include "engine/search/tuner.h"
#include "tests/support/workspace.h"

namespace loramuon {
namespace {

using Searches = Workspace;

Outcome outcome_with(double lr, Index seed, std::optional<double> loss,
                     const Json& more = Json::object()) {
  Outcome outcome{{"", more}, "", loss ? "completed" : "diverged", loss};
  outcome.cell.settings.update({{kRateKey, lr}, {kSeedKey, seed}});
  outcome.cell.config.optimizer.lr = lr;
  outcome.cell.config.seed = seed;
  return outcome;
}

TEST(SweepSummary, GivesMeansErrorsAndWarnings) {
  const Json summary = summarize_sweep(
      {outcome_with(0.1, 0, 2.0), outcome_with(0.1, 1, 2.2), outcome_with(0.3, 0, 2.1),
       outcome_with(0.3, 1, 2.3), outcome_with(1, 0, 1.0), outcome_with(1, 1, {})},
      "");
  const Json& group = summary["groups"][0];
  EXPECT_EQ(group["best_lr"], 0.1);
  EXPECT_NEAR(group["rates"][0]["mean"], 2.1, 1e-12);
  EXPECT_NEAR(group["rates"][0]["standard_error"], 0.1, 1e-12);
  EXPECT_EQ(summary["warnings"], Json({"all: the best rate, 0.1, is at the edge of the grid",
                                       "all: the best rate, 0.1, is within noise of 0.3"}));
}

TEST(SweepSummary, ARateThatHasNotRunDoesNotBracketTheBest) {
  std::vector outcomes = {outcome_with(0.1, 0, 2.2), outcome_with(0.3, 0, 2.1),
                          outcome_with(1, 0, {})};
  EXPECT_EQ(summarize_sweep(outcomes, "")["groups"][0]["at_edge"], false);
  outcomes.back().status = "pending";
  EXPECT_EQ(summarize_sweep(outcomes, "")["groups"][0]["at_edge"], true);
}

TEST(SweepSummary, PairsRunsBySeed) {
  std::vector<Outcome> outcomes;
  for (Index seed = 0; seed < 3; ++seed) {
    outcomes.push_back(outcome_with(0.1, seed, 10 * seed, {{"k", 0}}));
    outcomes.push_back(outcome_with(0.1, seed, 11 * seed + 1, {{"k", 1}}));  // differences 1, 2, 3
  }
  const Json pair = summarize_sweep(outcomes, "k")["paired"][0];
  EXPECT_EQ(pair["mean"], 2);
  EXPECT_NEAR(pair["high"], 2 + 4.3027 / std::sqrt(3), 1e-3);
  EXPECT_NEAR(student_t975(10), 2.228, 1e-3);
  EXPECT_NEAR(student_t975(30), 2.042, 1e-3);
}

TEST(RateSearch, WidensUntilTheBestIsBracketed) {
  for (const double best : {0.001, 0.1, 0.1778, 3.162}) {
    const auto tried = bracket_best_rate(0.1, [&](const std::vector<double>& rates) {
      std::vector<Outcome> outcomes;
      outcomes.reserve(rates.size());
      for (const double rate : rates) {
        outcomes.push_back(outcome_with(
            rate, 0,
            rate > 10 * best ? std::nullopt : std::optional(std::abs(std::log(rate / best)))));
      }
      return outcomes;
    });
    const Json group = summarize_sweep(tried, "")["groups"][0];
    EXPECT_EQ(group["best_lr"], best);
    EXPECT_EQ(group["at_edge"], false);
  }
}

TEST_F(Searches, ASweepRecordsDivergenceAndRedoesNothingAsItGrows) {
  const auto write_sweep = [&](const char* grid) {
    put("sweep.json",
        fmt::format(
            R"({{"base": "tiny.json", "grid": {}, "variants": {{"=<b>,\"x": {{"train.diagnostics_every": 2}},
        "wild": {{"optimizer.name": "adamw", "optimizer.weight_decay": 1e12}}}}}})",
            grid));
  };
  write_sweep(R"({"optimizer.lr": {"from": 0.01, "to": 1, "count": 3}})");
  EXPECT_EQ(succeed("loramuon sweep sweep.json --dry-run")["cells"], 6);
  const Json first = succeed("loramuon sweep sweep.json --out out --threads 2");
  EXPECT_EQ(first["completed"], 3);
  EXPECT_EQ(first["diverged"], 3);
  EXPECT_EQ(first["groups"][0]["rates"][1]["mean"],
            succeed(train("alone", "--threads 1"))["val_loss"]);
  EXPECT_TRUE(contents("out/results.csv")
                  .starts_with("optimizer.lr,variant,status,val_loss,seconds,folder\n0.01,\"'=<b>,"
                               "\"\"x\",completed,"));
  EXPECT_TRUE(contains(contents("out/report.html"), "=&#60;b&#62;,&#34;x"));
  EXPECT_EQ(contents("out/report.html").find("<b>"), std::string::npos);
  for (const char* figure : {"out/rates.svg", "out/loss.svg", "out/alignment.svg"}) {
    EXPECT_TRUE(contains(contents("out/report.html"), contents(figure)));
  }

  const std::string finished = contents("out/cells/0001/summary.json");
  write_sweep(R"({"optimizer.lr": [0.01, 0.1, 0.3, 1], "seed": [0, 1]})");
  expect_refusal("loramuon sweep sweep.json --out out", {"--resume"});
  const Json planned = succeed("loramuon sweep sweep.json --out out --resume --dry-run");
  EXPECT_EQ(planned["cells"], 16);
  EXPECT_EQ(planned["remaining"]["cells"], 10);
  const Finished grown = run("loramuon sweep sweep.json --out out --resume");
  EXPECT_TRUE(contains(grown.err, "[10/10]"));
  EXPECT_EQ(grown.json()["cells"], 16);
  EXPECT_EQ(contents("out/cells/0001/summary.json"), finished);
}

TEST_F(Searches, ALaterPartOfTheGridRefinesSomeVariants) {
  put("sweep.json",
      R"({"base": "tiny.json", "variants": {"a": {"lora.rank": 1}, "b": {"lora.rank": 3}},
      "grid": [{"optimizer.lr": [0.01, 0.1], "seed": [0]},
               {"variant": ["b"], "optimizer.lr": [0.1], "seed": [0, 1, 2]}]})");
  const Json summary = succeed("loramuon sweep sweep.json --out out");
  Json seeds;
  for (const Json& group : summary["groups"]) {
    for (const Json& rate : group["rates"])
      seeds.push_back({group["name"], rate["lr"], rate["seeds"]});
  }
  EXPECT_EQ(seeds,
            Json::parse(R"([["a", 0.01, 1], ["a", 0.1, 1], ["b", 0.01, 1], ["b", 0.1, 3]])"));
}

TEST_F(Searches, FinishedCellsAreTakenFromAnotherSweepUnlessTheCorpusHasChanged) {
  put("first.json", R"({"base": "tiny.json", "grid": {"seed": [0, 1]}})");
  put("second.json", R"({"base": "tiny.json", "grid": {"seed": [1, 2]}})");
  succeed("loramuon sweep first.json --out first");
  const Json planned = succeed("loramuon sweep second.json --reuse first --dry-run");
  EXPECT_EQ(planned["remaining"]["cells"], 1);
  EXPECT_EQ(planned["remaining"]["flops"], planned["flops"].get<double>() / 2);
  const Finished second = run("loramuon sweep second.json --out second --reuse first");
  EXPECT_TRUE(contains(second.err, "[1/1] seed=2"));
  EXPECT_EQ(second.json()["completed"], 2);
  EXPECT_EQ(contents("second/cells/0000/summary.json"), contents("first/cells/0001/summary.json"));
  EXPECT_EQ(weights("second/cells/0000/model.safetensors"),
            weights("first/cells/0001/model.safetensors"));

  EXPECT_EQ(
      succeed("loramuon sweep first.json --out first --resume --dry-run")["remaining"]["flops"], 0);
  EXPECT_EQ(
      succeed("loramuon sweep first.json --out third --resume --dry-run")["remaining"]["cells"], 2);

  expect_refusal("loramuon sweep second.json --out third --reuse first/cells",
                 {"not the folder of a sweep"});
  put("corpus.txt", contents("corpus.txt") + contents("corpus.txt"));
  expect_refusal("loramuon sweep second.json --out third --reuse first", {"corpus", "changed"});
  expect_refusal("loramuon sweep first.json --out first --resume", {"corpus", "changed"});
  EXPECT_FALSE(exists(at("third")));
}

TEST_F(Searches, EveryCellIsCheckedBeforeAnyRuns) {
  const auto refuses = [&](const char* rest, const Words& words) {
    put("sweep.json", fmt::format(R"({{"base": "tiny.json", {}}})", rest));
    expect_refusal("loramuon sweep sweep.json --out out", words);
  };
  refuses(R"("grid": {"model.heads": [2, 5]})", {"model.heads=5"});
  refuses(R"("grid": {"train.sequence_length": [8, 9999]})", {"too short"});
  refuses(R"("grid": {"seed": []})", {"list of values"});
  refuses(R"("grid": [{"seed": [0]}, {"model.heads": [2]}])", {"the same keys", "model.heads"});
  refuses(R"("grid": {"variant": ["b"]}, "variants": {"a": {}})", {"[\"b\"]", "[\"a\"]"});
  refuses(R"("gird": {})", {"did you mean \"grid\""});
  refuses(
      R"("grid": {"a": {"from": 1, "to": 2, "count": 1000}, "b": {"from": 1, "to": 2, "count": 1000}})",
      {"the limit of 100000"});
  EXPECT_FALSE(exists(at("out")));
}

TEST_F(Searches, TuneWritesAReadyConfigForTheTarget) {
  const Json result = succeed(
      "loramuon tune tiny.json --out out --set lora.rank=0 --set optimizer.lr=0.003 --set "
      "train.steps=20");
  EXPECT_EQ(result["bracketed"], true);
  EXPECT_GT(result["lr"], 0.01);
  EXPECT_LT(result["flops"], result["direct_flops"]);
  const Json tuned = read_json(at("out/tuned.json"));
  EXPECT_EQ(tuned["optimizer"]["lr"], result["lr"]);
  EXPECT_EQ(tuned["optimizer"]["name"], "muon");
  succeed("loramuon train out/tuned.json --out run --set train.tensorboard=true");
  succeed("loramuon report run");
  EXPECT_TRUE(contains(contents("run/report.html"), "<polyline"));
  // The length of the version record and its masked CRC-32C, as TensorBoard's own writer gives
  // them.
  EXPECT_TRUE(contents("run/events.out.tfevents.0.loramuon")
                  .starts_with(std::string("\x18\0\0\0\0\0\0\0\xa3\x7f\x4b\x22", 12)));
}

TEST_F(Searches, KnownResultsAreReportedAndNotRunAgain) {
  put("sweep.json", R"({"base": "tiny.json", "grid": {"optimizer.lr": [0.1, 1, 2]}})");
  put("known.csv",
      "optimizer.name,optimizer.lr,status,val_loss\n"
      "lora_muon,1,completed,0.25\nlora_muon,2,diverged,\nadamw,0.1,completed,9\n");
  const std::string sweep = "loramuon sweep sweep.json --known known.csv ";
  EXPECT_EQ(succeed(sweep + "--dry-run")["remaining"]["cells"], 1);
  const Json summary = succeed(sweep + "--out out");
  EXPECT_EQ(summary["groups"][0]["best_val_loss"], 0.25);
  EXPECT_EQ(summary["diverged"], 1);
  EXPECT_FALSE(exists(at("out/cells/0001")));
  put("known.csv", "seed,status,val_loss\n0,completed,\n");
  expect_refusal(sweep + "--dry-run", {"line 2", "val_loss"});
}

TEST_F(Searches, SectionsMergeKeyByKey) {
  put("sweep.json",
      R"({"base": "tiny.json", "variants": {"a": {"lora": {"alpha": 8}}}, "grid": {"train": [{"steps": 2}]}})");
  const Config config = read_sweep(at("sweep.json"), {R"(model={"layers": 1})"}).cells.at(0).config;
  EXPECT_EQ(std::tie(config.lora.rank, config.lora.alpha, config.train.steps,
                     config.train.batch_size, config.model.width, config.model.layers),
            std::tuple(3, 8.0, 2, 5, 12, 1));
  put("sweep.json",
      R"({"base": "tiny.json", "variants": {"a": {"lora": {"rank": 1}}}, "grid": {"lora.rank": [2]}})");
  expect_refusal("loramuon sweep sweep.json --dry-run", {"lora.rank is set both"});
}

TEST_F(Searches, ARunCountsOnceAndKeepsNoCheckpoint) {
  put("sweep.json",
      R"({"base": "tiny.json", "grid": [{"lora.rank": [1, 1.0], "seed": [0, 0.0, 0]}, {"lora.rank": [1.0], "seed": [0, 1]}]})");
  const Json summary = succeed("loramuon sweep sweep.json --out out");
  EXPECT_EQ(summary["cells"], 2);
  EXPECT_EQ(summary["groups"][0]["rates"][0]["seeds"], 2);
  EXPECT_FALSE(exists(at("out/cells/0000/checkpoint.safetensors")));
  const std::string again =
      "loramuon train out/cells/0000/config.json --out out/cells/0000 --resume";
  EXPECT_EQ(succeed(again), read_json(at("out/cells/0000/summary.json")));
  expect_refusal(again + " --set train.steps=9", {"model.init_from"});
}

TEST_F(Searches, ARateThatTheConfigForbidsBoundsTheSearch) {
  const Json result = succeed("loramuon tune tiny.json --out out --set optimizer.weight_decay=9");
  EXPECT_LE(result["lr"], 0.1);
}

}  // namespace
}  // namespace loramuon
