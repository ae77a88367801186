#include "tests/support/one_command.h"

namespace loramuon {
namespace {

class Preferences : public OneCommand {
 protected:
  void SetUp() override {
    OneCommand::SetUp();
    give_template();
  }

  // The objective, then each example with its targets in brackets, and its verdict if it has one.
  Words reading_of(const std::string& text, const std::string& options = "") {
    put("data", text);
    const Finished done = run("loramuon finetune base data --dry-run --examples 9 " + options);
    messages_ = done.err;
    if (done.status != 0) return {done.err};
    const Json result = done.json();
    Words words = {result["config"]["objective"]["name"]};
    for (const Json& row : result["rows"]) {
      words.push_back(spelled(row) + (row.contains("label") ? to_text(row["label"]) : ""));
      if (row.contains("rejected")) words.push_back(spelled(row["rejected"]));
    }
    return words;
  }

  std::string messages_;

 private:
  std::string spelled(const Json& row) const {
    const auto tokenizer = TokenizerSpec::of_bpe(at("base")).make();
    std::string text;
    for (std::size_t i = 0; i < row["ids"].size(); ++i) {
      if (i > 0 && row["target"][i] != row["target"][i - 1]) text += '[';
      text += tokenizer->is_added(row["ids"][i]) ? "$" : tokenizer->decode(row["ids"][i]);
    }
    return text;
  }
};

TEST_F(Preferences, EveryFormOfAPairReadsAlike) {
  const std::string user = R"({"role": "user", "content": "q"})";
  const std::string good = R"({"role": "assistant", "content": "x"})";
  const std::string bad = R"({"role": "assistant", "content": "z"})";
  const std::string whole =
      fmt::format(R"("chosen": [{0}, {1}], "rejected": [{0}, {2}])", user, good, bad);
  const Words expected = {"dpo", "u:q$a:[x$", "u:q$a:[z$"};
  for (
      const std::string& text : Words{
          R"({"prompt": "q", "chosen": "x", "rejected": "z"})",
          "Question;Rejected;Chosen\r\nq;z;x\r\n", "situation,chosen,rejected\nq,x,z\n",
          R"({"query": "q", "response": "x", "rejected_response": "z"})",
          fmt::format(R"({{"prompt": [{}], "chosen": [{}], "rejected": [{}]}})", user, good, bad),
          "{" + whole + "}", R"({"prompt": "q", "score_chosen": 8, )" + whole + "}",
          R"({"conversations": [{"from": "human", "value": "q"}], "chosen": {"from": "gpt", "value": "x"}, "rejected": {"from": "gpt", "value": "z"}})"})
    EXPECT_EQ(reading_of(text), expected) << text;
  EXPECT_EQ(reading_of("ask,one,two\nq,z,x\n",
                       "--objective dpo --prompt-field ask --answer-field two --answer-field one"),
            expected);
  EXPECT_EQ(reading_of(R"({"chosen": "H: q A: x", "rejected": "H: q A: z"})"),
            (Words{"dpo", "H: q A:[ x$", "H: q A:[ z$"}));
  EXPECT_EQ(reading_of("prompt,chosen,rejected\nq,x,z\n", "--answer-field chosen"),
            (Words{"sft", "u:q$a:[x$"}));
}

TEST_F(Preferences, EveryFormOfAVerdictReadsAlike) {
  const Words expected = {"kto", "u:q$a:[x$true", "u:q$a:[z$false"};
  for (
      const char* text :
      {R"([{"prompt": "q", "completion": "x", "label": true},
                               {"prompt": "q", "completion": "z", "label": false}])",
       "prompt,completion,label\nq,x,TRUE\nq,y,\nq,z,FALSE\n",
       "question,answer,thumbs\nq,y,\nq,x,up\nq,z,\U0001F44E\n",
       R"([{"messages": [{"role": "user", "content": "q"}, {"role": "assistant", "content": "x"}], "label": 1},
                               {"messages": [{"role": "user", "content": "q"}, {"role": "assistant", "content": "z"}], "label": 0}])"})
    EXPECT_EQ(reading_of(text), expected) << text;
  EXPECT_EQ(reading_of("prompt,chosen,rejected\nq,x,z\n", "--objective kto"), expected);
  EXPECT_TRUE(contains(reading_of("prompt,completion,label\nq,x,1\nq,z,3\n").front(), "line 3"));
  EXPECT_EQ(reading_of("text,label\nq,1\n").front(), "sft");
}

TEST_F(Preferences, PairsThatTeachNothingAreSkippedAndCounted) {
  const std::string long_start(40, 'y');
  EXPECT_EQ(reading_of(fmt::format("prompt,chosen,rejected\nq,x,z\nq,x,x\nq,{0}a,{0}b\nq,x,\n",
                                   long_start),
                       "--set train.sequence_length=20")
                .size(),
            3);
  for (const char* words : {"1 record whose two answers are the same: skipped",
                            "same within train.sequence_length", "empty answer"})
    EXPECT_TRUE(contains(messages_, words)) << messages_;
}

TEST_F(Preferences, AFinetuneLearnsThemAndEvalAgrees) {
  std::string pairs = "question,chosen,rejected\n";
  std::string verdicts = "question,answer,label\n";
  for (Index i = 0; i < 60; ++i) {
    pairs += fmt::format("is {} it,yes,no\n", i);
    verdicts += fmt::format("is {0} it,yes,true\nis {0} it,no,false\n", i);
  }
  succeed(finetune("sft", "--set train.steps=2 --prompt-field question --answer-field answer"));
  for (const std::string& table : {pairs, verdicts}) {
    put("feedback.csv", table);
    const Json summary = succeed(
        "loramuon finetune sft feedback.csv --out run --set optimizer.name=adamw --lr 0.02 "
        "--epochs 3");
    EXPECT_NEAR(summary["initial_val_loss"], table == pairs ? std::log(2) : 0.5, 1e-6);
    EXPECT_EQ(summary["preference_accuracy"], 1);
    EXPECT_GT(summary["margin"], 0.1);
    const Json measured = succeed("loramuon eval run");
    for (const char* key : {"val_loss", "margin"}) EXPECT_NEAR(measured[key], summary[key], 1e-5);
    EXPECT_EQ(succeed("loramuon eval run --data feedback.csv")["preference_accuracy"], 1);
    EXPECT_EQ(succeed("loramuon eval run --data mine.csv --score")["score"]["examples"], 60);
    EXPECT_TRUE(contains(contents("run/report.html"), "Ranked rightly"));
    remove_all(at("run"));
  }
}

}  // namespace
}  // namespace loramuon
