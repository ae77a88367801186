#include "data/tokenizer/older_files.h"

#include <sstream>

#include "data/io/text.h"
#include "data/tokenizer/pipeline.h"

namespace loramuon {
namespace {

Json added_tokens_of(const Path& folder, const Json& settings, const Json& vocabulary) {
  std::map<Index, Json> by_id;
  const auto add = [&](const Json& text, const Json& id) {
    by_id[id] = {{"content", text}, {"special", true}};
  };
  Json special = read_json_if_present(folder / "special_tokens_map.json");
  special.update(settings);
  special.emplace("eos_token", "<|endoftext|>");
  for (const auto& [name, value] : special.items()) {
    const Json& text = value.is_object() ? member(value, "content") : value;
    if (name.ends_with("_token") && text.is_string() && vocabulary.contains(text))
      add(text, vocabulary.at(text.get<std::string>()));
  }
  const Json listed = read_json_if_present(folder / "added_tokens.json");
  for (const auto& [text, id] : listed.items()) add(text, id);
  for (const auto& [id, token] : member(settings, "added_tokens_decoder").items())
    by_id[Json::parse(id)] = token;
  Json tokens = Json::array();
  for (const auto& [id, token] : by_id) (tokens.emplace_back(token))["id"] = id;
  return tokens;
}

Json from_older_files(const Path& folder) {
  Json settings = read_json_if_present(folder / "tokenizer_config.json");
  if (settings.is_null()) settings = Json::object();
  const std::string kind = settings.value("tokenizer_class", "GPT2Tokenizer");
  Json file = {
      {"version", "1.0"},
      {"model",
       {{"type", "BPE"}, {"vocab", read_json(folder / "vocab.json")}, {"merges", Json::array()}}}};
  std::istringstream lines(read_text(folder / "merges.txt", kLargestJsonFile));
  for (std::string line; std::getline(lines, line);) {
    if (!line.empty() && !line.starts_with("#version")) file["model"]["merges"].push_back(line);
  }
  file["added_tokens"] = added_tokens_of(folder, settings, file["model"]["vocab"]);
  Json bytes = {{"type", "ByteLevel"},
                {"add_prefix_space", member(settings, "add_prefix_space") == true},
                {"trim_offsets", true},
                {"use_regex", true}};
  file["decoder"] = file["pre_tokenizer"] = bytes;
  if (kind.starts_with("Qwen2Tokenizer")) {
    bytes["use_regex"] = false;
    file["normalizer"] = {{"type", "NFC"}};
    file["pre_tokenizer"] = {{"type", "Sequence"},
                             {"pretokenizers", {isolating_step(kQwenRule), bytes}}};
  } else if (!kind.starts_with("GPT2Tokenizer")) {
    throw DataError(
        "{} has no tokenizer.json, and the splitting rule of its tokenizer_class, {}, is not "
        "known: save it with `transformers`",
        folder.string(), kind);
  }
  // `tokenizers` wants every setting spelled out.
  for (Json& token : file["added_tokens"]) {
    for (const char* setting : {"single_word", "lstrip", "rstrip", "normalized", "special"})
      token.emplace(setting, false);
  }
  return file;
}

bool has_older_files(const Path& folder) {
  return exists(folder / "vocab.json") && exists(folder / "merges.txt");
}

}  // namespace

bool has_tokenizer(const Path& folder) {
  return exists(folder / "tokenizer.json") || has_older_files(folder);
}

Path tokenizer_file(const Path& path) {
  if (!is_directory(path) && path.filename() != "vocab.json") return path;
  const Path folder = is_directory(path) ? path : path.parent_path();
  if (is_directory(path) && (exists(folder / "tokenizer.json") || !has_older_files(folder)))
    return folder / "tokenizer.json";
  const std::string text =
      to_text(reading(folder.string(), [&] { return from_older_files(folder); }));
  Checksum checksum;
  checksum.add(text);
  Path made = user_cache() / "loramuon" / fmt::format("tokenizer-{}.json", checksum.hex());
  create_directories(made.parent_path());
  if (!exists(made)) write_file(made, text);
  return made;
}

}  // namespace loramuon
