#include "engine/exchange/gguf_tokenizer.h"

#include "data/io/log.h"
#include "data/tokenizer/pipeline.h"
#include "engine/exchange/gguf_vocabulary.h"
#include "kernels/error.h"

namespace loramuon {
namespace {

std::string gguf_rule_name(const Pipeline& pipeline, bool whole_words_first, const Path& file) {
  const auto found = std::ranges::find_if(gguf_splittings(), [&](const GgufSplitting& known) {
    return known.rules == pipeline.rules() && known.whole_words_first == whole_words_first;
  });
  if (found == gguf_splittings().end() || pipeline.adds_space()) {
    throw InputError(
        "llama.cpp has no name for the splitting rule of {}: export with --format merged",
        file.string());
  }
  return found->name;
}

// llama.cpp merges the pair whose result scores highest, so earlier merges get higher scores.
std::vector<double> scores_of(const Json& model, Index vocabulary) {
  std::vector<double> scores(vocabulary, kLowestScore);
  double next = 0;
  for (const Json& merge : model.at("merges")) {
    const auto [left, right] = halves_of_merge(merge);
    if (double& score = scores.at(model.at("vocab").at(left + right)); score == kLowestScore)
      score = next--;
  }
  return scores;
}

Json vocabulary_keys(const Json& file, const Pipeline& pipeline, Index vocabulary) {
  const Json& model = file.at("model");
  std::vector<std::string> tokens(vocabulary);
  std::vector<int> types(vocabulary, kUnused);
  for (Index id = 0; id < vocabulary; ++id) tokens[id] = fmt::format("[PAD{}]", id);
  for (const auto& [spelling, id] : model.at("vocab").items()) {
    tokens.at(id) = spelling;
    types.at(id) = !pipeline.is_byte_level() && fallback_byte(spelling) ? kByte : kNormal;
  }
  for (const Json& added : member(file, "added_tokens")) {
    const Index id = added.at("id");
    if (id >= vocabulary) continue;  // such as Gemma 3's token for images
    const bool is_special = member(added, "special") == true;
    // llama.cpp finds these in the raw text, and prints them as they are.
    tokens.at(id) = is_special ? added.at("content").get<std::string>()
                               : pipeline.spelled(added.at("content").get<std::string>());
    types.at(id) = is_special ? kControl : kUserDefined;
  }
  Json keys = {{"model", pipeline.is_byte_level() ? "gpt2" : "llama"}};
  if (pipeline.is_byte_level()) {
    keys["merges"] = Json::array();
    for (const Json& merge : model.at("merges")) {
      const auto [left, right] = halves_of_merge(merge);
      keys["merges"].push_back(fmt::format("{} {}", left, right));
    }
  } else {
    keys.update({{"pre", "default"},
                 {"scores", scores_of(model, vocabulary)},
                 {"add_space_prefix", pipeline.adds_space()}});
    if (const Json& unknown = member(model, "unk_token");
        unknown.is_string() && model.at("vocab").contains(unknown)) {
      keys["unknown_token_id"] = model.at("vocab").at(unknown.get<std::string>());
      types.at(keys["unknown_token_id"]) = kUnknown;
    }
  }
  keys.update({{"tokens", tokens}, {"token_type", types}});
  return keys;
}

}  // namespace

Json gguf_tokenizer_keys(const TokenizerSpec& spec, Index vocabulary) {
  if (spec.kind != "bpe")
    throw InputError("a GGUF file needs the model's own tokenizer, and this one is \"{}\"",
                     spec.kind);
  const auto tokenizer = spec.make();
  const Json file = read_json(spec.file);
  const Pipeline pipeline(file, spec.file.string());
  Json ggml = vocabulary_keys(file, pipeline, vocabulary);
  if (pipeline.is_byte_level())
    ggml["pre"] =
        gguf_rule_name(pipeline, member(file["model"], "ignore_merges") == true, spec.file);
  if (pipeline.adds_space() && !pipeline.adds_space_everywhere()) {
    log_warning(
        "llama.cpp puts a space after every special token, where this tokenizer does not: a "
        "prompt's ids may differ there");
  }

  // It stops at three tokens. The template's own, if that was added, is the last of ours.
  TokenList ends = tokenizer->end_tokens();
  if (ends.size() > 3) ends.erase(ends.begin() + 2, ends.end() - 1);
  for (std::size_t i = 0; i < ends.size(); ++i) {
    ggml[std::array{"eos_token_id", "eot_token_id", "eom_token_id"}.at(i)] = ends[i];
    ggml["token_type"].at(ends[i]) = kControl;
  }
  TokenList begin = tokenizer->prefix;
  if (begin.empty() && spec.special_tokens.contains("bos_token"))
    begin = tokenizer->ids_of(spec.special_tokens.at("bos_token"));
  ggml.update(
      {{"bos_token_id", begin.size() == 1 ? begin.front() : tokenizer->end_token.value_or(0)},
       {"add_bos_token", tokenizer->prefix.size() == 1},
       {"add_eos_token", false}});

  Json keys;
  for (const auto& [key, value] : ggml.items()) keys["tokenizer.ggml." + key] = value;
  for (const auto& [name, source] : spec.chat_templates)
    keys["tokenizer.chat_template" + (name == "default" ? "" : "." + name)] = source;
  return keys;
}

}  // namespace loramuon
