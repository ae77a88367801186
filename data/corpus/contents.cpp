#include "data/corpus/contents.h"

#include <atomic>
#include <map>
#include <thread>

#include "data/corpus/example_maker.h"
#include "data/corpus/forms.h"
#include "data/io/log.h"

namespace loramuon {
namespace {

constexpr const char* kUnanswered = "with a null or empty answer or prompt: skipped";
constexpr std::size_t kMostNotes = 40;  // some name a field or a token, of which there may be many

// Format 1 knew two forms, and tokenized a prompt and its completion apart.
Content content_in_format_1(const Value& fields) {
  if (fields.get("prompt").is_text() && fields.get("completion").is_text()) {
    Content pair{Content::Kind::pair, "pairs", fields.get("prompt").text(),
                 fields.get("completion").text(), true};
    pair.conversation.add("user", pair.prompt);
    pair.conversation.add_answer(pair.answer);
    return pair;
  }
  if (!fields.get("text").is_text())
    throw ValueError(R"(a run of format 1 reads only "text", or "prompt" and "completion")");
  return {.kind = Content::Kind::text, .form = "text", .answer = fields.get("text").text()};
}

// How many records of one file have each note.
class NoteCounts {
 public:
  explicit NoteCounts(std::string file) : file_(std::move(file)) {}

  void add(const Notes& notes, Index line) {
    ++records_;
    for (const std::string& note : notes) {
      if (counts_.size() < kMostNotes || counts_.contains(note) || note.ends_with("skipped"))
        ++counts_.try_emplace(note, Count{0, line}).first->second.records;
    }
  }

  // What is left after most records are skipped is not what the user meant to teach.
  void require_enough() const {
    if (records_ == 0)
      throw DataError(
          R"({} has no records: add some below any header, or set data.format to "text")", file_);
    if (const Count count = count_of(kUnanswered); 2 * count.records > records_) {
      throw DataError(
          "{}: {} of its {} records would be skipped for a null or empty answer (the first on line "
          "{}): fill them in, or name other fields in data.fields",
          file_, count.records, records_, count.first_line);
    }
    if (const Count count = count_of(ExampleMaker::kUnwrittenCalls);
        2 * count.records >= records_) {
      throw DataError(
          "{}: {} of its {} records answer with a tool call (the first on line {}), and the chat "
          "template leaves calls out, so the model would learn to say nothing. Use a template that "
          "has tools, with --set data.chat_template=chatml, or a model that was made for them",
          file_, count.records, records_, count.first_line);
    }
  }

  void report() const {
    for (const auto& [note, count] : counts_) {
      warn_once("{}: {} record{} {} (the first on line {})", file_, count.records,
                count.records == 1 ? "" : "s", note, count.first_line);
    }
  }

 private:
  struct Count {
    Index records = 0, first_line = 0;
  };
  Count count_of(const std::string& note) const {
    return counts_.contains(note) ? counts_.at(note) : Count();
  }

  std::string file_;
  Index records_ = 0;
  std::map<std::string, Count> counts_;
};

// Runs `work`, and puts the file and the line in front of any error.
template <class Work>
void at_line(const std::string& file, Index line, const Work& work) {
  try {
    work();
  } catch (const TemplateNeeded& error) {
    throw TemplateNeeded("{}: line {}: {}", file, line, error.what());
  } catch (const DataError& error) {
    throw DataError("{}: line {}: {}", file, line, error.what());
  } catch (const ValueError& error) {
    throw DataError("{}: line {}: {}", file, line, error.what());
  }
}

// Where the user may not see which row was taken for what.
void report_first_row(const DataFile& file, const FileSettings& settings) {
  const TableLayout& table = file.table;
  if (file.kind != DataFile::Kind::table || settings.has_header || table.known_names > 0) return;
  const std::string note =
      fmt::format("{}: line {} is taken as {}; --set data.header={} says otherwise",
                  file.path.string(), table.first_line,
                  table.has_header ? "the header" : "data, with no header", !table.has_header);
  if (is_news(note)) log_info("{}", note);
}

// Records that wait to be prepared together.
class RecordBatch {
 public:
  struct Entry {
    Record record;
    Content content;
    std::function<bool()> finish;  // absent if the record is not wanted
    std::exception_ptr failure;
  };

  void add(const Record& record, Content content) {
    bytes_ += record.fields.bytes();
    entries_.push_back({record, std::move(content)});
  }
  bool is_full() const { return entries_.size() >= kMostRecords || bytes_ >= kMostBytes; }

  std::vector<Entry> prepared(Index threads, const ContentPreparer& prepare, bool needs_answer) {
    std::atomic<std::size_t> next = 0;
    const auto work = [&](Index thread) {
      for (std::size_t i = 0; (i = next++) < entries_.size();) {
        Entry& entry = entries_[i];
        try {
          if (!needs_answer || entry.content.is_usable())
            entry.finish = prepare(entry.content, entry.record, thread);
        } catch (...) {
          entry.failure = std::current_exception();
        }
      }
    };
    {
      std::vector<std::jthread> helpers;
      for (Index thread = 1; thread < std::min(threads, 1 + bytes_ / kBytesWorthAThread); ++thread)
        helpers.emplace_back(work, thread);
      work(0);
    }
    bytes_ = 0;
    return std::exchange(entries_, {});
  }

 private:
  static constexpr std::size_t kMostRecords = 1024;
  static constexpr Index kMostBytes = Index{1} << 20, kBytesWorthAThread = Index{1} << 14;
  std::vector<Entry> entries_;
  Index bytes_ = 0;
};

}  // namespace

Index read_contents(std::span<const DataFile> files, const FileSettings& settings,
                    const ContentSink& take, bool needs_answer) {
  const auto later = [&](Content& content, const Record& record, Index /*thread*/) {
    return [&take, &content, &record] { return take(content, record); };
  };
  return read_contents(files, settings, 1, later, needs_answer);
}

Index read_contents(std::span<const DataFile> files, const FileSettings& settings, Index threads,
                    const ContentPreparer& prepare, bool needs_answer) {
  Index skipped = 0;
  bool follows_a_choice =
      settings.fields.empty() || !settings.fields_must_fit || settings.as_format_1;
  for (const DataFile& file : files) {
    const std::string name = file.path.string();
    FormReader forms(settings.fields, needs_answer, settings.objective);
    NoteCounts counts(name);
    RecordBatch batch;
    const auto finish_batch = [&] {
      for (const RecordBatch::Entry& entry : batch.prepared(threads, prepare, needs_answer)) {
        at_line(name, entry.record.line, [&] {
          if (entry.failure) std::rethrow_exception(entry.failure);
          if (!entry.finish || !entry.finish()) ++skipped;
        });
        counts.add(entry.content.notes, entry.record.line);
      }
    };
    report_first_row(file, settings);
    file.read_records([&](const Record& record) {
      at_line(name, record.line, [&] {
        Content content =
            settings.as_format_1 ? content_in_format_1(record.fields) : forms.read(record.fields);
        follows_a_choice = follows_a_choice || forms.follows_a_choice();
        if (!follows_a_choice && &file == &files.back())
          refuse_fields(record.fields, kLacksAChosenField);
        if (content.kind == Content::Kind::unanswered && needs_answer)
          content.notes = {kUnanswered};
        if (record.had_lone_surrogate)
          content.notes.insert("with half of a surrogate pair: read as U+FFFD");
        batch.add(record, std::move(content));
      });
      if (batch.is_full()) finish_batch();
    });
    finish_batch();
    counts.require_enough();
    forms.report(name);
    counts.report();
  }
  return skipped;
}

}  // namespace loramuon
