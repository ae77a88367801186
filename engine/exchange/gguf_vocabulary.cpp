#include "engine/exchange/gguf_vocabulary.h"

#include <algorithm>
#include <cmath>
#include <set>

#include "data/io/text.h"
#include "data/tokenizer/pipeline.h"
#include "engine/exchange/sampling_settings.h"

namespace loramuon {
namespace {

// llama.cpp ends an answer at these, whether or not a key names them.
constexpr std::array kUsualEndTokens = {"<|eot_id|>",      "<|eom_id|>",    "<|im_end|>",
                                        "<|end|>",         "<end_of_turn>", "<|endoftext|>",
                                        "<|end_of_text|>", "<turn|>"};

class GgufVocabulary {
 public:
  GgufVocabulary(const Json& keys, const std::string& name)
      : keys_(keys), name_(name), tokens_(own("tokens")), is_byte_level_(own("model") == "gpt2") {
    if (!is_byte_level_ && own("model") != "llama" && own("model") != "gemma4")
      throw DataError(
          R"({}: the tokenizer model {} is not supported; "gpt2", "llama" and "gemma4" are)", name,
          to_text(own("model")));
    for (std::size_t id = 0; id < tokens_.size(); ++id) {
      if (type_of(id) != kUnused) ids_[tokens_.at(id).get<std::string>()] = id;
    }
  }

  Json tokenizer() const {
    Json file = is_byte_level_ ? of_bytes() : of_pieces();
    file["model"].update({{"type", "BPE"}, {"vocab", ids_}});
    file.update({{"version", "1.0"}, {"added_tokens", added_tokens()}});
    if (!adds_begin()) return file;
    const Json begin = {{"SpecialToken", {{"id", text_of("bos")}, {"type_id", 0}}}};
    const Json text = {{"Sequence", {{"id", "A"}, {"type_id", 0}}}};
    const Json spelled = {
        {"id", text_of("bos")}, {"ids", {own("bos_token_id")}}, {"tokens", {text_of("bos")}}};
    file["post_processor"] = {
        {"type", "TemplateProcessing"},
        {"single", {begin, text}},
        {"pair", {begin, text, {{"Sequence", {{"id", "B"}, {"type_id", 1}}}}}},
        {"special_tokens", Json::object({{text_of("bos"), spelled}})}};
    return file;
  }

  Json settings() const {
    Json settings = {{"tokenizer_class", "PreTrainedTokenizerFast"},
                     {"add_bos_token", adds_begin()}};
    for (const auto& [theirs, ours] : {std::pair("bos", "bos_token"),
                                       {"eos", "eos_token"},
                                       {"unknown", "unk_token"},
                                       {"padding", "pad_token"}}) {
      if (!text_of(theirs).is_null()) settings[ours] = text_of(theirs);
    }
    const Json& usual = member(keys_, "tokenizer.chat_template");
    const Json& for_tools = member(keys_, "tokenizer.chat_template.tool_use");
    if (!usual.is_null()) settings["chat_template"] = usual;
    if (!usual.is_null() && !for_tools.is_null())
      settings["chat_template"] = {{{"name", "default"}, {"template", usual}},
                                   {{"name", "tool_use"}, {"template", for_tools}}};
    return settings;
  }

  Json generation() const {
    Json ends = Json::array();
    const auto add = [&](const Json& id) {
      if (!id.is_null() && std::find(ends.begin(), ends.end(), id) == ends.end())
        ends.push_back(id.get<std::size_t>());
    };
    for (const char* key : {"eos_token_id", "eot_token_id", "eom_token_id"}) add(own(key));
    for (const char* text : kUsualEndTokens) add(member(ids_, text));
    Json config = generation_config_of_gguf(keys_);
    config["eos_token_id"] = ends;
    return config;
  }

 private:
  const Json& own(const std::string& key) const { return member(keys_, "tokenizer.ggml." + key); }
  int type_of(std::size_t id) const {
    return types_.is_null() ? kNormal : types_.at(id).get<int>();
  }
  Json text_of(const std::string& role) const {
    const Json& id = own(role + "_token_id");
    return id.is_null() ? id : tokens_.at(id.get<std::size_t>());
  }
  bool adds_begin() const {
    const Json& stated = own("add_bos_token");
    return !text_of("bos").is_null() &&
           (stated.is_null() ? !is_byte_level_ || splitting().whole_words_first : stated == true);
  }

  const GgufSplitting& splitting() const {
    std::set<std::string> known;
    for (const GgufSplitting& splitting : gguf_splittings()) {
      if (own("pre") == splitting.name) return splitting;
      known.insert(splitting.name);
    }
    throw DataError(
        "{}: the splitting rule tokenizer.ggml.pre = {} is not supported; these are: {}", name_,
        to_text(own("pre")), to_text(known));
  }

  Json of_bytes() const {
    const Json bytes = {{"type", "ByteLevel"},
                        {"add_prefix_space", false},
                        {"trim_offsets", true},
                        {"use_regex", false}};
    Json steps = Json::array();
    for (const std::string& rule : splitting().rules) steps.push_back(isolating_step(rule));
    steps.push_back(bytes);
    return {{"pre_tokenizer", {{"type", "Sequence"}, {"pretokenizers", steps}}},
            {"decoder", bytes},
            {"model",
             {{"merges", keys_.at("tokenizer.ggml.merges")},
              {"ignore_merges", splitting().whole_words_first}}}};
  }

