#include "engine/score/metrics.h"

#include "data/corpus/corpus.h"
#include "engine/score/uncertainty.h"
#include "kernels/random.h"
#include "tests/support/workspace.h"

namespace loramuon {
namespace {

TEST(Metrics, EqualThoseOfScikitLearnSciPyAndRougeScore) {
  const Json fixture = read_json(source_path("tests/fixtures/scores.json"));
  for (const Json& test : fixture["scores"]) {
    const Words answers = test["answers"];
    const Words references = test["references"];
    std::vector<Attempt> attempts;
    for (std::size_t i = 0; i < answers.size(); ++i)
      attempts.push_back({answers[i], references[i]});
    Json score = to_json(score_of(task_named(test["task"]).value(), attempts));
    score.update({{"low", score["interval"][0]}, {"high", score["interval"][1]}});
    for (const auto& [key, expected] : test["score"].items())
      EXPECT_NEAR(score.at(key), expected, 1e-12) << key;
  }
  for (const Json& test : fixture["paired_tests"])
    EXPECT_NEAR(mcnemar_p_value(test[0], test[1]) / test[2].get<double>(), 1, 1e-9);
  EXPECT_EQ(mcnemar_p_value(0, 0), 1);
}

TEST(Metrics, ANumberIsTheLastOneHoweverItIsWritten) {
  for (const auto& [text, value] :
       std::vector<std::pair<const char*, double>>{{"2 + 2\n#### 1,234", 1234},
                                                   {"It is $18.00.", 18},
                                                   {"-$5", -5},
                                                   {"10-3", 3},
                                                   {"x = -.5", -0.5},
                                                   {"1,2", 2},
                                                   {"1,2345", 2345},
                                                   {"007", 7}})
    EXPECT_EQ(last_number(text).value().value, value) << text;
  EXPECT_TRUE(is_right(Task::number, {"<think>3</think> 72.0 eggs", "so #### 72"}));
  EXPECT_FALSE(is_right(Task::number, {"72, or 73", "#### 72"}));
  EXPECT_FALSE(is_right(Task::number, {"no idea -", "#### 0"}));
}

TEST(Metrics, JsonIsComparedAsValuesAndOtherScriptsHaveWords) {
  EXPECT_TRUE(is_right(Task::json, {R"( {"b":1.0,"a":"\u00e9"})", R"({"a": "é", "b": 1})"}));
  EXPECT_FALSE(is_right(Task::json, {R"({"b": "1"})", R"({"b": 1})"}));
  EXPECT_FALSE(is_right(Task::json, {std::string(100000, '['), "[]"}));
  EXPECT_DOUBLE_EQ(rouge_l({"我爱猫", "我爱狗。"}), 2.0 / 3);
  EXPECT_DOUBLE_EQ(rouge_l({"Привет, мир", "привет всем"}), 0.5);
}

TEST(Calibration, ItRecoversAKnownOverconfidenceAndKeepsTheOrder) {
  Random random(1);
  std::vector<Guess> guesses;
  for (const float odds : random.normals(4000, 6))
    guesses.push_back({1 / (1 + std::exp(-double{odds})),
                       random.uniform() < 1 / (1 + std::exp(0.5 - 0.4 * odds))});
  const Calibration fit = fit_calibration(guesses);
  EXPECT_NEAR(fit.slope, 0.4, 0.04);
  EXPECT_NEAR(fit.intercept, -0.5, 0.12);
  EXPECT_GT(fit_calibration(std::vector<Guess>(50, {0.999, false})).slope, 0);
  EXPECT_NEAR(calibrated(0.3, {}), 0.3, 1e-12);

  const std::vector<Coverage> curve =
      coverage_curve({{0.5, false}, {0.9, true}, {0.5, true}, {0.1, false}});
  ASSERT_EQ(curve.size(), 3);  // a threshold cannot part equal confidences
  EXPECT_EQ(curve[1].share, 0.75);
  EXPECT_DOUBLE_EQ(curve[1].accuracy, 2.0 / 3);
}

std::optional<Task> task_of_answers(
    const std::function<std::pair<std::string, std::string>(Index)>& example) {
  AnswerTally tally;
  for (Index i = 0; i < 100; ++i) {
    const auto [prompt, answer] = example(i);
    tally.add(prompt, answer);
  }
  return tally.task();
}

TEST(Tasks, AreToldFromTheAnswers) {
  using Pair = std::pair<std::string, std::string>;
  const auto numbered = [](const char* format, Index i) {
    return fmt::format(fmt::runtime(format), i);
  };
  const auto with = [&](const char* prompt, const char* answer, Index kinds) {
    return task_of_answers([&](Index i) {
      return Pair(numbered(prompt, i), numbered(answer, i < 90 ? i % kinds : i));
    });
  };
  EXPECT_EQ(with("q{}", "kind_{}x", 5), Task::label);  // ten rare labels do not open the set
  EXPECT_EQ(with("q{}", "{}", 5), Task::number);       // but a number can be worked out
  EXPECT_EQ(with("q{}", "kind_{}x", 100), Task::text);
  EXPECT_EQ(with("q{}", "2024-01-{}", 100), Task::text);
  EXPECT_EQ(with("q{}", "So\n#### {}", 100), Task::number);
  EXPECT_EQ(with("q{}", R"({{"a": {}}})", 2), Task::json);
  EXPECT_EQ(
      task_of_answers([&](Index i) { return Pair(numbered("q{}", i), numbered("{}", i % 5)); }),
      Task::label);
  // A file that repeats its rows, and answers that are copied from the prompt.
  EXPECT_EQ(task_of_answers(
                [&](Index i) { return Pair(numbered("q{}", i % 20), numbered("a{}x", i % 20)); }),
            Task::text);
  EXPECT_EQ(task_of_answers([&](Index i) {
              const std::string city = numbered("city{}x", i < 90 ? i % 5 : i);
              return Pair(numbered("{} to ", i) + city, city);
            }),
            Task::text);
  EXPECT_EQ(task_of_answers([](Index /*i*/) { return Pair("a document", ""); }), std::nullopt);
}

TEST(Tasks, OfTheBenchmarksAreToldApart) {
  const Path data = environment("LORAMUON_DATA_DIR");
  if (!exists(data / "banking77")) GTEST_SKIP() << "LORAMUON_DATA_DIR has no data sets";
  const auto bytes = make_byte_tokenizer(true);
  for (const auto& [file, task] :
       std::vector<std::pair<const char*, Task>>{{"banking77/test.csv", Task::label},
                                                 {"restaurants8k/test.jsonl", Task::json},
                                                 {"gsm8k/test.jsonl", Task::number},
                                                 {"e2e/devset.csv", Task::text}}) {
    FileSettings settings{
        .fields = {{{"mr"}, {"ref"}}}, .fields_must_fit = false, .guesses_tables = true};
    EXPECT_EQ(load_corpus(Corpus({data / file}, settings), {}, *bytes, 4096).answers.task(), task)
        << file;
  }
}

}  // namespace
}  // namespace loramuon
