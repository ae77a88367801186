#include "engine/config/overrides.h"
#include "engine/config/parser.h"
#include "engine/search/grid.h"
#include "tests/support/workspace.h"

namespace loramuon {
namespace {

using Configs = Workspace;

TEST_F(Configs, BadValuesAreNamedBeforeAnyWork) {
  const std::vector<std::pair<std::string, Words>> cases = {
      {"optimizer.momentun=0.5", {"optimizer.momentun", "did you mean \"optimizer.momentum\""}},
      {"train.lr=0.5", {"did you mean \"optimizer.lr\""}},
      {"train.steps=many", {"train.steps must be an integer"}},
      {"train.steps=1.5", {"train.steps"}},
      {"train.batch_size=0", {"train.batch_size"}},
      {"train.compute_match=1", {"true or false"}},
      {"train.warmup_steps=7", {"train.warmup_steps"}},
      {"train.patience=2", {"train.eval_every"}},
      {"model=3", {"model must be a section"}},
      {"model.heads=4", {"model.width", "even head size"}},
      {"optimizer.name=sgd", {"optimizer.name", "lora_rite_simple"}},
      {"optimizer.lr=-1", {"optimizer.lr"}},
      {"optimizer.lr=100", {"optimizer.weight_decay", "below 1"}},
      {"optimizer.name=spectron --set lora.rank=0", {"lora.rank"}},
      {"optimizer.rebalance_every=1 --set lora.rank=0", {"optimizer.rebalance_every"}},
      {"data.train=null", {"data.train is missing"}},
      {"data.encoding=klingon", {"data.encoding"}},
      {"data.tokenizer=word", {"data.tokenizer"}},
      {"model.width=1048576 --set lora.rank=0", {"GB of memory", "lower"}},
      {"seed", {"key.path=value"}}};
  for (const auto& [setting, words] : cases) {
    expect_refusal(train("run", "--set " + setting), words);
  }
  EXPECT_FALSE(exists(at("run")));
  put("huge.json", std::string(kLargestConfig + 1, ' '));
  expect_refusal("loramuon plan huge.json", {"the limit"});
  expect_refusal("loramuon train tiny.json", {"--out"});
}

TEST_F(Configs, PathsAreRelativeToWhereTheyAreWritten) {
  put("inner/a.json", R"({"data": {"train": "a.txt"}})");
  const Json json = read_config_json(at("inner/a.json"), {"data.validation=b.txt"});
  EXPECT_EQ(json["data"]["train"], at("inner/a.txt").string());
  EXPECT_EQ(json["data"]["validation"], (std::filesystem::current_path() / "b.txt").string());
}

TEST_F(Configs, TheSchemaAndTheManualAreInStepWithTheParser) {
  EXPECT_EQ(read_json(source_path("configs/schema.json")), config_schema())
      << "run: loramuon schema > configs/schema.json";
  const std::string manual = read_file(source_path("docs/config.md"), kLargestConfig);
  for (const auto& entry : config_values({})) {
    EXPECT_NE(manual.find(fmt::format("`{}`", entry.first)), std::string::npos) << entry.first;
  }
}

TEST_F(Configs, EveryShippedConfigParses) {
  Index cells = 0;
  for (const auto& entry : std::filesystem::recursive_directory_iterator(source_path("configs"))) {
    if (entry.path().extension() != ".json" || entry.path().filename() == "schema.json") continue;
    if (read_json(entry.path()).contains("base")) {
      cells += std::ssize(read_sweep(entry.path(), {}).cells);
    } else {
      const Json full = to_json(parse_config(read_config_json(entry.path(), {})));
      EXPECT_EQ(to_json(parse_config(full)), full) << entry.path();
    }
  }
  EXPECT_GT(cells, 7 * 9 * 6);
}

TEST_F(Configs, PlanDerivesThePapersStepCounts) {
  std::string text;
  for (int i = 0; i < 650; ++i) {
    text += static_cast<char>('0' + i % 65);  // the paper's 65 characters
  }
  put("corpus.txt", text);
  for (const auto& [rank, steps] :
       {std::pair(1, 1297), {2, 1181}, {4, 1002}, {8, 767}, {16, 521}, {32, 314}}) {
    const Json plan = succeed(fmt::format(
        "loramuon plan $CONFIGS/paper/rank2.json --set data.train=corpus.txt --set lora.rank={}",
        rank));
    EXPECT_NEAR(plan["steps"], steps, 0.02 * steps);
    EXPECT_EQ(plan["trainable_parameters"], 2 * 65 * 128 + 4608 * rank);
    EXPECT_EQ(plan["optimizer_state_elements"], 3 * 65 * 128 + 4608 * rank);
    EXPECT_EQ(plan["optimizers"]["lora_muon"]["flops"],
              (38 * 4608 + 12 * 144 * rank) * rank * rank);
  }
}

TEST_F(Configs, ATildeIsTheHomeFolder) {
  put("home/text.txt", sample_text(60));
  put("home/a.json",
      R"({"data": {"train": "~/text.txt"}, "model": {"width": 4}, "train": {"steps": 1, "batch_size": 1}})");
  succeed("HOME=$PWD/home loramuon train '~/a.json' --out=~/run --set data.validation=~/text.txt");
  succeed("HOME=$PWD/home loramuon eval '~/run' --data=~/text.txt");
  EXPECT_TRUE(exists(at("home/run/run.json")));
  EXPECT_FALSE(exists(at("~")));
}

}  // namespace
}  // namespace loramuon