  Json of_pieces() const {
    const auto replace = [](std::string_view from, std::string_view to) {
      return Json{{"type", "Replace"}, {"pattern", {{"String", from}}}, {"content", to}};
    };
    Json normalizers = Json::array({replace(" ", kSpaceMark)});
    Json decoders = {replace(kSpaceMark, " "), {{"type", "ByteFallback"}}, {{"type", "Fuse"}}};
    const bool lists_merges = own("model") == "gemma4";
    if (!lists_merges && own("add_space_prefix") != false) {
      normalizers.insert(normalizers.begin(), Json{{"type", "Prepend"}, {"prepend", kSpaceMark}});
      decoders.push_back({{"type", "Strip"}, {"content", " "}, {"start", 1}, {"stop", 0}});
    }
    return {{"normalizer", {{"type", "Sequence"}, {"normalizers", normalizers}}},
            {"decoder", {{"type", "Sequence"}, {"decoders", decoders}}},
            {"model",
             {{"merges", lists_merges ? keys_.at("tokenizer.ggml.merges") : merges_by_score()},
              {"byte_fallback", true},
              {"unk_token", text_of("unknown")}}}};
  }

  // Any two tokens that spell a third may merge, and the highest score goes first. Llama 2's runs
  // of spaces all have the lowest. llama.cpp then takes the leftmost pair, so that one run grows as
  // far as it can.
  Json merges_by_score() const {
    constexpr std::size_t kLongestPiece = 256;
    std::multimap<std::pair<double, std::size_t>, Json, std::greater<>> ranked;
    for (std::size_t id = 0; id < tokens_.size(); ++id) {
      const double score = keys_.at("tokenizer.ggml.scores").at(id);
      const auto& text = tokens_[id].get_ref<const std::string&>();
      if (type_of(id) != kNormal || std::isnan(score)) continue;
      if (text.size() > kLongestPiece)
        throw DataError("{}: token {} is longer than the limit of {} bytes", name_, id,
                        kLongestPiece);
      for (std::size_t cut = 1; cut < text.size(); ++cut) {
        if (ids_.contains(text.substr(0, cut)) && ids_.contains(text.substr(cut)))
          ranked.emplace(std::pair(score, score > kLowestScore ? 0 : cut),
                         Json::array({text.substr(0, cut), text.substr(cut)}));
      }
    }
    Json merges = Json::array();
    for (auto& [rank, merge] : ranked) merges.push_back(std::move(merge));
    return merges;
  }

  Json added_tokens() const {
    // llama.cpp knows by the model's name that these swallow the white space after them.
    const std::string model = lower_case(keys_.value("general.name", ""));
    const bool is_phi =
        model.find("phi3") != std::string::npos || model.find("phi-3") != std::string::npos;
    Json added = Json::array();
    for (std::size_t id = 0; id < tokens_.size(); ++id) {
      const int type = type_of(id);
      if (type != kControl && type != kUserDefined && type != kUnknown) continue;
      const Json& text = tokens_[id];
      added.push_back(
          {{"id", id},
           {"content", text},
           {"special", type != kUserDefined},
           {"single_word", false},
           {"normalized", false},
           {"lstrip", false},
           {"rstrip", is_phi && text != "<unk>" && text != "<s>" && text != "<|endoftext|>"}});
    }
    return added;
  }

  const Json& keys_;
  const std::string& name_;
  const Json& tokens_;
  const Json& types_ = own("token_type");
  bool is_byte_level_;
  Json ids_ = Json::object();
};

}  // namespace

// An export takes the first name that fits.
const std::vector<GgufSplitting>& gguf_splittings() {
  static const std::vector<GgufSplitting> known = {{"gpt-2", {kGpt2Rule}},
                                                   {"phi-2", {kGpt2Rule}},
                                                   {"smollm", {R"(\p{N})", kGpt2Rule}},
                                                   {"refact", {R"(\p{N})", kGpt2Rule}},
                                                   {"starcoder", {R"(\p{N})", kGpt2Rule}},
                                                   {"qwen2", {kQwenRule}},
                                                   {"qwen35", {kQwen35Rule}},
                                                   {"tekken", {kTekkenRule}, true},
                                                   {"deepseek-r1-qwen", {kQwenRule}},
                                                   {"llama-bpe", {kLlama3Rule}, true},
                                                   {"llama3", {kLlama3Rule}, true},
                                                   {"llama-v3", {kLlama3Rule}, true},
                                                   {"lfm2", {kLlama3Rule}, true},
                                                   {"smaug-bpe", {kLlama3Rule}},
                                                   {"dbrx", {kLlama3Rule}},
                                                   {"gpt-4o", {kGpt4oRule}},
                                                   {"gpt-4o", {kGpt4oRule}, true}};
  return known;
}

std::map<std::string, Json> tokenizer_files_of_gguf(const Json& keys, const std::string& name) {
  if (!keys.contains("tokenizer.ggml.tokens")) return {};
  return reading(name, [&]() -> std::map<std::string, Json> {
    const GgufVocabulary vocabulary(keys, name);
    return {{"tokenizer.json", vocabulary.tokenizer()},
            {"tokenizer_config.json", vocabulary.settings()},
            {"generation_config.json", vocabulary.generation()}};
  });
}

}  // namespace loramuon
