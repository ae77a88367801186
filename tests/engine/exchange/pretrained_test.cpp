// The fixtures' expected values come from transformers and PEFT: see scripts/check_huggingface.py.
#include "model/pretrained.h"
#include "engine/config/overrides.h"
#include "engine/config/parser.h"
#include "engine/infer/generator.h"
#include "engine/job/initial_weights.h"
#include "tests/support/workspace.h"

namespace loramuon {
namespace {

class Finetuning : public Workspace {
 protected:
  void use_base(const std::string& family) {
    std::filesystem::copy(source_path("tests/fixtures/models") / family, at("base"),
                          std::filesystem::copy_options::recursive);
    put("tiny.json",
        R"({"data": {"train": "corpus.txt"}, "model": {"pretrained": "base"}, "lora": {"rank": 3},
                         "train": {"steps": 6, "batch_size": 4, "sequence_length": 16}})");
  }
  std::vector<float> logits(const std::string& location) const {
    succeed("loramuon sample " + location + " --prompt 'the cat' --tokens 0 --logits logits");
    return weights("logits");
  }
};

class Families : public Finetuning, public testing::WithParamInterface<const char*> {};

TEST_P(Families, LogitsAndAdapterGradientsMatchPyTorch) {
  use_base(GetParam());
  const SafetensorsFile expected(at("base/expected.safetensors"));
  const auto cpu = make_cpu_device(1);
  const SavedModel base = open_saved_model(at("base"), {}, false);
  TokenList ids(tokenize_files({{at("base/prompt.bin")}}, *base.spec.tokenizer).size());
  tokenize_files({{at("base/prompt.bin")}}, *base.spec.tokenizer).copy(0, ids);
  const std::vector<float> last_rows = expected.read("logits", {4, 283});
  EXPECT_LT(largest_difference(Generator(*cpu, base).feed(ids), std::span(last_rows).last(283)),
            1e-4);

  const Index length = std::ssize(ids) - 1;
  const ModelSpec spec = describe_model(parse_config(
      read_config_json(at("tiny.json"), {"lora.init_from=" + at("base/adapter").string(),
                                         fmt::format("train.sequence_length={}", length)})));
  const Placed<DeviceModel> state(*cpu, spec, choose_layout(spec, *cpu, Purpose::train, 1),
                                  OptimizerSetup{spec.config.optimizer});
  load_initial_weights(*cpu, *state, spec, true);
  cpu->write(state->tokens, std::span(ids).first(length));
  cpu->write(state->targets, std::span(ids).last(length));
  state->model.accumulate_gradients(*cpu, 0, {state->tokens, state->targets, state->losses, length},
                                    1 / static_cast<float>(length), [](Index /*block*/) {});
  std::size_t compared = 0;
  for (const Parameter& factor : state->model.parameters().all()) {
    if (factor.frozen) continue;
    const Tensor gradient = factor.partner != nullptr ? factor.gradient : factor.gradient.t();
    const std::string module =
        foreign_name(spec.architecture.family, factor.name.substr(0, factor.name.rfind('.')));
    const std::string name = fmt::format("base_model.model.{}.lora_{}.weight", module,
                                         factor.partner != nullptr ? 'B' : 'A');
    EXPECT_LT(largest_difference(cpu->read(gradient),
                                 expected.read(name, {gradient.rows, gradient.cols})),
              1e-5)
        << name;
    ++compared;
  }
  EXPECT_EQ(compared + 1, expected.entries().size());
}

TEST_P(Families, AdaptersStartAtTheBaseAndSurviveBothExports) {
  use_base(GetParam());
  const std::string options = "--resume --set lora.alpha=5 ";
  succeed(train("run", options + "--stop-after 0"));
  EXPECT_EQ(logits("run"), logits("base"));
  EXPECT_LT(succeed(train("run", options))["val_loss"],
            succeed("loramuon eval tiny.json")["val_loss"]);
  succeed("loramuon export run --format merged --out merged");
  EXPECT_LT(largest_difference(logits("merged"), logits("run")), 1e-4);
  succeed("loramuon export run --format peft --out adapter");
  succeed(train("continued", "--set lora.init_from=adapter --stop-after 0"));
  EXPECT_EQ(logits("continued"), logits("run"));
  expect_refusal("loramuon export run --format merged --out base", {"already exists"});
}

TEST_P(Families, DenseFinetuningLearnsAndExports) {
  use_base(GetParam());
  EXPECT_LT(succeed(train("run", "--set lora.rank=0"))["val_loss"],
            succeed("loramuon eval tiny.json")["val_loss"]);
  succeed("loramuon export run --format merged --out merged");
  EXPECT_EQ(logits("merged"), logits("run"));
  expect_refusal("loramuon export run --format peft --out adapter", {"--format merged"});
}

INSTANTIATE_TEST_SUITE_P(Tiny, Families, testing::Values("gpt2", "llama", "qwen2", "qwen3"),
                         [](const auto& instance) { return instance.param; });

TEST_F(Finetuning, TargetsMeanWhatTheyDoInPeft) {
  use_base("gpt2");
  const auto parameters = [&](const std::string& targets) {
    return succeed("loramuon plan tiny.json --set lora.targets=" + targets)["trainable_parameters"];
  };
  EXPECT_EQ(parameters("c_attn"), 2 * 3 * (12 + 36));
  EXPECT_EQ(parameters("c_proj"), 2 * 3 * (12 + 12 + 48 + 12));
  EXPECT_EQ(parameters("all-linear"), parameters("null"));
  expect_refusal(train("run", "--set lora.targets=q_proj"), {"lora.targets", "attn.c_attn"});
  expect_refusal(train("run", "--set train.sequence_length=257"), {"256 positions"});
}

TEST_F(Finetuning, ExamplesDoNotSeeEachOther) {
  use_base("qwen2");
  const auto total = [&](const std::string& records) {
    put("a.jsonl", records);
    const Json result = succeed("loramuon eval base --data a.jsonl --set train.sequence_length=32");
    return result["val_loss"].get<double>() * result["tokens"].get<double>();
  };
  const std::string first = "{\"prompt\": \"one \", \"completion\": \"two\"}\n";
  const std::string second = "{\"text\": \"three four five\"}\n";
  EXPECT_NEAR(total(first + second), total(first) + total(second), 1e-4);
}

TEST_F(Finetuning, ARunRefusesAnotherBase) {
  use_base("gpt2");
  succeed(train("run", "--stop-after 2"));
  std::filesystem::copy(at("base"), at("moved"));
  std::string bytes = contents("base/model.safetensors");
  bytes[bytes.size() - 4] ^= 1;
  put("base/model.safetensors", bytes);
  expect_refusal(train("run", "--resume"), {"base model"});
  expect_refusal("loramuon eval run", {"base model"});
  succeed("loramuon eval run --set model.pretrained=moved");
}

TEST_F(Finetuning, WhatIsUnsupportedIsRefusedByName) {
  use_base("qwen2");
  const auto refuses = [&](const std::string& file, const Json& change, const Words& words,
                           const std::string& options = "") {
    const std::string original = contents(file);
    Json changed = Json::parse(original);
    changed.update(change);
    put(file, to_text(changed));
    expect_refusal(train("run", options), words);
    put(file, original);
  };
  refuses("base/config.json", {{"model_type", "mistral"}}, {"mistral"});
  refuses("base/config.json", {{"use_sliding_window", true}}, {"use_sliding_window"});
  refuses("base/config.json", {{"rope_scaling", {{"type", "yarn"}}}}, {"yarn"});
  refuses("base/config.json", {{"hidden_act", "relu"}}, {"hidden_act"});
  refuses("base/config.json", {{"intermediate_size", 21}}, {"gate_proj", "shape"});
  refuses("base/adapter/adapter_config.json", {{"use_dora", true}}, {"use_dora"},
          "--set lora.init_from=base/adapter");
  put("base/model.safetensors", "version https://git-lfs.github.com/spec/v1\noid sha256:0\n");
  expect_refusal(train("run"), {"Git LFS", "git lfs pull"});
  EXPECT_FALSE(exists(at("run")));
}

TEST_F(Finetuning, AModelIdIsFoundInTheCache) {
  use_base("llama");
  put("hf/hub/models--some--model/refs/main", "abc");
  create_directories(at("hf/hub/models--some--model/snapshots"));
  create_directory_symlink(at("base"), at("hf/hub/models--some--model/snapshots/abc"));
  EXPECT_EQ(logits("some/model"), logits("base"));
  expect_refusal(train("run", "--set model.pretrained=other/model"), {"HF_HUB_OFFLINE"});
}

}  // namespace
}  // namespace loramuon
