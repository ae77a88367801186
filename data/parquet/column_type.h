#pragma once

#include "data/parquet/encodings.h"
#include "data/parquet/thrift.h"

namespace loramuon {

// What the bytes of a column's values mean.
struct ColumnType {
  enum class Meaning : std::uint8_t {
    as_stored,
    text,
    unsigned_integer,
    decimal,
    date,
    time,
    timestamp,
    uuid,
    float16,
    other
  };

  ColumnType() = default;
  // From Parquet's SchemaElement.
  explicit ColumnType(const Thrift& element);

  // Dates and times become the text that Python prints for them, and NaN becomes null. Bytes that
  // are no text give an undefined value.
  Value value_of(std::string_view bytes) const;

  PhysicalType physical = PhysicalType::boolean;
  Index width = 0;  // in bytes
  Meaning meaning = Meaning::as_stored;
  Index scale = 0;  // digits after the point: of a decimal, or of the seconds of a time
  bool is_utc = false;
};

}  // namespace loramuon
