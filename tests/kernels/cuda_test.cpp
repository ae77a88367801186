// The CUDA backend against the CPU backend. ctest runs this file twice: on the emulation, which
// LORAMUON_CUDA_MODULE selects, and on a real GPU.
#include <set>

#include "engine/config/overrides.h"
#include "engine/config/parser.h"
#include "engine/job/initial_weights.h"
#include "engine/train/stepper.h"
#include "kernels/backend.h"
#include "kernels/checks/conformance.h"
#include "tests/support/packing_cases.h"
#include "tests/support/workspace.h"

namespace loramuon {
namespace {

class Cuda : public Workspace {
 protected:
  void SetUp() override {
    Workspace::SetUp();
    if (!gpu_.device && !emulated()) GTEST_SKIP() << gpu_.why_not;
    ASSERT_NE(gpu_.device, nullptr) << gpu_.why_not;
  }
  static bool emulated() { return std::getenv("LORAMUON_CUDA_MODULE") != nullptr; }

  // The losses of three steps, then every weight.
  static std::vector<float> trajectory(const Job& job, Device& device, bool eager) {
    ProcessGroup alone;
    Stepper stepper(job, device, alone);
    stepper.set_eager(eager);
    load_initial_weights(device, stepper.state(), job, true);
    std::vector<float> values;
    for (Index step = 1; step <= 3;) {
      const Index waits = device.counters().synchronizations;
      while (step <= 3 && stepper.can_queue()) stepper.queue(step++);
      EXPECT_EQ(device.counters().synchronizations, waits) << "a step waited for the device";
      for (const StepResult& result : stepper.collect()) {
        values.push_back(static_cast<float>(result.loss));
        if (result.diagnostics) values.push_back(static_cast<float>(result.diagnostics->alignment));
      }
    }
    const std::vector<float> weights = device.read(stepper.state().model.parameters().values());
    values.insert(values.end(), weights.begin(), weights.end());
    return values;
  }

  void expect_to_match_cpu(const Words& overrides, double tolerance) {
    SCOPED_TRACE(testing::PrintToString(overrides));
    Json config = read_config_json(
        at("tiny.json"),
        {"train.batch_size=3", "train.micro_batch_size=2", "optimizer.epsilon=1e-4"});
    apply_overrides(config, overrides);
    const Job job = prepare_job(parse_config(config));
    const std::vector<float> replayed = trajectory(job, *gpu_.device, false);
    EXPECT_LT(largest_difference(replayed, trajectory(job, *make_cpu_device(1), false)), tolerance);
    EXPECT_TRUE(replayed == trajectory(job, *gpu_.device, true))
        << "a replayed step differs from an eager one";
  }

