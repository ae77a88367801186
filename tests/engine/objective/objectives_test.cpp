#include <csignal>

#include "engine/run/metrics_log.h"
#include "tests/support/objective_cases.h"

namespace loramuon {
namespace {

using Objectives = ObjectiveCases;
using SlowObjectives = ObjectiveCases;

TEST_F(Objectives, EqualTrlHoweverTheWorkIsCut) {
  expect_what_trl_gave("--device cpu --threads 1");
  expect_what_trl_gave("--device cpu --threads 3 --set train.micro_batch_size=1");
  expect_what_trl_gave("--device cpu --threads 1 --set train.recompute=true");
}

TEST_F(SlowObjectives, EqualTrlOnThreeRanks) {
  if (!built_with_mpi()) GTEST_SKIP() << "built without MPI";
  expect_what_trl_gave("--device cpu --threads 1", "ranks 3 ");
}

// As the margin's weight goes to 0, DPO with sft_weight is supervised training on `chosen`.
TEST_F(Objectives, AHeadThatIsTrainedGetsItsGradient) {
  use_case("dpo-plain-with-sft");
  const std::string dense =
      "--set lora.init_from=null --set optimizer.epsilon=1e8 --set optimizer.lr=1e7 --set "
      "optimizer.embedding_lr=1e7 --set data.fields.prompt=prompt ";
  succeed(train("dpo", dense + "--set objective.beta=1e-9 --set objective.sft_weight=1"));
  std::string lines = contents("records.jsonl");
  for (std::size_t place = 0; (place = lines.find("chosen")) != std::string::npos;)
    lines.replace(place, 6, "completion");
  put("records.jsonl", lines);
  succeed(train("sft", dense + "--set objective=null --answer-field completion"));
  EXPECT_GT(losses("sft").front() - losses("sft").back(), 0.1);
  EXPECT_LT(largest_difference(weights("dpo/model.safetensors"), weights("sft/model.safetensors")),
            1e-5);
}

TEST_F(SlowObjectives, AKilledRunResumesToTheSameBits) {
  for (const std::string name : {"dpo", "kto", "grpo"}) {
    use_case(name);
    const std::string options =
        "--resume --set train.steps=60 --set train.batch_size=2 --set train.checkpoint_every=7 "
        "--set optimizer=null --set train.precision=int8";
    succeed(train(name, options));
    const pid_t process = start(train("killed", options));
    wait_for_steps("killed", 9);
    kill(process, SIGKILL);
    finish(process);
    succeed(train("killed", options));
    for (const char* file : {"/model.safetensors", "/metrics.jsonl"})
      EXPECT_EQ(contents(std::string("killed") + file), contents(name + file)) << name << file;
    if (name == "grpo") {
      EXPECT_EQ(sampled_answers("killed"), sampled_answers(name));
    }
    remove_all(at("killed"));
  }
}

TEST_F(Objectives, TheReferenceIsWhatTheRunStartedFrom) {
  const std::vector<double> expected = use_case("dpo")["losses"];
  succeed(train("run", "--stop-after 2"));
  std::filesystem::copy(at("run"), at("lost"));
  remove(at("lost/reference.safetensors"));
  for (const char* run : {"run", "lost"}) {
    succeed(train(run, "--resume"));
    EXPECT_LT(largest_difference(losses(run), expected), 2e-5) << run;
  }
  // In integers too, the policy begins as its reference.
  succeed(train("int8", "--set train.precision=int8 --device cpu"));
  EXPECT_NEAR(losses("int8").front(), std::log(2), 1e-6);
}

TEST_F(Objectives, MoreStepsGetTheReferenceThatTheyNeed) {
  use_case("dpo");
  const std::string options = "--resume --set train.batch_size=1 --set train.steps=";
  succeed(train("whole", options + "3"));
  succeed(train("longer", options + "1"));
  succeed(train("longer", options + "3"));
  EXPECT_LT(largest_difference(losses("longer"), losses("whole")), 1e-6);
}

TEST_F(Objectives, GroupsWithoutSignalLeaveTheWeightsAlone) {
  use_case("grpo");
  const Finished done = run(
      train("run", "--set optimizer=null --set objective.reward=regex:x{99} --set train.steps=8"));
  EXPECT_TRUE(contains(done.err, "teaches nothing"));
  EXPECT_EQ(read_metrics(at("run/metrics.jsonl")).back()["groups_without_signal"], 1);
  succeed("loramuon export run --format peft --out after");
  EXPECT_EQ(weights("after/adapter_model.safetensors"),
            weights("base/adapter/adapter_model.safetensors"));
}

TEST_F(Objectives, SettingsThatMakeNoSenseAreRefused) {
  use_case("grpo");
  expect_refusal(train("run", "--set objective.reward=null"), {"--reward", "regex:PATTERN"});
  expect_refusal(train("run", "--set objective.reward=exakt"), {"exakt"});
  expect_refusal(train("run", "--set 'objective.reward=regex:('"), {"regular expression"});
  expect_refusal(train("run", "--set objective.reward=exact"), {"records.jsonl", "line 1"});
  expect_refusal(train("run", "--set objective.name=dpo"), {"objective.reward"});
  expect_refusal(train("run", "--set data.train=corpus.txt"), {"running text"});
  expect_refusal(train("run", "--set objective.name=dpo --set objective.reward=null"),
                 {"rejected", "--answer-field"});
}

}  // namespace
}  // namespace loramuon
