#include "engine/config/overrides.h"
#include "engine/config/parser.h"
#include "engine/job/workloads.h"
#include "engine/objective/batch_sampler.h"
#include "engine/run/metrics_log.h"
#include "tests/support/workspace.h"

namespace loramuon {
namespace {

using Training = Workspace;

TEST_F(Training, EveryOptimizerLearnsAtItsDefaultRateAndResumesBitForBit) {
  for (const std::string& setting : optimizer_settings()) {
    const bool dense = setting.find("rank=0") != std::string::npos;
    const std::string options = setting +
                                " --threads 2 --set train.steps=60 --set train.eval_every=25" +
                                (dense ? "" : " --set optimizer.rebalance_every=7");
    const Json summary = succeed(train("whole", options));
    EXPECT_LT(summary["val_loss"], losses("whole").front() - 1) << setting;
    EXPECT_EQ(succeed(train("parts", options + " --resume --stop-after 31"))["status"], "stopped");
    EXPECT_EQ(succeed(train("parts", options + " --resume"))["status"], "completed");
    EXPECT_EQ(contents("parts/metrics.jsonl"), contents("whole/metrics.jsonl")) << setting;
    EXPECT_TRUE(contents("parts/model.safetensors") == contents("whole/model.safetensors"))
        << setting;
    for (const char* folder : {"whole", "parts"}) remove_all(at(folder));
  }
}

TEST_F(Training, SpeedSettingsChangeTheLossOnlyByRounding) {
  succeed(train("plain", "--threads 1"));
  for (const char* change :
       {"--threads 2", "--threads 7", "--set train.micro_batch_size=2",
        "--set train.recompute=true", "--set lora.gauge_scale=27", "--set lora.alpha=12"}) {
    succeed(train("changed", change));
    EXPECT_LT(largest_difference(losses("changed"), losses("plain")), 2e-5) << change;
    remove_all(at("changed"));
  }
  succeed(train("bf16", "--set train.precision=bf16"));
  EXPECT_LT(largest_difference(losses("bf16"), losses("plain")), 3e-2);
  EXPECT_GT(largest_difference(losses("bf16"), losses("plain")), 2e-5);
  succeed(train("reseeded", "--set seed=1"));
  EXPECT_GT(largest_difference(losses("reseeded"), losses("plain")), 1e-2);
}

TEST_F(Training, ATokenTableChangesTheLossOnlyByRounding) {
  const auto uses_table = [&](Index threads) {
    const Job job = prepare_job(parse_config(read_config_json(at("tiny.json"), {})));
    return choose_workload(job, *make_cpu_device(threads), Purpose::train, 30).has_token_table;
  };
  ASSERT_TRUE(uses_table(2));
  ASSERT_FALSE(uses_table(6));
  for (const Index rank : {0, 3}) {
    const std::string settings = fmt::format(
        "--set lora.rank={} --set train.batch_size=30 --set train.micro_batch_size=4 ", rank);
    const Json direct = succeed(train("direct", settings + "--threads 6"));
    EXPECT_NEAR(succeed(train("table", settings + "--threads 2"))["val_loss"], direct["val_loss"],
                2e-5);
    EXPECT_LT(largest_difference(losses("table"), losses("direct")), 2e-5) << rank;
    for (const char* folder : {"direct", "table"}) remove_all(at(folder));
  }
}

TEST_F(Training, WhichWorkerTakesAShardChangesNothing) {
  const Job job = prepare_job(parse_config(read_config_json(at("tiny.json"), {})));
  ASSERT_EQ(choose_workload(job, *make_cpu_device(2), Purpose::train, 755).shards, 6);
  const std::string settings = "--set train.batch_size=755 --set train.steps=2 --threads ";
  const Json whole = succeed(train("whole", settings + "1"));
  EXPECT_NEAR(succeed(train("shared", settings + "2"))["val_loss"], whole["val_loss"], 2e-5);
  EXPECT_LT(largest_difference(losses("shared"), losses("whole")), 2e-5);
  // With one core under both workers, the first takes every shard that it can.
  succeed(fmt::format("taskset -cp {} $$ >&2; ", sched_getcpu()) + train("uneven", settings + "2"));
  EXPECT_EQ(weights("uneven/model.safetensors"), weights("shared/model.safetensors"));
}

TEST_F(Training, TheRunFolderRepeatsItselfAndIsNeverOverwritten) {
  const Json summary = succeed(train("run", "--set train.diagnostics_every=3"));
  for (const char* key : {"status", "steps", "val_loss", "seconds", "tokens_per_second"}) {
    EXPECT_TRUE(summary.contains(key)) << key;
  }
  const std::vector<Json> metrics = read_metrics(at("run/metrics.jsonl"));
  EXPECT_FALSE(metrics[1].contains("alignment"));
  EXPECT_NEAR(metrics[2]["step_over_radius"], 0.8, 0.3);
  EXPECT_EQ(SafetensorsFile(at("run/model.safetensors")).entry("blocks.1.mlp.up.factor_a").shape,
            (Shape{48, 3}));
  succeed("cd run && loramuon train config.json --out ../again");
  EXPECT_EQ(contents("again/metrics.jsonl"), contents("run/metrics.jsonl"));
  expect_refusal(train("run"), {"--resume"});
  put("model/config.json", "{}");
  expect_refusal(train("model", "--resume"), {"not part of a run"});
  EXPECT_EQ(succeed("loramuon train run/config.json --out run --resume")["val_loss"],
            summary["val_loss"]);
}

TEST_F(Training, EvalCountsEveryTargetOnce) {
  const Json summary = succeed(train("run"));
  EXPECT_NEAR(succeed("loramuon eval run")["val_loss"], summary["val_loss"], 1e-6);
  const auto total = [&](const std::string& text) {
    put("text.txt", text);
    const Json result = succeed("loramuon eval run --data text.txt");
    EXPECT_EQ(result["tokens"], text.size() - 1);
    return result["val_loss"].get<double>() * result["tokens"].get<double>();
  };
  EXPECT_NEAR(total("the miller sees"), total("the miller s") + total("sees"),
              1e-4);  // a whole window and a short one
}

TEST_F(Training, DivergenceExitsWith3AndKeepsTheLastGoodCheckpoint) {
  const Finished done =
      run(train("run",
                "--set optimizer.name=adamw --set optimizer.lr=1e3 --set optimizer.weight_decay=1 "
                "--set train.steps=50 --set train.checkpoint_every=1"));
  EXPECT_EQ(done.status, 3) << done.err;
  EXPECT_EQ(read_json(at("run/summary.json"))["status"], "diverged");
  const std::vector<float> kept = weights("run/checkpoint.safetensors");
  EXPECT_EQ(largest_difference(kept, kept), 0);
}

TEST_F(Training, KeepsTheBestModelAndStopsEarly) {
  put("other.txt", "zqzqzqzqzqzqzqzq");  // which training makes ever less likely
  const Json summary = succeed(train("run",
                                     "--set data.validation=other.txt --set train.steps=200 --set "
                                     "train.eval_every=5 --set train.patience=2"));
  EXPECT_EQ(summary["steps"], summary["best_step"].get<Index>() + 10);
  EXPECT_EQ(summary["stopped_early"], true);
  EXPECT_NEAR(succeed("loramuon eval run --best")["val_loss"], summary["best_val_loss"], 1e-5);
}

TEST_F(Training, EachEpochVisitsEveryExampleOnce) {
  Dataset data;
  for (Token id = 0; id < 5; ++id) data.add({{id}, {0}});
  BatchSampler sampler(data, 7);
  std::vector<Index> order(10);
  for (Index n = 9; n >= 0; --n) order[n] = sampler.draw(n).begin;
  EXPECT_TRUE(
      std::is_permutation(order.begin(), order.begin() + 5, std::array{0, 1, 2, 3, 4}.begin()));
  EXPECT_TRUE(std::is_permutation(order.begin(), order.begin() + 5, order.begin() + 5));
  EXPECT_FALSE(std::equal(order.begin(), order.begin() + 5, order.begin() + 5));
}

TEST_F(Training, HoldingNothingOutTrainsOnEverything) {
  put("one.txt", "twelve chars");
  const Json summary =
      succeed(train("run", "--set data.train=one.txt --set data.validation_fraction=0"));
  EXPECT_EQ(summary["status"], "completed");
  EXPECT_TRUE(summary["val_loss"].is_null());
  expect_refusal("loramuon eval run", {"--data"});
  expect_refusal("loramuon tune tiny.json --out tune --set data.validation_fraction=0",
                 {"data.validation"});
}

}  // namespace
}  // namespace loramuon
