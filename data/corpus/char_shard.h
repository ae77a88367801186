#pragma once

#include "data/corpus/token_store.h"

namespace loramuon {

// The ids of the `char` tokenizer depend on the text, so a file beside the shard lists them.
// With no code points, any such file is removed.
void write_shard_characters(const Path& shard, const std::vector<std::int32_t>& code_points);
// Empty if there is no such file.
std::vector<std::int32_t> read_shard_characters(const Path& shard);

// Maps a shard. One that lists its characters is translated, if the tokenizer has other ids for
// them.
void append_shard(const Path& shard, const Tokenizer& tokenizer, TokenStore& tokens);

}  // namespace loramuon
