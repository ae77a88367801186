// Each answer is trained after the prompt that generation would give it.
#include "tests/support/records.h"

namespace loramuon {
namespace {

class Conversations : public Records {
 protected:
  // `turn` writes the message `m`, and `opening` follows the generation prompt.
  void use_template(const std::string& turn, const std::string& opening = "") {
    template_ = "{% for m in messages %}{{ m.role[0] }}:" + turn +
                "<e>{% endfor %}{% if add_generation_prompt %}a:" + opening + "{% endif %}";
  }
  // The user and the assistant take turns.
  static std::string talk(const Words& turns, Json record = Json::object()) {
    for (const std::string& turn : turns)
      record["messages"].push_back(
          {{"role", record["messages"].size() % 2 == 0 ? "user" : "assistant"}, {"content", turn}});
    return to_text(record);
  }

  const std::string with_call_ = R"({"messages": [{"role": "user", "content": "q"},
    {"role": "assistant", "content": null, "tool_calls": [{"type": "function", "function": {"name": "f", "arguments": {"n": 1}}}]},
    {"role": "tool", "content": "2"}, {"role": "assistant", "content": "r"}],
    "tools": [{"type": "function", "function": {"name": "f", "description": "", "parameters": {}}}]})";
};

TEST_F(Conversations, ToolsAndCallsOfEveryFormatAreRenderedAlike) {
  use_template("{{ m.content }}{% for c in m.tool_calls %}{{ c.function | tojson }}{% endfor %}");
  template_ = "{{ tools | tojson }}" + template_;
  for (
      const std::string& text : Words{
          with_call_,
          R"({"messages": [{"role": "user", "content": "q"}, {"role": "assistant", "tool_calls": [{"function": {"arguments": "{\"n\": 1}", "name": "f"}}]},
               {"role": "tool", "content": "2"}, {"role": "assistant", "content": "r"}], "tools": [{"name": "f", "input_schema": {}}]})",
          R"({"messages": [{"role": "user", "content": "q"}, {"role": "assistant", "content": null, "function_call": {"name": "f", "arguments": "{\"n\":1}"}},
               {"role": "function", "content": "2"}, {"role": "assistant", "content": "r"}], "functions": [{"name": "f"}]})",
          R"({"conversations": [{"from": "human", "value": "q"}, {"from": "function_call", "value": "{\"name\": \"f\", \"arguments\": {\"n\": 1}}"},
               {"from": "observation", "value": "2"}, {"from": "gpt", "value": "r"}], "tools": "[{\"name\": \"f\"}]"})"}) {
    EXPECT_EQ(
        examples_of(text),
        Words{
            R"([{"type": "function", "function": {"name": "f", "description": "", "parameters": {}}}]u:q<e>a:{"NAME": "F", "ARGUMENTS": {"N": 1}}<E>t:2<e>a:R<E>)"})
        << text;
  }
}

TEST_F(Conversations, ATemplateThatWantsNullContentAndTextArgumentsGetsThem) {
  use_template(
      "{% if m.content is none %}{{ m.tool_calls[0].function.name + "
      "m.tool_calls[0].function.arguments }}{% else %}{{ m.content }}{% endif %}");
  EXPECT_EQ(examples_of(with_call_), Words{R"(u:q<e>a:F{"N": 1}<E>t:2<e>a:R<E>)"});
  EXPECT_TRUE(
      contains(messages_on(with_call_), "1 record with tools, which the chat template leaves out"));
}

TEST_F(Conversations, CallsThatTheTemplateLeavesOutAreNeverTrained) {
  EXPECT_TRUE(contains(message_of<DataError>([&] { examples_of(with_call_); }),
                       "data.chat_template=chatml"));
  const std::string few = with_call_ + talk({"q", "r"}) + talk({"s", "t"});
  EXPECT_EQ(examples_of(few), (Words{"u:q<e>a:R<E>", "u:s<e>a:T<E>"}));
  EXPECT_TRUE(contains(messages_on(few), "1 record whose answer is a tool call"));
  template_ = chatml_template(*make_byte_tokenizer(true));
  EXPECT_TRUE(contains(
      examples_of(with_call_).at(0),
      "<TOOL_CALL>\n{\"NAME\": \"F\", \"ARGUMENTS\": {\"N\": 1}}\n</TOOL_CALL><|IM_END|>"));
}

