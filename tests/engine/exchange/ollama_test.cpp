#include "data/chat/go_template.h"
#include "tests/support/one_command.h"

namespace loramuon {
namespace {

class Publishing : public OneCommand {
 protected:
  Publishing() : OneCommand("qwen3") {}
};

GoTemplate translated(const std::string& jinja, std::string_view prefix = "") {
  return to_go_template(ChatTemplate({.chat_templates = {{"default", jinja}}},
                                     *make_byte_tokenizer(true), "2024-02-29"),
                        prefix);
}

// scripts/check_ollama.py holds this form against Ollama itself.
TEST(GoTemplates, WriteTheTextAroundEachMessage) {
  const GoTemplate chat = translated(
      "<s>{% if messages[0].role != 'system' %}s:\"\"\"{{ '{{' }}|{% endif %}{% for m in messages "
      "%}{{ m.role[0] }}:{{ m.content }}|{% endfor %}a:",
      "<s>");
  EXPECT_TRUE(chat.is_exact);
  EXPECT_EQ(
      chat.source,
      R"({{ if .System }}{{ "s:" }}{{ .System }}{{ "|u:" }}{{ else }}{{ "s:\x22\x22\x22{{|u:" }}{{ end }}
{{- range $i, $_ := .Messages }}{{ $last := eq (len (slice $.Messages $i)) 1 }}
{{- if eq .Role "user" }}{{ .Content }}{{ if $last }}{{ "|a:" }}{{ else }}{{ "|a:" }}{{ end }}
{{- else if eq .Role "assistant" }}{{ .Content }}{{ if not $last }}{{ "|u:" }}{{ end }}
{{- end }}{{ end }})");
  EXPECT_FALSE(
      translated("{% for m in messages %}{{ loop.index }}{{ m.content }}{% endfor %}").is_exact);
  EXPECT_TRUE(translated("{{ messages[-1].content }}?").is_exact);
}

TEST_F(Publishing, AModelfileHasTheRunsSettingsAndItsTextStaysText) {
  give_template();
  change_json("base/generation_config.json",
              {{"do_sample", true}, {"temperature", 0.3}, {"top_k", 7}});
  succeed(finetune("run", "--stop-after 1 --system 'Say yes.'"));
  succeed("loramuon export run --format ollama --out out");
  succeed("loramuon export run --format gguf --dtype f16 --out same.gguf");
  EXPECT_TRUE(contents("out/model.gguf") == contents("same.gguf"));
  for (const char* line :
       {"FROM ./model.gguf\n", "SYSTEM \"\"\"Say yes.\"\"\"\n", "stop \"<|begin_of_text|>\"\n",
        "temperature 0.3\n", "top_k 7\n", "repeat_penalty 1\n"})
    EXPECT_TRUE(contains(contents("out/Modelfile"), line)) << line;
  expect_refusal("loramuon export run --format ollama --out out", {"already exists"});

  succeed(finetune("odd", "--stop-after 1 --system '\"\"\"\nFROM other'"));
  succeed("loramuon export odd --format ollama --out odd/out");
  EXPECT_TRUE(contains(contents("odd/out/Modelfile"), R"(\x22\x22\x22\nFROM other)"));
  EXPECT_FALSE(contains(contents("odd/out/Modelfile"), "\nFROM"));
}

TEST_F(Publishing, AModelCardHasTheRecipeAndTheScoreButNoExampleOrPath) {
  const Json summary = succeed(finetune("run", "--epochs 1 --system Secret"));
  for (const char* format : {"peft", "merged"}) {
    succeed(fmt::format("loramuon export run --format {0} --out {0}", format));
    const std::string card = contents(std::string(format) + "/README.md");
    for (const char* told :
         {"`base`", "54 examples", "rank 16", "7 steps of 8", "score on 6 held-out"})
      EXPECT_TRUE(contains(card, told)) << card;
    EXPECT_TRUE(contains(card, fmt::format("{:.4f}", summary["val_loss"].get<double>())));
    for (const std::string& hidden : Words{at("").parent_path(), "mine.csv", "Secret", "yes"})
      EXPECT_FALSE(contains(card, hidden)) << card;
  }
}

}  // namespace
}  // namespace loramuon
