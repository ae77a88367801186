#include "kernels/cpu/cpu_device.h"
#include "tests/support/hollow_model.h"
#include "tests/support/one_command.h"

namespace loramuon {
namespace {

class Arithmetic : public OneCommand {
 protected:
  Arithmetic() : OneCommand("llama") {}

  // With an `outlier`, one channel of every 64 is that much larger before each projection, which
  // ignores it.
  void use_wide_model(float outlier) const {
    const Json settings = {{"model_type", "llama"},  {"vocab_size", 512},
                           {"hidden_size", 256},     {"intermediate_size", 64},
                           {"num_hidden_layers", 1}, {"num_attention_heads", 2}};
    write_random_model(at("base"), settings,
                       [&](const Parameter& weight, std::vector<float>& values) {
                         for (std::size_t i = 0; i < values.size(); ++i) {
                           if (weight.rows > 1) values[i] /= 4;
                           if (i % 64 == 0) values[i] *= weight.rows == 1 ? outlier : 1 / outlier;
                         }
                       });
  }
  Json chosen(const std::string& options = "") const {
    return succeed("loramuon finetune base mine.csv --dry-run " +
                   options)["config"]["train"]["precision"];
  }
};

TEST_F(Arithmetic, FinetunePicksIntegersWhereTheyAreFastAndHarmless) {
  if (!cpu_has_fast_int8()) GTEST_SKIP() << "needs vector instructions";
  EXPECT_EQ(chosen(), "fp32");  // the model is too narrow to gain
  use_wide_model(1000);
  EXPECT_EQ(chosen(), "fp32");
  EXPECT_EQ(chosen("--precision int8"), "int8");
  use_wide_model(1);
  EXPECT_EQ(chosen(), "int8");
  EXPECT_EQ(chosen("--precision fp32"), "fp32");

  succeed(finetune("whole", "--epochs 0.5"));
  for (const char* run : {"parts", "moved"}) succeed(finetune(run, "--epochs 0.5 --stop-after 2"));
  succeed(finetune("parts", "--resume"));
  EXPECT_EQ(weights("parts/model.safetensors"), weights("whole/model.safetensors"));
  succeed("export LORAMUON_CPU_ISA=portable; " + finetune("moved", "--resume"));
  EXPECT_EQ(read_json(at("moved/config.json"))["train"]["precision"], "int8");
  EXPECT_LT(largest_difference(losses("moved"), losses("whole")), 0.05);
}

using WeightScale = Arithmetic;

TEST_F(WeightScale, SmallWeightsGetALowerRate) {
  // Each row's norm is the root of the width, times the size of an element.
  const auto rate = [&](Index width, float element, const std::string& options = "") {
    write_random_model(at("base"),
                       {{"model_type", "llama"},
                        {"vocab_size", 512},
                        {"hidden_size", width},
                        {"intermediate_size", 64},
                        {"num_hidden_layers", 2},
                        {"num_attention_heads", 2}},
                       [&](const Parameter& weight, std::vector<float>& values) {
                         if (weight.role != Role::matrix) return;
                         for (float& value : values) value = std::copysign(element, value);
                       });
    return succeed(finetune("run", "--dry-run --precision fp32 --set train.steps=5 " +
                                       options))["config"]["optimizer"]["lr"];
  };
  EXPECT_EQ(rate(256, 0.5F), 0.1);
  EXPECT_EQ(rate(256, 0.125F), 0.05);
  EXPECT_EQ(rate(1024, 0.02F), 0.016);
  EXPECT_EQ(rate(256, 0), 0.0063);
  EXPECT_EQ(rate(256, 0.125F, "--lr 0.3"), 0.3);
  EXPECT_EQ(rate(252, 0.02F), 0.1);  // a toy
}

TEST_F(Arithmetic, ThreadsChangeNoTokenOfTheRecordsAndNoMessage) {
  std::string table = "question,answer\n";
  for (Index i = 0; i < 2500; ++i)
    table +=
        fmt::format("{} {},{}\n", sample_text(1, i).substr(0, 12), i, i % 700 == 9 ? "" : "yes");
  put("mine.csv", table);
  const auto read = [&](Index threads) {
    const Finished done = run(fmt::format(
        "loramuon finetune base mine.csv --dry-run --examples 9999 --threads {}", threads));
    EXPECT_TRUE(contains(
        done.err,
        "4 records with a null or empty answer or prompt: skipped (the first on line 11)"));
    return done.json()["rows"];
  };
  EXPECT_EQ(read(1), read(5));
}

}  // namespace
}  // namespace loramuon
