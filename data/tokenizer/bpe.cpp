// Byte-level BPE, as Hugging Face's `tokenizers` runs it: added tokens, then NFC, then the
// splitting rules, then merges within each piece.
#include <array>
#include <mutex>
#include <queue>
#include <unordered_map>
#include <unordered_set>

#include "data/io/json.h"
#include "data/io/text.h"
#include "data/tokenizer/splitter.h"
#include "data/tokenizer/tokenizer.h"

namespace loramuon {
namespace {

constexpr Token kLargestId = 1 << 24;
constexpr std::size_t kMostRecentBytes = 1 << 19;  // of the words whose ids are remembered
constexpr const char* kGpt2Rule =
    R"('s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+)";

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

class BpeTokenizer final : public Tokenizer {
 public:
  BpeTokenizer(const Json& file, std::string name) : name_(std::move(name)) {
    read_model(file.at("model"));
    read_normalizer(member(file, "normalizer"));
    read_splitting(member(file, "pre_tokenizer"));
    if (!byte_level_) refuse("a pre_tokenizer without ByteLevel");
    for (const Json& token : member(file, "added_tokens")) read_added(token);
    read_template(member(file, "post_processor"));
  }

  Index size() const override { return size_; }

  void encode(std::string_view text, TokenList& ids) const override {
    std::size_t done = 0;
    for (std::size_t position = 0; position < text.size();) {
      const Added* longest = nullptr;
      for (const Added& added : added_[static_cast<unsigned char>(text[position])]) {
        if (text.substr(position).starts_with(added.text) &&
            (longest == nullptr || added.text.size() > longest->text.size())) {
          longest = &added;
        }
      }
      if (longest == nullptr) {
        ++position;
        continue;
      }
      encode_plain(text.substr(done, position - done), ids);
      ids.push_back(longest->id);
      done = position += longest->text.size();
    }
    encode_plain(text.substr(done), ids);
  }

  std::string decode(Token id) const override {
    const auto found = texts_.find(id);
    return found != texts_.end() ? found->second : "";
  }

  std::string normalized(std::string_view text) const override {
    return composes_ ? to_nfc(text) : std::string(text);
  }
  bool is_added(Token id) const override { return added_ids_.contains(id); }

  std::size_t safe_cut(std::string_view text) const override {
    return added_spans_words_ ? 0 : last_word_end(text);
  }

 private:
  struct Added {
    std::string text;
    Token id;
  };
  struct Merge {
    Index rank;
    Token result;
  };

  [[noreturn]] void refuse(const std::string& what) const {
    throw DataError(
        "{}: {} is not supported; only byte-level BPE is, as in GPT-2, Llama 3 and Qwen", name_,
        what);
  }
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
  static Index pair_key(Token left, Token right) { return Index{left} * kLargestId + right; }

  void read_model(const Json& model) {
    if (const Json& type = member(model, "type"); !type.is_null() && type != "BPE") {
      refuse("the model type " + to_text(type));
    }
    for (const char* setting :
         {"byte_fallback", "dropout", "continuing_subword_prefix", "end_of_word_suffix"}) {
      const Json& value = member(model, setting);
      if (!value.is_null() && value != false && value != Json("") && value != 0) refuse(setting);
    }
    whole_words_first_ = member(model, "ignore_merges") == true;
    const Json& vocabulary = model.at("vocab");
    for (const auto& [spelling, id] : vocabulary.items()) {
      const auto bytes = spelled_bytes(spelling);
      name_token(read_id(id), bytes.value_or(spelling));
      if (bytes) ids_[*bytes] = read_id(id);
    }
    for (std::size_t byte = 0; byte < byte_ids_.size(); ++byte) {
      const auto found = ids_.find(std::string(1, static_cast<char>(byte)));
      byte_ids_[byte] = found != ids_.end() ? found->second : -1;
    }
    Index rank = 0;
    for (const Json& merge : model.at("merges")) {  // "left right", or ["left", "right"]
      std::string left =
          merge.is_array() ? merge.at(0).get<std::string>() : merge.get<std::string>();
      const std::string right =
          merge.is_array() ? merge.at(1).get<std::string>() : left.substr(left.find(' ') + 1);
      if (!merge.is_array()) left = left.substr(0, left.find(' '));
      merges_[pair_key(read_id(vocabulary.at(left)), read_id(vocabulary.at(right)))] = {
          rank++, read_id(vocabulary.at(left + right))};
    }
  }

  void read_normalizer(const Json& normalizer) {
    if (normalizer.is_null()) return;
    if (normalizer.at("type") == "Sequence") {
      for (const Json& step : normalizer.at("normalizers")) read_normalizer(step);
      return;
    }
    if (normalizer.at("type") != "NFC") refuse("the normalizer " + to_text(normalizer.at("type")));
    composes_ = true;
  }

