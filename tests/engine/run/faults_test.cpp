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
  for (const int signal : {SIGINT, SIGTERM, SIGHUP}) {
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

// The products are large enough for oneDNN, whose kernels a handler on their stack would corrupt.
TEST_F(SlowFaults, AHundredSignalsInWideProductsChangeNoBit) {
  const std::string options =
      "--threads 2 --resume --set train.steps=1e8 --set model.width=768 --set model.layers=1 --set "
      "lora.rank=128 "
      "--set optimizer.name=adamw --set optimizer.lr=1e-4 --set train.batch_size=16 --set "
      "train.sequence_length=32 --set data.validation_fraction=0";
  Words caps = {"LORAMUON_CPU_ISA= "};
  if (cpu_instruction_set() == "AVX-512") caps.emplace_back("LORAMUON_CPU_ISA=avx2 ");
  Random random(2);
  for (const std::string& cap : caps) {
    Index steps = 0;
    for (int sent = 0; sent < 100; ++sent) {
      const pid_t process = start(cap + train("run", options));
      while (!exists(at(".stderr")) || !contains(contents(".stderr"), "training")) {
        ASSERT_FALSE(exists(at(".stderr")) && contains(contents(".stderr"), "error"));
        std::this_thread::sleep_for(std::chrono::milliseconds(1));
      }
      std::this_thread::sleep_for(std::chrono::microseconds(random.below(80'000)));
      kill(process, std::array{SIGINT, SIGTERM, SIGHUP}.at(sent % 3));
      const Finished done = finish(process);
      ASSERT_EQ(done.status, 1) << done.err;
      steps = done.json()["steps"];
      remove(at(".stderr"));
    }
    succeed(cap + train("unbroken", fmt::format("{} --stop-after {}", options, steps)));
    EXPECT_TRUE(weights("run/checkpoint.safetensors") ==
                weights("unbroken/checkpoint.safetensors"));
    for (const char* left : {"run", "unbroken", ".stderr"}) remove_all(at(left));
  }
}

TEST_F(Faults, AnIgnoredHangUpChangesNothing) {
  const pid_t process = start("trap '' HUP; " + train("run", "--threads 1 --set train.steps=1e8"));
  wait_for_steps("run", 3);
  kill(process, SIGHUP);
  wait_for_steps("run", std::ssize(losses("run")) + 200);
  kill(process, SIGKILL);
  EXPECT_EQ(finish(process).status, 128 + SIGKILL);
}

TEST_F(Faults, ClosedAndBrokenStreamsLoseNothing) {
  succeed(train("plain"));
  EXPECT_EQ(run(train("closed", ">&- 2>&-")).status, 0);
  EXPECT_EQ(contents("closed/metrics.jsonl"), contents("plain/metrics.jsonl"));
  run("exec 3> >(true); wait $!; " + train("broken", "--device cpu >&3 2>&3"));
  EXPECT_EQ(weights("broken/checkpoint.safetensors"), weights("plain/checkpoint.safetensors"));
}

TEST_F(Faults, AfterAKillTheClocksCheckpointIsTheNewestWeights) {
  const std::string options =
      "--threads 1 --resume --set train.steps=1e8 --set train.checkpoint_seconds=0.02 ";
  succeed(train("run", options + "--stop-after 2"));
  remove(at("run/checkpoint.previous.safetensors"));  // a slow first step leaves one
  const pid_t process = start(train("run", options));
  for (Index steps = 3; !exists(at("run/checkpoint.previous.safetensors")); ++steps)
    wait_for_steps("run", steps);
  wait_for_steps("run", std::ssize(losses("run")) + 1);  // so that checkpoint is whole
  kill(process, SIGKILL);
  finish(process);
  const Finished measured = run("loramuon eval run");
  const Index step = measured.json()["step"];
  EXPECT_TRUE(contains(measured.err, fmt::format("step {}", step)));
  if (exists(at("run/checkpoint.safetensors"))) {
    EXPECT_GT(step, 2);
  }
  EXPECT_NEAR(
      succeed(train("unbroken", options + fmt::format("--stop-after {}", step)))["val_loss"],
      measured.json()["val_loss"], 1e-6);
}

TEST_F(Faults, RedoneWorkIsAnnounced) {
  succeed(train("run", "--stop-after 4 --set train.checkpoint_every=3"));
  remove(at("run/checkpoint.safetensors"));
  EXPECT_TRUE(contains(run(train("run", "--resume --stop-after 5")).err, "redoing steps 4 to 4"));
  for (const char* name : {"run/checkpoint.safetensors", "run/checkpoint.previous.safetensors"})
    remove(at(name));
  EXPECT_TRUE(contains(run(train("run", "--resume")).err, "redoing steps 1 to 5"));
}

TEST_F(Faults, TheBestWeightsAreThoseOfTheLowestValidationHoweverTheRunWent) {
  const auto expect_best = [&](const std::string& folder, const Json& summary) {
    EXPECT_NEAR(succeed("loramuon eval --best " + folder)["val_loss"],
                std::min(summary["best_val_loss"], summary["val_loss"]), 1e-5)
        << folder;
  };
  put("other.txt", "zqzqzqzqzqzqzqzq");  // which training makes ever less likely
  const std::string worsening = "--resume --set data.validation=other.txt ";
  expect_best("longer", succeed(train("longer", worsening)));
  const Json longer = succeed(train("longer", worsening + "--set train.steps=30"));
  EXPECT_EQ(longer["best_step"], 6);
  expect_best("longer", longer);

  expect_best("stopped", succeed(train("stopped", "--set train.eval_every=2 --stop-after 3")));
  expect_best("stopped", succeed(train("stopped", "--resume")));

  // Killed after a new best, and before the next checkpoint.
  succeed(train("killed", "--set train.eval_every=2 --stop-after 2"));
  rename(at("killed/best.safetensors"), at("killed/best.previous.safetensors"));
  copy_whole_file(at("stopped/model.safetensors"), at("killed/best.safetensors"));
  succeed(train("killed", "--resume --stop-after 2"));
  EXPECT_EQ(weights("killed/best.safetensors"), weights("killed/model.safetensors"));
}

}  // namespace
}  // namespace loramuon
