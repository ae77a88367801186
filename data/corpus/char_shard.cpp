#include "data/corpus/char_shard.h"

#include <numeric>

#include "data/io/json.h"
#include "data/io/text.h"

namespace loramuon {
namespace {

constexpr Index kCharactersFormat = 1;

Path characters_file(const Path& shard) { return Path(shard) += ".chars.json"; }

}  // namespace

void write_shard_characters(const Path& shard, const std::vector<std::int32_t>& code_points) {
  remove(characters_file(shard));
  if (code_points.empty()) return;
  write_json(characters_file(shard),
             {{"format_version", kCharactersFormat}, {"code_points", code_points}});
}

std::vector<std::int32_t> read_shard_characters(const Path& shard) {
  const Json file = read_json_if_present(characters_file(shard));
  if (file.is_null()) return {};
  const std::string name = characters_file(shard).string();
  return reading(name, [&] {
    require_format(file.value("format_version", Index{0}), kCharactersFormat, name);
    auto code_points = file.at("code_points").get<std::vector<std::int32_t>>();
    make_char_tokenizer(code_points, false);  // checks them
    return code_points;
  });
}

void append_shard(const Path& shard, const Tokenizer& tokenizer, TokenStore& tokens) {
  const std::vector<std::int32_t> code_points = read_shard_characters(shard);
  if (code_points.empty()) return tokens.append(map_shard(shard, tokenizer.size()));
  std::string alphabet;
  for (const std::int32_t code_point : code_points) append_utf8(alphabet, code_point);
  const TokenList ids = tokenizer.ids_of(alphabet);
  if (ids.size() != code_points.size()) {
    throw DataError(R"({} was written with --tokenizer char: set data.tokenizer to "char")",
                    shard.string());
  }
  TokenList unchanged(ids.size());
  std::iota(unchanged.begin(), unchanged.end(), 0);
  if (ids == unchanged) return tokens.append(map_shard(shard, std::ssize(ids)));
  TokenStore stored;
  stored.append(map_shard(shard, std::ssize(ids)));
  stored.for_each_piece([&](std::span<const Token> piece) {
    for (const Token id : piece) tokens.append(std::span(&ids[id], 1));
  });
}

}  // namespace loramuon
