// The CUDA backend against the CPU backend. ctest runs this file twice: on the emulation, which
// LORAMUON_CUDA_MODULE selects, and on a real GPU.
#include <dlfcn.h>
#include <set>

#include "engine/config/overrides.h"
#include "engine/config/parser.h"
#include "engine/exchange/families.h"
#include "engine/job/initial_weights.h"
#include "engine/train/stepper.h"
#include "kernels/backend.h"
#include "kernels/checks/conformance.h"
#include "model/pretrained.h"
#include "tests/support/generation_cases.h"
#include "tests/support/hollow_model.h"
#include "tests/support/objective_cases.h"
#include "tests/support/stepper_cases.h"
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

  bool has_two_gpus() const {
    return built_with_mpi() &&
           open_cuda_device(1).device->description() != gpu_.device->description();
  }

  // The losses of three steps, then every weight.
  static std::vector<float> trajectory(const Job& job, Device& device, bool eager) {
    ProcessGroup alone;
    Stepper stepper(job, device, alone);
    stepper.set_eager(eager);
    load_initial_weights(device, stepper.model(), job, true);
    std::vector<float> values;
    for (Index step = 1; step <= 3;) {
      const Index waits = device.counters().synchronizations;
      while (step <= 3 && stepper.can_queue()) stepper.queue(step++);
      EXPECT_EQ(device.counters().synchronizations, waits) << "a step waited for the device";
      for (const StepResult& result : stepper.collect()) {
        values.push_back(static_cast<float>(result.metrics.loss));
        if (result.diagnostics) values.push_back(static_cast<float>(result.diagnostics->alignment));
      }
    }
    const std::vector<float> weights = device.read(stepper.model().parameters().values());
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

// The emulation's order of threads turns with each launch, so three starts give each launch all
// three.
class CudaOrders : public Cuda, public testing::WithParamInterface<const char*> {
  void SetUp() override {
    Cuda::SetUp();
    setenv("LORAMUON_EMULATED_ORDER", GetParam(), 1);
  }
};
INSTANTIATE_TEST_SUITE_P(All, CudaOrders, testing::Values("0", "1", "2"));

TEST_P(CudaOrders, EveryOperationConforms) {
  EXPECT_EQ(gpu_.device->caveat(), "");
  std::set<std::string> covered;
  for (const ConformanceResult& result : check_conformance(*gpu_.device, false)) {
    EXPECT_TRUE(result.passed()) << result.operation << " on " << result.shape << ": "
                                 << result.error;
    covered.insert(result.operation);
  }
  EXPECT_EQ(covered.size(), std::variant_size_v<Operation>);
}

// Passes all on to a GPU, and shows each operation to a watcher.
class WatchedGpu final : public Device {
 public:
  WatchedGpu(Device& gpu, std::function<void(const Operation&)> watcher)
      : gpu_(gpu), watcher_(std::move(watcher)) {}
  std::string description() const override { return gpu_.description(); }
  bool is_host() const override { return false; }
  bool has_fast_bf16() const override { return gpu_.has_fast_bf16(); }
  Index available_bytes() const override { return gpu_.available_bytes(); }
  Memory allocate(Index bytes) override { return gpu_.allocate(bytes); }
  Memory allocate_staging(Index bytes) override { return gpu_.allocate_staging(bytes); }
  void upload_bytes(const Tensor& target, const void* source) override {
    gpu_.upload(target, source);
  }
  void download_bytes(void* target, const Tensor& source) override {
    gpu_.download(target, source);
  }
  void zero_bytes(const Tensor& target) override { gpu_.zero(target); }
  void synchronize() override { gpu_.synchronize(); }
  std::unique_ptr<Collectives> connect(ProcessGroup& processes) override {
    return gpu_.connect(processes);
  }

 private:
  void execute(const Operation& operation) override { watcher_(operation); }

  Device& gpu_;
  std::function<void(const Operation&)> watcher_;
};

TEST_F(Cuda, CountedBytesAreThoseThatKernelsTouch) {
  if (!emulated()) GTEST_SKIP() << "needs to see each access";
  const auto touched = reinterpret_cast<Index (*)()>(
      dlsym(dlopen(std::getenv("LORAMUON_CUDA_MODULE"), RTLD_NOW), "loramuon_emulated_traffic"));
  Device& gpu = *gpu_.device;
  std::map<std::string, std::pair<Index, Index>> totals;
  WatchedGpu watched(gpu, [&](const Operation& operation) {
    const std::pair before(gpu.counters().bytes_moved, touched());
    gpu.run(operation);
    gpu.synchronize();
    const Index counted = gpu.counters().bytes_moved - before.first;
    const Index seen = touched() - before.second;
    const auto* product = std::get_if<Matmul>(&operation);
    if (product != nullptr && is_quantized(product->b.dtype)) return;  // its slices cut blocks
    EXPECT_GE(counted, seen) << name_of(operation);
    totals[name_of(operation)].first += counted;
    totals[name_of(operation)].second += seen;
  });
  check_conformance(watched, true);
  // These read by ids that may repeat, by segments or groups, or only a triangle.
  const std::set<std::string> bounded = {
      "gather_rows",        "scatter_add_rows",     "rotate",
      "rotate_backward",    "solve_triangular",     "eigenvalues",
      "cross_entropy",      "grouped_matmul",       "route",
      "route_backward",     "causal_conv_backward", "delta_rule",
      "delta_rule_backward"};
  EXPECT_EQ(totals.size(), std::variant_size_v<Operation>);
  for (const auto& [name, bytes] : totals)
    EXPECT_LE(bytes.first, bytes.second * (bounded.contains(name) ? 2 : 1)) << name;
}

TEST_F(Cuda, PackingGivesTheGradientsOfOneExampleAtATime) {
  for (std::uint64_t seed = 0; seed < tiny_shapes().size(); ++seed)
    EXPECT_LT(packing_error(*gpu_.device, seed), 1e-4) << seed;
}

TEST_F(Cuda, AWideModelAgreesWithFloat64) { expect_wide_step_to_agree(*gpu_.device); }

TEST_F(Cuda, TinyModelsAgreeWithFloat64OnBothSidesOfEveryThreshold) {
  for (std::uint64_t seed = 0; seed < tiny_shapes().size(); ++seed)
    EXPECT_LT(tiny_step_error(*gpu_.device, seed), 1e-4) << seed;
}

TEST_F(Cuda, BatchedAnswersEqualThoseMadeOneAtATime) {
  for (std::uint64_t seed = 0; seed < tiny_shapes().size(); ++seed)
    expect_batching_to_change_no_answer(*gpu_.device, seed);
}

TEST_F(Cuda, ExamplesOfAnyLengthTrainAsOnTheCpu) {
  std::string lines;
  for (Index i = 0; i < 20; ++i)
    lines += to_text({{"prompt", "say " + std::string(i, 'a')},
                      {"completion", std::string(1 + i * 7 % 11, 'b')}}) +
             "\n";
  for (const char* epsilon : {"train.adversarial_epsilon=0", "train.adversarial_epsilon=0.2"}) {
    expect_to_match_cpu({"data.train=" + put("pairs.jsonl", lines).string(),
                         "train.sequence_length=40", "optimizer.lr=0.02", epsilon},
                        1e-3);
  }
  // Weights move along the gradient so far, which lacks a prefix that the CPU keeps for later
  // micro-batches. It keeps none with one micro-batch, or with recomputation.
  for (const char* no_prefix : {"train.micro_batch_size=3", "train.recompute=true"}) {
    expect_to_match_cpu({"data.train=" + at("pairs.jsonl").string(), "train.sequence_length=40",
                         "optimizer.lr=0.02", "train.adversarial_epsilon=0.2",
                         "train.adversarial_weight_epsilon=0.01", no_prefix},
                        1e-3);
  }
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
  for (const char* family : {"gpt2", "qwen3", "gemma3_text", "phi3"}) {
    const std::string base =
        "model=" + to_text({{"pretrained", source_path("tests/fixtures/models") / family},
                            {"frozen_precision", "bf16"}});
    expect_to_match_cpu({base, "optimizer.lr=0.02"}, 1e-3);
    expect_to_match_cpu({base, "lora.rank=0", "optimizer.name=adamw"}, 1e-4);
    expect_to_match_cpu({base, "optimizer.lr=0.02", "model.frozen_precision=int4"}, 1e-3);
    if (gpu_.device->has_fast_bf16())
      expect_to_match_cpu({base, "lora.rank=0", "optimizer.name=adamw", "train.precision=bf16"},
                          2e-2);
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
  if (!has_two_gpus()) {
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

using CudaObjectives = ObjectiveCases;

TEST_F(CudaObjectives, EqualTrl) {
  const CudaAttempt gpu = open_cuda_device(0);
  if (!gpu.device && std::getenv("LORAMUON_CUDA_MODULE") == nullptr) GTEST_SKIP() << gpu.why_not;
  expect_what_trl_gave("--device cuda");
}

class CudaChat : public Cuda {
 protected:
  // Heads of 64, so that attention is fused, with a window and a shared system prompt.
  void SetUp() override {
    Cuda::SetUp();
    if (IsSkipped() || !gpu_.device->has_fast_bf16()) GTEST_SKIP() << "needs bf16";
    create_directories(at("base"));
    copy_whole_file(source_path("tests/fixtures/models/llama/tokenizer.json"),
                    at("base/tokenizer.json"));
    const Json settings = Json::parse(
        R"({"model_type": "mistral", "vocab_size": 512, "hidden_size": 32, "head_dim": 64,
        "intermediate_size": 64, "num_hidden_layers": 2, "num_attention_heads": 2, "num_key_value_heads": 1, "sliding_window": 50})");
    write_random_model(at("base"), settings);
    std::string lines;
    for (Index i = 0; i < 4; ++i)
      lines +=
          to_text({{"prompt", std::string(i + 1, 'q')}, {"completion", std::string(9 - i, 'z')}}) +
          "\n";
    put("pairs.jsonl", lines);
    put("tiny.json",
        R"({"data": {"train": "pairs.jsonl", "chat": true, "chat_template": "chatml", "system": "Hi.", "validation_fraction": 0},
        "model": {"pretrained": "base"}, "lora": {"rank": 8, "dropout": 0.1}, "optimizer": {"nesterov": true, "curvature": true, "lr": 0.2},
        "train": {"steps": 3, "batch_size": 2, "sequence_length": 128, "precision": "bf16"}})");
  }
};

TEST_F(CudaChat, FollowsTheCpuEagerlyAndByGraphOnOneRankAndTwo) {
  succeed(train("cpu", "--device cpu --set train.precision=fp32"));
  EXPECT_LT(losses("cpu").back(), losses("cpu").front() - 0.3);
  for (const std::string ranks : {"", "ranks 2 "}) {
    if (!ranks.empty() && !has_two_gpus()) break;
    succeed(ranks + train("graph", "--device cuda"));
    succeed(ranks + train("eager", "--device cuda --no-graph"));
    EXPECT_LT(largest_difference(losses("graph"), losses("cpu")), 3e-2) << ranks;
    EXPECT_EQ(weights("graph/model.safetensors"), weights("eager/model.safetensors")) << ranks;
    for (const char* folder : {"graph", "eager"}) remove_all(at(folder));
  }
}

// The second pass must read the moved weights, and not the bf16 copy that the first pass read.
TEST_F(CudaChat, MovedWeightsAreRoundedAgain) {
  const std::string unmoved = "--set train.adversarial_epsilon=0.05 --set train.recompute=true ";
  const std::string moved = unmoved + "--set train.adversarial_weight_epsilon=0.9 ";
  const std::string on_cpu = "--device cpu --set train.precision=fp32";
  succeed(train("unmoved", unmoved + on_cpu));
  succeed(train("cpu", moved + on_cpu));
  succeed(train("gpu", moved + "--device cuda"));
  EXPECT_GT(largest_difference(losses("unmoved"), losses("cpu")), 6e-2);
  EXPECT_LT(largest_difference(losses("gpu"), losses("cpu")), 3e-2);
}

TEST_F(CudaChat, PreferencesAndRewardsTrainInBf16) {
  put("pairs.jsonl", R"({"prompt": "q", "chosen": "zz", "rejected": "y"}
                        {"prompt": "qq", "chosen": "z", "rejected": "yyy"})");
  const std::string dpo = "--set objective.name=dpo --set lora.dropout=0 --device ";
  succeed(train("cpu", dpo + "cpu --set train.precision=fp32"));
  succeed((has_two_gpus() ? "ranks 2 " : "") + train("gpu", dpo + "cuda"));
  EXPECT_LT(losses("cpu").back(), losses("cpu").front() - 0.1);
  EXPECT_LT(largest_difference(losses("gpu"), losses("cpu")), 3e-2);

  // Greedy answers to one prompt are equal, though all but the first copy its keys.
  put("prompts.jsonl", "{\"prompt\": \"qq\"}\n{\"prompt\": \"qq\"}\n{\"prompt\": \"z\"}\n");
  succeed("loramuon predict gpu prompts.jsonl --out out.csv --device cuda --tokens 3 --free");
  std::istringstream lines(contents("out.csv"));
  std::array<std::string, 3> rows;
  for (std::string& row : rows) std::getline(lines, row);
  EXPECT_EQ(rows[1].substr(0, rows[1].rfind(',')), rows[2].substr(0, rows[2].rfind(',')));
}

TEST_F(CudaChat, AWrongFusedKernelIsCaughtAtStartUp) {
  if (!emulated()) GTEST_SKIP() << "needs a fault made to order";
  const std::string faulty = "LORAMUON_EMULATED_FAULT=wrong_wmma ";
  succeed(train("cpu", "--device cpu --stop-after 1"));
  EXPECT_TRUE(
      contains(run(faulty + train("gpu", "--device cuda --stop-after 1")).err, "plain path"));
  EXPECT_LT(largest_difference(losses("gpu"), losses("cpu")), 1e-2);
  const Finished doctor = run(faulty + "loramuon doctor");
  EXPECT_EQ(doctor.status, 1);
  EXPECT_TRUE(contains(doctor.out, "fused attention"));
}

TEST_F(Cuda, ADeadPeerEndsTheJobAndLeavesItsCheckpoint) {
  if (!emulated() || !built_with_mpi()) GTEST_SKIP() << "needs a fault made to order";
  const std::string options = "--device cuda --set train.steps=12 --set train.checkpoint_every=1 ";
  const Finished ended =
      run("LORAMUON_EMULATED_FAULT=dead_peer LORAMUON_EMULATED_EXCHANGES=100 ranks 2 " +
          train("run", options));
  EXPECT_EQ(ended.status, 1);
  EXPECT_TRUE(contains(ended.err, "an exchange with another rank failed"));
  EXPECT_TRUE(contains(ended.err, "closed by remote peer"));
  EXPECT_TRUE(
      contains(run("ranks 2 " + train("run", options + "--resume")).err, "resuming after step"));
  succeed("ranks 2 " + train("whole", options));
  EXPECT_EQ(weights("run/model.safetensors"), weights("whole/model.safetensors"));
}

TEST_F(Cuda, FaultsOfAClusterAreNamed) {
  if (!emulated() || !built_with_mpi()) GTEST_SKIP() << "needs faults made to order";
  const auto said = [&](const std::string& setting, const std::string& out) {
    return run(setting + " ranks 2 " + train(out, "--stop-after 1")).err;
  };
  EXPECT_TRUE(contains(said("LORAMUON_EMULATED_FAULT=isolated LORAMUON_EMULATED_GPUS=1", "a"),
                       "--gpus-per-node"));
  EXPECT_TRUE(contains(said("LORAMUON_EMULATED_FAULT=wrong_sum", "b"), "weights differed"));
  EXPECT_FALSE(contains(said("", "c"), "weights differed"));
  // As under srun, which gives only a rank.
  EXPECT_TRUE(contains(run("mpirun --oversubscribe -np 2 env -u OMPI_COMM_WORLD_SIZE $PROGRAM "
                           "train tiny.json --out d --stop-after 1")
                           .err,
                       "x 2 ranks"));
}

TEST_F(Cuda, AMicroBatchShrinksToTheFreeMemory) {
  if (!emulated()) GTEST_SKIP() << "needs GPUs made to order";
  const auto planned = [&](Index megabytes) {
    return succeed(fmt::format(
        "LORAMUON_EMULATED_MEGABYTES={} loramuon plan tiny.json --set train.batch_size=512",
        megabytes))["memory_bytes"]
        .get<Index>();
  };
  EXPECT_GT(planned(1024), Index{8} << 20);
  EXPECT_LT(planned(8), Index{8} << 20);
}

TEST_F(Cuda, FinetuneLowersThePrecisionOnlyAsFarAsItMust) {
  if (!emulated()) GTEST_SKIP() << "needs GPUs made to order";
  create_directories(at("base"));
  write_json(at("shape.json"), {{"model_type", "llama"},
                                {"vocab_size", 256},
                                {"hidden_size", 1024},
                                {"intermediate_size", 4096},
                                {"num_hidden_layers", 4},
                                {"num_attention_heads", 16}});
  write_hollow_model(at("base"), at("shape.json"));  // 68 million weights
  for (const auto& [megabytes, precision] :
       {std::pair<int, Json>(512, nullptr), {256, "bf16"}, {128, "int8"}, {80, "int4"}}) {
    const Finished planned = run(fmt::format(
        "LORAMUON_EMULATED_MEGABYTES={} loramuon finetune base corpus.txt --dry-run "
        "--rank 2 --precision fp32 --set data.tokenizer=byte --set train.sequence_length=16",
        megabytes));
    EXPECT_EQ(planned.json()["config"]["model"]["frozen_precision"], precision) << planned.err;
    EXPECT_EQ(static_cast<bool>(contains(planned.err, "to fit in memory: model.frozen_precision")),
              !precision.is_null());
  }
}

TEST_F(Cuda, UnsuitableGpusGetClearErrors) {
  if (!emulated()) GTEST_SKIP() << "needs GPUs made to order";
  expect_refusal("LORAMUON_EMULATED_CAPABILITY=75 " + train("a", "--set train.precision=bf16"),
                 {"bf16 needs compute capability 8.0"});
  expect_refusal("LORAMUON_EMULATED_CAPABILITY=70 " + train("a", "--device cuda"), {"too old"});
  expect_refusal("LORAMUON_EMULATED_FAULT=old_driver " + train("a", "--device cuda"),
                 {"driver older than the toolkit"});
  expect_refusal(
      train("a", "--set train.precision=int8 --set model.pretrained=$FIXTURES/models/llama"),
      {"int8 is for CPUs"});
  expect_refusal("LORAMUON_EMULATED_GPUS=0 " + train("a", "--device cuda"), {"no CUDA GPU"});
  expect_refusal(train("a", "--set model.width=4096 --set lora.rank=64"),
                 {"GB of memory", "cuda:0"});
  EXPECT_TRUE(contains(run("LORAMUON_EMULATED_GPUS=0 " + train("a")).err, "using the CPU"));
  if (built_with_mpi()) {
    expect_refusal("LORAMUON_EMULATED_GPUS=1 ranks 2 " + train("b"),
                   {"ranks 0 and 1 are on the same GPU"});
  }
}

}  // namespace
}  // namespace loramuon
