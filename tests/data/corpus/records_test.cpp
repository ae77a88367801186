#include "tests/support/records.h"
#include "data/chat/python_text.h"
#include "data/corpus/json_records.h"
#include "kernels/random.h"

namespace loramuon {
namespace {

TEST_F(Records, EveryFormGivesTheSameConversation) {
  for (
      const char* text :
      {R"({"messages": [{"role": "user", "content": "q"}, {"role": "assistant", "content": "r"}]})",
       R"({"messages": [{"role": "user", "content": [{"type": "text", "text": "q"}]}, {"role": "assistant", "content": "r"}]})",
       R"({"conversations": [{"from": "human", "value": "q"}, {"from": "gpt", "value": "r"}]})",
       R"({"prompt": [{"role": "user", "content": "q"}], "completion": [{"role": "assistant", "content": "r"}]})",
       "[\n  {\n    \"instruction\": \"q\",\n    \"input\": \"\",\n    \"output\": \"r\",\n  }\n]",
       "```jsonl\n{\"Text\": \"q\", \"Response\": \"r\", \"id\": 7}\n```\n",
       "\xef\xbb\xbfMy sheet;\r\n;\r\nQuestion;Answer\r\nq;\"r\"\r\n;\r\n",
       "prompt\tcompletion\nq\tr", "```csv\nquery, output\nq, r\n```\n"}) {
    EXPECT_EQ(examples_of(text, {.chat = true}), Words{"u:q<e>a:R<E>"}) << text;
  }
}

TEST_F(Records, PairsWithNoTemplateAreJoined) {
  EXPECT_EQ(examples_of(R"({"prompt": "a", "completion": "b"})"), Words{"aB$"});
  EXPECT_EQ(examples_of(R"({"question": "a", "answer": "b"} {"question": "a ", "answer": 42})"),
            (Words{"a\nB$", "a 42$"}));
  EXPECT_EQ(examples_of(R"({"instruction": "a", "input": "b", "output": "c", "system": "s"})"),
            Words{"s\n\na\n\nb\nC$"});
  EXPECT_EQ(examples_in(put("data", "x,y,z\na,b,c\n"), {{{"z", "x"}, {"y"}}}), Words{"c\n\na\nB$"});
}

TEST_F(Records, TheTargetsFollowWeightsAndTrainOn) {
  const std::string text =
      R"({"messages": [{"role": "user", "content": "q"}, {"role": "assistant", "content": "r", "weight": 0},
      {"role": "user", "content": "s"}, {"role": "assistant", "content": "t"}, {"role": "user", "content": "v"}, {"role": "assistant", "content": "w"}]})";
  EXPECT_EQ(examples_of(text, {.system = "y"}),
            Words{"s:y<e>u:q<e>a:r<e>u:s<e>a:T<E>u:v<e>a:W<E>"});
  EXPECT_EQ(examples_of(text, {.train_on = TrainOn::last}),
            Words{"u:q<e>a:r<e>u:s<e>a:t<e>u:v<e>a:W<E>"});
  EXPECT_EQ(examples_of(text, {.train_on = TrainOn::all}),
            Words{"u:Q<E>A:R<E>U:S<E>A:T<E>U:V<E>A:W<E>"});
}

TEST_F(Records, OddValuesAreReadOrSkipped) {
  EXPECT_EQ(examples_of(R"({"prompt": "a", "completion": true} {"prompt": "a", "completion": NaN}
{"prompt": "\ud83d", "completion": "b"} {"prompt": "a", "completion": null})"),
            (Words{"aTRUE$", "\ufffdB$"}));
}

TEST_F(Records, FoldersPatternsAndCompressedFilesAreRead) {
  put("set/b.jsonl", R"({"text": "xb"})");
  put("set/a.jsonl", R"({"text": "xa"})");
  put("set/README.md", "not data");
  ASSERT_EQ(run("gzip set/b.jsonl").status, 0);
  // A zstd frame with one raw block of 14 bytes.
  put("set/c.jsonl.zst", std::string("\x28\xb5\x2f\xfd\x20\x0e\x71\0\0", 9) + R"({"text": "xc"})");
  EXPECT_EQ(examples_in(at("set")), (Words{"xA$", "xB$", "xC$"}));
  EXPECT_EQ(examples_in(at("set/[ac].*")), (Words{"xA$", "xC$"}));
}

TEST_F(Records, WhatCannotBeReadIsRefusedWithItsCure) {
  refuses(R"({"frage": "a", "antwort": "b"})",
          {"line 1", R"({"prompt": "frage", "completion": "antwort"})"});
  refuses(R"({"prompt": "a", "answer": "b", "output": "c"})", {"more than one form"});
  refuses(R"({"prompt": "a", "completion": ""})", {"would be skipped"});
  refuses(
      R"({"messages": [{"role": "user", "content": "q"}, {"role": "assistant", "content": "r"}]})",
      {"chatml"});
  refuses(std::string("PAR1\0\0", 6), {"Parquet", "end is missing"});
  refuses(R"({"text": ")" + std::string(kLargestRecord, 'a') + "\"}", {"limit"});
  std::string ids;
  for (char id = 1; id < 99; ++id) ids += {id, '\0'};
  refuses(ids, {"token ids"});
}

TEST(RecordReaders, AnyCellsSurviveAnyCutsInEachContainer) {
  const Words pieces = {"a", "b c", ",", "\"", "\n", "\t",     ";",         "\\",
                        "}", "{",   "]", "//", "`",  "\u00e9", "\U0001f642"};
  for (std::uint64_t seed = 0; seed < 100; ++seed) {
    Random random(seed);
    Words cells(2 + 2 * random.below(5), "x");
    for (std::string& cell : cells) {
      for (Index i = random.below(6); i > 0; --i) cell += pieces[random.below(std::ssize(pieces))];
    }
    Json array;
    std::string lines;
    std::string table = "p,c\n";
    for (std::size_t i = 0; i < cells.size(); i += 2) {
      array.push_back({{"p", cells[i]}, {"c", cells[i + 1]}});
      lines += array.back().dump(-1, ' ', true) + "\n";
      table += fmt::format("\"{}\",\"{}\"\n", replaced(cells[i], "\"", "\"\""),
                           replaced(cells[i + 1], "\"", "\"\""));
    }
    Words found;
    const RecordSink sink = [&](const Record& record) {
      found.insert(found.end(), {record.fields.get("p").text(), record.fields.get("c").text()});
    };
    const auto read = [&](auto&& reader, std::string_view text) {
      while (!text.empty()) {
        const std::string_view piece = text.substr(0, 1 + random.below(20));
        reader.add(piece);
        text.remove_prefix(piece.size());
      }
      reader.finish();
      return std::exchange(found, {});
    };
    EXPECT_EQ(read(JsonRecords("", sink), lines), cells);
    EXPECT_EQ(read(JsonRecords("", sink), array.dump(2)), cells);
    EXPECT_EQ(read(TableRecords({}, "", sink), table), cells);
  }
}

}  // namespace
}  // namespace loramuon
