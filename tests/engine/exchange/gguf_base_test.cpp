// A GGUF file as the base model.

#include "data/io/gguf.h"
#include "numbers/encoding.h"
#include "tests/support/finetuning.h"

namespace loramuon {
namespace {

class GgufBases : public Finetuning {
 protected:
  void use_gguf(const std::string& family, const std::string& dtype = "f32") {
    for (const char* name : {"base", "base.gguf"}) remove_all(at(name));
    use_base(family);
    if (family == "mistral" || family == "phi3")
      change_json("base/config.json", {{"sliding_window", nullptr}});
    succeed("loramuon export base --format gguf --out base.gguf --dtype " + dtype);
  }

  // Writes other.gguf.
  void change_gguf(const std::function<void(Json&, std::vector<GgufTensor>&)>& change) const {
    const std::string bytes = contents("base.gguf");
    GgufHeader header(bytes, "base.gguf");
    std::vector<GgufTensor> tensors;
    for (const auto& [name, entry] : header.tensors) {
      const std::vector<float> values =
          decode(entry.dtype, bytes.substr(entry.offset, entry.bytes));
      tensors.push_back({{name, entry.shape, [values] { return std::vector(values); }}});
    }
    change(header.keys, tensors);
    write_gguf(at("other.gguf"), header.keys, tensors);
  }
};

TEST_F(GgufBases, EachFamilyComputesAndTokenizesAsItsFolderDoes) {
  put("text.txt", "It's 1597;  the caf\u00e9 is shut.\n\n\u6f22 the cat");
  for (const char* family :
       {"gpt2", "llama", "mistral", "qwen3", "gemma3_text", "phi3", "smollm3"}) {
    SCOPED_TRACE(family);
    use_gguf(family);
    EXPECT_LT(largest_difference(logits("base.gguf"), logits("base")), 2e-5);
    EXPECT_EQ(succeed("loramuon tokenize --tokenizer base.gguf text.txt")["ids"],
              succeed("loramuon tokenize --tokenizer base text.txt")["ids"]);
  }
}

TEST_F(GgufBases, TrainResumeAndExport) {
  use_gguf("llama", "q8_0");
  const std::string over_file = "--set model.pretrained=base.gguf ";
  succeed(train("whole", over_file));
  succeed(train("run", over_file + "--stop-after 3"));
  succeed(train("run", over_file + "--resume"));
  EXPECT_EQ(losses("run"), losses("whole"));
  succeed("loramuon export run --format gguf --out merged.gguf");
  succeed("loramuon export run --format merged --out merged");
  EXPECT_GT(largest_difference(logits("run"), logits("base.gguf")), 1e-2);
  for (const char* exported : {"merged.gguf", "merged"})
    EXPECT_LT(largest_difference(logits(exported), logits("run")), 1e-4) << exported;
  EXPECT_TRUE(contains(run("loramuon export run --format gguf-lora --out adapter.gguf").err,
                       "base.gguf --lora adapter.gguf"));
  expect_refusal("loramuon sample adapter.gguf", {"is an adapter"});
  rename(at("merged.gguf"), at("base.gguf"));
  expect_refusal("loramuon sample run", {"not the one"});
}

TEST_F(GgufBases, ASecondRoundingThatHarmsTheAdapterIsNotSilent) {
  use_gguf("phi3", "q4_0");
  succeed(train("coarse", "--set model.pretrained=base.gguf"));
  expect_refusal("loramuon export coarse --format gguf --dtype q4_0 --out a.gguf",
                 {"ruin", "gguf-lora"});
  succeed("loramuon export coarse --format gguf --dtype q8_0 --out a.gguf");
  use_gguf("phi3", "q8_0");
  succeed(train("fine", "--set model.pretrained=base.gguf"));
  EXPECT_TRUE(contains(run("loramuon export fine --format gguf --dtype q8_0 --out b.gguf").err,
                       "loses a part"));
}

TEST_F(GgufBases, QuantizingWhileLoadingGivesTheBlocksOfAFile) {
  for (const auto& [dtype, precision] : {std::pair("q8_0", "int8"), {"q4_0", "int4"}}) {
    use_gguf("phi3", dtype);
    const std::string setting = fmt::format(
        " --set model.frozen_precision={} --set lora.init_from=base/adapter", precision);
    const std::vector<float> quantized = logits("base" + setting);
    EXPECT_LT(largest_difference(quantized, logits("base.gguf" + setting)), 1e-5);
    EXPECT_GT(largest_difference(quantized, logits("base --set lora.init_from=base/adapter")),
              1e-4);
  }
}

TEST_F(GgufBases, WhatWouldBeMisreadIsRefusedByName) {
  use_gguf("llama");
  const std::vector<std::pair<Json, std::string>> changes = {
      {{{"general.architecture", "mamba"}}, "mamba"},
      {{{"split.count", 3}}, "llama-gguf-split"},
      {{{"llama.expert_count", 8}}, "expert_count"},
      {{{"tokenizer.ggml.pre", "tekken"}}, "tekken"},
      {{{"tokenizer.ggml.model", "t5"}}, "t5"},
      {{{"llama.feed_forward_length", 7}}, "has shape"},
      {{{"llama.block_count", 1}}, "blk.1."},
      {{{"llama.block_count", "two"}}, "malformed"},
      {{{"general.alignment", 3}}, "alignment"}};
  for (const auto& change : changes) {
    change_gguf([&](Json& keys, auto& /*tensors*/) { keys.update(change.first); });
    expect_refusal("loramuon sample other.gguf", {"other.gguf", change.second});
  }
  const std::string whole = contents("base.gguf");
  const auto refused = [&](const std::string& bytes, const std::string& cause) {
    put("other.gguf", bytes);
    expect_refusal("loramuon sample other.gguf", {"other.gguf", cause});
  };
  const auto with = [&](std::size_t place, const std::string& bytes) {
    return std::string(whole).replace(place, bytes.size(), bytes);
  };
  refused("", "no GGUF file");
  refused("<!DOCTYPE html>", "no GGUF file");
  refused(whole.substr(0, 300), "truncated");
  refused(whole.substr(0, whole.size() - 100), "truncated");
  refused(with(4, {0, 0, 0, 3}), "big-endian");
  refused(with(12, "\x01"), "limit");
  const std::string table = "token_embd.weight";
  refused(with(whole.find(table) + table.size() + 20, "\x0b"), "Q3_K");
  refused(with(GgufHeader(whole, "").tensors.at(table).offset, "\xff\xff\xff\x7f"), "NaN");
}

TEST_F(Finetuning, IntegerProductsTrainAsFloatsDo) {
  use_base("llama");
  succeed(train("floats"));
  succeed(train("integers", "--set train.precision=int8"));
  EXPECT_GT(largest_difference(losses("integers"), losses("floats")), 0);
  EXPECT_LT(largest_difference(losses("integers"), losses("floats")), 0.05);
  expect_refusal(train("dense", "--set train.precision=int8 --set lora.rank=0"),
                 {"int8", "lora.rank"});
}

}  // namespace

}  // namespace loramuon