  void read_splitting(const Json& step) {
    const Json& type = member(step, "type");
    if (type == "Sequence") {
      for (const Json& inner : step.at("pretokenizers")) read_splitting(inner);
    } else if (byte_level_) {
      refuse("a pre_tokenizer after ByteLevel");
    } else if (type == "ByteLevel") {
      if (member(step, "add_prefix_space") == true) refuse("add_prefix_space");
      if (member(step, "use_regex") != false) splitters_.emplace_back(kGpt2Rule);
      byte_level_ = true;
    } else if (type == "Digits") {
      splitters_.emplace_back(member(step, "individual_digits") == true ? R"(\p{N})" : R"(\p{N}+)");
    } else if (type == "Split" && step.at("pattern").contains("Regex") &&
               step.at("behavior") == "Isolated" && member(step, "invert") != true) {
      splitters_.emplace_back(step.at("pattern").at("Regex").get<std::string>());
    } else {
      refuse("this form of the pre_tokenizer " + to_text(type));
    }
  }

  void read_added(const Json& token) {
    for (const char* setting : {"single_word", "lstrip", "rstrip"}) {
      if (member(token, setting) == true) refuse(fmt::format("an added token with {}", setting));
    }
    const Added added{token.at("content").get<std::string>(), read_id(token.at("id"))};
    name_token(added.id, added.text);
    if (added.text.empty()) return;
    added_ids_.insert(added.id);
    added_[static_cast<unsigned char>(added.text.front())].push_back(added);
    added_spans_words_ |= last_word_end(added.text) > 0;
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
      refuse("the post_processor " + to_text(type));
    }
  }

  void encode_plain(std::string_view text, TokenList& ids) const {
    if (text.empty()) return;
    warn_of_unknown_characters(text);
    const std::string composed = composes_ ? to_nfc(text) : "";
    std::vector<std::string_view> words = {composes_ ? composed : text};
    for (const Splitter& splitter : splitters_) words = splitter.split(words);
    const std::lock_guard lock(mutex_);
    for (const std::string_view word : words) {
      if (recent_bytes_ > kMostRecentBytes) {
        recent_words_.clear();
        recent_bytes_ = 0;
      }
      const auto [entry, fresh] = recent_words_.try_emplace(std::string(word));
      if (fresh) {
        entry->second = merged(word);
        recent_bytes_ += word.size();
      }
      ids.insert(ids.end(), entry->second.begin(), entry->second.end());
    }
  }

  // Applies the lowest-ranked, leftmost merge until none is left.
  TokenList merged(std::string_view word) const {
    if (whole_words_first_) {
      if (const auto found = ids_.find(std::string(word)); found != ids_.end()) {
        return {found->second};
      }
    }
    struct Symbol {
      Token id;  // -1 once merged into its left neighbour
      Index previous, next;
    };
    std::vector<Symbol> symbols;
    for (const char byte : word) {
      const Token id = byte_ids_[static_cast<unsigned char>(byte)];
      if (id >= 0) symbols.push_back({id, std::ssize(symbols) - 1, std::ssize(symbols) + 1});
    }
    const Index end = std::ssize(symbols);
    const auto merge_at = [&](Index left) -> const Merge* {
      if (left < 0 || symbols[left].id < 0 || symbols[left].next == end) return nullptr;
      const auto found = merges_.find(pair_key(symbols[left].id, symbols[symbols[left].next].id));
      return found != merges_.end() ? &found->second : nullptr;
    };
    using Candidate = std::pair<Index, Index>;  // rank, position
    std::priority_queue<Candidate, std::vector<Candidate>, std::greater<>> queue;
    const auto offer = [&](Index left) {
      if (const Merge* merge = merge_at(left)) queue.emplace(merge->rank, left);
    };
    for (Index left = 0; left < end; ++left) offer(left);
    while (!queue.empty()) {
      const auto [rank, left] = queue.top();
      queue.pop();
      const Merge* merge = merge_at(left);
      if (merge == nullptr || merge->rank != rank) continue;  // a neighbour has changed since
      Symbol& right = symbols[symbols[left].next];
      symbols[left] = {merge->result, symbols[left].previous, right.next};
      right.id = -1;
      if (right.next != end) symbols[right.next].previous = left;
      offer(symbols[left].previous);
      offer(left);
    }
    TokenList ids;
    for (Index i = 0; i < end; i = symbols[i].next) ids.push_back(symbols[i].id);
    return ids;
  }

  std::string name_;
  Index size_ = 0;
  std::unordered_map<Token, std::string> texts_;
  std::unordered_map<std::string, Token> ids_;
  std::array<Token, 256> byte_ids_{};
  std::unordered_map<Index, Merge> merges_;
  std::array<std::vector<Added>, 256> added_;  // by first byte
  std::unordered_set<Token> added_ids_;
  std::vector<Splitter> splitters_;
  mutable std::mutex mutex_;
  mutable std::unordered_map<std::string, TokenList> recent_words_;
  mutable std::size_t recent_bytes_ = 0;
  bool composes_ = false, byte_level_ = false, whole_words_first_ = false,
       added_spans_words_ = false;
};

}  // namespace

std::unique_ptr<Tokenizer> make_bpe_tokenizer(std::string_view json_text, const std::string& name) {
  return reading(name,
                 [&] { return std::make_unique<BpeTokenizer>(parse_json(json_text, name), name); });
}

}  // namespace loramuon
