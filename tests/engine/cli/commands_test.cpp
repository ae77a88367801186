#include "tests/support/workspace.h"

namespace loramuon {
namespace {

using Commands = Workspace;

TEST_F(Commands, EachCommandsHelpHasAnExample) {
  for (const char* name : {"train", "plan", "eval", "sample", "export", "tokenize", "sweep", "tune",
                           "report", "probe", "bench", "doctor", "schema"}) {
    const Finished help = run(fmt::format("loramuon {} --help", name));
    EXPECT_EQ(help.status, 0);
    EXPECT_TRUE(contains(help.out, fmt::format("Example:\n  loramuon {}", name)));
  }
  EXPECT_TRUE(run("loramuon --version").out.starts_with("loramuon "));
}

TEST_F(Commands, BashCompletesCommandsOptionsAndChoices) {
  const auto offered = [&](const std::string& words) {
    return run(fmt::format(
                   "source <($PROGRAM completion bash); COMP_WORDS=(loramuon {}); "
                   "COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1)); _loramuon; echo ${{COMPREPLY[*]}}",
                   words))
        .out;
  };
  EXPECT_EQ(offered("t"), "train tokenize tune\n");
  EXPECT_EQ(offered("finetune model --r"), "--resume --rank --reward\n");
  EXPECT_EQ(offered("export run --format g"), "gguf gguf-lora\n");
  EXPECT_EQ(offered("chat ru"), "\n");  // a file's name
}

TEST_F(Commands, TheInspectionCommandsReport) {
  const Json probe = succeed("loramuon probe tiny.json")["optimizers"];
  EXPECT_LT(probe["lora_muon"]["general"], 1e-3);
  EXPECT_GT(probe["spectron"]["scalar"], 0.1);
  EXPECT_EQ(succeed("loramuon doctor --device cpu")["ok"], true);
  const Json bench = succeed("loramuon bench tiny.json --steps 1");
  for (const char* key :
       {"ms_per_step", "tokens_per_second", "gflops", "gemm_ceiling_gflops", "peak_memory_bytes"}) {
    EXPECT_GT(bench[key], 0) << key;
  }
  EXPECT_TRUE(bench["operations"].contains("attend_backward"));
  expect_refusal("LORAMUON_CUDA_MODULE=./none.so " + train("run", "--device cuda"),
                 {"--device cuda", "none.so"});
}

}  // namespace
}  // namespace loramuon
