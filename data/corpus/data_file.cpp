#include "data/corpus/data_file.h"

#include "data/chat/python_text.h"
#include "data/corpus/json_records.h"
#include "data/corpus/token_store.h"
#include "data/io/compression.h"
#include "data/io/log.h"
#include "data/parquet/parquet.h"

namespace loramuon {
namespace {

constexpr std::size_t kSniffedBytes = 1 << 16, kMagicBytes = 256;

void refuse_other_formats(const Path& path) {
  const std::string start = read_bytes(*open_unpacked(path), kSniffedBytes);
  const std::string name = path.string();
  const std::string extension = extension_of(path);
  if (is_parquet(start)) throw DataError("{} is a packed Parquet file: unpack it first", name);
  if (start.starts_with("\xd0\xcf\x11\xe0") && (extension == ".xlsx" || extension == ".xlsm"))
    throw DataError(
        "{} is encrypted, or is an old .xls workbook: save it as .xlsx, without a password", name);
  if (start.starts_with("ARROW1") || start.starts_with("\xff\xff\xff\xff")) {
    throw DataError(
        R"py({} is an Arrow file. Convert it with: python -c "import pyarrow; pyarrow.ipc.open_{}({}).read_pandas().to_json('data.jsonl', orient='records', lines=True)")py",
        name, start.starts_with('A') ? "file" : "stream", to_literal(name));
  }
  if (start.starts_with("\xd0\xcf\x11\xe0") ||
      (start.starts_with("PK\x03\x04") && extension != ".zip")) {
    throw DataError(
        "{} is a spreadsheet's or a document's own file: save it as .xlsx, as CSV (UTF-8), or as "
        "plain text",
        name);
  }
  if ((extension == ".parquet" || extension == ".xlsx") && start.find('\0') != std::string::npos)
    throw DataError("{} is damaged at its start: copy or download it again", name);
  const bool is_for_numbers = extension == ".bin" || extension == ".npy" || extension == ".tokens";
  if (start.starts_with("\x93NUMPY") || (is_for_numbers && start.find('\0') != std::string::npos)) {
    throw DataError(
        "{} is binary, and may hold token ids with no header: write a shard from the text, with "
        "`loramuon tokenize`",
        name);
  }
}

std::string first_text(const DataFile& file) {
  struct Enough {};
  std::string start;
  try {
    file.read_text([&](std::string_view piece) {
      if ((start += piece).size() >= kSniffedBytes) throw Enough();
    });
  } catch (const Enough&) {
    return start;
  }
  return start + '\n';
}

// Ids of 16 bits can pass for UTF-16, but their commonest are its control characters.
bool looks_like_ids(std::string_view text) {
  const auto controls = std::ranges::count_if(text, [](char byte) {
    return (byte & 0xe0) == 0 && byte != '\n' && byte != '\t' && byte != '\f' && byte != '\x1b';
  });
  return controls > 3 && controls * 100 > std::ssize(characters_of(text));
}

bool looks_like_json(std::string_view text) {
  while ((text = strip_start(text)).starts_with("//") || text.starts_with("```"))
    text.remove_prefix(std::min(text.find('\n'), text.size()));
  if (text.starts_with('[')) text = strip_start(text.substr(1));
  return text.starts_with('{') && strip_start(text.substr(1)).find_first_of("\"'") == 0;
}

// Whether the text is mostly JSON in a fence, below a few words.
bool has_fenced_json(std::string_view text, bool is_named_as_json) {
  const std::size_t begin = text.find("\n```");
  if (begin == std::string_view::npos || !looks_like_json(text.substr(begin))) return false;
  const std::size_t end = std::min(text.find("\n```", begin + 1), text.size());
  return is_named_as_json || 4 * (end - begin) > 3 * text.size();
}

// Text in a code page is almost never valid UTF-8, unless it is all ASCII.
bool is_evidently_utf8(const Path& path) {
  bool is_ascii = true;
  try {
    decode_text(*open_unpacked(path), {path.string(), "UTF-8"}, [&](std::string_view piece) {
      is_ascii =
          is_ascii && std::ranges::none_of(piece, [](char byte) { return (byte & 0x80) != 0; });
    });
  } catch (const DataError&) {
    return false;
  }
  return !is_ascii;
}

class LineRecords {
 public:
  LineRecords(std::string name, RecordSink sink) : name_(std::move(name)), sink_(std::move(sink)) {}

