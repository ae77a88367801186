#include "engine/run/metrics_log.h"
#include "engine/search/results.h"
#include "tests/support/one_command.h"

namespace loramuon {
namespace {

// Labels that can be learned, but of which a quarter are wrong in the validation file. As the model
// grows sure of itself, its score rises and so does its loss.
class ByScore : public OneCommand {
 protected:
  void SetUp() override {
    OneCommand::SetUp();
    put("mine.csv", table(0, 48, 1000));
    put("held.csv", table(100, 100, 4));
  }
  static std::string table(Index first, Index rows, Index wrong_every) {
    constexpr std::array kCues = {"a", "o", "i"};
    constexpr std::array kLabels = {"cat", "dog", "door"};
    std::string csv = "text,category\n";
    for (Index i = first; i < first + rows; ++i)
      csv += fmt::format("{} {},{}\n", i, kCues.at(i % 3),
                         kLabels.at((i + (i % wrong_every == wrong_every - 1 ? 1 : 0)) % 3));
    return csv;
  }

  const std::string quickly_ =
      "--validation held.csv --rank 0 --set optimizer.name=adamw --lr 0.02 --set "
      "optimizer.embedding_lr=0.02 "
      "--set train.steps=80 --set train.eval_every=10 ";
};

TEST_F(ByScore, TheBestWeightsAreThoseThatAreRightMostOftenAlsoAfterAResume) {
  const Json summary = succeed(finetune("run", quickly_));
  double highest = 0;
  for (const Json& line : read_metrics(at("run/metrics.jsonl")))
    highest = std::max(highest, line.value("val_score", 0.0));
  EXPECT_GT(highest, 0.6);
  EXPECT_EQ(summary["best_val_score"], highest);
  EXPECT_EQ(succeed("loramuon eval run --score --best")["score"]["accuracy"], highest);
  EXPECT_EQ(succeed("loramuon eval run --score")["score"]["accuracy"], summary["val_score"]);

  succeed(finetune("parts", quickly_ + "--stop-after 45"));
  const Json resumed = succeed(finetune("parts", quickly_ + "--resume"));
  for (const char* key : {"best_step", "best_val_score", "val_score", "val_loss"})
    EXPECT_EQ(resumed[key], summary[key]);
}

TEST_F(ByScore, FewHeldOutExamplesGoByLossAndRunningTextHasNoScore) {
  EXPECT_EQ(succeed(finetune("run", "--dry-run"))["config"]["train"]["best_by"], "loss");
  expect_refusal(train("text", "--set train.best_by=score"), {"train.best_by"});
}

TEST_F(ByScore, ASweepFollowsTheRecipeAndDrawsTheScore) {
  put("sweep.json", R"({"finetune": true, "grid": {"optimizer.lr": [null, 0.001]},
      "base": {"model": {"pretrained": "base"}, "data": {"train": "mine.csv", "validation": "held.csv"}}})");
  const Json group = succeed("loramuon sweep sweep.json --out out --threads 1")["groups"][0];
  const Json alone = succeed(finetune("run", "--validation held.csv --threads 1"));
  EXPECT_EQ(group["rates"][1]["lr"], read_json(at("run/config.json"))["optimizer"]["lr"]);
  EXPECT_EQ(group["rates"][1]["score"], alone["val_score"]);
  EXPECT_EQ(group["rates"][1]["mean"], alone["val_loss"]);
  EXPECT_TRUE(contains(contents("out/report.html"), "Score against learning rate"));
  EXPECT_TRUE(contains(contents("out/results.csv"), ",val_score\n"));
}

TEST(SweepSummary, AScoreOutranksTheLossWhichBreaksTies) {
  std::vector<Outcome> outcomes;
  for (const auto& [lr, loss, score] :
       {std::array{0.1, 1.0, 0.5}, {0.2, 3.0, 0.8}, {0.3, 2.0, 0.8}}) {
    Outcome& outcome =
        outcomes.emplace_back(Outcome{{"", {{kRateKey, lr}}}, "", "completed", loss});
    outcome.cell.config.optimizer.lr = lr;
    outcome.val_score = score;
  }
  const Json group = summarize_sweep(outcomes, "")["groups"][0];
  EXPECT_EQ(group["best_lr"], 0.3);
  EXPECT_EQ(group["best_val_score"], 0.8);
}

}  // namespace
}  // namespace loramuon
