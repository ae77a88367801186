// BPE as Hugging Face's `tokenizers` runs it: added tokens, then the pipeline, then merges within
// each word. A word begins as its bytes, or else as its characters, with bytes for unknown ones.
#include <unicode/uchar.h>

#include <mutex>
#include <shared_mutex>
#include <unordered_set>

#include <utility>
#include "data/io/text.h"
#include "data/tokenizer/merges.h"
#include "data/tokenizer/pipeline.h"

namespace loramuon {
namespace {

using WordCache = std::unordered_map<std::string, TokenList>;

constexpr std::size_t kMostRecentBytes = 1 << 19;  // of the words whose ids are remembered

// tokenizer.json spells each byte as a printable character: itself, or the next one from U+0100.
std::optional<std::string> spelled_bytes(std::string_view spelling) {
  static const auto byte_of = [] {
    std::array<int, 324> table{};
    table.fill(-1);
    for (int byte = 0, spare = 256; byte < 256; ++byte) {
      const bool printable = (byte > 32 && byte < 127) || (byte > 160 && byte != 173);
      table[printable ? byte : spare++] = byte;
    }
    return table;
  }();
  std::string bytes;
  for (std::size_t position = 0; position < spelling.size();) {
    const std::int32_t letter = next_code_point(spelling, position);
    if (letter < 0 || letter >= std::ssize(byte_of) || byte_of[letter] < 0) return std::nullopt;
    bytes += static_cast<char>(byte_of[letter]);
  }
  return bytes;
}

// Tokens that are found whole in a text, before any splitting.
class AddedTokens {
 public:
  struct Entry {
    std::string text;
    Token id;
    bool strips_left, strips_right;  // the white space beside it
  };

  void add(const Entry& entry) {
    by_first_byte_[static_cast<unsigned char>(entry.text.front())].push_back(entry);
  }

  // Appends their ids, and hands over the text between them.
  template <class Between>
  void find(std::string_view text, TextPlace place, TokenList& ids, const Between& between) const {
    std::size_t done = 0;
    for (std::size_t position = 0; position < text.size();) {
      const Entry* found = longest_at(text.substr(position));
      if (found == nullptr) {
        ++position;
        continue;
      }
      const std::string_view before = text.substr(done, position - done);
      between(found->strips_left ? before.substr(0, end_of_text(before)) : before,
              std::exchange(place, TextPlace::after_token));
      ids.push_back(found->id);
      done = position += found->text.size();
      while (found->strips_right && position < text.size() &&
             u_isUWhiteSpace(next_code_point(text, position)) != 0)
        done = position;
      position = done;
    }
    between(text.substr(done), place);
  }

 private:
  const Entry* longest_at(std::string_view text) const {
    const Entry* longest = nullptr;
    for (const Entry& entry : by_first_byte_[static_cast<unsigned char>(text.front())]) {
      if (text.starts_with(entry.text) &&
          (longest == nullptr || entry.text.size() > longest->text.size()))
        longest = &entry;
    }
    return longest;
  }

  // Before any white space at the end.
  static std::size_t end_of_text(std::string_view text) {
    std::size_t end = 0;
    for (std::size_t position = 0; position < text.size();) {
      if (u_isUWhiteSpace(next_code_point(text, position)) == 0) end = position;
    }
    return end;
  }

  std::array<std::vector<Entry>, 256> by_first_byte_;
};

class BpeTokenizer final : public Tokenizer {
 public:
  BpeTokenizer(const Json& file, const std::string& name, std::optional<Index> vocabulary)
      : name_(name), pipeline_(file, name) {
    read_model(file.at("model"));
    const Index without_added = size_;
    for (const Json& token : member(file, "added_tokens")) read_added(token);
    if (vocabulary) size_ = std::min(size_, std::max(without_added, *vocabulary));
    read_template(member(file, "post_processor"));
    adds_space = pipeline_.adds_space();
  }

  Index size() const override { return size_; }
  void encode(std::string_view text, TokenList& ids) const override {
    encode_at(text, TextPlace::start, ids);
  }
  void encode_after_cut(std::string_view text, TokenList& ids) const override {
    encode_at(text, TextPlace::middle, ids);
  }