  CudaAttempt gpu_ = open_cuda_device(0);
};

TEST_F(Cuda, EveryOperationConforms) {
  std::set<std::string> covered;
  for (const ConformanceResult& result : check_conformance(*gpu_.device, false)) {
    EXPECT_TRUE(result.passed()) << result.operation << " on " << result.shape << ": "
                                 << result.error;
    covered.insert(result.operation);
  }
  EXPECT_EQ(covered.size(), std::variant_size_v<Operation>);
}

TEST_F(Cuda, PackingGivesTheGradientsOfOneExampleAtATime) {
  for (std::uint64_t seed = 0; seed < 6; ++seed)
    EXPECT_LT(packing_error(*gpu_.device, seed), 1e-4) << seed;
}

TEST_F(Cuda, ExamplesOfAnyLengthTrainAsOnTheCpu) {
  std::string lines;
  for (Index i = 0; i < 20; ++i)
    lines += to_text({{"prompt", "say " + std::string(i, 'a')},
                      {"completion", std::string(1 + i * 7 % 11, 'b')}}) +
             "\n";
  expect_to_match_cpu({"data.train=" + put("pairs.jsonl", lines).string(),
                       "train.sequence_length=40", "optimizer.lr=0.02"},
                      1e-3);
}

class CudaOptimizers : public Cuda, public testing::WithParamInterface<const char*> {};

TEST_P(CudaOptimizers, TrainAsOnTheCpu) {
  const std::string name = GetParam();
  for (const char* rank : {"lora.rank=3", "lora.rank=0"}) {
    if (rank == std::string("lora.rank=0") && name != "muon" && name != "adamw") continue;
    expect_to_match_cpu({"optimizer.name=" + name, rank, "optimizer.lr=0.02"}, 1e-3);
    if (gpu_.device->has_fast_bf16()) {
      expect_to_match_cpu({"optimizer.name=" + name, rank, "optimizer.lr=0.002",
                           "optimizer.embedding_lr=0.002", "train.precision=bf16"},
                          1e-2);
    }
  }
}

INSTANTIATE_TEST_SUITE_P(All, CudaOptimizers,
                         testing::Values("adamw", "muon", "lora_muon", "polora", "spectron",
                                         "lora_rite", "lora_rite_simple"),
                         [](const auto& instance) { return instance.param; });

TEST_F(Cuda, OptionsTrainAsOnTheCpu) {
  expect_to_match_cpu({"optimizer.clip_norm=0.1", "optimizer.rebalance_every=2",
                       "optimizer.nesterov=true", "optimizer.curvature=true", "lora.gauge_scale=3",
                       "train.diagnostics_every=2", "train.recompute=true"},
                      1e-3);
}

TEST_F(Cuda, WideAdaptersTrainInBf16AsOnTheCpu) {
  if (!gpu_.device->has_fast_bf16()) GTEST_SKIP() << "needs bf16";
  expect_to_match_cpu({"model.width=20", "lora.rank=16", "optimizer.lr=0.002",
                       "optimizer.embedding_lr=0.002", "train.precision=bf16"},
                      1e-2);
}

TEST_F(Cuda, PretrainedModelsTrainAsOnTheCpu) {
  for (const char* family : {"gpt2", "qwen3"}) {
    const std::string base =
        "model=" + to_text({{"pretrained", source_path("tests/fixtures/models") / family},
                            {"frozen_precision", "bf16"}});
    expect_to_match_cpu({base, "optimizer.lr=0.02"}, 1e-3);
    expect_to_match_cpu({base, "lora.rank=0", "optimizer.name=adamw"}, 1e-4);
  }
}

TEST_F(Cuda, RunsResumeBitForBitAndSampleAsOnTheCpu) {
  succeed(train("whole", "--device cuda"));
  succeed(train("parts", "--device cuda --stop-after 2"));
  succeed(train("parts", "--device cuda --resume"));
  EXPECT_EQ(weights("parts/checkpoint.safetensors"), weights("whole/checkpoint.safetensors"));
  const std::string sample =
      "loramuon sample whole --prompt the --tokens 14 --temperature 0 --device ";
  EXPECT_EQ(succeed(sample + "cuda"), succeed(sample + "cpu"));
  EXPECT_EQ(succeed("loramuon doctor --device cuda")["ok"], true);
}

TEST_F(Cuda, TwoRanksMatchTheCpu) {
  const CudaAttempt second = open_cuda_device(1);
  if (!built_with_mpi() || second.device->description() == gpu_.device->description()) {
    GTEST_SKIP() << "needs MPI and two GPUs";
  }
  for (const std::string& setting : optimizer_settings()) {
    const std::string options = setting +
                                " --set train.steps=3 --set optimizer.lr=0.02 --set "
                                "optimizer.epsilon=1e-4 --set train.micro_batch_size=2";
    succeed(train("cpu", options + " --device cpu"));
    succeed("ranks 2 " + train("gpus", options + " --device cuda"));
    EXPECT_LT(largest_difference(losses("cpu"), losses("gpus")), 1e-4) << setting;
    EXPECT_LT(
        largest_difference(weights("cpu/model.safetensors"), weights("gpus/model.safetensors")),
        1e-3)
        << setting;
    succeed("ranks 2 " + train("eager", options + " --device cuda --no-graph"));
    EXPECT_EQ(weights("eager/model.safetensors"), weights("gpus/model.safetensors")) << setting;
    if (gpu_.device->has_fast_bf16()) {
      succeed("ranks 2 " + train("bf16", options + " --device cuda --set train.precision=bf16"));
      EXPECT_LT(largest_difference(losses("cpu"), losses("bf16")), 3e-2) << setting;
    }
    for (const char* folder : {"cpu", "gpus", "eager", "bf16"}) remove_all(at(folder));
  }
}

TEST_F(Cuda, UnsuitableGpusGetClearErrors) {
  if (!emulated()) GTEST_SKIP() << "needs GPUs made to order";
  expect_refusal("LORAMUON_EMULATED_CAPABILITY=75 " + train("a", "--set train.precision=bf16"),
                 {"bf16 needs compute capability 8.0"});
  expect_refusal("LORAMUON_EMULATED_CAPABILITY=70 " + train("a", "--device cuda"), {"too old"});
  expect_refusal("LORAMUON_EMULATED_GPUS=0 " + train("a", "--device cuda"), {"no CUDA GPU"});
  expect_refusal(train("a", "--set model.width=4096"), {"GB of memory", "cuda:0"});
  EXPECT_TRUE(contains(run("LORAMUON_EMULATED_GPUS=0 " + train("a")).err, "using the CPU"));
  if (built_with_mpi()) {
    expect_refusal("LORAMUON_EMULATED_GPUS=1 ranks 2 " + train("b"),
                   {"ranks 0 and 1 are on the same GPU"});
  }
}

}  // namespace
}  // namespace loramuon
