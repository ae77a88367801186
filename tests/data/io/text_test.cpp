#include <sstream>

#include "data/io/text.h"
#include "tests/support/workspace.h"

namespace loramuon {
namespace {

std::string decoded(const std::string& bytes, const std::string& encoding = "") {
  std::istringstream in(bytes);
  std::string text;
  decode_text(in, {"file", encoding}, [&](std::string_view piece) {
    EXPECT_TRUE(is_utf8(piece));
    text += piece;
  });
  return text;
}

std::string as_utf16(const std::string& text, bool big_endian) {
  std::string bytes;
  const auto add = [&](std::int32_t unit) {
    for (const int shift : {big_endian ? 8 : 0, big_endian ? 0 : 8}) {
      bytes += static_cast<char>(unit >> shift);
    }
  };
  for (std::size_t position = 0; position < text.size();) {
    const std::int32_t code_point = next_code_point(text, position);
    if (code_point > 0xffff) add(0xd7c0 + (code_point >> 10));
    add(code_point > 0xffff ? 0xdc00 + (code_point & 0x3ff) : code_point);
  }
  return bytes;
}

std::string with_line_ends(const std::string& text, const std::string& end) {
  std::string result;
  for (const char byte : text) result += byte == '\n' ? end : std::string(1, byte);
  return result;
}

Words as_people_save_it(const std::string& text) {
  const std::string mark = "\xef\xbb\xbf";
  const std::string windows = with_line_ends(text, "\r\n");
  return {mark + text,
          windows,
          with_line_ends(text, "\r"),
          as_utf16(mark + windows, false),
          as_utf16(mark + text, true),
          as_utf16(text, false)};
}

TEST(Text, EverySavedFormDecodesAlikeAcrossBlockBoundaries) {
  const Words pieces = {"a", " ", "\n", "é", "漢", "🙂"};
  Random random(1);
  for (const std::size_t size : {40, 600'000}) {
    std::string text = "plain start ";
    while (text.size() < size) text += pieces[random.below(std::ssize(pieces))];
    for (const std::string& saved : as_people_save_it(text)) EXPECT_TRUE(decoded(saved) == text);
  }
}

TEST(Text, LegacyCodePagesNeedTheirName) {
  EXPECT_EQ(decoded("caf\xe9 \x93x\x94", "windows-1252"), "café “x”");
  EXPECT_EQ(decoded("\x8a\xbf", "shift_jis"), "漢");
  EXPECT_TRUE(contains(message_of<DataError>([] { decoded("one\ntwo\ncaf\xe9 x"); }),
                       "not valid UTF-8 at line 3"));
  EXPECT_TRUE(contains(message_of<DataError>([] { decoded("cut \xe6\xbc"); }), "not valid UTF-8"));
}

TEST(JsonText, ErrorsGiveThePlace) {
  const auto error = [](const std::string& text) {
    return message_of<DataError>([&] { parse_json(text, "a.json"); });
  };
  EXPECT_TRUE(contains(error("{\n  \"a\": 1,\n  \"b\" 2}"), "a.json: line 3, column 7"));
  EXPECT_TRUE(
      contains(error("{\"a\": {\"x\": 1,\n\"x\": 2}}"), "line 2, column 3: duplicate key \"x\""));
  EXPECT_TRUE(contains(error("[1,\n]"), "line 1, column 3: invalid JSON: remove the comma"));
  EXPECT_TRUE(contains(error(std::string(100'000, '[')), "deeper than the limit of 64"));
  EXPECT_EQ(parse_json("// note\n{\"a\": /* too */ 1}", "a.json"), Json({{"a", 1}}));
}

using UsersFiles = Workspace;

TEST_F(UsersFiles, EverySavedFormTrainsToTheSameBits) {
  std::string records;
  for (int i = 0; i < 20; ++i) {
    records += to_text({{"prompt", "é"}, {"completion", sample_text(1, i)}}) + "\n";
  }
  for (const auto& [name, text] :
       {std::pair<std::string, std::string>("a b/é.txt", sample_text(60)),
        {"a b/é.jsonl", records}}) {
    const std::string config = fmt::format(
        "// tiny\n{{\"data\": {{\"train\": \"{}\"}}, \"model\": {{\"width\": 8}},\n\"train\": "
        "{{\"steps\": 2e0, \"sequence_length\": 1e1}}}}\n",
        Path(name).filename().string());
    const auto trained = [&, file = name](const std::string& corpus, const std::string& settings) {
      put(file, corpus);
      put("a b/config.json", settings);
      remove_all(at("ré sultat"));
      succeed("loramuon train 'a b/config.json' --out 'ré sultat'");
      return weights("ré sultat/model.safetensors");
    };
    const std::vector<float> expected = trained(text, config);
    const Words corpora = as_people_save_it(text);
    for (std::size_t i = 0; i < corpora.size(); ++i) {
      EXPECT_TRUE(trained(corpora[i], as_people_save_it(config)[i]) == expected)
          << name << " in form " << i;
    }
    EXPECT_TRUE(name.ends_with(".txt") ||
                trained("// note\n" + with_line_ends(text, "\n \n"), config) == expected);
  }
}

TEST_F(UsersFiles, BadCorporaAreRefusedWithCauseAndCure) {
  const auto refuses = [&](const std::string& name, const std::string& bytes, const Words& words) {
    put(name, bytes);
    expect_refusal(train("run", "--set data.train=" + name), words);
    EXPECT_FALSE(exists(at("run")));
  };
  refuses("a.txt", "", {"a.txt is empty"});
  refuses("a.txt", std::string("\x89PNG\0\0\0\1", 8), {"binary"});
  refuses("a.txt.gz", "\x1f\x8b\x08 data", {"damaged gzip"});
  refuses("a.json", "[\n{\"text\": \"ab\"}", {"never closed"});
  refuses("a.txt", "short", {"too short", "train.sequence_length"});
  refuses("a.txt", "version https://git-lfs.github.com/spec/v1\n", {"git lfs pull"});
  refuses("a.jsonl", "{\"text\": \"ab\"}\n\n{\"text\": ab}\n", {"a.jsonl: line 3, column 10"});
  refuses("a.jsonl", "{\"text\": \"ab\"}\n{\"prompt\": \"ab\"}\n", {"line 2", "\"completion\""});
  refuses("a.jsonl", "{\"text\": \"ab\"}\n", {"training split is empty"});
  refuses("a.txt", std::string(200, '\xe9'), {"data.encoding", "windows-1252"});
  succeed(train("decoded", "--set data.train=a.txt --set data.encoding=windows-1252"));
  expect_refusal(train("run", "--set data.train=missing.txt"), {"missing.txt", "No such file"});
  expect_refusal(train("run", "--set data.validation_fraction=1e-9"),
                 {"validation split is empty", "data.validation_fraction"});
  expect_refusal("loramuon eval decoded --data corpus.txt",
                 {"not in the run's vocabulary", "byte"});
}

// Not quick, since the sanitizers keep freed memory.
using SlowUsersFiles = Workspace;

TEST_F(SlowUsersFiles, ALargeCorpusIsHeldInMemoryOnce) {
  const std::string page = sample_text(1000);
  std::string text;
  while (text.size() < 64'000'000) text += page;
  put("large.txt", text);
  const auto peak = [&](const char* corpus) {
    return succeed(fmt::format(
        "loramuon bench tiny.json --device cpu --threads 1 --steps 1 --set data.train={}",
        corpus))["peak_memory_bytes"]
        .get<double>();
  };
  EXPECT_NEAR((peak("large.txt") - peak("corpus.txt")) / static_cast<double>(text.size()), 1, 0.25);
}

}  // namespace
}  // namespace loramuon
