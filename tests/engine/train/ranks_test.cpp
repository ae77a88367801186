#include <csignal>
#include <fstream>

#include "kernels/collectives.h"
#include "tests/support/workspace.h"

namespace loramuon {
namespace {

class SlowRanks : public Workspace {
 protected:
  void SetUp() override {
    Workspace::SetUp();
    if (!built_with_mpi()) GTEST_SKIP() << "built without MPI";
  }
  std::string on_ranks(int count, const std::string& out, const std::string& options) const {
    return fmt::format("ranks {} {}", count, train(out, options + " --device cpu --threads 1"));
  }
};

TEST_F(SlowRanks, TwoAndThreeRanksMatchOne) {
  std::string records;  // of unequal lengths, so that ranks hold unequal counts of targets
  for (int i = 0; i < 20; ++i) {
    records += to_text({{"prompt", sample_text(1, i).substr(0, i % 3)},
                        {"completion", std::string(1 + i % 7, static_cast<char>('a' + i % 5))}}) +
               "\n";
  }
  put("records.jsonl", records);
  for (const char* options :
       {"--set lora.rank=0", "--set data.train=records.jsonl --set optimizer.clip_norm=0.5"}) {
    succeed(train("one", options));
    for (const int ranks : {2, 3}) {
      succeed(on_ranks(ranks, "several", options));
      EXPECT_LT(largest_difference(losses("several"), losses("one")), 1e-4)
          << options << " on " << ranks;
      remove_all(at("several"));
    }
    remove_all(at("one"));
  }
}

// A rank moves the weights along its own gradient, which on equal records is that of the batch.
TEST_F(SlowRanks, MovedWeightsMatchOneRankOnEqualRecords) {
  std::string records;
  for (int i = 0; i < 10; ++i) records += "{\"prompt\": \"ab\", \"completion\": \"cdcab\"}\n";
  put("records.jsonl", records);
  const std::string unmoved =
      "--set data.train=records.jsonl --set data.validation_fraction=0 "
      "--set train.adversarial_epsilon=0.1";
  const std::string moved = unmoved + " --set train.adversarial_weight_epsilon=0.2";
  succeed(train("unmoved", unmoved));
  succeed(train("one", moved));
  succeed(on_ranks(2, "two", moved));
  EXPECT_GT(largest_difference(losses("unmoved"), losses("one")), 1e-3);
  EXPECT_LT(largest_difference(losses("two"), losses("one")), 1e-4);
}

TEST_F(SlowRanks, ACheckpointResumesUnderAnotherRankCount) {
  const std::string dense = "--set lora.rank=0 --resume";
  succeed(train("one", dense));
  succeed(on_ranks(3, "mixed", dense + " --stop-after 2"));
  succeed(on_ranks(2, "mixed", dense + " --stop-after 4"));
  succeed(train("mixed", dense));
  EXPECT_LT(largest_difference(losses("mixed"), losses("one")), 1e-4);
}

TEST_F(SlowRanks, AnErrorOnOneRankEndsThemAll) {
  succeed(train("run"));
  expect_refusal(on_ranks(2, "run", ""), {"rank 0", "--resume"});
  expect_refusal(on_ranks(2, "other", "--set train.batch_size=1"), {"train.batch_size"});
}

TEST_F(SlowRanks, AKilledRankEndsTheJob) {
  const pid_t launcher = start(on_ranks(2, "run", "--set train.steps=1e8"));
  wait_for_steps("run", 3);
  pid_t rank = 0;
  std::ifstream(fmt::format("/proc/{0}/task/{0}/children", launcher)) >> rank >> rank;
  ASSERT_GT(rank, 0);
  kill(rank, SIGKILL);
  EXPECT_EQ(finish(launcher).status, 128 + SIGKILL);
}

TEST_F(SlowRanks, ASignalToMpirunCheckpoints) {
  const pid_t launcher = start(on_ranks(2, "run", "--set train.steps=1e8"));
  wait_for_steps("run", 3);
  kill(launcher, SIGTERM);
  finish(launcher);
  EXPECT_EQ(read_json(at("run/summary.json"))["status"], "stopped");
  EXPECT_TRUE(exists(at("run/checkpoint.safetensors")));
}

TEST_F(SlowRanks, StarvedThreadsGetAWarning) {
  EXPECT_TRUE(contains(
      run("mpirun -np 1 --bind-to hwthread $PROGRAM plan tiny.json --device cpu --threads 2").err,
      "--bind-to none"));
}

TEST_F(SlowRanks, ASweepIsSharedOutWithTheSameResults) {
  put("sweep.json", R"({"base": "tiny.json", "grid": {"optimizer.lr": [0.03, 0.1, 0.3]}})");
  const std::string sweep = "loramuon sweep sweep.json --device cpu --threads 1 --out ";
  EXPECT_EQ(succeed("ranks 2 " + sweep + "shared"), succeed(sweep + "alone"));
}

}  // namespace
}  // namespace loramuon
