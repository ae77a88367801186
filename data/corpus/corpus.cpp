#include "data/corpus/corpus.h"

#include <algorithm>

#include "data/corpus/char_shard.h"
#include "data/io/json.h"
#include "data/io/text.h"

namespace loramuon {
namespace {

// The loss covers the completion only; a `text` record has no prompt.
struct Record {
  std::string prompt, completion;
};

void read_corpus_text(const Path& path, const std::string& encoding, const TextSink& sink) {
  const TextSource source{
      path.string(), encoding,
      "set data.encoding (--encoding for eval and tokenize) to its encoding, such as windows-1252"};
  bool has_text = false;
  decode_text(*open_input(path), source, [&](std::string_view piece) {
    has_text = has_text || piece.find_first_not_of(" \t\n") != std::string_view::npos;
    sink(piece);
  });
  if (!has_text) throw DataError("{} is empty: give a file with text in it", path.string());
}

Record parse_record(std::string_view line, const std::string& name, Index number) {
  if (line.starts_with('[')) {
    throw DataError(
        "{}: line {} opens a JSON array: write JSON Lines, with one object on each line", name,
        number);
  }
  const Json record = parse_json(line, name, number);
  const Json& text = member(record, "text");
  const Json& prompt = member(record, "prompt");
  const Json& completion = member(record, "completion");
  if (prompt.is_string() && completion.is_string()) {
    return {prompt.get<std::string>(), completion.get<std::string>()};
  }
  if (text.is_string() && completion.is_null()) return {"", text.get<std::string>()};
  throw DataError(
      R"({}: line {}: a record must be an object with the string "text", or the strings "prompt" and "completion")",
      name, number);
}

void read_records(const Path& path, const std::string& encoding,
                  const std::function<void(const Record&)>& take) {
  std::string line;
  Index number = 0;
  const auto end_line = [&] {
    ++number;
    if (line.find_first_not_of(" \t") != std::string::npos && !line.starts_with("//"))
      take(parse_record(line, path.string(), number));
    line.clear();
  };
  read_corpus_text(path, encoding, [&](std::string_view piece) {
    for (std::size_t end = 0; (end = piece.find('\n')) != std::string_view::npos;
         piece.remove_prefix(end + 1)) {
      line += piece.substr(0, end);
      end_line();
    }
    line += piece;
  });
  end_line();
}

// Returns the place of the completion in `ids`.
Index encode_record(const Record& record, const Tokenizer& tokenizer, TokenList& ids) {
  ids = tokenizer.prefix;
  tokenizer.encode(record.prompt, ids);
  const Index completion = std::ssize(ids);
  tokenizer.encode(record.completion, ids);
  if (tokenizer.end_token) ids.push_back(*tokenizer.end_token);
  return completion;
}

void append_text(const Path& path, const std::string& encoding, const Tokenizer& tokenizer,
                 TokenStore& tokens) {
  std::string waiting;
  TokenList ids;
  const auto encode = [&](std::size_t count) {
    ids.clear();
    tokenizer.encode(std::string_view(waiting).substr(0, count), ids);
    tokens.append(ids);
    waiting.erase(0, count);
  };
  tokens.append(tokenizer.prefix);
  read_corpus_text(path, encoding, [&](std::string_view piece) {
    const std::size_t cut = tokenizer.safe_cut(piece);
    const std::size_t before = waiting.size();
    waiting += piece;
    if (cut > 0) encode(before + cut);
  });
  encode(waiting.size());
  tokens.append(tokenizer.suffix);
}

}  // namespace

bool is_json_lines(const Path& path) {
  std::string extension = path.extension().string();
  for (char& letter : extension) {
    letter = static_cast<char>(std::tolower(static_cast<unsigned char>(letter)));
  }
  return extension == ".jsonl" || extension == ".ndjson" || extension == ".json";
}

std::vector<std::int32_t> code_points_of(const CorpusFiles& files) {
  std::vector<char> seen(0x110000);
  const auto note = [&](std::string_view text) {
    for (std::size_t position = 0; position < text.size();) {
      seen.at(next_code_point(text, position)) = 1;
    }
  };
  for (const Path& path : files.paths) {
    if (is_shard(path)) {
      const std::vector<std::int32_t> listed = read_shard_characters(path);
      if (listed.empty()) {
        throw DataError(
            "{0} is a token shard: set data.tokenizer to the tokenizer that wrote it. If that was "
            "char, it needs the {0}.chars.json that `tokenize` writes",
            path.string());
      }
      for (const std::int32_t code_point : listed) seen.at(code_point) = 1;
    } else if (is_json_lines(path)) {
      read_records(path, files.encoding,
                   [&](const Record& record) { note(record.prompt + record.completion); });
    } else {
      read_corpus_text(path, files.encoding, note);
    }
  }
  std::vector<std::int32_t> code_points;
  for (std::int32_t code_point = 0; code_point < std::ssize(seen); ++code_point) {
    if (seen[code_point] != 0) code_points.push_back(code_point);
  }
  return code_points;
}

TokenStore tokenize_files(const CorpusFiles& files, const Tokenizer& tokenizer) {
  TokenStore tokens;
  TokenList ids;
  for (const Path& path : files.paths) {
    if (is_shard(path)) {
      append_shard(path, tokenizer, tokens);
    } else if (is_json_lines(path)) {
      read_records(path, files.encoding, [&](const Record& record) {
        encode_record(record, tokenizer, ids);
        tokens.append(ids);
      });
    } else {
      append_text(path, files.encoding, tokenizer, tokens);
      if (tokenizer.end_token && &path != &files.paths.back()) {
        tokens.append(TokenList{*tokenizer.end_token});
      }
    }
  }
  return tokens;
}

LoadedCorpus load_corpus(const CorpusFiles& files, const Tokenizer& tokenizer,
                         Index sequence_length) {
  const auto record_files = std::count_if(files.paths.begin(), files.paths.end(), is_json_lines);
  if (record_files == 0) {
    return {{std::make_shared<TokenStore>(tokenize_files(files, tokenizer)), sequence_length}};
  }
  if (record_files < std::ssize(files.paths)) {
    throw DataError("one split cannot mix JSON Lines with running text: give it files of one kind");
  }

  LoadedCorpus corpus;
  const auto tokens = std::make_shared<TokenStore>();
  std::vector<Sequence> examples;
  TokenList ids;
  for (const Path& path : files.paths) {
    read_records(path, files.encoding, [&](const Record& record) {
      const Index first_target = std::max<Index>(encode_record(record, tokenizer, ids), 1);
      const Index length = std::min(std::ssize(ids), sequence_length + 1);
      if (first_target >= length) {
        ++corpus.skipped_examples;
        return;
      }
      corpus.cut_examples += length < std::ssize(ids) ? 1 : 0;
      examples.push_back({tokens->size(), length, first_target});
      tokens->append(std::span(ids).first(length));
    });
  }
  if (examples.empty()) {
    throw DataError(
        "no example in {} has a target within its first {} tokens: raise train.sequence_length",
        files.paths.front().string(), sequence_length + 1);
  }
  corpus.dataset = {tokens, std::move(examples)};
  return corpus;
}

}  // namespace loramuon
