#pragma once

#include "data/corpus/record.h"

namespace loramuon {

// Finds the objects of JSON Lines or of a JSON array, however they are indented, a piece of text at
// a time. It takes what Python writes: NaN is null, and half of a surrogate pair is U+FFFD.
class JsonRecords {
 public:
  // With `amid_prose`, the records stand in Markdown fences, as in an answer copied from a chat.
  JsonRecords(std::string name, RecordSink sink, bool amid_prose = false)
      : name_(std::move(name)), sink_(std::move(sink)), in_prose_(amid_prose) {}

  void add(std::string_view piece);
  void finish();

 private:
  void between_records(char letter);
  void inside_record(char letter);
  void end_record();
  [[noreturn]] void fail(const std::string& reason) const;

  std::string name_, record_;
  RecordSink sink_;
  Index line_ = 1, record_line_ = 0, depth_ = 0;
  char previous_ = '\n';
  bool in_prose_, in_fence_ = false;
  bool in_array_ = false, in_string_ = false, escaped_ = false, in_comment_ = false;
};

// One JSON value. Errors name the line, counted from `first_line`.
Record parse_record(const std::string& text, const std::string& name, Index first_line);

}  // namespace loramuon
