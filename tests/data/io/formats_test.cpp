#include <sstream>

#include "data/corpus/token_store.h"
#include "data/hub/model_cache.h"
#include "data/io/safetensors.h"
#include "tests/support/workspace.h"

namespace loramuon {
namespace {

using Formats = Workspace;

SafetensorsFile safetensors_from(const std::string& header, const std::string& data,
                                 std::uint64_t claimed = 0) {
  const std::uint64_t length = claimed > 0 ? claimed : header.size();
  return {std::make_unique<std::istringstream>(std::string(bytes_of(std::span(&length, 1))) +
                                               header + data),
          "file"};
}

TEST_F(Formats, HalfPrecisionTensorsAreWidenedExactly) {
  const std::vector<std::uint16_t> bits = {0x3c00, 0xc100, 0x0001, 0x7c00, 0x3f80, 0xc020};
  const auto file = safetensors_from(
      R"({"h": {"dtype": "F16", "shape": [4], "data_offsets": [0, 8]}, "b": {"dtype": "BF16", "shape": [2], "data_offsets": [8, 12]}})",
      std::string(bytes_of<std::uint16_t>(bits)));
  EXPECT_EQ(file.read("h", {4}), (std::vector<float>{1, -2.5, 0x1p-24, INFINITY}));
  EXPECT_EQ(file.read("b", {2}), (std::vector<float>{1, -2.5}));
}

TEST_F(Formats, HostileSafetensorsHeadersAreRefused) {
  const auto error = [](const std::string& shape, const std::string& offsets,
                        std::uint64_t claimed = 0) {
    return message_of<DataError>([&] {
      safetensors_from(
          fmt::format(R"({{"x": {{"dtype": "F32", "shape": {}, "data_offsets": {}}}}})", shape,
                      offsets),
          "12345678", claimed)
          .read("x", {2});
    });
  };
  EXPECT_TRUE(contains(error("[2]", "[0, 8]", std::uint64_t{1} << 60U), "the limit is"));
  EXPECT_TRUE(contains(error("[2]", "[0, 8]", 999), "truncated"));
  EXPECT_TRUE(contains(error("[2]", "[4, 12]"), "truncated"));
  EXPECT_TRUE(contains(error("[2]", "[0, 4]"), "does not match its shape"));
  EXPECT_TRUE(contains(error("[2]", "[8, 0]"), "invalid offsets"));
  EXPECT_TRUE(contains(error("[4294967296, 4294967296]", "[0, 0]"), "past the limit"));
  EXPECT_TRUE(contains(error("[-2]", "[0, 8]"), "invalid"));
  EXPECT_TRUE(contains(error("[2]", "null"), "malformed"));
}

TEST_F(Formats, TheChecksumFindsAnyChangedByte) {
  write_safetensors(at("a"),
                    {{"x",
                      {3},
                      [] {
                        return std::vector<float>{1, 2, 3};
                      }}},
                    {{"note", "n"}});
  SafetensorsFile(at("a")).verify_checksum();
  for (std::size_t i = 0; i < contents("a").size(); ++i) {
    std::string bytes = contents("a");
    bytes[i] ^= 1;
    EXPECT_THROW(SafetensorsFile(put("b", bytes)).verify_checksum(), DataError) << "byte " << i;
  }
}

TEST_F(Formats, ShardsHaveLlmCsLayoutAndAreChecked) {
  for (const auto& [largest, magic, version, width] :
       {std::array{65535, 20240520, 1, 2}, {65536, 20240801, 7, 4}}) {
    TokenStore tokens;
    tokens.append(TokenList{1, largest, 0});
    write_shard(at("a.bin"), tokens, largest + 1);
    EXPECT_EQ(contents("a.bin").size(), 1024U + 3 * width);
    EXPECT_EQ(contents("a.bin").substr(0, 12), bytes_of<int>(std::vector{magic, version, 3}));
    tokens.append(map_shard(at("a.bin"), largest + 1));
    TokenList across(3);
    tokens.copy(2, across);
    EXPECT_EQ(across, (TokenList{0, 1, largest}));
    EXPECT_TRUE(contains(message_of<DataError>([&] { map_shard(at("a.bin"), 100); }),
                         "outside the vocabulary"));
    EXPECT_TRUE(contains(message_of<DataError>([&] {
                           map_shard(put("cut.bin", contents("a.bin").substr(0, 1027)), 100);
                         }),
                         "truncated"));
  }
}

TEST_F(Formats, AShardTrainsAsItsTextDoes) {
  succeed("loramuon tokenize --tokenizer byte corpus.txt --out corpus.bin");
  succeed(train("text", "--set data.tokenizer=byte"));
  succeed(train("shard", "--set data.tokenizer=byte --set data.train=corpus.bin"));
  EXPECT_EQ(losses("shard"), losses("text"));
  expect_refusal("loramuon tokenize --tokenizer byte corpus.txt --out corpus.txt", {"not a shard"});
}

TEST_F(Formats, AnIndexCannotLeadOutsideItsFolder) {
  for (const char* name : {"../other.safetensors", "/other.safetensors", "a/b", "..", ""}) {
    put("model/model.safetensors.index.json", to_text({{"weight_map", {{"x", name}}}}));
    EXPECT_TRUE(contains(message_of<DataError>([&] { weight_files(at("model")); }),
                         "inside the model's folder"))
        << name;
  }
}

TEST_F(Formats, ThePapersCorpusIsFoundOrItsDownloadChecked) {
  const std::string plan = "loramuon plan tiny.json --set data.train=tinyshakespeare";
  expect_refusal("LORAMUON_DATA_DIR= " + plan, {"cannot download", "LORAMUON_DATA_DIR"});
  expect_refusal("LORAMUON_DATA_DIR= LORAMUON_CORPUS_URL=file://$PWD/corpus.txt " + plan,
                 {"SHA-256"});
  EXPECT_TRUE(is_empty(at("cache/loramuon")));
  put("data/tinyshakespeare.txt", std::string(100, 'a'));
  EXPECT_EQ(succeed("LORAMUON_DATA_DIR=data " + plan)["vocabulary"], 1);
}

TEST_F(Formats, ACharShardBringsItsVocabulary) {
  succeed("loramuon tokenize --tokenizer char corpus.txt --out corpus.bin");
  put("other.txt", "Other letters!");
  for (const std::string options : {"", " --set data.validation=other.txt"}) {
    succeed(train("text", options));
    succeed(train("shard", "--set data.train=corpus.bin" + options));
    EXPECT_EQ(losses("shard"), losses("text"));
    EXPECT_EQ(succeed("loramuon sample shard"), succeed("loramuon sample text"));
    for (const char* folder : {"text", "shard"}) remove_all(at(folder));
  }
  expect_refusal(train("run", "--set data.train=corpus.bin --set data.tokenizer=byte"),
                 {"--tokenizer char"});
  remove(at("corpus.bin.chars.json"));
  expect_refusal(train("run", "--set data.train=corpus.bin"), {"corpus.bin.chars.json"});
}

}  // namespace
}  // namespace loramuon
