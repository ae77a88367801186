#include "engine/config/parser.h"
#include "engine/infer/answer.h"
#include "engine/job/job.h"
#include "tests/support/one_command.h"

namespace loramuon {
namespace {

TEST_F(OneCommand, ItLearnsToAnswerAndToStop) {
  give_template();
  const Json summary =
      succeed(finetune("run",
                       "--rank 0 --set optimizer.name=adamw --set optimizer.lr=0.03 --set "
                       "optimizer.embedding_lr=0.03 --epochs 10 --system '<i>'"));
  EXPECT_LT(summary["val_loss"], 0.1 * summary["initial_val_loss"].get<double>());
  const Json answer = succeed("loramuon chat run --prompt 'is 99 it'");
  EXPECT_EQ(answer["prompt_ids"],
            Json(ids_of("s:<i><|begin_of_text|>u:is 99 it<|begin_of_text|>a:")));
  EXPECT_EQ(answer["text"], "yes");
  EXPECT_EQ(answer["stopped"], true);
  EXPECT_EQ(read_json(at("run/answers.json"))["examples"][0]["tuned"], "yes");
  EXPECT_EQ(summary["score"]["accuracy"], 1);
  EXPECT_EQ(summary["initial_score"]["accuracy"], 0);

  succeed("loramuon export run --format merged --dtype bf16 --out merged");
  EXPECT_EQ(SafetensorsFile(at("merged/model.safetensors")).entry("model.norm.weight").dtype,
            "BF16");
  const Json exported = succeed("loramuon chat merged --prompt 'is 99 it'");
  EXPECT_EQ(exported["prompt_ids"], answer["prompt_ids"]);
  EXPECT_EQ(exported["ids"], answer["ids"]);
}

TEST_F(OneCommand, LaterTurnsSeeTheEarlierOnes) {
  give_template();
  const Finished done =
      run("printf 'one\\ntwo\\n/clear\\ntwo\\n' | loramuon chat base --tokens 2 --json");
  std::vector<Json> turns;
  std::istringstream lines(done.out);
  for (std::string line; std::getline(lines, line);) turns.push_back(Json::parse(line));
  ASSERT_EQ(turns.size(), 3);
  const std::string both = "u:one<|begin_of_text|>a:" + turns[0]["text"].get<std::string>() +
                           "<|begin_of_text|>u:two<|begin_of_text|>a:";
  EXPECT_EQ(turns[1]["prompt_ids"], Json(ids_of(both)));
  put("both.txt", both);
  EXPECT_EQ(
      turns[1]["ids"],
      succeed(
          "loramuon sample base --temperature 0 --tokens 2 --prompt \"$(cat both.txt)\"")["ids"]);
  EXPECT_EQ(turns[2], succeed("loramuon chat base --tokens 2 --prompt two"));
}

TEST_F(OneCommand, ItResumesWithItsOwnChoicesAndItsConfigRepeatsIt) {
  const Json whole = succeed(finetune("whole", "--epochs 0.5"));
  EXPECT_EQ(whole["steps"], 4);  // 54 examples in batches of 8
  succeed(finetune("parts", "--epochs 0.5 --stop-after 2"));
  expect_refusal(finetune("parts"), {"--resume"});
  expect_refusal(finetune("parts", "--resume --rank 2"), {"lora.rank"});
  const Json resumed = succeed(finetune("parts", "--resume"));
  succeed("loramuon train whole/config.json --out again");
  EXPECT_EQ(weights("parts/model.safetensors"), weights("whole/model.safetensors"));
  EXPECT_EQ(weights("again/model.safetensors"), weights("whole/model.safetensors"));
  for (const char* key : {"tokens", "initial_val_loss"}) EXPECT_EQ(resumed[key], whole[key]);
  EXPECT_NEAR(succeed(finetune("more", "--set train.steps=1"))["initial_val_loss"],
              whole["initial_val_loss"], 1e-6);
  EXPECT_NEAR(
      succeed("loramuon finetune whole mine.csv --out next --epochs 0.1")["initial_val_loss"],
      whole["val_loss"], 1e-5);
}

TEST_F(OneCommand, ItCanFirstSearchForItsRateOnShortRuns) {
  succeed(finetune("run",
                   "--tune --rank 2 --set train.batch_size=1 --set train.warmup_steps=130 --set "
                   "train.steps=256 --stop-after 1"));
  const Json search = read_json(at("run/tune/summary.json"));
  EXPECT_EQ(search["proxy"]["steps"], 64);
  EXPECT_EQ(search["proxy"]["rank"], 2);
  EXPECT_LT(search["lr"], search["proxy"]["lr"]);
  EXPECT_LT(search["flops"], search["direct_flops"].get<double>() / 3);
  succeed(finetune("run", "--tune --resume --stop-after 2"));
  EXPECT_EQ(read_json(at("run/config.json"))["optimizer"]["lr"], search["lr"]);
}

TEST_F(OneCommand, TextMayBeValidatedOnExamplesAndTheOtherWayRound) {
  for (const auto& [trained, validated] :
       {std::pair("corpus.txt", "mine.csv"), {"mine.csv", "corpus.txt"}}) {
    const Json summary = succeed(
        train(std::string("on-") + trained,
              fmt::format("--set data.train={} --set data.validation={}", trained, validated)));
    EXPECT_NEAR(summary["initial_val_loss"],
                succeed(std::string("loramuon eval tiny.json --data ") + validated)["val_loss"],
                1e-5);
  }
}

TEST_F(OneCommand, TheRateFollowsTheRankTheLengthAndTheRepeats) {
  const auto rate = [&](const std::string& options) {
    const std::string command = finetune("run", "--dry-run --set data.task=text " + options);
    return succeed(command)["config"]["optimizer"]["lr"];
  };
  EXPECT_EQ(rate("--rank 64 --set train.steps=5"), 0.1);
  EXPECT_EQ(rate("--rank 64 --set train.steps=100"), 0.058);  // three epochs or more
  EXPECT_EQ(rate("--rank 2 --set train.steps=5"), 0.28);
  EXPECT_EQ(rate("--set train.steps=1600"), 0.05);
  EXPECT_EQ(rate("--set optimizer.name=adamw"), 0.004);
}

TEST_F(OneCommand, TheRecipeFollowsTheKindOfAnswer) {
  // epochs, rate, dropout, and the adversarial epsilons of embeddings and weights
  const auto recipe = [&](Index rows, const std::string& answer, const std::string& options = "") {
    std::string table = "question,answer\n";
    for (Index i = 0; i < rows; ++i)
      table += fmt::format("q{},{}\n", i, fmt::format(fmt::runtime(answer), i, i % 2));
    put("mine.csv", table);
    const Json config =
        succeed(finetune("run", "--dry-run --set data.validation_fraction=0 " + options))["config"];
    return Json{config["train"]["epochs"], config["optimizer"]["lr"], config["lora"]["dropout"],
                config["train"]["adversarial_epsilon"],
                config["train"]["adversarial_weight_epsilon"]};
  };
  EXPECT_EQ(recipe(100, "kind {1}"), (Json{4, 0.1, 0.2, 0.05, 0.0015}));
  const auto momentum = [&](const std::string& options) {
    return succeed(finetune("run", "--dry-run " + options))["config"]["optimizer"]["momentum"];
  };
  EXPECT_EQ(momentum(""), 0.75);
  EXPECT_EQ(momentum("--set train.adversarial_weight_epsilon=0"), 0.9);
  EXPECT_EQ(
      momentum("--set train.adversarial_epsilon=0 --set train.adversarial_weight_epsilon=0.1"),
      0.9);
  EXPECT_EQ(momentum("--set optimizer.name=lora_muon"), 0.9);
  EXPECT_EQ(recipe(100, "kind {1}", "--set lora.dropout=0 --set train.adversarial_epsilon=0"),
            (Json{4, 0.1, 0, 0, 0}));
  EXPECT_EQ(recipe(5001, "kind {1}"), (Json{3, 0.078, 0.2, 0.05, 0}));
  EXPECT_EQ(recipe(12001, "kind {1}"), (Json{2, 0.069, 0.2, 0.05, 0}));
  EXPECT_EQ(recipe(20001, "kind {1}"), (Json{1, 0.073, 0.2, 0, 0}));
  EXPECT_EQ(recipe(100, "[{0}]"), (Json{3, 0.058, 0, 0, 0}));
  EXPECT_EQ(recipe(100, "{0}"), (Json{3, 0.058, 0, 0, 0}));
  EXPECT_EQ(recipe(100, "{0}", "--set data.task=text"), (Json{3, 0.058, 0, 0, 0}));
  const std::string prose = "after a long while of working it out it is {0}";
  EXPECT_EQ(recipe(100, prose), (Json{2, 0.03, 0, 0, 0}));
  EXPECT_EQ(recipe(100, prose, "--set data.task=text"), (Json{2, 0.03, 0, 0, 0}));
  EXPECT_EQ(recipe(99, prose), (Json{3, 0.058, 0, 0, 0}));
}

TEST_F(OneCommand, ADryRunCountsEverythingAndWritesNothing) {
  const Json plan = succeed(finetune("run", "--dry-run --examples 1"));
  EXPECT_FALSE(exists(at("run")));
  EXPECT_EQ(plan["examples"], 60);
  EXPECT_EQ(plan["rows"][0]["ids"], Json(ids_of("is 0 it\nyes<|endoftext|>")));
  EXPECT_EQ(plan["targets"], 60 * ids_of("yes<|endoftext|>").size());
  const Json summary = succeed(
      finetune("run", "--epochs 1 --set train.batch_size=6 --set data.validation_fraction=0"));
  EXPECT_EQ(summary["tokens"], plan["tokens"].get<Index>() - 60);  // last tokens are no inputs
}

TEST_F(OneCommand, ConversationsOnABaseModelGetChatmlWithItsOwnEnd) {
  put("talk.json",
      R"({"messages": [{"role": "user", "content": "q"}, {"role": "assistant", "content": "r"}]})");
  const Json row = succeed("loramuon finetune base talk.json --dry-run")["rows"][0];
  EXPECT_EQ(row["ids"],
            Json(ids_of("<|im_start|>user\nq<|im_end|>\n<|im_start|>assistant\nr<|endoftext|>\n")));
  EXPECT_EQ(Json(row["target"].end() - 4, row["target"].end()), Json({0, 1, 1, 0}));
}

TEST_F(OneCommand, ARandomHoldOutKeepsEachPromptOnOneSide) {
  std::set<std::string> choices;
  for (Index seed = 0; seed < 4; ++seed) {
    const Job job =
        prepare_job(parse_config({{"seed", seed},
                                  {"data", {{"train", at("mine.csv")}, {"hold_out", "random"}}},
                                  {"model", {{"pretrained", at("base")}}}}));
    std::map<TokenList, std::set<const Dataset*>> sides;
    for (const Dataset* side : {&job.data->train, &job.data->validation}) {
      Example example;
      for (Index i = 0; i < side->rows(); ++i) {
        side->read(side->row(i), example);
        sides[example.ids].insert(side);
        EXPECT_EQ(sides[example.ids].size(), 1);
      }
    }
    EXPECT_EQ(job.data->validation.rows(), 6);
    choices.insert(job.data->validation.fingerprint());
  }
  EXPECT_GT(choices.size(), 1);
}

TEST(Streaming, OnlyWholeCharactersAreShown) {
  std::string bytes = "a\xf0\x9f";
  EXPECT_EQ(take_whole_characters(bytes, false), "a");
  EXPECT_EQ(take_whole_characters(bytes += "\x99\x82\xffz\xc3", false), "\U0001f642\ufffdz");
  EXPECT_EQ(take_whole_characters(bytes, true), "\ufffd");
}

TEST(Streaming, TopPKeepsTheFewestTokensThatReachIt) {
  const std::vector<float> logits = {std::log(0.1F), std::log(0.5F), std::log(0.1F),
                                     std::log(0.3F)};
  EXPECT_EQ(pick_token(logits, {.top_p = 0.7}, 0.62), 1);
  EXPECT_EQ(pick_token(logits, {.top_p = 0.7}, 0.63), 3);
  EXPECT_EQ(pick_token(logits, {.top_p = 0.7}, 0.999), 3);
  EXPECT_EQ(pick_token(logits, {.top_p = 0}, 0.999), 1);
  EXPECT_EQ(default_sampling({{"temperature", 0.7}}).temperature, 0);
  EXPECT_EQ(default_sampling({{"temperature", 0.7}, {"do_sample", true}}).temperature, 0.7);
}

}  // namespace
}  // namespace loramuon
