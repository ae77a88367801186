#include "data/corpus/corpus.h"

#include "data/chat/python_text.h"
#include "data/corpus/char_shard.h"
#include "data/corpus/contents.h"
#include "data/corpus/record_examples.h"

namespace loramuon {
namespace {

RecordExample example_in_format_1(const Content& content, const Tokenizer& tokenizer) {
  Example example{tokenizer.prefix};
  tokenizer.encode(content.prompt, example.ids);
  example.targets.resize(example.ids.size());
  tokenizer.encode(content.answer, example.ids);
  if (tokenizer.end_token) example.ids.push_back(*tokenizer.end_token);
  example.targets.resize(example.ids.size(), 1);
  return {.example = example,
          .reference = reference_of(content, tokenizer),
          .answer_tokens = std::ssize(example.last_answer())};
}

void append_text(const DataFile& file, bool as_format_1, const Tokenizer& tokenizer,
                 TokenStore& tokens) {
  std::string waiting;
  bool has_begun = false;
  const auto encode = [&](std::size_t count) {
    TokenList ids;
    const std::string_view text = std::string_view(waiting).substr(0, count);
    has_begun ? tokenizer.encode_after_cut(text, ids) : tokenizer.encode(text, ids);
    if (!std::exchange(has_begun, true) && (as_format_1 || !tokenizer.has_prefix(ids)))
      tokens.append(tokenizer.prefix);
    tokens.append(ids);
    waiting.erase(0, count);
  };
  file.read_text([&](std::string_view piece) {
    const std::size_t cut = tokenizer.safe_cut(piece);
    const std::size_t before = waiting.size();
    waiting += piece;
    if (cut > 0) encode(before + cut);
  });
  encode(waiting.size());
  tokens.append(tokenizer.suffix);
}

std::uint32_t hash_of(std::string_view text) {
  Checksum checksum;
  checksum.add(text);
  return static_cast<std::uint32_t>(std::stoull(checksum.hex(), nullptr, 16));
}

// Returns false if no target is left.
bool cut_to_length(Example& example, Index sequence_length) {
  const Index length = std::min(std::ssize(example.ids), sequence_length + 1);
  example.ids.resize(length);
  example.targets.resize(length);
  return length > 1 && std::count(example.targets.begin() + 1, example.targets.end(), 1) > 0;
}

constexpr const char* kTooLong = "with no target within train.sequence_length: skipped";

// Returns whether it is still worth training on. Otherwise a note says why not.
bool fit_to_length(RecordExample& made, Index sequence_length, Notes& notes, Index& cut_examples) {
  const bool is_cut =
      std::max(std::ssize(made.example.ids), std::ssize(made.rejected.ids)) > sequence_length + 1;
  const bool was_alike = made.example.ids == made.rejected.ids;
  cut_to_length(made.rejected, sequence_length);
  if (!cut_to_length(made.example, sequence_length)) {
    notes.insert(kTooLong);
    return false;
  }
  if (made.example.ids == made.rejected.ids) {
    notes.insert(was_alike
                     ? "whose two answers are the same: skipped"
                     : "whose two answers are the same within train.sequence_length: skipped");
    return false;
  }
  if (is_cut) notes.insert("longer than train.sequence_length: cut");
  cut_examples += is_cut ? 1 : 0;
  return true;
}

void note_what_is_shared(LoadedCorpus& loaded, const Content& content) {
  const Conversation& conversation = content.conversation;
  if (loaded.dataset.size() == 0) {
    loaded.form = content.form;
    loaded.shared_system = conversation.system_prompt();
    loaded.shared_variables = conversation.variables;
  }
  if (loaded.shared_system != conversation.system_prompt()) loaded.shared_system.clear();
  if (loaded.shared_variables != conversation.variables) loaded.shared_variables = {};
}

}  // namespace

ExampleKey key_of(const Content& content) {
  std::optional<std::string_view> prompt;
  std::string whole;
  for (const Value& message : content.conversation.messages) {
    const std::string& role = message.get("role").text();
    const std::string& said = message.get("content").text();
    if (role == "user" && !prompt) prompt = said;
    if (!prompt) continue;  // a system prompt may as well come from the config
    whole += said + to_string(message.get("tool_calls")) + '\0';
  }
  return {hash_of(prompt.value_or(content.answer)), hash_of(prompt ? whole : content.answer)};
}

std::vector<std::int32_t> code_points_of(const Corpus& corpus, const TokenizerSpec& spec) {
  std::vector<char> seen(0x110000);
  const auto note = [&](std::string_view text) {
    for (std::size_t position = 0; position < text.size();)
      seen.at(next_code_point(text, position)) = 1;
  };
  const auto bytes = make_byte_tokenizer(false);
  FileSettings settings = corpus.file_settings;
  settings.fields_must_fit = false;  // the files are read one by one
  ExampleMaker maker(corpus.example_settings, spec, *bytes);
  for (const DataFile& file : corpus.files) {
    if (file.kind == DataFile::Kind::shard) {
      const std::vector<std::int32_t> listed = read_shard_characters(file.path);
      if (listed.empty()) {
        throw DataError(
            "{0} is a token shard: set data.tokenizer to the tokenizer that wrote it. If that was "
            "char, it needs the {0}.chars.json that `tokenize` writes",
            file.path.string());
      }
      for (const std::int32_t code_point : listed) seen.at(code_point) = 1;
    } else if (file.has_records()) {
      read_contents({&file, 1}, settings, [&](Content& content, const Record& /*record*/) {
        for (const MarkedText& marked : maker.texts_of(content)) note(marked.text);
        return true;
      });
    } else {
      file.read_text(note);
    }
  }
  std::vector<std::int32_t> code_points;
  for (std::int32_t code_point = 0; code_point < std::ssize(seen); ++code_point) {
    if (seen[code_point] != 0) code_points.push_back(code_point);
  }
  return code_points;
}

TokenStore tokenize_files(const Corpus& corpus, const TokenizerSpec& spec,
                          const Tokenizer& tokenizer) {
  TokenStore tokens;
  ExampleMaker maker(corpus.example_settings, spec, tokenizer);
  const bool as_format_1 = corpus.file_settings.as_format_1;
  for (const DataFile& file : corpus.files) {
    if (file.kind == DataFile::Kind::shard) {
      append_shard(file.path, tokenizer, tokens);
    } else if (file.has_records()) {
      read_contents({&file, 1}, corpus.file_settings,
                    [&](Content& content, const Record& /*record*/) {
                      for (const Example& example : maker.examples_of(content))
                        tokens.append(example.ids);
                      return true;
                    });
    } else {
      append_text(file, as_format_1, tokenizer, tokens);
      Token last = -1;
      if (tokens.size() > 0 && !as_format_1) tokens.copy(tokens.size() - 1, std::span(&last, 1));
      if (tokenizer.end_token && &file != &corpus.files.back() && !tokenizer.is_end(last))
        tokens.append(TokenList{*tokenizer.end_token});
    }
  }
  return tokens;
}

LoadedCorpus load_corpus(const Corpus& corpus, const TokenizerSpec& spec,
                         const Tokenizer& tokenizer, Index sequence_length, Index threads) {
  const FileSettings& settings = corpus.file_settings;
  if (!corpus.has_records() && settings.objective != ObjectiveName::sft) {
    throw DataError(
        R"({} is running text, and this objective needs records. A file of prompts needs a first line that says "prompt", and the extension .csv)",
        corpus.files.front().path.string());
  }
  if (!corpus.has_records())
    return {
        {std::make_shared<TokenStore>(tokenize_files(corpus, spec, tokenizer)), sequence_length}};
  if (const auto other = std::ranges::find_if_not(corpus.files, &DataFile::has_records);
      other != corpus.files.end()) {
    throw DataError(
        "one split cannot mix records with running text, such as {}: give it files of one kind",
        other->path.string());
  }
  LoadedCorpus loaded{.objective = settings.objective};
  std::deque<ExampleMaker> makers;
  while (std::ssize(makers) < threads)
    makers.emplace_back(corpus.example_settings, spec, tokenizer);
  bool any_too_long = false;
  const auto add = [&](Content& content, std::vector<RecordExample>& examples) {
    if (examples.empty()) return false;
    const Index before = loaded.dataset.size();
    for (RecordExample& made : examples) {
      loaded.longest_answer = std::max(loaded.longest_answer, made.answer_tokens);
      if (!fit_to_length(made, sequence_length, content.notes, loaded.cut_examples)) continue;
      note_what_is_shared(loaded, content);
      if (settings.objective == ObjectiveName::sft) {
        loaded.dataset.add(made.example);
      } else {
        loaded.dataset.add(made.example, made.feedback, made.rejected);
      }
      loaded.keys.push_back(key_of(content));
      loaded.answers.add(content.question(), made.reference);
    }
    any_too_long = any_too_long || content.notes.contains(kTooLong);
    loaded.uses_template = loaded.uses_template || makers.front().uses_template(content);
    if (content.kind == Content::Kind::pair && !corpus.example_settings.chat)
      loaded.pair_separator = content.joined_as_is ? "" : "\n";
    return loaded.dataset.size() > before;
  };
  const auto tokenize = [&](Content& content, const Record& record, Index thread) {
    std::vector<RecordExample> examples =
        settings.as_format_1
            ? std::vector{example_in_format_1(content, tokenizer)}
            : record_examples(content, record, settings, makers[thread], tokenizer);
    return [&add, &content, examples = std::move(examples)]() mutable {
      return add(content, examples);
    };
  };
  loaded.skipped_examples =
      read_contents(corpus.files, settings, threads, tokenize, settings.has_answers);
  const std::string name = corpus.files.front().path.string();
  if (loaded.dataset.size() == 0 && !any_too_long)
    throw DataError("every record of {} is skipped, so there is nothing to learn", name);
  if (loaded.dataset.size() == 0) {
    throw DataError(
        "no example in {} has a target within its first {} tokens: raise train.sequence_length",
        name, sequence_length + 1);
  }
  for (const ExampleMaker& maker : makers)
    loaded.turn_end = loaded.turn_end ? loaded.turn_end : maker.turn_end();
  return loaded;
}

}  // namespace loramuon
