// The fixtures' expected values come from transformers and PEFT: see scripts/check_huggingface.py.
#include "model/pretrained.h"
#include "engine/config/overrides.h"
#include "engine/config/parser.h"
#include "engine/exchange/peft.h"
#include "engine/infer/answer.h"
#include "engine/infer/saved_model.h"
#include "engine/job/initial_weights.h"
#include "engine/job/workloads.h"
#include "tests/support/finetuning.h"
#include "tests/support/placed_model.h"

namespace loramuon {
namespace {

class Families : public Finetuning, public testing::WithParamInterface<const char*> {};

TEST_P(Families, LogitsAndAdapterGradientsMatchPyTorch) {
  use_base(GetParam());
  const SafetensorsFile expected(at("base/expected.safetensors"));
  const auto cpu = make_cpu_device(1);
  const SavedModel base = open_saved_model(at("base"), {}, false);
  TokenList ids(tokenize_files(Corpus({at("base/prompt.bin")}), {}, *base.spec.tokenizer).size());
  tokenize_files(Corpus({at("base/prompt.bin")}), {}, *base.spec.tokenizer).copy(0, ids);
  const std::vector<float> last_rows = expected.read("logits", {4, 283});
  const Placed<Model> base_model = load_model(*cpu, base);
  Generator generator(*cpu, *base_model, base.spec, single_sequence(base.spec));
  const std::vector<float> all_logits = logits_after_each(generator, ids);
  EXPECT_LT(largest_difference(std::span(all_logits).last(last_rows.size()), last_rows), 1e-4);

  const Index length = std::ssize(ids) - 1;
  const ModelSpec spec = describe_model(parse_config(
      read_config_json(at("tiny.json"), {"lora.init_from=" + at("base/adapter").string(),
                                         fmt::format("train.sequence_length={}", length)})));
  const PlacedModel model(*cpu, spec.architecture, spec.adapters,
                          choose_workload(spec, *cpu, Purpose::train, 1));
  load_initial_weights(*cpu, *model, spec, true);
  std::vector<std::uint8_t> targets(ids.size(), 1);
  targets.front() = 0;
  model.add_gradients({{ids, targets}}, 1 / static_cast<float>(length));
  // The gradients have the form of an adapter, so they load as one.
  create_directories(at("gradients"));
  copy_whole_file(at("base/expected.safetensors"), at("gradients/adapter_model.safetensors"));
  const Placed<Model> theirs(*cpu, spec.architecture, spec.adapters, 0);
  load_peft_adapter(*cpu, theirs->parameters(), *spec.base, at("gradients"));
  std::size_t compared = 0;
  for (std::size_t i = 0; i < model->parameters().all().size(); ++i) {
    const Parameter& factor = model->parameters().all()[i];
    if (factor.frozen) continue;
    EXPECT_LT(largest_difference(cpu->read(factor.gradient),
                                 cpu->read(theirs->parameters().all()[i].value)),
              1e-5)
        << factor.name;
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
  // Some store their gains less one, which rounds.
  const std::string family = GetParam();
  EXPECT_LE(largest_difference(logits("merged"), logits("run")),
            family.starts_with("gemma3") || family == "qwen3_5" ? 1e-4 : 0);
  expect_refusal("loramuon export run --format peft --out adapter", {"--format merged"});
}

INSTANTIATE_TEST_SUITE_P(Tiny, Families,
                         testing::Values("gpt2", "llama", "qwen2", "qwen3", "mistral",
                                         "gemma3_text", "phi3", "smollm3", "granite",
                                         "granitemoehybrid", "granitemoe", "qwen3_moe", "gemma3",
                                         "mistral3", "lfm2", "qwen3_5", "gemma4"),
                         [](const auto& instance) { return instance.param; });

TEST_F(Finetuning, ExpertsGetAdaptersOnlyByChoiceAndThoseTrainResumeAndExport) {
  use_base("qwen3_moe");
  const std::string on_experts =
      "--resume --set lora.targets=experts --set optimizer.curvature=true ";
  // Two layers have 5 experts each, of [2 x 6, 12] and [12, 6].
  EXPECT_EQ(succeed("loramuon plan tiny.json --set lora.targets=experts")["trainable_parameters"],
            2 * 5 * 3 * (12 + 12 + 12 + 6));
  EXPECT_EQ(succeed("loramuon plan tiny.json")["trainable_parameters"],
            2 * 3 * (2 * (12 + 32) + 2 * (12 + 16)));
  const Json summary = succeed(train("run", on_experts));
  EXPECT_LT(summary["val_loss"], summary["initial_val_loss"]);
  succeed(train("parts", on_experts + "--stop-after 3"));
  succeed(train("parts", on_experts));
  EXPECT_EQ(weights("parts/model.safetensors"), weights("run/model.safetensors"));
  for (const std::string format : {"peft", "merged"}) {
    succeed(fmt::format("loramuon export run --format {0} --out {0}", format));
    EXPECT_LT(largest_difference(logits(format), logits("run")), 1e-4) << format;
  }
  expect_refusal(train("other", on_experts + "--set lora.dropout=0.1"),
                 {"experts", "lora.dropout"});
}

TEST_F(Finetuning, AMergedWrapperKeepsItsOtherTowersAndItsNames) {
  for (const char* family : {"gemma3", "qwen3_5"}) {
    for (const char* folder : {"base", "run", "merged"}) remove_all(at(folder));
    use_base(family);
    put("base/preprocessor_config.json", "{}");
    succeed(train("run"));
    succeed("loramuon export run --format merged --out merged");
    const SafetensorsFile base(at("base/model.safetensors"));
    const SafetensorsFile merged(at("merged/model.safetensors"));
    EXPECT_EQ(merged.entries().size(), base.entries().size());
    Index kept = 0;
    for (const auto& [name, entry] : base.entries()) {
      if (contains(name, "language_model") || contains(name, "lm_head")) continue;
      EXPECT_EQ(merged.entry(name).dtype, entry.dtype);
      EXPECT_EQ(merged.read(name, entry.shape), base.read(name, entry.shape));
      ++kept;
    }
    EXPECT_GT(kept, 0);
    EXPECT_TRUE(exists(at("merged/preprocessor_config.json")));
  }
}

TEST_F(Finetuning, LayersThatAreNotBuiltAreRefusedByName) {
  use_base("granitemoehybrid");
  change_json("base/config.json", {{"layer_types", {"mamba", "attention"}}});
  expect_refusal(train("run"), {"Mamba"});
  remove_all(at("base"));
  use_base("mistral3");
  expect_refusal(train("run", "--set train.sequence_length=65"), {"64 positions"});
  change_json("base/config.json", {{"quantization_config", {{"quant_method", "fp8"}}}});
  expect_refusal(train("run"), {"fp8"});
}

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

TEST_F(Finetuning, AdversarialTrainingLogsTheCleanLossAndResumes) {
  use_base("qwen3");
  const std::string adversarial =
      "--resume --set train.adversarial_epsilon=0.3 --set train.adversarial_weight_epsilon=0.05 ";
  succeed(train("run", adversarial));
  succeed(train("parts", adversarial + "--stop-after 3"));
  succeed(train("parts", adversarial));
  EXPECT_EQ(weights("parts/model.safetensors"), weights("run/model.safetensors"));
  succeed(train("plain"));
  EXPECT_EQ(losses("plain").front(), losses("run").front());
  EXPECT_GT(largest_difference(losses("plain"), losses("run")), 1e-4);
  succeed(train("unmoved", "--set train.adversarial_epsilon=0.3"));
  EXPECT_GT(largest_difference(losses("unmoved"), losses("run")), 1e-4);
  succeed(train("off", "--set train.adversarial_weight_epsilon=0.05"));
  EXPECT_EQ(losses("off"), losses("plain"));
  expect_refusal(train("pairs", adversarial + "--set objective.name=dpo"),
                 {"train.adversarial_epsilon", "sft"});
}

TEST_F(Finetuning, AnAdapterOnATiedHeadTrainsUnderDropoutResumesAndExports) {
  use_base("qwen3");
  const std::string options = R"(--resume --set lora.targets='["lm_head", "v_proj"]' )";
  const std::string dropout = "--set lora.dropout=0.3 ";
  const Json summary = succeed(train("run", options + dropout));
  succeed(train("parts", options + dropout + "--stop-after 3"));
  succeed(train("parts", options + dropout));
  EXPECT_EQ(weights("parts/model.safetensors"), weights("run/model.safetensors"));
  EXPECT_EQ(succeed(train("plain", options))["initial_val_loss"], summary["initial_val_loss"]);
  EXPECT_GT(largest_difference(losses("plain"), losses("run")), 1e-4);

  succeed("loramuon export run --format merged --out merged");
  EXPECT_EQ(read_json(at("merged/config.json"))["tie_word_embeddings"], false);
  EXPECT_LT(largest_difference(logits("merged"), logits("run")), 1e-4);
  succeed("loramuon export run --format peft --out adapter");
  EXPECT_EQ(read_json(at("adapter/adapter_config.json"))["lora_dropout"], 0.3);
  EXPECT_EQ(logits("adapter"), logits("run"));
  expect_refusal("loramuon export run --format gguf-lora --out a.gguf", {"tied lm_head"});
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
  refuses("base/config.json", {{"model_type", "mixtral"}}, {"mixtral"});
  refuses("base/config.json", {{"layer_types", {"full_attention", "sliding_attention"}}},
          {"layer_types"});
  refuses("base/config.json", {{"rope_interleaved", true}}, {"rope_interleaved"});
  for (const char* start : {"pissa", "pissa_niter_4", "olora", "loftq", "corda"}) {
    refuses("base/adapter/adapter_config.json", {{"init_lora_weights", start}},
            {"init_lora_weights", start}, "--set lora.init_from=base/adapter");
  }
  refuses("base/adapter/adapter_config.json", {{"target_parameters", {"w"}}}, {"target_parameters"},
          "--set lora.init_from=base/adapter");
  refuses("base/config.json", {{"rope_scaling", {{"type", "dynamic"}}}}, {"dynamic"});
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

TEST_F(Finetuning, HarmlessKeysPassAndUnknownOnesGetAWarning) {
  use_base("qwen2");
  const std::string plan = "loramuon plan tiny.json --set lora.init_from=base/adapter";
  change_json("base/config.json", {{"use_sliding_window", true},
                                   {"sliding_window", nullptr},
                                   {"max_window_layers", 0},
                                   {"unset", false}});
  EXPECT_EQ(run(plan).status, 0);
  EXPECT_FALSE(contains(run(plan).err, "warning"));
  change_json("base/config.json", {{"logit_scale", 2}});
  change_json("base/adapter/adapter_config.json", {{"use_novelty", true}});
  EXPECT_TRUE(contains(run(plan).err, "logit_scale"));
  EXPECT_TRUE(contains(run(plan).err, "use_novelty"));
}

TEST_F(Finetuning, TheTiedFlagIsReadAsTransformersDoes) {
  use_base("qwen2");
  const std::vector<float> untied = logits("base");
  change_json("base/config.json", {{"tie_word_embeddings", true}});
  EXPECT_EQ(logits("base"), untied);
  succeed(train("run", "--stop-after 0"));
  succeed("loramuon export run --format merged --out merged");
  EXPECT_EQ(logits("merged"), untied);
  change_tensors("base/model.safetensors",
                 [](Tensors& all) { all["model.embed_tokens.weight"] = all["lm_head.weight"]; });
  const std::vector<float> tied = logits("base");
  EXPECT_NE(tied, untied);
  change_tensors("base/model.safetensors",
                 [](Tensors& all) { all.erase("model.embed_tokens.weight"); });
  EXPECT_EQ(logits("base"), tied);
}

TEST_F(Finetuning, ANanIsBlamedOnItsFileAndTensor) {
  use_base("qwen2");
  const auto spoil = [&](const char* file) {
    change_tensors(file, [](Tensors& all) { all.rbegin()->second.second[1] = NAN; });
  };
  spoil("base/adapter/adapter_model.safetensors");
  expect_refusal(train("run", "--set lora.init_from=base/adapter"),
                 {"adapter_model.safetensors", "v_proj.lora_B", "NaN"});
  spoil("base/model.safetensors");
  for (const std::string& command : {train("run"), std::string("loramuon eval tiny.json")}) {
    expect_refusal(command, {"base/model.safetensors", "model.norm.weight", "NaN"});
  }
}

TEST_F(Finetuning, DenseMuonStepsQueriesKeysAndValuesApart) {
  use_base("gpt2");
  const std::string options =
      "--resume --set lora.rank=0 --set optimizer.weight_decay=0 --set optimizer.lr=0.1 "
      "--stop-after ";
  std::vector<std::vector<float>> fused;
  for (const char* stop : {"0", "1"}) {
    succeed(train("run", options + stop));
    fused.push_back(SafetensorsFile(at("run/model.safetensors"))
                        .read("blocks.0.attention.qkv.weight", {36, 12}));
  }
  // Each part's step is 0.1 times an orthogonal matrix, so each of its rows is 0.1 long. The norm
  // before it takes one direction away.
  for (Index part = 0; part < 3; ++part) {
    double squares = 0;
    for (Index i = part * 144; i < (part + 1) * 144; ++i)
      squares += std::pow(fused[1][i] - fused[0][i], 2);
    EXPECT_NEAR(squares, 0.01 * 11.5, 0.012) << part;
  }
}

TEST_F(Finetuning, SamplingUsesTheModelsOwnContextAndSaysWhenTextIsDropped) {
  use_base("llama");
  succeed(train("run", "--stop-after 0"));
  const auto sample = [&](const std::string& model, Index sentences) {
    return run(fmt::format(
        "loramuon sample {} --prompt '{}' --tokens 5 --temperature 0 --logits {}.logits", model,
        sample_text(sentences), model));
  };
  EXPECT_FALSE(contains(sample("run", 4).err, "dropped"));
  sample("base", 4);
  EXPECT_EQ(weights("run.logits"), weights("base.logits"));
  EXPECT_TRUE(contains(sample("run", 20).err, "context of 256 tokens"));
}

TEST_F(Finetuning, AnExportedAdapterOpensAsAModel) {
  use_base("llama");
  succeed(train("run"));
  succeed("loramuon export run --format peft --out adapter");
  EXPECT_EQ(logits("adapter"), logits("run"));
  const std::string data = " --data corpus.txt --set train.sequence_length=16";
  EXPECT_NEAR(succeed("loramuon eval adapter" + data)["val_loss"],
              succeed("loramuon eval run" + data)["val_loss"], 1e-6);
}

TEST_F(Finetuning, AKilledExportDoesNotBlockTheNext) {
  use_base("llama");
  succeed(train("run"));
  create_directories(at("merged"));
  for (const char* left : {"export.partial", "model.safetensors", "tokenizer.json.partial"})
    put(std::string("merged/") + left, "");
  succeed("loramuon export run --format merged --out merged");
  EXPECT_FALSE(exists(at("merged/export.partial")));
  expect_refusal("loramuon export run --format merged --out merged", {"already exists"});
  EXPECT_EQ(run("ulimit -f 4; loramuon export run --format merged --out small").status, 1);
  EXPECT_TRUE(is_empty(at("small")));
}

TEST_F(Finetuning, EveryEndTokenStopsGenerationAndIsExported) {
  use_base("qwen2");
  const std::string sample = " --prompt the --tokens 9 --temperature 0";
  const Json ids = succeed("loramuon sample base" + sample)["ids"];
  change_json("base/generation_config.json", {{"eos_token_id", {5, ids[0]}}});
  succeed(train("run", "--stop-after 0"));
  remove(at("base/generation_config.json"));
  succeed("loramuon export run --format merged --out merged");
  for (const std::string model : {"run", "merged"})
    EXPECT_EQ(succeed(fmt::format("loramuon sample {}{}", model, sample))["ids"].size(), 1U);
  EXPECT_EQ(read_json(at("merged/generation_config.json"))["eos_token_id"], Json({0, 5, ids[0]}));
}

}  // namespace
}  // namespace loramuon
