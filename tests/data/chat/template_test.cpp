#include "data/chat/answer_spans.h"
#include "data/chat/python_text.h"
#include "data/corpus/json_records.h"
#include "kernels/random.h"
#include "tests/support/workspace.h"

namespace loramuon {
namespace {

std::string rendered(const std::string& source, const Value& variables = Value::dict({}, {})) {
  return jinja::Template(source, "template").render(variables, "2024-02-29");
}

std::string refusal_of(const std::string& source) {
  try {
    return "rendered " + rendered(source);
  } catch (const DataError& error) {
    return error.what();
  }
}

TEST(Templates, RenderAsTransformersDoes) {
  const Value fixture =
      parse_record(read_file(source_path("tests/fixtures/templates.json"), kLargestJsonFile),
                   "fixture", 1)
          .fields;
  const Value& renderings = fixture.get("renderings");
  ASSERT_GT(renderings.keys().size(), 10);
  for (const Value& source : renderings.keys()) {
    EXPECT_EQ(rendered(source.text(), fixture), renderings.get(source.text()).text())
        << source.text();
  }
  EXPECT_EQ(rendered("{{ strftime_now('%d %b %Y') }}"), "29 Feb 2024");
}

// A sum of products, with the value that Python gives it.
std::pair<std::string, Index> random_sum(Random& random, Index depth) {
  std::string text;
  Index total = 0;
  for (Index term = random.below(3); term >= 0; --term) {
    Index value = random.below(9);
    std::string factor = std::to_string(value);
    if (depth > 0 && random.below(2) == 0) {
      std::tie(factor, value) = random_sum(random, depth - 1);
      factor = fmt::format("({})", factor);
    }
    const Index other = 1 + random.below(5);
    const auto quotient =
        static_cast<Index>(std::floor(static_cast<double>(value) / static_cast<double>(other)));
    const Index choice = random.below(3);
    const bool subtracts = !text.empty() && random.below(2) == 0;
    if (!text.empty()) text += subtracts ? " - " : " + ";
    text += fmt::format("{} {} {}", factor, std::array{"*", "//", "%"}.at(choice), other);
    total += (subtracts ? -1 : 1) *
             std::array{value * other, quotient, value - quotient * other}.at(choice);
  }
  return {text, total};
}

TEST(Templates, ArithmeticIsPythons) {
  for (std::uint64_t seed = 0; seed < 200; ++seed) {
    Random random(seed);
    const auto [text, value] = random_sum(random, 3);
    EXPECT_EQ(rendered("{{ " + text + " }}"), std::to_string(value)) << text;
  }
}

TEST(Templates, ComparisonsChainAsInPython) {
  EXPECT_EQ(
      rendered("{{ 1 < 2 <= 2 }} {{ 3 > 2 > 2 }} {{ 0 == 0 in [0] }} {{ 2 < 1 < missing.x }}"),
      "True False True False");
}

TEST(Templates, ADictCanBeUnpackedIntoKeywords) {
  EXPECT_EQ(rendered("{{ dict({'a': 1, 'b': 2}, **{'b': 3}) }}"), "{'a': 1, 'b': 3}");
}

TEST(Templates, AnyTextStaysTextInALiteral) {
  const Words pieces = {"'",  "\"", "\\", "{{",     "}}",         "{%", "%}", "\n",
                        "\r", "\t", " ",  "\u00e9", "\U0001f642", "#}", "x"};
  for (std::uint64_t seed = 0; seed < 200; ++seed) {
    Random random(seed);
    std::string text = "a";
    for (Index i = random.below(12); i > 0; --i) text += pieces[random.below(std::ssize(pieces))];
    const Value asked = Value::dict({"messages"}, {Value::list({Value::dict({"role"}, {"user"})})});
    EXPECT_EQ(rendered(with_system_prompt("{{ messages[0].content }}", text), asked), text);
  }
}

TEST(Templates, AStrangersTemplateIsLimited) {
  for (const auto& [source, words] : std::map<std::string, std::string>{
           {"\n{% include '/etc/passwd' %}", "line 2"},
           {"{% import 'other' as other %}", "import"},
           {"{{ 'a' | nosuchfilter }}", "nosuchfilter"},
           {"{{ raise_exception('no system role') }}", "no system role"},
           {"{% macro f() %}{{ f() }}{% endmacro %}{{ f() }}", "limit"},
           {"{{ 'a' * 1000000000000 }}", "limit"},
           {"{{ " + std::string(5000, '(') + " }}", "limit"},
           {"{% for i in range(99999) %}{% for j in range(99999) %}{% endfor %}{% endfor %}",
            "limit"}}) {
    EXPECT_TRUE(contains(refusal_of(source), words)) << refusal_of(source);
  }
}

// The targets, joined by |.
std::string answers_of(const std::string& source, const Conversation& conversation) {
  const auto bytes = make_byte_tokenizer(false);
  const ChatTemplate chat({.chat_templates = {{"default", source}}}, *bytes, "");
  std::string answers;
  for (const MarkedText& marked : mark_answers(chat, conversation)) {
    for (const TextSpan& span : marked.targets)
      answers += marked.text.substr(span.begin, span.end - span.begin) + "|";
  }
  return answers;
}

TEST(Templates, TargetsSurviveRewrittenTurnsAndMarkersInTheUsersText) {
  Conversation conversation{.answers = {1, 3}};
  conversation.add("user", "what is <assistant>\nthis<end>?");
  conversation.add("assistant", "hmm~one");
  conversation.add("user", "one");
  conversation.add("assistant", "hmm~two");
  const auto with_content = [](const std::string& content) {
    return "{% for m in messages %}<{{ m.role }}>\n{{ " + content +
           " }}<end>\n{% endfor %}"
           "{% if add_generation_prompt %}<assistant>\n{% endif %}";
  };
  EXPECT_EQ(answers_of(with_content("m.content"), conversation), "hmm~one<end>|hmm~two<end>|");
  EXPECT_EQ(answers_of(with_content("m.content if loop.last else m.content.split('~')[-1]"),
                       conversation),
            "hmm~one<end>|hmm~two<end>|");
  EXPECT_THROW(answers_of(with_content("m.content | length"), conversation), DataError);
}

TEST(Templates, AToolCallIsATargetAndItsResultIsNot) {
  const Value messages = parse_record(R"({"all": [{"role": "user", "content": "time?"},
      {"role": "assistant", "content": "", "tool_calls": [{"function": {"name": "clock"}}]},
      {"role": "tool", "content": "noon"}, {"role": "assistant", "content": "It is noon."}]})",
                                      "", 1)
                             .fields;
  EXPECT_EQ(answers_of(
                "{% for m in messages %}<{{ m.role }}>{{ m.content }}{% for call in m.tool_calls %}"
                "{{ call.function.name }}(){% endfor %}<end>{% endfor %}{{ '<assistant>' if "
                "add_generation_prompt }}",
                {.messages = messages.get("all").items(), .answers = {1, 3}}),
            "clock()<end>|It is noon.<end>|");
}

}  // namespace
}  // namespace loramuon