  std::string decode(Token id) const override {
    const auto found = texts_.find(id);
    return found != texts_.end() ? found->second : "";
  }

  std::string normalized(std::string_view text) const override { return pipeline_.spelled(text); }
  bool is_added(Token id) const override { return added_ids_.contains(id); }
  std::vector<std::string> special_tokens_in(std::string_view text) const override {
    TokenList ids;
    for (const AddedTokens* added : {&added_, &added_to_normalized_})
      added->find(text, TextPlace::start, ids,
                  [](std::string_view /*text*/, TextPlace /*place*/) {});
    std::vector<std::string> found;
    for (const Token id : ids) {
      if (special_ids_.contains(id)) found.push_back(decode(id));
    }
    return found;
  }
  std::size_t safe_cut(std::string_view text) const override {
    return spans_words_ ? 0 : last_word_end(text);
  }

 private:
  Token read_id(const Json& id) const {
    if (!id.is_number_unsigned() || id.get<std::uint64_t>() >= kLargestId) {
      throw DataError("{}: token id {} is out of range", name_, to_text(id));
    }
    return id.get<Token>();
  }
  void name_token(Token id, std::string text) {
    texts_[id] = std::move(text);
    size_ = std::max<Index>(size_, id + 1);
  }
  void read_model(const Json& model) {
    if (const Json& type = member(model, "type"); !type.is_null() && type != "BPE")
      pipeline_.refuse("the model type " + to_text(type));
    for (const char* setting : {"dropout", "continuing_subword_prefix", "end_of_word_suffix"}) {
      const Json& value = member(model, setting);
      if (!value.is_null() && value != false && value != Json("") && value != 0)
        pipeline_.refuse(setting);
    }
    const bool of_bytes = pipeline_.is_byte_level();
    if (!of_bytes && member(model, "byte_fallback") != true)
      pipeline_.refuse("a model with neither ByteLevel nor byte_fallback");
    whole_words_first_ = member(model, "ignore_merges") == true;
    byte_ids_.fill(-1);
    const Json& vocabulary = model.at("vocab");
    for (const auto& [spelling, id] : vocabulary.items()) read_word(spelling, read_id(id));
    for (const Json& merge : model.at("merges")) {
      const auto [left, right] = halves_of_merge(merge);
      merges_.add(read_id(vocabulary.at(left)), read_id(vocabulary.at(right)),
                  read_id(vocabulary.at(left + right)));
    }
    // A rule that is not known to end each word there allows no cut.
    spans_words_ =
        spans_words_ ||
        (of_bytes && (pipeline_.rules().empty() || std::ranges::count(pipeline_.rules(), "") > 0));
  }

  void read_word(const std::string& spelling, Token id) {
    if (pipeline_.is_byte_level()) {
      const auto bytes = spelled_bytes(spelling);
      name_token(id, bytes.value_or(spelling));
      if (bytes) ids_[*bytes] = id;
      if (bytes && bytes->size() == 1) byte_ids_[static_cast<unsigned char>(bytes->front())] = id;
    } else if (const auto byte = fallback_byte(spelling)) {
      name_token(id, {*byte});
      byte_ids_[static_cast<unsigned char>(*byte)] = id;
    } else {
      name_token(id, pipeline_.spelled(spelling));
      ids_[spelling] = id;
      spans_words_ = spans_words_ || last_word_end(texts_[id]) > 0;
    }
  }

  void read_added(const Json& token) {
    if (member(token, "single_word") == true) pipeline_.refuse("an added token with single_word");
    AddedTokens::Entry entry{token.at("content"), read_id(token.at("id")),
                             member(token, "lstrip") == true, member(token, "rstrip") == true};
    name_token(entry.id, pipeline_.spelled(entry.text));
    if (entry.text.empty()) return;
    added_ids_.insert(entry.id);
    if (member(token, "special") == true) special_ids_.insert(entry.id);
    spans_words_ = spans_words_ || last_word_end(entry.text) > 0;
    const bool is_normalized = member(token, "normalized") == true;
    if (is_normalized) entry.text = pipeline_.normalize(entry.text, TextPlace::start);
    (is_normalized ? added_to_normalized_ : added_).add(entry);
  }

