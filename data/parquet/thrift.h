// Thrift's compact protocol, in which Parquet writes its footer and its page headers.
#pragma once

#include "data/parquet/byte_cursor.h"

namespace loramuon {

// A view of one value. Nothing is parsed until it is asked for, so a long footer costs no memory.
class Thrift {
 public:
  // The struct with which `bytes` begin.
  explicit Thrift(std::string_view bytes) : type_(kStruct), bytes_(bytes) {}
  Thrift() = default;

  bool exists() const { return type_ != kStop; }
  // The field of a struct that has this number. If there is none, it reads as 0 and as empty.
  Thrift operator[](Index field) const;

  Index integer() const;
  bool truth() const { return type_ == kTrue; }
  std::string_view text() const;
  std::vector<Thrift> items() const;
  Index size_in_bytes() const;

 private:
  enum Type : std::uint8_t {
    kStop,
    kTrue,
    kFalse,
    kByte,
    kInt16,
    kInt32,
    kInt64,
    kDouble,
    kBinary,
    kList,
    kSet,
    kMap,
    kStruct
  };
  Thrift(int type, std::string_view bytes) : type_(type), bytes_(bytes) {}

  static void skip(ByteCursor& in, int type, int depth);
  // Reads the head of a list: the type of its items, and their number.
  static std::pair<int, std::uint64_t> list_head(ByteCursor& in);
  // Reads the head of a struct's next field: returns its type, and moves `field` to its number.
  static int field_head(ByteCursor& in, Index& field);

  int type_ = kStop;
  std::string_view bytes_;  // from the value's first byte on
};

}  // namespace loramuon
