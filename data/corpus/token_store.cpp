#include "data/corpus/token_store.h"

#include <algorithm>
#include <array>
#include <cstring>
#include <limits>

namespace loramuon {
namespace {

constexpr Index kBlockTokens = Index{1} << 18;

struct ShardFormat {
  std::int32_t magic, version;
  Index width;
};
constexpr std::array<ShardFormat, 2> kShardFormats = {{{20240520, 1, 2}, {20240801, 7, 4}}};
using ShardHeader = std::array<std::int32_t, 256>;
constexpr Index kShardHeaderBytes = sizeof(ShardHeader);

const ShardFormat* format_of(std::string_view start) {
  for (const ShardFormat& format : kShardFormats) {
    if (start.starts_with(bytes_of(std::span(&format.magic, 1)))) return &format;
  }
  return nullptr;
}

// Calls use(T{}) with the unsigned type of `width` bytes.
template <class Use>
void with_type_of(Index width, const Use& use) {
  if (width == 1) return use(std::uint8_t{});
  return width == 2 ? use(std::uint16_t{}) : use(std::uint32_t{});
}

std::string packed(std::span<const Token> ids, Index width) {
  std::string bytes(ids.size() * width, '\0');
  with_type_of(width, [&]<class T>(T) {
    for (std::size_t i = 0; i < ids.size(); ++i) {
      const auto id = static_cast<T>(ids[i]);
      std::memcpy(bytes.data() + i * sizeof id, &id, sizeof id);
    }
  });
  return bytes;
}

void unpack(const char* bytes, Index width, std::span<Token> out) {
  with_type_of(width, [&]<class T>(T id) {
    for (std::size_t i = 0; i < out.size(); ++i) {
      std::memcpy(&id, bytes + i * sizeof id, sizeof id);
      out[i] = static_cast<Token>(id);
    }
  });
}

}  // namespace

void TokenStore::append(std::span<const Token> ids) {
  pending_.insert(pending_.end(), ids.begin(), ids.end());
  if (std::ssize(pending_) >= kBlockTokens) store_pending();
}

void TokenStore::store_pending() {
  if (pending_.empty()) return;
  const Token largest = *std::max_element(pending_.begin(), pending_.end());
  Index width = 1;
  while (width < 4 && largest >> (8 * width) != 0) width *= 2;
  const auto owner = std::make_shared<const std::string>(packed(pending_, width));
  const Index count = std::ssize(pending_);
  pending_.clear();
  const Index offset = spilled_;
  append(spill(*owner) ? Block{nullptr, width, count, offset}
                       : Block{{owner, owner->data()}, width, count});
}

bool TokenStore::spill(const std::string& bytes) {
  if ((bytes_left_ -= std::ssize(bytes)) >= 0) return false;
  try {
    if (!scratch_) {
      create_directories(user_cache() / "loramuon");
      scratch_ = std::make_shared<File>(user_cache() / "loramuon", File::Mode::scratch);
    }
    scratch_->write_at(spilled_, bytes);
  } catch (const std::system_error&) {  // memory will do
    bytes_left_ = std::numeric_limits<Index>::max();
    return false;
  }
  spilled_ += std::ssize(bytes);
  return true;
}

void TokenStore::append(Block block) {
  store_pending();
  starts_.push_back(stored_);
  stored_ += block.count;
  blocks_.push_back(std::move(block));
}

void TokenStore::copy(Index begin, std::span<Token> out) const {
  while (!out.empty() && begin < stored_) {
    const Index block =
        std::upper_bound(starts_.begin(), starts_.end(), begin) - starts_.begin() - 1;
    const Index count = std::min(std::ssize(out), starts_[block] + blocks_[block].count - begin);
    const auto& [bytes, width, whole, offset] = blocks_[block];
    const Index skipped = (begin - starts_[block]) * width;
    std::string fetched(bytes ? 0 : count * width, '\0');
    if (!bytes && scratch_) scratch_->read_at(offset + skipped, fetched);
    unpack(bytes ? bytes.get() + skipped : fetched.data(), width, out.first(count));
    out = out.subspan(count);
    begin += count;
  }
  if (!out.empty()) std::copy_n(pending_.begin() + (begin - stored_), out.size(), out.begin());
}

void TokenStore::for_each_piece(const std::function<void(std::span<const Token>)>& take) const {
  TokenList piece;
  for (Index begin = 0; begin < size(); begin += kBlockTokens) {
    piece.resize(std::min(kBlockTokens, size() - begin));
    copy(begin, piece);
    take(piece);
  }
}

bool is_shard(const Path& path) {
  return format_of(read_bytes(*open_input(path), sizeof(std::int32_t))) != nullptr;
}

TokenStore::Block parse_shard(const std::shared_ptr<const char>& bytes, Index size,
                              Index vocabulary, const std::string& name) {
  const ShardFormat* format = format_of({bytes.get(), static_cast<std::size_t>(size)});
  if (format == nullptr) {
    throw DataError("{} is not a token shard: write one with `loramuon tokenize`", name);
  }
  if (size < kShardHeaderBytes) {
    throw DataError("the shard {} is truncated inside its header: copy it or tokenize again", name);
  }
  ShardHeader header{};
  std::memcpy(header.data(), bytes.get(), kShardHeaderBytes);
  if (header[1] != format->version) {
    throw DataError("the shard {} has version {}; only {} goes with its magic number", name,
                    header[1], format->version);
  }
  TokenStore::Block block{{bytes, bytes.get() + kShardHeaderBytes}, format->width, header[2]};
  const Index expected = kShardHeaderBytes + block.count * block.width;
  if (size != expected) {
    throw DataError(
        "the shard {} is {}: its header promises {} tokens in {} bytes, and it has {}; copy it or "
        "tokenize again",
        name, size < expected ? "truncated" : "too long", block.count, expected, size);
  }
  TokenStore store;
  store.append(block);
  store.for_each_piece([&](std::span<const Token> ids) {
    for (const Token id : ids) {
      if (id >= 0 && id < vocabulary) continue;
      throw DataError(
          "the shard {} holds the id {}, outside the vocabulary of {}: set data.tokenizer to the "
          "tokenizer that wrote it",
          name, static_cast<std::uint32_t>(id), vocabulary);
    }
  });
  return block;
}

TokenStore::Block map_shard(const Path& path, Index vocabulary) {
  const auto size = static_cast<Index>(file_size(path));
  return parse_shard(File(path, File::Mode::read).map(size), size, vocabulary, path.string());
}

void write_shard(const Path& path, const TokenStore& tokens, Index vocabulary) {
  if (tokens.size() > std::numeric_limits<std::int32_t>::max()) {
    throw DataError("a shard holds at most 2^31 - 1 tokens: split the text into several files");
  }
  const ShardFormat& format = kShardFormats[vocabulary <= 65536 ? 0 : 1];
  const ShardHeader header = {format.magic, format.version,
                              static_cast<std::int32_t>(tokens.size())};
  AtomicFile file(path);
  file.write(bytes_of<std::int32_t>(header));
  tokens.for_each_piece([&](std::span<const Token> ids) { file.write(packed(ids, format.width)); });
  file.commit();
}

}  // namespace loramuon