  void read_template(const Json& step) {
    const Json& type = member(step, "type");
    if (type == "Sequence") {
      for (const Json& inner : step.at("processors")) read_template(inner);
    } else if (type == "TemplateProcessing") {
      TokenList* side = &prefix;
      for (const Json& part : step.at("single")) {
        if (part.contains("Sequence")) {
          side = &suffix;
          continue;
        }
        for (const Json& id : step.at("special_tokens")
                                  .at(part.at("SpecialToken").at("id").get<std::string>())
                                  .at("ids")) {
          size_ = std::max<Index>(size_, side->emplace_back(read_id(id)) + 1);
        }
      }
    } else if (!step.is_null() && type != "ByteLevel") {
      pipeline_.refuse("the post_processor " + to_text(type));
    }
  }

  void encode_at(std::string_view text, TextPlace place, TokenList& ids) const {
    const std::size_t before = ids.size();
    added_.find(text, place, ids, [&](std::string_view raw, TextPlace raw_place) {
      warn_of_unknown_characters(raw);
      added_to_normalized_.find(pipeline_.normalize(raw, raw_place), raw_place, ids,
                                [&](std::string_view plain, TextPlace plain_place) {
                                  if (!plain.empty())
                                    encode_plain(std::string(plain), plain_place, ids);
                                });
    });
    for (const Token id : std::span(ids).subspan(before)) {
      if (id >= size_)
        throw DataError("the text has {}, whose id {} is past the model's vocabulary: remove it",
                        decode(id), id);
    }
  }

  void encode_plain(std::string text, TextPlace place, TokenList& ids) const {
    const std::vector<std::string_view> words = pipeline_.split(text, place);
    WordCache fresh;
    std::shared_lock reading(mutex_);
    for (const std::string_view view : words) {
      std::string word(view);
      const auto known = recent_words_.find(word);
      TokenList* unknown = known == recent_words_.end() ? &fresh[std::move(word)] : nullptr;
      if (unknown != nullptr && unknown->empty()) *unknown = merged(view);
      const TokenList& tokens = unknown != nullptr ? *unknown : known->second;
      ids.insert(ids.end(), tokens.begin(), tokens.end());
    }
    reading.unlock();
    if (!fresh.empty()) remember(fresh);
  }

  void remember(WordCache& words) const {
    const std::lock_guard lock(mutex_);
    if (recent_bytes_ > kMostRecentBytes) {
      recent_words_.clear();
      recent_bytes_ = 0;
    }
    for (const auto& [word, tokens] : words) recent_bytes_ += word.size();
    recent_words_.merge(words);
  }

  TokenList merged(std::string_view word) const {
    if (const auto whole = whole_words_first_ ? ids_.find(std::string(word)) : ids_.end();
        whole != ids_.end())
      return {whole->second};
    TokenList symbols;
    for (std::size_t begin = 0, end = 0; begin < word.size(); begin = end) {
      next_code_point(word, end);
      const std::string_view character = word.substr(begin, end - begin);
      if (const auto known =
              pipeline_.is_byte_level() ? ids_.end() : ids_.find(std::string(character));
          known != ids_.end()) {
        symbols.push_back(known->second);
        continue;
      }
      for (const char byte : character) {
        if (const Token id = byte_ids_[static_cast<unsigned char>(byte)]; id >= 0)
          symbols.push_back(id);
      }
    }
    return merges_.apply(symbols);
  }

  std::string name_;
  Pipeline pipeline_;
  Index size_ = 0;
  std::unordered_map<Token, std::string> texts_;
  std::unordered_map<std::string, Token> ids_;
  std::array<Token, 256> byte_ids_{};
  Merges merges_;
  AddedTokens added_, added_to_normalized_;
  std::unordered_set<Token> added_ids_, special_ids_;
  mutable std::shared_mutex mutex_;
  mutable WordCache recent_words_;
  mutable std::size_t recent_bytes_ = 0;
  bool whole_words_first_ = false, spans_words_ = false;
};

}  // namespace

std::unique_ptr<Tokenizer> make_bpe_tokenizer(std::string_view json_text, const std::string& name,
                                              std::optional<Index> vocabulary) {
  return reading(name, [&] {
    return std::make_unique<BpeTokenizer>(parse_json(json_text, name), name, vocabulary);
  });
}

}  // namespace loramuon