TEST_F(Conversations, ReasoningThatATemplateStripsIsTrainedAllTheSame) {
  use_template("{{ m.content.split('</think>')[-1] }}", "<think>\n");
  EXPECT_EQ(examples_of(talk({"q", "<think>\nhm\n</think>\n\nr"})),
            Words{"u:q<e>a:<think>\nHM\n</THINK>\n\nR<E>"});
  EXPECT_EQ(examples_of(talk({"q", "r"})), Words{"u:q<e>a:<think>\n</THINK>\n\nR<E>"});
  use_template("{{ m.content if loop.last else m.content.split('</think>')[-1] }}");
  EXPECT_EQ(examples_of(talk({"q", "<think>a</think>r", "s", "t", "u", "<think>b</think>v"})),
            (Words{"u:q<e>a:<THINK>A</THINK>R<E>",
                   "u:q<e>a:r<e>u:s<e>a:T<E>u:u<e>a:<THINK>B</THINK>V<E>"}));
}

TEST_F(Conversations, WhatATemplateLeavesOutIsCounted) {
  const std::string text =
      R"({"messages": [{"role": "system", "content": "be brief"}, {"role": "user", "content": "q", "mood": "m"},
      {"role": "assistant", "content": "r", "reasoning_content": "hm"}]})";
  use_template("{{ m.content if m.role != 'system' }}");
  const std::string said = messages_on(text);
  for (const char* part : {"reasoning", "a message of the system", "a message's \"mood\""})
    EXPECT_TRUE(
        contains(said, fmt::format("1 record with {}, which the chat template leaves out", part)));
  use_template("{{ m.reasoning_content }}{{ m.content | replace('be', 'BE') }}{{ m.mood }}");
  EXPECT_FALSE(contains(messages_on(text), "leaves out"));
}

TEST_F(Conversations, ARecordsVariablesOverrideTheConfigs) {
  use_template("{{ m.content }}", "{{ '<think></think>' if not enable_thinking }}");
  const ExampleSettings thinks{.template_variables = Value::dict({"enable_thinking"}, {true})};
  EXPECT_EQ(examples_of(talk({"q", "r"}), thinks), Words{"u:q<e>a:R<E>"});
  EXPECT_EQ(examples_of(talk({"q", "r", "s", "t"},
                             {{"chat_template_kwargs", {{"enable_thinking", false}}}}),
                        thinks),
            (Words{"u:q<e>a:<think></think>R<E>", "u:q<e>a:r<e>u:s<e>a:<think></think>T<E>"}));
}

TEST_F(Conversations, AnswersThatAreMarkedAsNotToBeLearnedAreNoTargets) {
  EXPECT_EQ(examples_of(talk({"q", "r"}, {{"weight", 0}}) + talk({"s", "t"}, {{"weight", 1}})),
            Words{"u:s<e>a:T<E>"});
  for (const std::string mark : {R"("loss": false)", R"("train": false)", R"("masked": true)"}) {
    EXPECT_EQ(
        examples_of(
            R"({"conversations": [{"from": "human", "value": "q"}, {"from": "gpt", "value": "r", )" +
            mark + R"(}, {"from": "human", "value": "s"}, {"from": "gpt", "value": "t"}]})"),
        Words{"u:q<e>a:r<e>u:s<e>a:T<E>"});
  }
  EXPECT_TRUE(contains(message_of<DataError>([&] {
                         examples_of(talk({"q", "r"}, {{"weight", 0}}));
                       }),
                       "nothing to learn"));
}

TEST_F(Conversations, TheDeveloperIsTheSystemUnlessTheTemplateKnowsThatRole) {
  const std::string text =
      R"({"messages": [{"role": "developer", "content": "y"}, {"role": "user", "content": "q"}, {"role": "bot", "content": "r"}]})";
  EXPECT_EQ(examples_of(text, {.system = "other"}), Words{"s:y<e>u:q<e>a:R<E>"});
  use_template("{{ '!' if m.role == 'developer' }}{{ m.content }}");
  EXPECT_EQ(examples_of(text), Words{"d:!y<e>u:q<e>a:R<E>"});
}

TEST_F(Conversations, SpecialTokensInATextAreCounted) {
  const std::string text =
      talk({"q", "r<|endoftext|>"}) + "\n" + talk({"q", "<|endoftext|> ends it"});
  EXPECT_TRUE(contains(messages_on(text, "--set data.tokenizer=$FIXTURES/tokenizers/qwen.json"),
                       "1 record with <|endoftext|> in their text: the model reads it as that "
                       "special token, not as text (the first on line 2)"));
}

TEST(Targets, ASpaceThatTheTokenizerAddsBelongsToTheAnswer) {
  const auto tokenizer = TokenizerSpec::of_bpe(source_path("tests/fixtures/models/phi3")).make();
  const std::string prompt = "<|begin_of_text|>\n";  // this marker swallows white space
  const Example example =
      tokenize_marked({prompt + "7", {{prompt.size(), prompt.size() + 1}}}, *tokenizer);
  ASSERT_EQ(tokenizer->ids_of(prompt).size(), 1);
  EXPECT_EQ(example.targets, (std::vector<std::uint8_t>{0, 1, 1}));
}

}  // namespace
}  // namespace loramuon
