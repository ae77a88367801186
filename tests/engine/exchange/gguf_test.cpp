#include <cstring>

#include "kernels/tensor.h"
#include "tests/support/finetuning.h"

namespace loramuon {
namespace {

// Reads a GGUF file by the format's description.
class GgufContents {
 public:
  explicit GgufContents(std::string bytes) : bytes_(std::move(bytes)) {
    const auto tensor_count = take<Index>();
    for (auto left = take<Index>(); left > 0; --left) {
      const std::string key = take_text();
      keys[key] = take_value(take<std::uint32_t>());
    }
    std::vector<std::tuple<std::string, Index, std::uint32_t, Index>> entries;
    for (Index i = 0; i < tensor_count; ++i) {
      const std::string name = take_text();
      Index count = 1;
      for (auto sides = take<std::uint32_t>(); sides > 0; --sides) count *= take<Index>();
      const auto type = take<std::uint32_t>();
      entries.emplace_back(name, count, type, take<Index>());
    }
    const Index start = round_up(place_, 32);
    for (const auto& [name, count, type, offset] : entries) {
      place_ = start + offset;
      types.insert(type);
      tensors[name] = take_floats(count, type);
    }
  }

  Json keys;
  std::map<std::string, std::vector<float>> tensors;
  std::set<std::uint32_t> types;

 private:
  template <class T>
  T take() {
    T value{};
    std::memcpy(&value, &bytes_.at(place_), sizeof value);
    place_ += sizeof value;
    return value;
  }
  std::string take_text() {
    const auto size = take<Index>();
    place_ += size;
    return bytes_.substr(place_ - size, size);
  }
  Json take_value(std::uint32_t type) {
    if (type == 6) return take<float>();
    if (type == 7) return take<bool>();
    if (type == 8) return take_text();
    if (type != 9) return take<std::int32_t>();
    const auto inner = take<std::uint32_t>();
    Json items = Json::array();
    for (auto left = take<Index>(); left > 0; --left) items.push_back(take_value(inner));
    return items;
  }
  std::vector<float> take_floats(Index count, std::uint32_t type) {
    std::vector<float> values(count);
    float scale = 0;
    for (Index i = 0; i < count; ++i) {
      if (type == 8 && i % 32 == 0) scale = static_cast<float>(take<Half>());
      if (type == 8) values[i] = scale * static_cast<float>(take<std::int8_t>());
      if (type == 0) values[i] = take<float>();
      if (type == 1) values[i] = static_cast<float>(take<Half>());
      if (type == 30) values[i] = static_cast<float>(take<BFloat16>());
    }
    return values;
  }

  std::string bytes_;
  Index place_ = 8;  // after the magic and the version
};

class GgufExports : public Finetuning {
 protected:
  GgufContents exported(const std::string& options) const {
    remove(at("out.gguf"));
    succeed("loramuon export " + options + " --out out.gguf");
    return GgufContents(contents("out.gguf"));
  }
};

TEST_F(GgufExports, AreTheFilesThatLlamaCppAgreedWith) {
  const Json fixture = read_json(source_path("tests/fixtures/gguf.json"));
  ASSERT_EQ(fixture.size(), 16);
  for (const auto& [family, formats] : fixture.items()) {
    for (const char* folder : {"base", "run"}) remove_all(at(folder));
    use_base(family);
    if (family == "mistral" || family == "phi3")
      change_json("base/config.json", {{"sliding_window", nullptr}});
    change_json("base/adapter/adapter_config.json", {{"lora_alpha", 60}});
    change_tensors("base/adapter/adapter_model.safetensors", [](Tensors& all) {
      std::erase_if(all,
                    [](const auto& named) { return contains(named.first, "per_layer_model"); });
    });
    succeed(train("run", "--stop-after 0 --set lora.init_from=base/adapter"));
    for (const auto& [format, expected] : formats.items()) {
      SCOPED_TRACE(fmt::format("{} as {}", family, format));
      GgufContents file = exported("run --format " + format);
      file.keys.erase("general.name");
      for (Json& value : file.keys) value = value.is_array() ? Json(value.size()) : value;
      EXPECT_EQ(file.keys, expected["keys"]);
      EXPECT_EQ(file.tensors.size(), expected["sums"].size());
      for (const auto& [name, values] : file.tensors) {
        double sum = 0;
        for (std::size_t i = 0; i < values.size(); ++i)
          sum += std::min(values[i], 1e6F) * std::sin(i);
        EXPECT_NEAR(sum, expected["sums"].at(name), 1e-3) << name;
      }
    }
  }
}

TEST_F(GgufExports, NarrowTypesRoundTheMatricesAndTheTemplateComesAlong) {
  use_base("phi3");
  put("base/chat_template.jinja", "{{ messages[0].content }}");
  put("base/generation_config.json", R"({"eos_token_id": [0, 2]})");
  const GgufContents exact = exported("base --format gguf");
  EXPECT_EQ(exact.keys["tokenizer.chat_template"], "{{ messages[0].content }}");
  EXPECT_EQ(exact.keys["tokenizer.ggml.eot_token_id"], 2);
  EXPECT_EQ(exact.keys["phi3.context_length"], 7);  // its window, which llama.cpp lacks
  const std::map<std::string, std::set<std::uint32_t>> types = {
      {"f16", {0, 1}}, {"bf16", {0, 30}}, {"q8_0", {0, 1, 8}}};
  for (const auto& [dtype, expected] : types) {
    const GgufContents narrow = exported("base --format gguf --dtype " + dtype);
    EXPECT_EQ(narrow.types, expected);
    for (const auto& [name, values] : exact.tensors) {
      EXPECT_LT(largest_difference(narrow.tensors.at(name), values), dtype == "q8_0" ? 6e-3 : 1e-6)
          << name;
    }
  }
  expect_refusal("loramuon export base --format gguf --out out.gguf", {"already exists"});
  expect_refusal("loramuon export base --format merged --dtype q8_0 --out merged", {"q8_0"});
}

TEST_F(GgufExports, WhatLlamaCppWouldMisreadIsRefused) {
  use_base("llama");
  Json tokenizer = read_json(at("base/tokenizer.json"));
  tokenizer["pre_tokenizer"]["pretokenizers"][0]["pattern"]["Regex"] = "\\w+";
  put("base/tokenizer.json", to_text(tokenizer));
  expect_refusal("loramuon export base --format gguf --out a.gguf", {"splitting rule"});
  change_json("base/config.json", {{"hidden_act", "gelu"}});
  expect_refusal("loramuon export base --format gguf --out a.gguf", {"activation"});
  EXPECT_FALSE(exists(at("a.gguf")));
}

}  // namespace
}  // namespace loramuon
