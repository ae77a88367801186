#include <csignal>
#include <thread>

#include "engine/run/run_folder.h"
#include "tests/support/workspace.h"

namespace loramuon {
namespace {

using Faults = Workspace;
using SlowFaults = Workspace;

TEST_F(Faults, ASignalCheckpointsAndExits) {
  const std::string endless = "--threads 1 --resume --set train.steps=1e8";
  Index steps = 0;
  for (const int signal : {SIGINT, SIGTERM}) {
    const pid_t process = start(train("run", endless));
    wait_for_steps("run", steps + 3);
    expect_refusal(train("run", endless), {"another process"});
    kill(process, signal);
    EXPECT_EQ(finish(process).status, 1);
    const Json summary = read_json(at("run/summary.json"));
    EXPECT_EQ(summary["status"], "stopped");
    steps = summary["steps"];
  }
  for (const char* folder : {"run", "unbroken"}) {
    succeed(train(folder, fmt::format("{} --stop-after {}", endless, steps + 2)));
  }
  EXPECT_EQ(weights("run/checkpoint.safetensors"), weights("unbroken/checkpoint.safetensors"));
}

TEST_F(SlowFaults, AHundredKillsLoseNothing) {
  const std::string options =
      "--threads 1 --resume --set train.steps=1e8 --set train.checkpoint_every=2 --set "
      "train.eval_every=3";
  Random random(1);
  const auto logged = [&] {
    return exists(at("killed/metrics.jsonl")) ? file_size(at("killed/metrics.jsonl")) : 0;
  };
  for (int kills = 0; kills < 100; ++kills) {
    const auto before = logged();
    const pid_t process = start(train("killed", options));
    // A third of the kills fall in the start-up, the rest among steps and checkpoints.
    for (int waited = 0; kills % 3 != 0 && logged() <= before && waited < 20'000; ++waited) {
      std::this_thread::sleep_for(std::chrono::milliseconds(1));
    }
    std::this_thread::sleep_for(
        std::chrono::microseconds(random.below(kills % 3 == 0 ? 60'000 : 8'000)));
    kill(process, SIGKILL);
    const Finished done = finish(process);
    ASSERT_EQ(done.status, 128 + SIGKILL) << done.err;
  }
  const std::string log = contents("killed/metrics.jsonl");
  const auto steps = std::count(log.begin(), log.end(), '\n');
  EXPECT_GT(steps, 50);
  for (const char* folder : {"killed", "unbroken"}) {
    succeed(train(folder, fmt::format("{} --stop-after {}", options, steps + 3)));
  }
  for (const std::string file : {"/metrics.jsonl", "/model.safetensors", "/best.safetensors"}) {
    EXPECT_TRUE(contents("killed" + file) == contents("unbroken" + file)) << file;
  }
}

TEST_F(Faults, AFullDiskKeepsThePreviousCheckpoint) {
  succeed(train("run", "--stop-after 2"));
  const std::string before = contents("run/checkpoint.safetensors");
  create_symlink(Path("/dev/full"), at("run/checkpoint.safetensors.partial"));
  const Finished done = run(train("run", "--resume"));
  EXPECT_EQ(done.status, 1);
  EXPECT_TRUE(contains(done.err, "No space left on device"));
  EXPECT_TRUE(contents("run/checkpoint.safetensors") == before);
  succeed(train("run", "--resume"));
  succeed(train("unbroken"));
  EXPECT_EQ(losses("run"), losses("unbroken"));
}

TEST_F(Faults, ADamagedCheckpointGivesWayToThePreviousOne) {
  const auto damage = [&](const std::string& name) {
    std::string bytes = contents(name);
    bytes.back() ^= 1;
    put(name, bytes);
  };
  succeed(train("run", "--stop-after 4 --set train.checkpoint_every=2"));
  damage("run/checkpoint.safetensors");
  const Finished done = run(train("run", "--resume"));
  EXPECT_TRUE(contains(done.err, "checksum"));
  EXPECT_TRUE(contains(done.err, "resuming after step 2"));
  succeed(train("unbroken"));
  EXPECT_EQ(losses("run"), losses("unbroken"));
  for (const char* name : {"run/checkpoint.safetensors", "run/checkpoint.previous.safetensors",
                           "run/model.safetensors"}) {
    damage(name);
  }
  expect_refusal(train("run", "--resume"), {"no whole one"});
  expect_refusal("loramuon eval run", {"damaged"});
  EXPECT_EQ(losses("run"), losses("unbroken"));
}

TEST_F(Faults, ResumingAnotherJobIsRefusedWithTheDifference) {
  succeed(train("run", "--stop-after 2"));
  expect_refusal(train("run", "--resume --set model.width=16"),
                 {"model.width was 12 and is now 16"});
  expect_refusal(train("run", "--resume --set optimizer.name=spectron"), {"optimizer.name"});
  expect_refusal(train("run", "--resume --set data.tokenizer=byte"), {"tokenizer"});
  const std::string config = contents("run/config.json");
  expect_refusal(train("run", "--resume --set train.steps=1"), {"already taken 2"});
  EXPECT_EQ(contents("run/config.json"), config);
  EXPECT_TRUE(exists(at("run/summary.json")));
  rename(at("corpus.txt"), at("moved.txt"));
  put("corpus.txt", sample_text(60, 1));
  expect_refusal(train("run", "--resume"), {"corpus"});
  EXPECT_EQ(succeed(train("run", "--resume --set data.train=moved.txt"))["status"], "completed");
}

}  // namespace
}  // namespace loramuon
