// `finetune` trains what was meant, and later commands ask as it trained.
#include <csignal>
#include <thread>

#include "data/io/gguf.h"
#include "engine/run/metrics_log.h"
#include "tests/support/one_command.h"

namespace loramuon {
namespace {

class Intent : public OneCommand {
 protected:
  Intent() : OneCommand("qwen3") {}  // which llama.cpp can run

  void put_records(const std::string& name, Index count,
                   const std::function<Json(Index)>& record) const {
    std::string lines;
    for (Index i = 0; i < count; ++i) lines += to_text(record(i)) + "\n";
    put(name, lines);
  }
  Json chosen(const std::string& arguments) const {
    return succeed("loramuon finetune " + arguments + " --dry-run")["config"];
  }
  Json prompt_of(const std::string& model) const {
    return succeed("loramuon chat " + model + " --prompt hi --tokens 0")["prompt_ids"];
  }
  void wait_for_file(const std::string& name) const {
    for (int tries = 0; tries < 600'000 && !exists(at(name)); ++tries)
      std::this_thread::sleep_for(std::chrono::microseconds(100));
  }
};

TEST_F(Intent, WhatAllRowsShareBecomesTheRunsAndItsExports) {
  give_template();
  put("base/chat_template.jinja", "{{ tone }}" + contents("base/chat_template.jinja"));
  put_records("rows.jsonl", 12, [](Index i) {
    return Json{{"system", "be it"},
                {"prompt", std::to_string(i)},
                {"completion", "r"},
                {"chat_template_kwargs", {{"tone", "dry"}}}};
  });
  succeed("loramuon finetune base rows.jsonl --out run --epochs 1");
  succeed("loramuon export run --format gguf --out run.gguf");
  for (const char* model : {"run", "run.gguf"})
    EXPECT_EQ(prompt_of(model), Json(ids_of("drys:be it<|begin_of_text|>u:hi<|begin_of_text|>a:")));
  EXPECT_TRUE(contains(run("loramuon finetune base rows.jsonl --dry-run --system other").err,
                       "one system prompt"));
}

TEST_F(Intent, ARunInheritsFromTheRunOrAdapterThatItGoesOnFrom) {
  give_template();
  put("german.csv", with_all(contents("mine.csv"), "question,answer", "frage,antwort"));
  const Json first = succeed(
      "loramuon finetune base german.csv --out first --epochs 1 --prompt-field frage "
      "--answer-field antwort --system be "
      "--precision bf16 --set model.frozen_precision=bf16 --set data.template_variables.tone=dry");
  const Json before = read_json(at("first/config.json"));
  const Json after = chosen("first german.csv mine.csv");
  for (const char* key : {"/data/fields", "/data/system", "/data/template_variables",
                          "/model/frozen_precision", "/train/precision"})
    EXPECT_EQ(after[Json::json_pointer(key)], before[Json::json_pointer(key)]) << key;
  EXPECT_EQ(chosen("first mine.csv --system ''")["data"]["system"], nullptr);
  EXPECT_EQ(chosen("first corpus.txt")["data"]["fields"], nullptr);

  EXPECT_NEAR(
      succeed("loramuon finetune first mine.csv --out second --epochs 1")["initial_val_loss"],
      first["val_loss"], 1e-5);
  EXPECT_EQ(read_json(at("second/answers.json"))["examples"][0]["base"],
            read_json(at("first/answers.json"))["examples"][0]["tuned"]);
  succeed("loramuon export first --format peft --out adapter");
  EXPECT_NEAR(succeed("loramuon finetune adapter mine.csv --out third --epochs 1 --precision bf16")
                  ["initial_val_loss"],
              first["val_loss"], 1e-5);
  EXPECT_TRUE(contains(run(train("fourth", "--set model.init_from=first --set lora.rank=16")).err,
                       "data.system = \"be\""));
}

TEST_F(Intent, ATenthIsHeldOutWhateverThePromptsOrAWarningSaysWhyNot) {
  put_records("poems.jsonl", 40, [](Index i) {
    return Json{{"prompt", i < 36 ? "a poem" : std::to_string(i)},
                {"completion", std::to_string(i)}};
  });
  for (const char* seed : {"0", "1", "2"})
    EXPECT_TRUE(contains(
        run(std::string("loramuon finetune base poems.jsonl --dry-run --set seed=") + seed).err,
        "36 examples to train on and 4 held out"));
  for (const auto& [count, reason] :
       {std::pair(9, "fewer than ten"), {20, "all examples are the same"}}) {
    put_records("same.jsonl", count, [](Index /*i*/) {
      return Json{{"prompt", "q"}, {"completion", "r"}};
    });
    EXPECT_TRUE(contains(run("loramuon finetune base same.jsonl --dry-run").err, reason));
  }
}

TEST_F(Intent, ValidationExamplesThatWereTrainedOnAreCounted) {
  put("check.csv", "question,answer\nis 1 it,yes\nis 2 it,yes\nis 3 it,no\nis 99 it,yes\n");
  const Finished done = run(finetune("run", "--validation check.csv --epochs 0.2"));
  EXPECT_EQ(done.json()["validation_overlap"], 2);
  EXPECT_TRUE(contains(done.err, "1 of the 4 validation examples have a prompt"));
  put("more.csv", "question,answer\nis 99 it,yes\n");
  EXPECT_EQ(
      succeed(
          "loramuon finetune run more.csv --validation check.csv --out next")["validation_overlap"],
      3);
  remove(at("mine.csv"));
  EXPECT_EQ(succeed("loramuon eval next --data check.csv")["validation_overlap"], 3);
}

TEST_F(Intent, EvalSaysWhatMakesItsLossIncomparable) {
  give_template();
  const Finished done = run("loramuon eval base --data mine.csv --set train.sequence_length=8");
  EXPECT_TRUE(contains(done.err, "no chat template"));
  EXPECT_TRUE(contains(done.err, "compared only with one at the same train.sequence_length"));
  EXPECT_EQ(run("loramuon eval base --data mine.csv --set data.chat=true").err.find("warning"),
            std::string::npos);
}

TEST_F(Intent, AnExportSaysWhereItWouldAnswerDifferently) {
  succeed(finetune("run", "--epochs 0.2 --set model.frozen_precision=int4"));
  const std::string said = run("loramuon export run --format merged --out merged").err;
  EXPECT_TRUE(contains(said, "export run --format gguf-lora"));
  EXPECT_TRUE(contains(said, "--format gguf --dtype q4_0"));
}

TEST_F(Intent, AGgufFileCarriesTheSamplingOfChat) {
  succeed("loramuon export base --format gguf --out greedy.gguf");
  EXPECT_EQ(GgufHeader(contents("greedy.gguf"), "").keys["general.sampling.temp"], 0.0);
  put("base/generation_config.json",
      R"({"do_sample": true, "temperature": 0.5, "top_k": 7, "top_p": 0.75, "repetition_penalty": 1.25})");
  succeed("loramuon export base --format gguf --out warm.gguf");
  EXPECT_EQ(GgufHeader(contents("warm.gguf"), "").keys["general.sampling.top_k"], 7);
  EXPECT_EQ(succeed("loramuon chat warm.gguf --prompt hi --tokens 20")["ids"],
            succeed("loramuon chat base --prompt hi --tokens 20")["ids"]);
}

TEST_F(Intent, TheEverydayOptionsSetTheirKeys) {
  const Json config = chosen(
      "base mine.csv --lr 0.03 --batch-size 5 --precision int8 --prompt-field 2 --answer-field 1 "
      "--set train.patience=2");
  EXPECT_EQ(config["optimizer"]["lr"], 0.03);
  EXPECT_EQ(config["train"]["batch_size"], 5);
  EXPECT_EQ(config["train"]["precision"], "int8");
  EXPECT_GT(config["train"]["eval_every"], 0);
  EXPECT_TRUE(contains(run(finetune("run", "--dry-run --lr 2e-4")).err, "far below"));
  EXPECT_FALSE(contains(run(finetune("run", "--dry-run --lr 2e-4 --set optimizer.name=adamw")).err,
                        "far below"));
}

TEST_F(Intent, ABaseModelThatShipsChatmlEndsItsAnswersInItsOwnToken) {
  put("base/tokenizer.json",
      with_all(contents("base/tokenizer.json"), "<|begin_of_text|>", "<|im_end|>"));
  put("base/chat_template.jinja",
      "{% for m in messages %}{{ m.role }}:{{ m.content }}<|im_end|>{% endfor %}{{ 'assistant:' if "
      "add_generation_prompt }}");
  EXPECT_EQ(chosen("base mine.csv")["data"]["chat_template"], "chatml");
  put("base/generation_config.json", R"({"eos_token_id": [0, 1]})");
  EXPECT_EQ(chosen("base mine.csv")["data"]["chat_template"], nullptr);
}

TEST_F(Intent, AChangedFileIsBlamedWhicheverRowChanged) {
  succeed(finetune("run", "--stop-after 1 --set data.hold_out=end"));
  put("mine.csv", with_all(contents("mine.csv"), "is 19 it", "is 18 it"));
  expect_refusal(finetune("run", "--resume"), {"(data.train) has changed"});
}

TEST_F(Intent, TrainingOutlivesTheReaderOfItsLog) {
  run("\"$PROGRAM\" finetune base mine.csv --out run 2>&1 | true");
  EXPECT_EQ(read_json(at("run/summary.json"))["status"], "completed");
}

TEST_F(Intent, ASignalCutsAValidationShortAndAResumedRunMakesUpForIt) {
  put("long.txt", sample_text(60'000));
  const std::string options =
      "--resume --set data.validation=long.txt --set train.steps=2 --threads 1";
  const pid_t first = start(train("run", options));
  wait_for_file("run/metrics.jsonl");
  kill(first, SIGINT);
  EXPECT_EQ(finish(first).json()["initial_val_loss"], nullptr);
  const pid_t second = start(train("run", options));
  wait_for_steps("run", 2);
  kill(second, SIGINT);
  EXPECT_EQ(finish(second).json()["status"], "stopped");
  EXPECT_EQ(succeed(train("run", options))["status"], "completed");
  succeed(train("unbroken", options));
  EXPECT_EQ(read_metrics(at("run/metrics.jsonl")), read_metrics(at("unbroken/metrics.jsonl")));
}

TEST_F(Intent, ASignalRemovesWhatWasHalfWritten) {
  EXPECT_EXIT(
      {
        AtomicFile file(at("model.gguf"));
        file.write("half");
        SignalCleanup::run_all();
        _exit(exists(at("model.gguf.partial")) ? 1 : 0);
      },
      testing::ExitedWithCode(0), "");
}

TEST_F(Intent, TheCommandLineExplainsItself) {
  expect_refusal("loramuon fintune base mine.csv", {"did you mean \"finetune\""});
  const std::string said = run("printf 'one\\ntwo\\n' | loramuon chat base --tokens 1").err;
  EXPECT_TRUE(contains(said, "one conversation"));
  EXPECT_FALSE(contains(said, "using the CPU: no NVIDIA"));
  EXPECT_EQ(printable("a\x1b[2J\r\u009b\n\t\u00e9"), "a\\x1b[2J\\x0d\\x9b\n\t\u00e9");
}

}  // namespace
}  // namespace loramuon
