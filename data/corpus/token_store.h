#pragma once

#include <functional>
#include <limits>

#include "data/tokenizer/tokenizer.h"

namespace loramuon {

// A long sequence of ids, kept in blocks of 1, 2 or 4 bytes an id: its own, or mapped shards.
class TokenStore {
 public:
  struct Block {
    std::shared_ptr<const char> bytes;
    Index width = 0, count = 0;
    Index offset = 0;  // in the scratch file, if there are no bytes
  };

  // From `bytes` on, new blocks go to a scratch file in the user's cache, where that can be made.
  void spill_above(Index bytes) { bytes_left_ = bytes; }

  Index size() const { return stored_ + std::ssize(pending_); }
  void append(std::span<const Token> ids);
  void append(Block block);
  void copy(Index begin, std::span<Token> out) const;
  // Hands over all ids in order, a piece at a time.
  void for_each_piece(const std::function<void(std::span<const Token>)>& take) const;

 private:
  void store_pending();
  bool spill(const std::string& bytes);

  std::vector<Block> blocks_;
  std::vector<Index> starts_;
  Index stored_ = 0;
  TokenList pending_;
  Index bytes_left_ = std::numeric_limits<Index>::max(), spilled_ = 0;
  std::shared_ptr<File> scratch_;
};

// llm.c's shards: 256 int32 (magic, version, count), then uint16 or uint32 ids.
bool is_shard(const Path& path);
// Checks the size, and that all ids lie below `vocabulary`.
TokenStore::Block parse_shard(const std::shared_ptr<const char>& bytes, Index size,
                              Index vocabulary, const std::string& name);
TokenStore::Block map_shard(const Path& path, Index vocabulary);
void write_shard(const Path& path, const TokenStore& tokens, Index vocabulary);

}  // namespace loramuon
