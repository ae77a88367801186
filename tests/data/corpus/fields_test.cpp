// Which field is read as what, and that none is dropped without a word.
#include "tests/support/records.h"

namespace loramuon {
namespace {

using Fields = Records;

TEST_F(Fields, ALabelBesideATextIsItsAnswer) {
  for (const std::string name :
       {"category", "Intent", "sentiment", "class", "tag", "label", "label_text"})
    EXPECT_EQ(examples_of("id,text," + name + "\n7,it leaks,pipe\n"), Words{"it leaks\nPIPE$"})
        << name;
  EXPECT_EQ(examples_of("text,label,label_text\nit leaks,3,pipe\n"), Words{"it leaks\nPIPE$"});
  EXPECT_EQ(examples_of("question,answer,category\nq,r,s\n"), Words{"q\nR$"});
  refuses(R"({"text": "a", "intent": "b", "sentiment": "c"})", {"more than one form"});
}

TEST_F(Fields, ATextBesideNotesAboutItStaysText) {
  EXPECT_EQ(
      examples_of(R"({"id": 1, "text": "xy", "url": "u", "created_at": "2020", "tag": ["t"]})"),
      Words{"xY$"});
  EXPECT_TRUE(contains(messages_on("id,text,date\n1,xy,2020\n"), R"(info: )"));
  EXPECT_TRUE(
      contains(messages_on("text,desk\nxy,loans\n"),
               R"(not used: "desk". To use "desk": --prompt-field text --answer-field desk)"));
}

TEST_F(Fields, PassagesOptionsAndSystemPromptsReachThePrompt) {
  EXPECT_EQ(examples_of("question,passage,answer\nq,p,r\n"), Words{"p\n\nq\nR$"});
  EXPECT_EQ(examples_of("instruction,context,response\nq,p,r\nq,,r\n"),
            (Words{"q\n\np\nR$", "q\nR$"}));
  for (const char* text : {"question,A,B,C,answer\nq,x,y,,b\n",
                           R"({"question": "q", "choices": ["x", "y"], "answer": "b"})"})
    EXPECT_EQ(examples_of(text), Words{"q\n\nA. x\nB. y\nB$"});
  EXPECT_EQ(examples_of("System Prompt,Question,Answer\ns,q,r\n", {.chat = true}),
            Words{"s:s<e>u:q<e>a:R<E>"});
}

TEST_F(Fields, OneLineNamesWhatIsUsedAndWhatIsNot) {
  const std::string text = R"({"question": "q", "answer": "r", "id": 1, "empty": null}
{"question": "q", "why so": "w", "answer": "r", "rationale": "t"})";
  const std::string said = messages_on(text);
  EXPECT_TRUE(contains(
      said, R"(prompt: "question"; answer: "answer"; not used: "id", "why so", "rationale")"));
  EXPECT_TRUE(contains(said, "--prompt-field 'why so' --prompt-field question"));
  EXPECT_TRUE(contains(messages_on("question,rationale,answer\nq,t,r\n"),
                       "--answer-field rationale --answer-field answer"));
  EXPECT_EQ(examples_in(at("data"), {{.completion = {"rationale", "answer"}}}),
            Words{"q\nT\n\nR$"});
}

TEST_F(Fields, ARecordThatLacksItsInstructionIsSkipped) {
  const std::string text =
      R"({"instruction": "q", "input": "i", "output": "r"} {"instruction": "q", "output": "r"}
{"instruction": null, "input": "i", "output": "r"} {"instrction": "q", "input": "i", "output": "r"})";
  EXPECT_EQ(examples_of(text), (Words{"q\n\ni\nR$", "q\nR$"}));
  EXPECT_TRUE(contains(messages_on(text),
                       "2 records with a null or missing prompt: skipped (the first on line 2)"));
  EXPECT_TRUE(
      contains(messages_on("instruction,input,output\n,i,r\n"), "an empty \"instruction\""));
}

TEST_F(Fields, EverydayHeadersAndCopiedTablesArePairs) {
  const char* fenced_json =
      "Sure:\n```json\n[{\"query\": \"q\", \"output\": \"r\"}, {\"query\": \"q\", \"output\": "
      "\"r\"}, {\"query\": \"q\", \"output\": \"r\"}]\n```\nMore?\n";
  for (const char* text :
       {"user,assistant\nq,r\n", "Questions,Answers\nq,r\n", "Q,A\nq,r\nq,r\n",
        ",prompts,responses\n0,q,r\n", "| question | answer |\n|:--|---|\n| q | r |\n",
        "question | answer\n--- | ---\nq | r\n",
        "Sure:\n```csv\nquestion,answer\nq,r\nq,r\nq,r\n```\nMore, sir?\n", fenced_json}) {
    const Words examples = examples_of(text);
    EXPECT_EQ(examples, Words(examples.size(), "q\nR$")) << text;
  }
  EXPECT_EQ(examples_of("| question | answer |\n|---|---|\n| \"a\" \\| b | r |\n"),
            Words{"\"a\" | b\nR$"});
}

