#pragma once

#include <istream>

#include "data/parquet/schema.h"

namespace loramuon {

// Of the unpacked pages and dictionaries of all columns, which are in memory together.
constexpr Index kMostParquetBytes = Index{1} << 30;

// The values of one column in one row group, a page at a time.
class ColumnReader {
 public:
  // `chunk` is Parquet's ColumnChunk. `held_bytes` counts what all columns hold.
  ColumnReader(std::istream& file, const SchemaField& field, const Thrift& chunk,
               Index& held_bytes);
  ColumnReader(const ColumnReader&) = delete;
  ColumnReader& operator=(const ColumnReader&) = delete;

  // The levels of the next value. Past the last one they are 0.
  Index definition() const { return definition_; }
  Index repetition() const { return repetition_; }
  bool is_at_end() const { return values_left_ <= 0; }
  // The next value, which is null if its definition level is not the column's.
  Value take();

 private:
  void read_levels();
  void read_page();
  // Moves past the header, which lies in `storage`.
  Thrift read_page_header(std::string& storage);
  void read_dictionary(const Thrift& header, const std::string& page);
  void begin_page_v1(const Thrift& header, std::string page);
  void begin_page_v2(const Thrift& header, std::string_view stored, Index size);
  void begin_values(PageEncoding encoding, std::string_view bytes);
  void hold(Index bytes);

  std::istream& file_;
  const SchemaField& field_;
  Index& held_bytes_;
  Index codec_ = 0, offset_ = 0;
  Index values_left_ = 0, values_left_in_page_ = 0, page_bytes_ = 0;
  Value::Items dictionary_;
  std::string page_;
  RleDecoder definitions_, repetitions_;
  std::function<Value()> next_value_;
  Index definition_ = 0, repetition_ = 0;
};

}  // namespace loramuon
