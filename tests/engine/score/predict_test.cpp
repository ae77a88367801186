#include "data/chat/python_text.h"
#include "data/io/csv.h"
#include "tests/support/one_command.h"

namespace loramuon {
namespace {

// A run that has learned to sort three kinds of prompt into labels.
class Predicting : public OneCommand {
 protected:
  void SetUp() override {
    OneCommand::SetUp();
    give_template();
    std::string table = "text,category\n";
    for (Index i = 0; i < 90; ++i)
      table += fmt::format("{} <b> {},{}\n", i, kCues.at(i % 3), kLabels.at(i % 3));
    put("mine.csv", table);
    summary_ = succeed(finetune("run",
                                "--rank 0 --set optimizer.name=adamw --lr 0.02 --set "
                                "optimizer.embedding_lr=0.02 --epochs 12"));
  }
  std::vector<Words> rows_of(const std::string& file) const {
    std::vector<Words> rows;
    CsvParser parser(',', file, [&](Words& row, Index /*line*/) { rows.push_back(row); });
    parser.add(contents(file));
    return rows;
  }

  static constexpr std::array kCues = {"a", "o", "i"};
  static constexpr std::array kLabels = {"=cat", "the dog", "the door"};
  Json summary_;
};

TEST_F(Predicting, FinetuneEndsWithTheScoreAndAReport) {
  EXPECT_EQ(summary_["score"]["task"], "label");
  EXPECT_EQ(summary_["score"]["examples"], 9);
  EXPECT_EQ(summary_["score"]["accuracy"], 1);
  EXPECT_LT(summary_["initial_score"]["accuracy"], 0.8);
  EXPECT_EQ(read_json(at("run/summary.json"))["score"], summary_["score"]);
  EXPECT_EQ(succeed("loramuon eval run --score")["score"], summary_["score"]);
  const std::string page = contents("run/report.html");
  EXPECT_LT(page.find("100.0%"), page.find("<svg"));
  EXPECT_TRUE(contains(page, " &#60;b&#62; "));
  EXPECT_FALSE(contains(page, "begin_of_text"));
  const Finished again = run("$PROGRAM finetune base mine.csv --out run --resume");
  EXPECT_TRUE(contains(again.out, "after   100.0% right"));
  EXPECT_FALSE(contains(again.out, "format_version"));
}

TEST_F(Predicting, RowsComeBackInOrderWithTheirCellsAndTheirFaults) {
  put("new.csv", "id,text,confidence\n007,5 <b> o,NaN\n-1,,x\n,,\n@2," + std::string(3000, 'z') +
                     ",\n1.50,\"7 <b> a\",\"a,\n\"\"b\"\n");
  EXPECT_EQ(succeed("loramuon predict run new.csv --out out.csv")["rows"], 5);
  const std::vector<Words> rows = rows_of("out.csv");
  ASSERT_EQ(rows.size(), 6);
  EXPECT_EQ(rows[0], (Words{"id", "text", "input_confidence", "prediction", "confidence",
                            "prediction_error"}));
  EXPECT_EQ(Words(rows[1].begin(), rows[1].begin() + 4),
            (Words{"007", "5 <b> o", "NaN", "the dog"}));
  EXPECT_GT(std::stod(rows[1][4]), 0.5);
  EXPECT_EQ(rows[2], (Words{"-1", "", "x", "", "", "the prompt is empty"}));
  EXPECT_EQ(rows[3][5], "the prompt is empty");
  EXPECT_EQ(rows[4][0], "'@2");
  EXPECT_TRUE(contains(rows[4][5], "too long"));
  EXPECT_EQ(Words(rows[5].begin(), rows[5].begin() + 4),
            (Words{"1.50", "7 <b> a", "a,\n\"b", "'=cat"}));

  put("new.jsonl", R"({"n": 1.50, "id": 12345678901234567890123, "text": "7 <b> a"}
{"id": 2, "note": "no prompt"})");
  succeed("loramuon predict run new.jsonl --out out.jsonl");
  const std::string lines = contents("out.jsonl");
  EXPECT_TRUE(lines.starts_with(
      R"({"n": 1.50, "id": 12345678901234567890123, "text": "7 <b> a", "prediction": "=cat", "confidence": )"));
  EXPECT_TRUE(contains(
      lines,
      R"("prediction": null, "confidence": null, "prediction_error": "the prompt is empty"})"));

  put("lines.txt", "5 <b> o\n8 <b> i");
  succeed("loramuon predict run lines.txt --out lines.csv");
  EXPECT_EQ(rows_of("lines.csv").at(2).at(1), "the door");

  create_symlink(at("new.csv"), at("link.csv"));
  expect_refusal("loramuon predict run new.csv --out link.csv --resume", {"never overwritten"});
  expect_refusal("loramuon predict run new.csv --out out.csv", {"exists"});
  expect_refusal("loramuon predict run new.csv --out out.xls", {".csv"});
}

TEST_F(Predicting, FreeAnswersAreThoseOfChatAndSamplesIgnoreTheirNeighbours) {
  succeed("loramuon predict base mine.csv --out free.jsonl --tokens 3");
  const std::string first = contents("free.jsonl");
  EXPECT_EQ(
      Json::parse(first.substr(0, first.find('\n')))["prediction"],
      strip(
          succeed("loramuon chat base --tokens 3 --prompt '0 <b> a'")["text"].get<std::string>()));
  const auto sampled = [&](const std::string& out, const std::string& more) {
    succeed(fmt::format(
        "loramuon predict run mine.csv --free --temperature 3 --tokens 4 --out {} {}", out, more));
    Words answers;
    for (const Words& row : rows_of(out)) answers.push_back(row.at(2));
    return answers;
  };
  const Words side_by_side = sampled("a.csv", "");
  EXPECT_EQ(side_by_side, sampled("b.csv", "--batch-size 1"));
  EXPECT_NE(side_by_side, sampled("c.csv", "--seed 1"));
}

TEST_F(Predicting, AFileThatWasCutAnywhereIsFinished) {
  put("new.csv", "text,note\n1 <b> a,\"two\nlines\"\n2 <b> o,x\n3 <b> i,y\n");
  for (const std::string extension : {".csv", ".jsonl"}) {
    const std::string command = "loramuon predict run new.csv --batch-size 1 --resume --out ";
    const std::string at_once = "whole" + extension;
    const std::string part = "part" + extension;
    succeed(command + at_once);
    const std::string whole = contents(at_once);
    for (const std::size_t size :
         {whole.find("lines") + 2, whole.find("2 <b>"), whole.size() - 1, whole.size()}) {
      put(part, whole.substr(0, size));
      put(part + ".unfinished", "{}");
      succeed(command + part);
      EXPECT_EQ(contents(part), whole) << size;
      EXPECT_FALSE(exists(at(part + ".unfinished")));
    }
  }
  put("other.csv", "text,note\n9 <b> a,z\n");
  expect_refusal("loramuon predict run other.csv --out whole.csv --resume",
                 {"another row", "line 2"});
  put("whole.csv.unfinished", R"({"--free": true})");
  expect_refusal("loramuon predict run new.csv --out whole.csv --resume", {"another --free"});
}

TEST_F(Predicting, EvalAndCompareCountMistakes) {
  put("test.csv",
      "text,category\n100 <b> a,=cat\n101 <b> o,the dog\n102 <b> i,the dog\n103 <b> i,the door\n");
  const Json score =
      succeed("loramuon eval run --data test.csv --score --mistakes wrong.csv")["score"];
  EXPECT_EQ(score["task"], "label");
  EXPECT_EQ(score["accuracy"], 0.75);
  const std::vector<Words> wrong = rows_of("wrong.csv");
  ASSERT_EQ(wrong.size(), 2);
  EXPECT_EQ(Words(wrong[1].begin(), wrong[1].begin() + 4),
            (Words{"4", "102 <b> i", "the dog", "the door"}));
  expect_refusal("loramuon eval run --data test.csv --mistakes mine.csv", {"no file of mistakes"});
  expect_refusal("loramuon eval run --data corpus.txt --score", {"no answers"});
  EXPECT_EQ(
      succeed("loramuon eval run --data test.csv --score --set data.task=text")["score"].count(
          "rouge_l"),
      1);

  const Json runs = succeed("loramuon compare base run --data mine.csv")["runs"];
  EXPECT_EQ(runs[1]["name"], "run");
  EXPECT_EQ(runs[1]["score"]["accuracy"], 1);
  EXPECT_EQ(runs[1]["fixed"], std::lround(90 * (1 - runs[0]["score"]["accuracy"].get<double>())));
  EXPECT_EQ(runs[1]["broken"], 0);
  EXPECT_LT(runs[1]["p_value"], 1e-6);
}

TEST_F(Predicting, ARunKeepsTheLabelsOfTheOneThatItGoesOnFrom) {
  put("more.csv", "text,category\n1 a,=cat\n2 o,the dog\n3 u,a bird\n");
  succeed("loramuon finetune run more.csv --out next --epochs 1");
  EXPECT_EQ(read_json(at("next/task.json"))["labels"],
            Json({"=cat", "a bird", "the dog", "the door"}));
  remove(at("run/task.json"));  // as in a run of an earlier release
  succeed("loramuon predict run more.csv --out out.csv");
  EXPECT_EQ(
      std::ranges::count(Words{"'=cat", "the dog", "the door"}, rows_of("out.csv").at(3).at(2)), 1);
}

}  // namespace
}  // namespace loramuon
