#include "data/tokenizer/tokenizer_spec.h"

#include "data/io/text.h"
#include "data/tokenizer/older_files.h"

namespace loramuon {
namespace {

std::map<std::string, std::string> special_tokens_of(const Json& settings, const Path& folder) {
  std::map<std::string, std::string> tokens;
  for (const Json& source : {settings, read_json_if_present(folder / "special_tokens_map.json")}) {
    for (const auto& [name, value] : source.items()) {
      const Json& text = value.is_object() ? member(value, "content") : value;
      if (name.ends_with("_token") && text.is_string()) tokens.emplace(name, text);
    }
  }
  return tokens;
}

std::map<std::string, std::string> chat_templates_of(const Json& settings, const Path& folder) {
  std::map<std::string, std::string> templates;
  for (const auto& [name, file] : {std::pair("default", "chat_template.jinja"),
                                   {"tool_use", "additional_chat_templates/tool_use.jinja"}}) {
    if (exists(folder / file)) templates[name] = read_text(folder / file, kLargestJsonFile);
  }
  if (!templates.empty()) return templates;
  const Json& stored = member(settings, "chat_template");
  if (stored.is_string()) return {{"default", stored}};
  for (const Json& named : stored) templates[named.at("name")] = named.at("template");
  return templates;
}

}  // namespace

TokenizerSpec TokenizerSpec::of_bpe(const Path& path) {
  TokenizerSpec spec{.kind = "bpe", .file = tokenizer_file(path)};
  const Path folder = is_directory(path) ? path : path.parent_path();
  const Json file = read_json(spec.file);
  const auto id_of = [&](const std::string& text) -> std::optional<Token> {
    const Json* id = &member(member(member(file, "model"), "vocab"), text);
    for (const Json& token : member(file, "added_tokens")) {
      if (member(token, "content") == text) id = &member(token, "id");
    }
    return id->is_number_unsigned() ? std::optional(id->get<Token>()) : std::nullopt;
  };
  const auto special = [&](const char* name) {
    return spec.special_tokens.contains(name) ? id_of(spec.special_tokens[name]) : std::nullopt;
  };
  const Path settings_file = folder / "tokenizer_config.json";
  const Json settings = read_json_if_present(settings_file);
  spec.special_tokens = special_tokens_of(settings, folder);
  spec.chat_templates =
      reading(settings_file.string(), [&] { return chat_templates_of(settings, folder); });
  if (member(settings, "add_bos_token") == false) spec.prefix = TokenList();
  if (const auto begin = special("bos_token"); begin && member(settings, "add_bos_token") == true)
    spec.prefix = TokenList{*begin};

  spec.end_token = special("eos_token");
  spec.add_end_tokens_of(folder);
  for (const char* usual : {"<|endoftext|>", "<|end_of_text|>", "</s>"}) {
    if (!spec.end_token) spec.end_token = id_of(usual);
  }
  return spec;
}

void TokenizerSpec::add_end_tokens_of(const Path& folder) {
  for (const char* name : {"config.json", "generation_config.json"}) {
    const Json settings = read_json_if_present(folder / name);
    const Json& text =
        settings.contains("eos_token_id") ? settings : member(settings, "text_config");
    for (const Json& id : member(text, "eos_token_id")) {  // one, or a list
      if (id.is_number_unsigned()) add_end_token(id.get<Token>());
    }
  }
}

void TokenizerSpec::add_end_token(Token id) {
  if (!end_token) end_token = id;
  if (id != end_token && std::ranges::find(other_end_tokens, id) == other_end_tokens.end())
    other_end_tokens.push_back(id);
}

TokenList TokenizerSpec::end_tokens() const {
  TokenList all = other_end_tokens;
  if (end_token) all.insert(all.begin(), *end_token);
  return all;
}

std::unique_ptr<Tokenizer> TokenizerSpec::make() const {
  if (kind == "char") return make_char_tokenizer(code_points, end_token.has_value());
  if (kind == "none") return make_absent_tokenizer(size);
  if (kind == "byte") return make_byte_tokenizer(end_token.has_value());
  auto tokenizer = make_bpe_tokenizer(read_text(file, kLargestJsonFile), file.string(), vocabulary);
  const auto is_known = [&](Token id) { return id >= 0 && id < tokenizer->size(); };
  if (end_token && is_known(*end_token)) tokenizer->end_token = end_token;
  if (prefix && std::ranges::all_of(*prefix, is_known)) tokenizer->prefix = *prefix;
  tokenizer->other_end_tokens = other_end_tokens;
  return tokenizer;
}

}  // namespace loramuon