  void add(std::string_view piece) {
    for (std::size_t end = 0; (end = piece.find('\n')) != std::string_view::npos;
         piece.remove_prefix(end + 1)) {
      line_ += piece.substr(0, end);
      end_line();
    }
    if (std::ssize(line_ += piece) > kLargestRecord)
      throw DataError("{}: line {} is longer than the limit of {} bytes", name_, lines_ + 1,
                      kLargestRecord);
  }
  void finish() {
    if (!line_.empty()) end_line();
  }

 private:
  void end_line() { sink_({Value::dict({"text"}, {std::exchange(line_, "")}), ++lines_}); }

  std::string name_, line_;
  RecordSink sink_;
  Index lines_ = 0;
};

bool holds_examples(const DataFile& file) {
  try {
    if (!file.has_records()) return false;
    const Value record = file.first_record();
    return !recognize_form(record, {}, true, objective_of_fields(record)).used_fields().empty();
  } catch (const ValueError&) {
    return false;
  }
}

// In a folder of documents, a table of results or a JSON file of settings is one more document.
void read_strays_as_text(std::span<DataFile> files, const Path& folder) {
  const auto others = std::ranges::count_if(files, &DataFile::has_records);
  const auto is_binary = [](const DataFile& file) {
    return file.kind == DataFile::Kind::parquet || file.sheet;
  };
  if (others == 0 || 2 * others >= std::ssize(files) || std::ranges::any_of(files, is_binary) ||
      std::ranges::any_of(files, holds_examples))
    return;
  for (DataFile& file : files) {
    if (file.has_records()) file.kind = DataFile::Kind::text;
  }
  warn_once("{}: most files are running text, so the {} with tables or JSON are read as text too",
            folder.string(), others);
}

}  // namespace

DataFile::DataFile(Path file, const FileSettings& settings, const std::string& sheet_name)
    : path(std::move(file)), encoding(settings.encoding) {
  if (!encoding.empty() && !is_shard(path) && is_evidently_utf8(path)) encoding.clear();
  const std::string extension = extension_of(path);
  const bool named_as_json =
      extension == ".jsonl" || extension == ".ndjson" || extension == ".json";
  if (is_shard(path) || settings.as_format_1) {
    kind = is_shard(path) ? Kind::shard : named_as_json ? Kind::json : Kind::text;
    return;
  }
  const NameTest is_known_name = [&](const std::string& name) {
    return is_known_field(name, settings.fields);
  };
  const std::string magic = read_bytes(*open_input(path), kMagicBytes);
  if (is_parquet(magic)) {
    kind = Kind::parquet;
    return;
  }
  if (is_workbook(path, magic)) {
    kind = Kind::table;
    std::tie(sheet, table) = find_sheet_table(path, sheet_name, is_known_name, settings.has_header);
    return;
  }
  refuse_other_formats(path);
  const std::string start = first_text(*this);
  if (settings.format == DataFormat::text) return;
  if (looks_like_ids(start)) {
    throw DataError(
        R"({} is full of control characters, and may hold token ids with no header: write a shard with `loramuon tokenize`, or set data.format to "text")",
        path.string());
  }
  is_amid_prose = !looks_like_json(start) && has_fenced_json(start, named_as_json);
  if (looks_like_json(start) || is_amid_prose) {
    kind = Kind::json;
    return;
  }
  table = sniff_table(start, is_known_name, settings.has_header);
  const bool is_asked =
      settings.format == DataFormat::records || settings.has_header || !settings.fields.empty();
  const bool is_page = extension == ".md" || extension == ".rst" || extension == ".html";
  const bool reads_as_table =
      table.is_regular || (table.known_names > 1 && (table.is_markdown || !is_page));
  const bool is_table =
      (reads_as_table && !table.is_excerpt) || extension == ".csv" || extension == ".tsv";
  if (named_as_json && !is_table) {
    kind = Kind::json;
  } else if (is_asked || (is_table && (settings.guesses_tables || named_as_json))) {
    kind = Kind::table;
  } else if (is_table) {
    warn_once(
        R"({} looks like a table, and is read as plain text: set data.format to "records" to read its rows, or to "text")",
        path.string());
  }
}

void DataFile::read_text(const TextSink& sink) const {
  const TextSource source{
      path.string(), encoding,
      "set data.encoding (--encoding for eval and tokenize) to its encoding, such as windows-1252"};
  bool has_text = false;
  decode_text(*open_unpacked(path), source, [&](std::string_view piece) {
    has_text = has_text || piece.find_first_not_of(" \t\n") != std::string_view::npos;
    sink(piece);
  });
  if (!has_text) throw DataError("{} is empty: give a file with text in it", path.string());
}

void DataFile::read_records(const RecordSink& sink) const {
  const auto read_with = [&](auto&& reader) {
    read_text([&](std::string_view piece) { reader.add(piece); });
    reader.finish();
  };
  if (kind == Kind::parquet)
    return read_parquet(*open_input(path), path.string(), [&](const Value& row, Index number) {
      sink({row, number});
    });
  if (sheet) return read_sheet_records(path, *sheet, table, sink);
  if (kind == Kind::text) return read_with(LineRecords(path.string(), sink));
  if (kind == Kind::table) return read_with(TableRecords(table, path.string(), sink));
  read_with(JsonRecords(
      path.string(),
      [&](const Record& record) {
        // Such as {"version": 1, "data": [...]}.
        const auto is_wrapped = [](const Value& value) {
          return value.is_list() && value.truth() &&
                 std::ranges::any_of(value.items().front().keys(),
                                     [](const Value& key) { return is_known_field(key.text()); });
        };
        const Value::Items& values = record.fields.items();
        const bool is_wrapper = std::ranges::count_if(values, is_wrapped) == 1 &&
                                std::ranges::none_of(record.fields.keys(), [](const Value& key) {
                                  return is_known_field(key.text());
                                });
        if (!is_wrapper) return sink(record);
        for (const Value& inner : std::ranges::find_if(values, is_wrapped)->items())
          sink({inner, record.line, record.had_lone_surrogate});
      },
      is_amid_prose));
}

Value DataFile::first_record() const {
  struct Enough {};
  Value first;
  try {
    read_records([&](const Record& record) {
      first = record.fields;
      throw Enough();
    });
  } catch (const Enough&) {
    return first;
  } catch (const DataError&) {  // reading the whole file will say what is wrong
    return {};
  }
  return {};
}

std::vector<DataFile> find_data_files(const std::vector<Path>& names,
                                      const FileSettings& settings) {
  std::vector<DataFile> files;
  for (const Path& name : names) {
    const auto [file, sheet] = file_and_sheet(name);
    const std::set<Path> paths = paths_named(file, settings.split);
    for (const Path& path : paths) files.emplace_back(path, settings, sheet);
    if (settings.format == DataFormat::automatic)
      read_strays_as_text(std::span(files).last(paths.size()), name);
    if (paths.size() > 1 && is_news("the files of " + name.string()))
      log_info("{}: {} files, from {} to {}", name.string(), paths.size(),
               paths.begin()->filename().string(), paths.rbegin()->filename().string());
  }
  return files;
}

}  // namespace loramuon
