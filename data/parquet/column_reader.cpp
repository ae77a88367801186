#include "data/parquet/column_reader.h"

#include <zlib.h>

#include <bit>

#include "data/io/files.h"
#include "data/parquet/codecs.h"

namespace loramuon {
namespace {

RleDecoder level_decoder(std::string_view bytes, Index highest) {
  return {bytes, static_cast<Index>(std::bit_width(static_cast<std::uint64_t>(highest)))};
}

PageEncoding encoding_in(const Thrift& field) { return static_cast<PageEncoding>(field.integer()); }

}  // namespace

ColumnReader::ColumnReader(std::istream& file, const SchemaField& field, const Thrift& chunk,
                           Index& held_bytes)
    : file_(file), field_(field), held_bytes_(held_bytes) {
  if (chunk[8].exists()) throw ValueError("it is encrypted: write it again without a key");
  if (!chunk[1].text().empty()) throw ValueError("its columns lie in other files: name those");
  const Thrift metadata = chunk[3];
  const Index first_page = metadata[9].integer();
  const Index dictionary_page = metadata[11].integer();
  codec_ = metadata[4].integer();
  values_left_ = metadata[5].integer();
  offset_ = dictionary_page > 0 && dictionary_page < first_page ? dictionary_page : first_page;
  if (offset_ < 0 || offset_ > stream_size(file)) throw ValueError("a column lies past its end");
  read_levels();
}

Value ColumnReader::take() {
  if (is_at_end()) throw ValueError("a column has too few values");
  Value value = definition_ == field_.definition ? next_value_() : Value::none();
  --values_left_;
  --values_left_in_page_;
  read_levels();
  return value;
}

void ColumnReader::read_levels() {
  definition_ = repetition_ = 0;
  if (is_at_end()) return;
  while (values_left_in_page_ <= 0) read_page();
  definition_ = definitions_.next();
  repetition_ = repetitions_.next();
  if (definition_ > field_.definition || repetition_ > field_.repetition)
    throw ValueError("a page does not fit the schema");
}

void ColumnReader::hold(Index bytes) {
  if (bytes > kMostParquetBytes - held_bytes_) {
    throw ValueError(
        "its pages unpack to more than the limit of {} bytes at a time: write it with smaller row "
        "groups",
        kMostParquetBytes);
  }
  held_bytes_ += bytes;
}

// A header does not say how long it is, and its statistics may hold long texts.
Thrift ColumnReader::read_page_header(std::string& storage) {
  constexpr Index kFirstGuess = 256, kLongest = Index{1} << 24;
  for (Index guess = kFirstGuess;; guess *= 16) {
    file_.clear();
    storage = read_bytes(file_.seekg(offset_), guess);
    try {
      const Thrift header(storage);
      offset_ += header.size_in_bytes();
      return header;
    } catch (const ValueError&) {
      if (std::ssize(storage) < guess || guess >= kLongest) throw;
    }
  }
}

void ColumnReader::read_page() {
  constexpr Index kData = 0, kDictionary = 2, kDataV2 = 3;  // PageType
  std::string storage;
  const Thrift header = read_page_header(storage);
  const Index size = header[2].integer();
  const Index stored_size = header[3].integer();
  if (size < 0 || stored_size < 0 || stored_size > stream_size(file_) - offset_)
    throw ValueError("a page lies past its end");
  held_bytes_ -= page_bytes_;
  hold(page_bytes_ = std::max(size, stored_size));

  const std::string stored = read_bytes(file_.seekg(offset_), stored_size);
  offset_ += stored_size;
  if (header[4].exists() &&
      static_cast<std::uint32_t>(header[4].integer()) !=
          crc32_z(0, reinterpret_cast<const Bytef*>(stored.data()), stored.size()))
    throw ValueError("a page does not match its checksum");

  const Index kind = header[1].integer();
  if (kind == kDictionary) read_dictionary(header[7], unpack_page(codec_, stored, size));
  if (kind == kData) begin_page_v1(header[5], unpack_page(codec_, stored, size));
  if (kind == kDataV2) begin_page_v2(header[8], stored, size);
}

void ColumnReader::read_dictionary(const Thrift& header, const std::string& page) {
  constexpr Index kBytesAroundAValue = 128;
  const Index count = std::clamp<Index>(header[1].integer(), 0, INT32_MAX);
  hold(std::ssize(page) + count * kBytesAroundAValue);
  const ColumnType& type = field_.type;
  const ValueDecoder next = make_decoder(PageEncoding::plain, page, type.physical, type.width);
  dictionary_.clear();
  while (std::ssize(dictionary_) < count) dictionary_.push_back(type.value_of(next()));
}

// Repetition levels, definition levels and values, packed together.
void ColumnReader::begin_page_v1(const Thrift& header, std::string page) {
  page_ = std::move(page);
  ByteCursor in(page_);
  const auto levels = [&](Index highest, const Thrift& encoding) {
    if (highest == 0) return RleDecoder();
    if (encoding_in(encoding) != PageEncoding::rle)
      throw ValueError("it has the obsolete encoding BIT_PACKED: write it again with a newer tool");
    return level_decoder(in.take_sized(), highest);
  };
  repetitions_ = levels(field_.repetition, header[4]);
  definitions_ = levels(field_.definition, header[3]);
  values_left_in_page_ = header[1].integer();
  begin_values(encoding_in(header[2]), in.rest());
}

// The same, but the header has the levels' sizes, and only the values are packed.
void ColumnReader::begin_page_v2(const Thrift& header, std::string_view stored, Index size) {
  ByteCursor in(stored);
  const Index repetition_bytes = std::ssize(page_ = in.take(header[6].integer()));
  const Index level_bytes = std::ssize(page_ += in.take(header[5].integer()));
  const bool is_packed = !header[7].exists() || header[7].truth();
  page_ += unpack_page(is_packed ? codec_ : 0, in.rest(), std::max<Index>(size - level_bytes, 0));
  in = ByteCursor(page_);
  repetitions_ = level_decoder(in.take(repetition_bytes), field_.repetition);
  definitions_ = level_decoder(in.take(level_bytes - repetition_bytes), field_.definition);
  values_left_in_page_ = header[1].integer();
  begin_values(encoding_in(header[4]), in.rest());
}

void ColumnReader::begin_values(PageEncoding encoding, std::string_view bytes) {
  const ColumnType& type = field_.type;
  if (bytes.empty()) {  // a page of nulls
    next_value_ = []() -> Value { throw ValueError("a page has too few values"); };
  } else if (encoding == PageEncoding::plain_dictionary ||
             encoding == PageEncoding::rle_dictionary) {
    next_value_ = [this, indices = RleDecoder(bytes.substr(1), bytes.front() & 0xff)]() mutable {
      const Index index = indices.next();
      if (index >= std::ssize(dictionary_)) throw ValueError("a page points past its dictionary");
      return dictionary_[index];
    };
  } else {
    next_value_ = [&type, next = make_decoder(encoding, bytes, type.physical, type.width)] {
      return type.value_of(next());
    };
  }
}

}  // namespace loramuon
