#include "data/parquet/parquet.h"

#include <deque>
#include <map>

#include "data/chat/python_text.h"
#include "data/io/csv.h"
#include "data/io/log.h"
#include "data/io/text.h"
#include "data/parquet/class_labels.h"
#include "data/parquet/column_reader.h"

namespace loramuon {
namespace {

// A file ends in its FileMetaData, the length of that, and "PAR1".
std::string read_footer(std::istream& file) {
  constexpr Index kTailBytes = 8, kLongest = Index{1} << 28;
  const Index end = std::max<Index>(stream_size(file) - kTailBytes, 0);
  const std::string tail = read_bytes(file.seekg(end), kTailBytes);
  if (tail.ends_with("PARE")) throw ValueError("it is encrypted: write it again without a key");
  const Index length = little_endian<std::uint32_t>(tail);
  if (!tail.ends_with("PAR1") || length > end)
    throw ValueError("its end is missing: copy or download it again");
  if (length > kLongest) throw ValueError("its footer is past the limit of {} bytes", kLongest);
  return read_bytes(file.seekg(end - length), length);
}

// The entries are dicts of a key and a value. Of equal keys the last one counts.
Value dict_of_entries(const Value& entries) {
  std::map<std::string, std::size_t> places;
  Value::Items keys;
  Value::Items values;
  for (const Value& entry : entries.items()) {
    const auto [place, is_new] = places.try_emplace(to_literal(entry.items().front()), keys.size());
    if (is_new) keys.push_back(entry.items().front());
    values.resize(keys.size());
    values[place->second] = entry.items().back();
  }
  return Value::dict(std::move(keys), std::move(values));
}

// Puts the rows of one row group together from its columns.
class RowGroupReader {
 public:
  RowGroupReader(std::istream& file, const std::string& name, const SchemaField& root,
                 const Thrift& group)
      : name_(name), root_(root) {
    const std::vector<const SchemaField*> fields = columns_of(root);
    const std::vector<Thrift> chunks = group[1].items();
    if (chunks.size() != fields.size()) throw ValueError("a row group does not fit the schema");
    for (std::size_t i = 0; i < fields.size(); ++i)
      columns_.emplace_back(file, *fields[i], chunks[i], held_bytes_);
  }

  Value next_row() {
    row_bytes_ = 0;
    if (std::ranges::any_of(columns_,
                            [](const ColumnReader& column) { return column.repetition() != 0; }))
      throw ValueError("its columns disagree on where a row ends");
    return read_present(root_);
  }

  void require_end() const {
    if (!std::ranges::all_of(columns_, &ColumnReader::is_at_end))
      throw ValueError("a column has more values than there are rows");
  }

 private:
  Value read(const SchemaField& field) {
    const ColumnReader& first = columns_[field.first_column];
    if (first.definition() < field.definition) {
      // Each column below a null or an empty list holds one null.
      for (Index column = field.first_column; column < field.end_column; ++column) take(column);
      return field.is_repeated ? Value::list({}) : Value::none();
    }
    if (!field.is_repeated) return read_present(field);
    Value::Items items = {read_present(field)};
    while (first.repetition() == field.repetition) items.push_back(read_present(field));
    return Value::list(std::move(items));
  }

  Value read_present(const SchemaField& field) {
    if (field.kind == SchemaField::Kind::column) return take(field.first_column);
    if (field.kind == SchemaField::Kind::wrapper) return read(field.children.front());
    if (field.kind == SchemaField::Kind::map) return dict_of_entries(read(field.children.front()));
    Value::Items names;
    Value::Items values;
    for (const SchemaField& child : field.children) {
      names.push_back(child.name);
      values.push_back(read(child));
    }
    return Value::dict(std::move(names), std::move(values));
  }

  Value take(Index column) {
    Value value = columns_[column].take();
    if ((row_bytes_ += value.bytes() + Index{sizeof(Value)}) > kLargestRecord)
      throw ValueError("a row is longer than the limit of {} bytes", kLargestRecord);
    if (!value.is(Value::Kind::undefined)) return value;
    const auto owner =
        std::ranges::upper_bound(root_.children, column, {}, &SchemaField::end_column);
    warn_once(
        "{}: the column {} has the type binary, which is not text: such values are read as null",
        name_, quoted_list({owner->name.text()}));
    return Value::none();
  }

  const std::string& name_;
  const SchemaField& root_;
  std::deque<ColumnReader> columns_;
  Index held_bytes_ = 0, row_bytes_ = 0;
};

Json label_features_in(const Thrift& footer) {
  for (const Thrift& entry : footer[5].items()) {
    if (entry[1].text() == "huggingface") return class_label_features(entry[2].text());
  }
  return {};
}

void require_few_enough_rows(const std::vector<Thrift>& groups) {
  constexpr Index kMostRows = 1000000000;
  Index rows = 0;
  for (const Thrift& group : groups)
    rows += std::clamp<Index>(group[3].integer(), 0, kMostRows + 1);
  if (rows > kMostRows) throw ValueError("it has more than the limit of {} rows", kMostRows);
}

}  // namespace

bool is_parquet(std::string_view start) {
  return (start.starts_with("PAR1") || start.starts_with("PARE")) &&
         (start.size() == 4 ||
          start.find_first_of(std::string_view("\0\x15", 2)) != std::string_view::npos);
}

void read_parquet(std::istream& file, const std::string& name,
                  const std::function<void(const Value& row, Index number)>& sink) {
  Index number = 0;
  try {
    const std::string footer_bytes = read_footer(file);
    const Thrift footer(footer_bytes);
    const SchemaField root = read_schema(footer[2].items());
    const Json labels = label_features_in(footer);
    const std::vector<Thrift> groups = footer[4].items();
    require_few_enough_rows(groups);
    for (const Thrift& group : groups) {
      const Index rows = group[3].integer();
      if (rows <= 0) continue;
      RowGroupReader reader(file, name, root, group);
      for (Index row = 0; row < rows; ++row) {
        const Value fields = with_label_names(reader.next_row(), labels);
        sink(fields, ++number);
      }
      reader.require_end();
    }
  } catch (const ValueError& error) {
    throw DataError("{} cannot be read as Parquet{}: {}", name,
                    number > 0 ? fmt::format(" after row {}", number) : "", error.what());
  }
}

}  // namespace loramuon
