#pragma once

#include "data/parquet/column_type.h"

namespace loramuon {

// A node of a Parquet file's schema. Only the leaves are stored, as columns, in which each value
// has two levels: how many of the optional or repeated fields above it are there (definition), and
// at which repeated field it begins a new item (repetition, 0 for a new row).
struct SchemaField {
  enum class Kind : std::uint8_t {
    column,
    structure,
    wrapper,  // stands for its one child, as the groups around a list's items do
    map       // its one child repeats a key and a value
  };

  Value name;
  Kind kind = Kind::structure;
  bool is_repeated = false;
  Index definition = 0, repetition = 0;  // the levels of a value that is there, and of a next item
  Index first_column = 0, end_column = 0;
  ColumnType type;
  std::vector<SchemaField> children;
};

// The root, from the footer's list of SchemaElements.
SchemaField read_schema(const std::vector<Thrift>& elements);
// The leaves, in the order of their columns.
std::vector<const SchemaField*> columns_of(const SchemaField& field);

}  // namespace loramuon
