#include "data/parquet/thrift.h"

namespace loramuon {

std::pair<int, std::uint64_t> Thrift::list_head(ByteCursor& in) {
  constexpr std::uint64_t kMostItems = 1 << 22;
  const int head = in.byte();
  const std::uint64_t count = head >> 4 == 15 ? in.varint() : head >> 4;
  if (count > kMostItems) throw ValueError("its metadata has a list of {} items", count);
  // In a list, a truth value takes a byte.
  const int type = head & 15;
  return {type == kTrue || type == kFalse ? kByte : type, count};
}

int Thrift::field_head(ByteCursor& in, Index& field) {
  const int head = in.byte();
  if (head != kStop) field = head >> 4 == 0 ? in.zigzag() & 0xffff : field + (head >> 4);
  return head & 15;
}

void Thrift::skip(ByteCursor& in, int type, int depth) {
  constexpr int kDeepest = 32;
  if (depth > kDeepest) throw ValueError("its metadata is nested too deeply");
  if (type == kByte || type == kDouble) {
    in.take(type == kByte ? 1 : 8);
  } else if (type == kInt16 || type == kInt32 || type == kInt64) {
    in.varint();
  } else if (type == kBinary) {
    in.take(in.varint());
  } else if (type == kList || type == kSet) {
    for (auto [item_type, count] = list_head(in); count > 0; --count)
      skip(in, item_type, depth + 1);
  } else if (type == kStruct) {
    Index field = 0;
    for (int inner = 0; (inner = field_head(in, field)) != kStop;) skip(in, inner, depth + 1);
  } else if (type != kTrue && type != kFalse) {
    throw ValueError("its metadata holds a value of an unknown type");
  }
}

Thrift Thrift::operator[](Index field) const {
  if (type_ != kStruct) return {};
  ByteCursor in(bytes_);
  Index found = 0;
  for (int type = 0; (type = field_head(in, found)) != kStop; skip(in, type, 0)) {
    if (found == field) return {type, in.rest()};
  }
  return {};
}

Index Thrift::integer() const {
  if (type_ == kByte) return ByteCursor(bytes_).byte();
  return type_ >= kInt16 && type_ <= kInt64 ? ByteCursor(bytes_).zigzag() : 0;
}

std::string_view Thrift::text() const {
  ByteCursor in(bytes_);
  return type_ == kBinary ? in.take(in.varint()) : std::string_view();
}

std::vector<Thrift> Thrift::items() const {
  std::vector<Thrift> items;
  if (type_ != kList) return items;
  ByteCursor in(bytes_);
  for (auto [type, count] = list_head(in); count > 0; --count) {
    items.push_back({type, in.rest()});
    skip(in, type, 0);
  }
  return items;
}

Index Thrift::size_in_bytes() const {
  ByteCursor in(bytes_);
  skip(in, type_, 0);
  return std::ssize(bytes_) - std::ssize(in.rest());
}

}  // namespace loramuon
