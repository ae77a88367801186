#include "data/corpus/corpus.h"

#include "data/corpus/char_shard.h"
#include "data/io/log.h"

namespace loramuon {
namespace {

// Something that happened to records of one file, to be reported once.
struct Tally {
  Index count = 0, first_line = 0;

  void note(bool happened, Index line) {
    if (happened && count++ == 0) first_line = line;
  }
  void report(const DataFile& file, const char* what) const {
    if (count > 0)
      warn_once("{}: {} record{} {} (the first on line {})", file.path.string(), count,
                count == 1 ? "" : "s", what, first_line);
  }
};

// Format 1 knew two forms, and tokenized a prompt and its completion apart.
Content content_in_format_1(const Value& fields) {
  if (fields.get("prompt").is_text() && fields.get("completion").is_text()) {
    return {Content::Kind::pair,
            "pairs",
            "",
            fields.get("prompt").text(),
            fields.get("completion").text(),
            true};
  }
  if (!fields.get("text").is_text())
    throw ValueError(R"(a run of format 1 reads only "text", or "prompt" and "completion")");
  return {.kind = Content::Kind::text, .form = "text", .answer = fields.get("text").text()};
}

Example example_in_format_1(const Content& content, const Tokenizer& tokenizer) {
  Example example{tokenizer.prefix};
  tokenizer.encode(content.prompt, example.ids);
  example.targets.resize(example.ids.size());
  tokenizer.encode(content.answer, example.ids);
  if (tokenizer.end_token) example.ids.push_back(*tokenizer.end_token);
  example.targets.resize(example.ids.size(), 1);
  return example;
}

// Returns the count of records that were skipped.
Index read_contents(const DataFile& file, const FileSettings& settings,
                    const std::function<void(const Content&, Index line)>& take) {
  const std::string name = file.path.string();
  FormReader forms(settings.fields, name);
  Index records = 0;
  Tally unanswered;
  Tally unasked;
  Tally numbers;
  Tally surrogates;
  file.read_records([&](const Record& record) {
    const auto placed = [&](const std::exception& error) {
      return fmt::format("{}: line {}: {}", name, record.line, error.what());
    };
    try {
      const Content content =
          settings.as_format_1 ? content_in_format_1(record.fields) : forms.read(record.fields);
      ++records;
      unanswered.note(content.kind == Content::Kind::unanswered, record.line);
      unasked.note(content.kind == Content::Kind::pair && content.prompt.empty(), record.line);
      numbers.note(content.had_number, record.line);
      surrogates.note(record.had_lone_surrogate, record.line);
      if (content.kind != Content::Kind::unanswered) take(content, record.line);
    } catch (const TemplateNeeded& error) {
      throw TemplateNeeded("{}", placed(error));
    } catch (const DataError& error) {
      throw DataError("{}", placed(error));
    } catch (const ValueError& error) {
      throw DataError("{}", placed(error));
    }
  });
  if (records == 0)
    throw DataError(R"({} has no records: add some below any header, or set data.format to "text")",
                    name);
  if (2 * unanswered.count > records) {
    throw DataError(
        "{}: {} of its {} records would be skipped for a null or empty answer (the first on line "
        "{}): fill them in, or name other fields in data.fields",
        name, unanswered.count, records, unanswered.first_line);
  }
  unanswered.report(file, "with a null or empty answer or prompt: skipped");
  unasked.report(file, "with an empty prompt: kept");
  numbers.report(file, "with a number or a boolean: read as its text");
  surrogates.report(file, "with half of a surrogate pair: read as U+FFFD");
  return unanswered.count;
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

std::uint32_t hash_of_prompt(const Content& content) {
  std::string_view prompt = content.answer;
  for (const Value& message : content.conversation.messages) {
    if (message.get("role") != Value("user")) continue;
    prompt = message.get("content").text();
    break;
  }
  Checksum checksum;
  checksum.add(prompt);
  return static_cast<std::uint32_t>(std::stoull(checksum.hex(), nullptr, 16));
}

}  // namespace

std::vector<std::int32_t> code_points_of(const Corpus& corpus, const TokenizerSpec& spec) {
  std::vector<char> seen(0x110000);
  const auto note = [&](std::string_view text) {
    for (std::size_t position = 0; position < text.size();)
      seen.at(next_code_point(text, position)) = 1;
  };
  const auto bytes = make_byte_tokenizer(false);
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
      read_contents(file, corpus.file_settings, [&](const Content& content, Index /*line*/) {
        note(maker.text_of(content).text);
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
      read_contents(file, corpus.file_settings, [&](const Content& content, Index /*line*/) {
        tokens.append(maker.example_of(content).ids);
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
                         const Tokenizer& tokenizer, Index sequence_length) {
  if (!corpus.has_records())
    return {
        {std::make_shared<TokenStore>(tokenize_files(corpus, spec, tokenizer)), sequence_length}};
  if (const auto other = std::ranges::find_if_not(corpus.files, &DataFile::has_records);
      other != corpus.files.end()) {
    throw DataError(
        "one split cannot mix records with running text, such as {}: give it files of one kind",
        other->path.string());
  }
  LoadedCorpus loaded;
  ExampleMaker maker(corpus.example_settings, spec, tokenizer);
  for (const DataFile& file : corpus.files) {
    Tally cut;
    Tally too_long;
    loaded.skipped_examples +=
        read_contents(file, corpus.file_settings, [&](const Content& content, Index line) {
          Example example = corpus.file_settings.as_format_1
                                ? example_in_format_1(content, tokenizer)
                                : maker.example_of(content);
          const Index length = std::min(std::ssize(example.ids), sequence_length + 1);
          const auto targets = example.targets.begin();
          const bool has_target =
              length > 1 && std::find(targets + 1, targets + length, 1) != targets + length;
          too_long.note(!has_target, line);
          if (!has_target) return;
          cut.note(length < std::ssize(example.ids), line);
          example.ids.resize(length);
          if (loaded.dataset.size() == 0) loaded.form = content.form;
          if (content.kind == Content::Kind::pair && !corpus.example_settings.chat)
            loaded.pair_separator = content.joined_as_is ? "" : "\n";
          loaded.dataset.add(example);
          loaded.prompts.push_back(hash_of_prompt(content));
        });
    cut.report(file, "longer than train.sequence_length: cut");
    too_long.report(file, "with no target within train.sequence_length: skipped");
    loaded.cut_examples += cut.count;
    loaded.skipped_examples += too_long.count;
  }
  if (loaded.dataset.size() == 0) {
    throw DataError(
        "no example in {} has a target within its first {} tokens: raise train.sequence_length",
        corpus.files.front().path.string(), sequence_length + 1);
  }
  loaded.turn_end = maker.turn_end();
  return loaded;
}

}  // namespace loramuon
