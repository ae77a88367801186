#pragma once

#include "data/corpus/corpus.h"
#include "tests/support/workspace.h"

namespace loramuon {

// Reads records in this process, with the byte tokenizer.
class Records : public Workspace {
 protected:
  // Each example as its bytes, with targets in upper case and $ for the end token.
  Words examples_in(const Path& path, const FieldChoices& fields = {},
                    const ExampleSettings& settings = {}) const {
    const TokenizerSpec spec{.chat_templates = {{"default", template_}}};
    const Dataset data =
        load_corpus(Corpus({path}, {.fields = fields, .guesses_tables = true}, settings), spec,
                    *make_byte_tokenizer(true), 999)
            .dataset;
    Words texts(data.rows());
    for (Index row = 0; row < data.rows(); ++row) {
      Example example;
      data.read(data.row(row), example);
      for (std::size_t i = 0; i < example.ids.size(); ++i) {
        const Token id = example.ids[i] == 256 ? '$' : example.ids[i];
        texts[row] += static_cast<char>(example.targets[i] != 0 ? std::toupper(id) : id);
      }
    }
    return texts;
  }
  Words examples_of(const std::string& text, const ExampleSettings& settings = {}) const {
    return examples_in(put("data", text), {}, settings);
  }
  void refuses(const std::string& text, const Words& words) const {
    put("data", text);
    expect_refusal("loramuon inspect tiny.json --set data.train=data", words);
  }
  // What the program says as it reads the text.
  std::string messages_on(const std::string& text, const std::string& options = "") const {
    put("data", text);
    put("template", template_);
    const Finished done =
        run("loramuon inspect tiny.json --set data.train=data --set data.format=records --set "
            "data.chat=true --set data.chat_template=template --set train.sequence_length=999 " +
            options);
    EXPECT_EQ(done.status, 0) << done.err;
    return done.err;
  }

  std::string template_ =
      "{% for m in messages %}{{ m.role[0] }}:{{ m.content }}<e>{% endfor %}{{ 'a:' if "
      "add_generation_prompt }}";
};

}  // namespace loramuon
