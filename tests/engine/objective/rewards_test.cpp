#include "data/io/text.h"
#include "engine/objective/reward.h"
#include "engine/run/metrics_log.h"
#include "tests/support/one_command.h"

namespace loramuon {
namespace {

TEST(BuiltInRewards, JudgeAsTheScoreDoes) {
  const auto reward = [](const char* spec, const char* answer, const char* reference) {
    return make_reward({.objective = {.reward = spec}})(answer, {.reference = reference});
  };
  EXPECT_EQ(reward("exact", "cat", "cat"), 1);
  EXPECT_EQ(reward("exact", "a cat", "cat"), 0);
  EXPECT_EQ(reward("number", "3 and 1,200.0", "#### 1200"), 1);
  EXPECT_EQ(reward("number", "1200 or 3", "#### 1200"), 0);
  EXPECT_EQ(reward("json", R"({"b":2, "a":1})", R"({"a": 1, "b": 2})"), 1);
  EXPECT_EQ(reward("json", R"({"a": 1})", R"({"a": 1, "b": 2})"), 0);
  EXPECT_EQ(reward("regex:\\d+ \u00e9$", "is 12 \u00e9", ""), 1);
  EXPECT_EQ(reward("regex:^\\d", "is 12", ""), 0);
}

class RewardCommands : public OneCommand {
 protected:
  // Rewards answers that have an "e".
  void SetUp() override {
    OneCommand::SetUp();
    give_template();
    put("judge.sh", R"(echo started >> starts
while read -r line; do
  printf '%s\n' "$line" >> asked
  answer=${line#*\"answer\": }
  case ${answer%%, \"record\"*} in *e*) echo 1;; *) echo 0;; esac
done)");
  }
  static std::string with_command(const std::string& out, const std::string& command,
                                  const std::string& more = "") {
    return finetune(out, "--set objective.max_tokens=3 --reward " +
                             shell_word("command:" + command) + " " + more);
  }
};

TEST_F(RewardCommands, TeachWhatTheyReward) {
  const Json summary = succeed(with_command("run", "sh judge.sh",
                                            "--rank 0 --set optimizer.name=adamw --lr 0.02 --set "
                                            "optimizer.embedding_lr=0.02 --epochs 4"));
  const std::vector<Json> metrics = read_metrics(at("run/metrics.jsonl"));
  EXPECT_LT(metrics.front()["reward"], 0.5);
  EXPECT_GT(metrics.back()["reward"], 0.8);
  EXPECT_EQ(summary["reward"], 1);
  EXPECT_TRUE(summary["initial_reward"].is_number());
  EXPECT_EQ(contents("starts"), "started\n");
  const Json asked = Json::parse(contents("asked").substr(0, contents("asked").find('\n')));
  EXPECT_EQ(asked["record"], (Json{{"question", asked["prompt"]}, {"answer", "yes"}}));
  EXPECT_TRUE(contains(contents("run/report.html"), "Reward after training"));
}

TEST_F(RewardCommands, AreRunByNoCommandThatOnlyOpensTheRun) {
  succeed(with_command("run", "sh judge.sh", "--set train.steps=1"));
  remove(at("starts"));
  remove(at("run/answers.json"));
  for (const char* command :
       {"report run", "eval run --data mine.csv --score", "predict run mine.csv --out out.csv",
        "plan run/config.json", "inspect run/config.json", "export run --format peft --out peft",
        "finetune run mine.csv --out next --set train.steps=1"})
    succeed(std::string("loramuon ") + command);
  for (const char* command : {"eval run", "bench run/config.json"})
    expect_refusal(std::string("loramuon ") + command, {"only `train` and `finetune`"});
  EXPECT_EQ(read_json(at("next/config.json"))["objective"]["name"], "sft");
  EXPECT_FALSE(exists(at("starts")));
}

TEST_F(RewardCommands, ADryRunTriesOneAnswer) {
  EXPECT_EQ(succeed(with_command("run", "read x; echo 2.5", "--dry-run"))["reward_trial"]["reward"],
            2.5);
  EXPECT_FALSE(exists(at("run")));
}

TEST_F(RewardCommands, ThatFailLeaveACheckpointToGoOnFrom) {
  const std::string options =
      "--resume --batch-size 1 --set train.steps=4 --set data.validation_fraction=0 --set "
      "objective.reward_timeout=";
  succeed(with_command("whole", "sh judge.sh", options + "60"));
  const std::map<std::string, std::string> failures = {
      {"exit 7", "ended with status 7"},
      {"read x; echo nan; cat", "no finite number"},
      {"read x; echo 1 point; cat", "no finite number"},
      {"read x; printf '1\\n2\\n'; cat", "more lines"},
      {"sleep 1000", "no reply"}};
  for (const auto& [ending, words] : failures) {
    // It judges two steps well.
    const std::string command =
        "for i in $(seq 16); do read -r x; printf '%s\\n' \"$x\" | sh judge.sh; done; " + ending;
    expect_refusal(with_command("run", command, options + (words == "no reply" ? "3" : "60")),
                   {words, "checkpoint of step 2"});
    EXPECT_EQ(read_json(at("run/summary.json"))["status"], "stopped");
    succeed(with_command("run", "sh judge.sh", options + "60"));
    EXPECT_EQ(weights("run/model.safetensors"), weights("whole/model.safetensors")) << ending;
    remove_all(at("run"));
  }
}

using SlowRewardCommands = RewardCommands;

TEST_F(SlowRewardCommands, StartOnceAndFailOnAllRanks) {
  if (!built_with_mpi()) GTEST_SKIP() << "built without MPI";
  const std::string options = "--device cpu --threads 1 --set train.steps=2";
  succeed("ranks 2 " + with_command("run", "sh judge.sh", options));
  EXPECT_EQ(contents("starts"), "started\n");
  expect_refusal("ranks 2 " + with_command("failed", "exit 7", options), {"status 7"});
  EXPECT_TRUE(exists(at("failed/checkpoint.safetensors")));
}

}  // namespace
}  // namespace loramuon
