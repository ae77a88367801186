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
      tensors.push_back(
          {name, entry.shape, [values](const GgufTensor::Sink& take) { take(values); }});
    }
    change(header.keys, tensors);
    write_gguf(at("other.gguf"), header.keys, tensors);
  }
};

TEST_F(GgufBases, EachFamilyComputesAndTokenizesAsItsFolderDoes) {
  put("text.txt", "It's 1597;  the caf\u00e9 is shut.\n\n\u6f22 the cat");
  for (const char* family : {"gpt2", "llama", "mistral", "qwen3", "gemma3_text", "phi3", "smollm3",
                             "granite", "granitemoehybrid", "granitemoe", "qwen3_moe", "gemma3",
                             "mistral3", "lfm2", "qwen3_5", "gemma4"}) {
    SCOPED_TRACE(family);
    use_gguf(family);
    EXPECT_LT(largest_difference(logits("base.gguf"), logits("base")), 2e-5);
    EXPECT_EQ(succeed("loramuon tokenize --tokenizer base.gguf text.txt")["ids"],
              succeed("loramuon tokenize --tokenizer base text.txt")["ids"]);
  }
}

TEST_F(GgufBases, ASplitModelOpensByAnyOfItsParts) {
  use_gguf("llama");
  for (const int part : {0, 1}) {
    change_gguf([&](Json& keys, std::vector<GgufTensor>& tensors) {
      if (part > 0) keys = Json::object();
      keys.update({{"split.no", part}, {"split.count", 2}});
      part == 0 ? tensors.erase(tensors.begin() + 5, tensors.end())
                : tensors.erase(tensors.begin(), tensors.begin() + 5);
    });
    rename(at("other.gguf"), at(fmt::format("m-0000{}-of-00002.gguf", part + 1)));
    if (part == 0)
      expect_refusal("loramuon sample m-00001-of-00002.gguf", {"m-00002-of-00002.gguf", "missing"});
  }
  EXPECT_EQ(logits("m-00001-of-00002.gguf"), logits("base.gguf"));
  EXPECT_EQ(logits("m-00002-of-00002.gguf"), logits("base.gguf"));
}

TEST_F(GgufBases, GemmasAddedTokensLoadAndExportAsPublished) {
  use_base("gemma3_text");
  Json file = read_json(at("base/tokenizer.json"));
  file["added_tokens"].push_back({{"id", 280}, {"content", "\u2581\u2581"}, {"special", false}});
  file["added_tokens"].push_back(
      {{"id", 283}, {"content", "<image>"}, {"special", true}});  // past the last row
  put("base/tokenizer.json", to_text(file));
  succeed(train("run"));
  expect_refusal("loramuon sample run --prompt 'an <image>'", {"<image>", "vocabulary"});
  succeed("loramuon export run --format gguf --out base.gguf");
  const Json tokens = GgufHeader(contents("base.gguf"), "").keys["tokenizer.ggml.tokens"];
  EXPECT_EQ(tokens.size(), 283);
  EXPECT_EQ(tokens[280], "  ");
}

TEST_F(GgufBases, OllamasNamesForTheRopeBasesAreRead) {
  use_gguf("gemma3_text");
  change_gguf([](Json& keys, std::vector<GgufTensor>& /*tensors*/) {
    keys["gemma3.rope.global.freq_base"] = keys["gemma3.rope.freq_base"];
    keys["gemma3.rope.local.freq_base"] = keys["gemma3.rope.freq_base_swa"];
    ASSERT_NE(keys["gemma3.rope.freq_base"], 1e4);
    for (const char* key : {"gemma3.rope.freq_base", "gemma3.rope.freq_base_swa"}) keys.erase(key);
  });
  EXPECT_EQ(logits("other.gguf"), logits("base.gguf"));
}

TEST_F(GgufBases, RunsOfSpacesWithTheLowestScoreMergeFromTheLeft) {
  use_gguf("gemma3_text");
  change_gguf([](Json& keys, std::vector<GgufTensor>& /*tensors*/) {
    std::string spaces = "\u2581";
    for (const int id : {280, 281, 282}) {  // of two, three and four spaces
      keys["tokenizer.ggml.tokens"][id] = spaces += "\u2581";
      keys["tokenizer.ggml.token_type"][id] = 1;
      keys["tokenizer.ggml.scores"][id] = -1e9;
    }
  });
  put("text.txt", "7       7");
  const Json ids = succeed("loramuon tokenize --tokenizer other.gguf text.txt")["ids"];
  EXPECT_EQ(Json(ids.end() - 3, ids.end() - 1), Json({282, 281}));
}

TEST_F(GgufBases, AMergedFolderHasWhatItNamesAndKeepsItsNormalizer) {
  use_base("phi3");
  change_json("base/config.json", {{"auto_map", {{"AutoConfig", "configuration.Config"}}}});
  change_json("base/tokenizer_config.json", {{"tokenizer_class", "LlamaTokenizer"}});
  put("base/tokenizer.model", "pieces");
  succeed("loramuon export base --format merged --out merged");
  EXPECT_EQ(contents("merged/tokenizer.model"), "pieces");
  EXPECT_FALSE(read_json(at("merged/config.json")).contains("auto_map"));
  EXPECT_EQ(read_json(at("merged/tokenizer_config.json"))["tokenizer_class"],
            "PreTrainedTokenizerFast");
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
      {{{"split.count", 3}}, "-00001-of-00003.gguf"},
      {{{"llama.expert_count", 8}}, "expert_count"},
      {{{"tokenizer.ggml.pre", "falcon"}}, "falcon"},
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
  refused(with(whole.find(table) + table.size() + 20, "\x10"), "IQ2_XXS");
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