TEST_F(Fields, RowsThatAreTurnsOrThatAQuoteJoinsAreRefused) {
  put("talk.csv", "chat,role,text\n1,user,q\n1,assistant,r\n");
  EXPECT_TRUE(contains(message_of<DataError>([&] { examples_in(at("talk.csv")); }), "one turn"));
  put("sizes.tsv", "question\tanswer\nq\tr\n\"so\tr\nq\tr\n3\"\tr\n");
  EXPECT_TRUE(
      contains(message_of<DataError>([&] { examples_in(at("sizes.tsv")); }), "line 3: a quote"));
  EXPECT_EQ(examples_of("question\tanswer\nq\t\"if:\n\tgo\"\n"), Words{"q\nIF:\n\tGO$"});
}

TEST_F(Fields, ColumnsGoByNumberAndATableWithNoHeaderKeepsItsFirstRow) {
  const FieldChoices numbers = {{{"1"}, {"2"}}};
  EXPECT_EQ(examples_in(put("a.csv", "why?,so\nhow?,thus\n"), numbers),
            (Words{"why?\nSO$", "how?\nTHUS$"}));
  EXPECT_EQ(examples_in(put("b.tsv", "hi, you\tgreet\nhey\tgreet\n"), numbers),
            (Words{"hi, you\nGREET$", "hey\nGREET$"}));
  EXPECT_EQ(examples_in(put("c.csv", "frage,antwort\nwie,so\nwas,question\n"), numbers),
            (Words{"wie\nSO$", "was\nQUESTION$"}));
  EXPECT_TRUE(contains(message_of<DataError>([&] { examples_in(at("a.csv")); }),
                       "--prompt-field 1 --answer-field 2"));
  EXPECT_EQ(succeed("loramuon inspect tiny.json --set data.train=c.csv --set data.header=false "
                    "--prompt-field 1 --answer-field 2")["examples"],
            3);
}

TEST_F(Fields, ASuggestedFixIsSafeToPaste) {
  const auto refusal = [&](const char* text) {
    return message_of<DataError>([&] { examples_of(text); });
  };
  EXPECT_FALSE(contains(refusal(R"({"question": "q", "id": "a7"})"), "field id"));
  EXPECT_FALSE(contains(refusal(R"({"prompt": "q", "completion": "r", "label": false})"), "--"));
  EXPECT_TRUE(contains(refusal(R"({"prompt": "q", "rejected": "s", "chosen": "r"})"),
                       "--answer-field chosen"));
  EXPECT_TRUE(contains(refusal(R"json({"it's $(x)": "q", "b": "r"})json"),
                       R"(--prompt-field 'it'\''s $(x)')"));
}

TEST_F(Fields, FilesWithDifferentColumnsMixButAMistypedNameIsRefused) {
  put("set/a.csv", "question,answer\nq,r\n");
  put("set/b.csv", "frage,antwort\ns,t\n");
  put("set/c.csv", "respuesta,pregunta\nv,u\n");
  EXPECT_EQ(examples_in(at("set"), {{{"frage"}, {"antwort"}}, {{"pregunta"}, {"respuesta"}}}),
            (Words{"q\nR$", "s\nT$", "u\nV$"}));
  expect_refusal("loramuon inspect tiny.json --set data.train=set/a.csv --answer-field anser",
                 {"--answer-field"});
}

TEST_F(Fields, AnEncodingLeavesValidUtf8Alone) {
  put("set/a.csv", "question,answer\ncaf\xe9,r\n");
  put("set/b.csv", "question,answer\ncaf\u00e9,r\n");
  const Json rows = succeed(
      "loramuon inspect tiny.json --set data.train=set --set data.format=records --set "
      "data.encoding=windows-1252")["rows"];
  EXPECT_EQ(rows.at(0), rows.at(1));
}

TEST_F(Fields, DocumentsThatShowATableAreRunningText) {
  put("pages/a.md", "# How\n\n```csv\nquestion,answer\nq,r\n```\n" + sample_text(9));
  put("pages/b.txt", "| input | output |\n|---|---|\n| q | r |\n\n" + sample_text(9));
  put("pages/c.md", "Say:\n```json\n{\"text\": \"t\"}\n```\n" + sample_text(9));
  put("pages/results.csv", "rate,loss\n1,2\n3,4\n");
  EXPECT_FALSE(Corpus({at("pages")}, {.guesses_tables = true}).has_records());
  put("pages/pairs.csv", "question,answer\nq,r\n");
  EXPECT_TRUE(contains(message_of<DataError>([&] { examples_in(at("pages")); }), "cannot mix"));
}

}  // namespace
}  // namespace loramuon
