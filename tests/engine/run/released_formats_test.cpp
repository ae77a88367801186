// tests/fixtures/formatN holds what the first release with that version wrote. It must never
// change.
#include "tests/support/workspace.h"

namespace loramuon {
namespace {

class ReleasedFormats : public Workspace {
 protected:
  void SetUp() override {
    Workspace::SetUp();
    std::filesystem::copy(source_path("tests/fixtures/format1"), at("old"),
                          std::filesystem::copy_options::recursive);
    std::filesystem::copy(source_path("tests/fixtures/format2"), at("old"),
                          std::filesystem::copy_options::recursive);
    std::filesystem::copy(source_path("tests/fixtures/format3"), at("old"),
                          std::filesystem::copy_options::recursive);
    create_directory_symlink(source_path("tests/fixtures/models"), at("old/models"));
    // Stored paths are absolute, and the fixtures spell their folder as /FIXTURE.
    for (const auto& entry : std::filesystem::recursive_directory_iterator(at("old"))) {
      if (entry.path().extension() != ".json") continue;
      std::string text = contents(entry.path());
      for (std::size_t found = 0; (found = text.find("/FIXTURE")) != std::string::npos;) {
        text.replace(found, 8, at("old").string());
      }
      put(entry.path(), text);
    }
  }
};

TEST_F(ReleasedFormats, AStoppedRunOpensAndResumes) {
  EXPECT_NEAR(succeed("loramuon eval old/run")["val_loss"],
              read_json(at("old/run/summary.json"))["val_loss"], 1e-5);
  EXPECT_TRUE(contains(run("loramuon train old/run/config.json --out old/run --resume").err,
                       "resuming after step 2"));
  EXPECT_LT(largest_difference(losses("old/run"), losses("old/sweep/cells/0000")),
            1e-4);  // the same job, unbroken
}

TEST_F(ReleasedFormats, ASweepIsRecognizedAsFinished) {
  const Json stored = read_json(at("old/sweep/summary.json"));
  succeed("loramuon report old/sweep");
  EXPECT_EQ(succeed("loramuon sweep old/grid.json --out old/sweep --resume")["groups"][0]["rates"],
            stored["groups"][0]["rates"]);
  EXPECT_FALSE(exists(at("old/sweep/cells/0001")));
}

TEST_F(ReleasedFormats, AShardHoldsItsText) {
  EXPECT_EQ(succeed("loramuon eval old/run --data old/corpus.bin"),
            succeed("loramuon eval old/run --data old/corpus.txt"));
}

TEST_F(ReleasedFormats, ALaterFormatIsRefused) {
  Json manifest = read_json(at("old/run/run.json"));
  manifest["format_version"] = 999;
  put("old/run/run.json", to_text(manifest));
  expect_refusal("loramuon eval old/run", {"999", "upgrade"});
}

TEST_F(ReleasedFormats, AStoppedFinetuneResumesWithTheReadingThatItBeganWith) {
  EXPECT_NEAR(succeed("loramuon eval old/pairs_stopped")["val_loss"],
              read_json(at("old/pairs_stopped/summary.json"))["val_loss"], 1e-5);
  for (const char* stop : {"4", "6"}) {
    succeed(fmt::format(
        "loramuon train old/pairs.json --out old/pairs_stopped --resume --stop-after {}", stop));
  }
  EXPECT_LT(largest_difference(losses("old/pairs_stopped"), losses("old/pairs_finished")), 1e-4);
}

TEST_F(ReleasedFormats, AFinishedFinetuneKeepsItsBestWeights) {
  const Json stored = read_json(at("old/pairs_finished/summary.json"));
  EXPECT_NEAR(succeed("loramuon eval old/pairs_finished")["val_loss"], stored["val_loss"], 1e-5);
  EXPECT_NEAR(succeed("loramuon eval old/pairs_finished --best")["val_loss"],
              stored["best_val_loss"], 1e-5);
  succeed("loramuon export old/pairs_finished --best --format peft --out adapter");
  succeed("loramuon report old/pairs_finished");
}

TEST_F(ReleasedFormats, DenseGpt2ResumesWithTheRuleThatItBeganWith) {
  succeed("loramuon train old/dense_gpt2.json --out old/dense_gpt2_stopped --resume");
  put("unbroken/metrics.jsonl", contents("old/dense_gpt2_unbroken.jsonl"));
  EXPECT_LT(largest_difference(losses("old/dense_gpt2_stopped"), losses("unbroken")), 1e-4);
}

TEST_F(ReleasedFormats, AStoppedChatFinetuneResumesAndAnswers) {
  EXPECT_NEAR(succeed("loramuon eval old/talk_stopped")["val_loss"],
              read_json(at("old/talk_stopped/summary.json"))["val_loss"], 1e-5);
  succeed("loramuon finetune old/models/qwen3 old/talk.json --out old/talk_stopped --resume");
  put("unbroken/metrics.jsonl", contents("old/talk_unbroken.jsonl"));
  EXPECT_LT(largest_difference(losses("old/talk_stopped"), losses("unbroken")), 1e-4);
  EXPECT_EQ(succeed("loramuon chat old/talk_stopped --prompt hi --tokens 0")["prompt_ids"],
            read_json(at("old/talk_prompt.json"))["prompt_ids"]);
}

TEST_F(ReleasedFormats, AClassifierKeepsItsLabelsItsCalibrationAndWhatItHasSeen) {
  const Json evaluated = succeed("loramuon eval old/sorter --data old/sorter.csv --score");
  EXPECT_EQ(evaluated["validation_overlap"], 27);
  EXPECT_EQ(evaluated["score"]["task"], "label");
  succeed("loramuon predict old/sorter old/sorter.csv --out now.jsonl");
  const auto first_line = [&](const char* file) {
    return Json::parse(contents(file).substr(0, contents(file).find('\n')));
  };
  EXPECT_EQ(first_line("now.jsonl")["prediction"], first_line("old/sorted.jsonl")["prediction"]);
  EXPECT_NEAR(first_line("now.jsonl")["confidence"], first_line("old/sorted.jsonl")["confidence"],
              1e-4);
  succeed("loramuon report old/sorter");
  EXPECT_TRUE(contains(contents("old/sorter/report.html"), "3 held-out examples"));
  EXPECT_EQ(
      succeed(
          "loramuon finetune old/models/qwen3 old/sorter.csv --out old/sorter --resume --epochs 2")
          ["steps"],
      7);
}

TEST_F(ReleasedFormats, ARunOnExamplesThatNowReadDifferentlySaysHowToGoOn) {
  for (const char* text :
       {"text,category\nit leaks,pipe\nit is dark,lamp\n", "role,text\nuser,hi\n"}) {
    put("old/talk.json", text);
    expect_refusal(
        "loramuon finetune old/models/qwen3 old/talk.json --out old/talk_stopped --resume",
        {"misread", "give `finetune` old/talk_stopped"});
  }
  succeed("loramuon finetune old/talk_stopped old/pairs.jsonl --out next --epochs 1");
}

TEST_F(ReleasedFormats, ASearchIsRecognizedAsFinished) {
  const Json stored = read_json(at("old/tune/summary.json"));
  EXPECT_EQ(succeed("loramuon tune old/pairs.json --out old/tune --resume --set "
                    "train.eval_every=0 --set train.steps=2")["lr"],
            stored["lr"]);
  EXPECT_EQ(read_json(at("old/tune/summary.json"))["groups"], stored["groups"]);
  EXPECT_FALSE(exists(at("old/tune/cells/0006")));
}

}  // namespace
}  // namespace loramuon
