#include "data/corpus/corpus.h"
#include "data/tokenizer/tokenizer_spec.h"
#include "tests/support/workspace.h"

namespace loramuon {
namespace {

Path tokenizer_fixture(const std::string& name) {
  return source_path("tests/fixtures/tokenizers") / (name + ".json");
}

TokenList all_ids(const TokenStore& store) {
  TokenList ids(store.size());
  store.copy(0, ids);
  return ids;
}

using Tokenizers = Workspace;

TEST_F(Tokenizers, GiveHuggingFacesIdsUnderEachSplittingRule) {
  const Json expected = read_json(tokenizer_fixture("expected"));
  put("text.txt", expected["text"]);
  for (const char* rule :
       {"gpt2", "llama3", "qwen", "smollm", "llama2", "mistral", "gemma", "phi3"}) {
    EXPECT_EQ(succeed(fmt::format("loramuon tokenize --tokenizer '{}' text.txt",
                                  tokenizer_fixture(rule).string()))["ids"],
              expected[rule])
        << rule;
  }
}

TEST_F(Tokenizers, ReadingInPiecesChangesNoIdAndDecodingRestoresTheText) {
  const Words pieces = {"word", "'s",   " ", "  ",   "\n", "7",
                        "é",    "🙂", ".", "漢字", "。", "<|endoftext|>"};
  Random random(2);
  std::string text;
  while (text.size() < 300'000) text += pieces[random.below(std::ssize(pieces))];
  text += std::string(20'000, ' ') + std::string(20'000, 'a');
  for (const char* rule : {"gpt2", "llama3", "llama2", "mistral", "gemma"}) {
    const auto tokenizer = TokenizerSpec::of_bpe(tokenizer_fixture(rule)).make();
    EXPECT_EQ(tokenizer->safe_cut("漢字。漢"), 6U);
    TokenList whole;
    tokenizer->encode(text, whole);
    std::string restored;
    for (const Token id : whole) restored += tokenizer->decode(id);
    std::string given = text;
    for (std::string* spaced : {&restored, &given}) {
      if (tokenizer->adds_space) std::erase(*spaced, ' ');
    }
    EXPECT_TRUE(restored == given) << rule;
    whole.insert(whole.begin(), tokenizer->prefix.begin(), tokenizer->prefix.end());
    EXPECT_TRUE(all_ids(tokenize_files(Corpus({put("text.txt", text)}), {}, *tokenizer)) == whole)
        << rule;
  }
}

TEST_F(Tokenizers, EachWayToSplitGivesHuggingFacesIds) {
  const Json expected = read_json(tokenizer_fixture("expected"));
  Json file = read_json(tokenizer_fixture("gpt2"));
  ASSERT_GT(expected["splits"].size(), 10);
  for (const Json& split : expected["splits"]) {
    file["pre_tokenizer"] = split["step"];
    EXPECT_EQ(
        Json(make_bpe_tokenizer(to_text(file), "")->ids_of(expected["text"].get<std::string>())),
        split["ids"])
        << split["step"];
  }
}

TEST_F(Tokenizers, TheOlderFilesGiveTheSameIds) {
  const Json expected = read_json(tokenizer_fixture("expected"));
  put("text.txt", expected["text"]);
  for (const auto& [rule, kind] :
       {std::pair("gpt2", "GPT2Tokenizer"), {"qwen", "Qwen2Tokenizer"}}) {
    const Json model = read_json(tokenizer_fixture(rule))["model"];
    std::string merges = "#version: 0.2\r\n";
    for (const Json& merge : model["merges"])
      merges += fmt::format("{} {}\r\n", merge[0].get<std::string>(), merge[1].get<std::string>());
    put("old/merges.txt", merges);
    put("old/vocab.json", to_text(model["vocab"]));
    put("old/tokenizer_config.json",
        to_text({{"tokenizer_class", kind}, {"bos_token", "<|begin_of_text|>"}}));
    EXPECT_EQ(succeed("XDG_CACHE_HOME=$PWD loramuon tokenize --tokenizer old text.txt")["ids"],
              expected[rule]);
  }
}

TEST_F(Tokenizers, AnAddedSpaceMovesNoTarget) {
  const auto tokenizer = TokenizerSpec::of_bpe(tokenizer_fixture("llama2")).make();
  const Example example = tokenize_marked({"the<|endoftext|>tea is it", {{20, 22}}}, *tokenizer);
  std::string targets;
  for (std::size_t i = 0; i < example.ids.size(); ++i)
    targets += example.targets[i] != 0 ? tokenizer->decode(example.ids[i]) : "";
  EXPECT_TRUE(targets == "is" || targets == " is") << targets;
}

TEST_F(Tokenizers, OtherKindsAreRefusedByName) {
  for (const auto& [key, value] :
       std::map<std::string, Json>{{"/model/type", "Unigram"},
                                   {"/normalizer/type", "NFKC"},
                                   {"/pre_tokenizer/type", "Whitespace"}}) {
    Json file = read_json(tokenizer_fixture("qwen"));
    file[Json::json_pointer(key)] = value;
    EXPECT_TRUE(contains(
        message_of<DataError>([&] { make_bpe_tokenizer(to_text(file), "t.json"); }), value));
  }
}

TEST_F(Tokenizers, CharIdsFollowTheCodePoints) {
  put("text.txt", "éba🙂");
  EXPECT_EQ(succeed("loramuon tokenize --tokenizer char text.txt")["ids"], Json({2, 1, 0, 3}));
}

TEST_F(Tokenizers, ExamplesAreMaskedByPositionCutAndCounted) {
  const Path path = put("a.jsonl", R"({"prompt": "aa", "completion": "ab"}
{"text": "abcdefgh"}
{"prompt": "too long a prompt", "completion": "a"}
{"text": ""})");
  const LoadedCorpus corpus = load_corpus(Corpus({path}), {}, *make_byte_tokenizer(true), 6);
  EXPECT_EQ(corpus.dataset.rows(), 2);
  EXPECT_EQ(corpus.cut_examples, 1);
  EXPECT_EQ(corpus.skipped_examples, 2);
  Example example;
  corpus.dataset.read(corpus.dataset.row(0), example);
  EXPECT_EQ(example.ids, (TokenList{'a', 'a', 'a', 'b', 256}));
  EXPECT_EQ(example.targets, (std::vector<std::uint8_t>{0, 0, 1, 1, 1}));
}

TEST_F(Tokenizers, FilesAreJoinedByTheEndToken) {
  EXPECT_EQ(all_ids(tokenize_files(Corpus({put("a.txt", "a"), put("b.txt", "b")}), {},
                                   *make_byte_tokenizer(true))),
            (TokenList{'a', 256, 'b'}));
}

TEST_F(Tokenizers, ALongRunOfSpacesIsSplit) {
  const std::string text = "a" + std::string(400'000, ' ') + "b";
  for (const char* rule : {"gpt2", "llama3"}) {
    const auto tokenizer = TokenizerSpec::of_bpe(tokenizer_fixture(rule)).make();
    std::string restored;
    for (const Token id : tokenizer->ids_of(text)) restored += tokenizer->decode(id);
    EXPECT_TRUE(restored == text);
  }
}

TEST_F(Tokenizers, CharactersNewerThanIcuGetAWarning) {
  put("text.txt", "a\U000E1234b");  // which no version has assigned
  EXPECT_TRUE(contains(
      run("loramuon tokenize --tokenizer $FIXTURES/tokenizers/gpt2.json text.txt").err, "Unicode"));
}

}  // namespace
}  // namespace loramuon
