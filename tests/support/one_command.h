#pragma once

#include "data/tokenizer/tokenizer_spec.h"
#include "tests/support/finetuning.h"

namespace loramuon {

// A tiny model in base/, and 60 pairs for it in mine.csv.
class OneCommand : public Finetuning {
 protected:
  explicit OneCommand(const char* family = "qwen2") : family_(family) {}

  void SetUp() override {
    Finetuning::SetUp();
    use_base(family_);
    std::string table = "question,answer\n";
    for (Index i = 0; i < 60; ++i) table += fmt::format("is {} it,yes\n", i / 3);
    put("mine.csv", table);
  }
  void give_template() const {
    put("base/chat_template.jinja",
        "{% for m in messages %}{{ m.role[0] }}:{{ m.content }}<|begin_of_text|>{% endfor %}{{ "
        "'a:' if add_generation_prompt }}");
  }
  static std::string finetune(const std::string& out, const std::string& more = "") {
    return "loramuon finetune base mine.csv --out " + out + " " + more;
  }
  TokenList ids_of(const std::string& text) const {
    return TokenizerSpec::of_bpe(at("base")).make()->ids_of(text);
  }

 private:
  const char* family_;
};

}  // namespace loramuon
