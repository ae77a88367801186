#include "data/parquet/schema.h"

#include "data/io/text.h"

namespace loramuon {
namespace {

// A list is a group around a repeated group around the item. Older writers leave the middle out.
bool wraps_list_item(const SchemaField& repeated, const std::string& list_name) {
  return repeated.kind == SchemaField::Kind::structure && repeated.children.size() == 1 &&
         !repeated.children.front().is_repeated && repeated.name.text() != "array" &&
         repeated.name.text() != list_name + "_tuple";
}

void tell_lists_and_maps(const Thrift& element, SchemaField& group) {
  constexpr Index kMap = 1, kMapKeyValue = 2, kList = 3;  // ConvertedType
  if (group.children.size() != 1 || !group.children.front().is_repeated) return;
  SchemaField& repeated = group.children.front();
  const Index converted = element[6].integer();
  const bool is_map = converted == kMap || converted == kMapKeyValue || element[10][2].exists();
  if (is_map && repeated.children.size() == 2) {
    group.kind = SchemaField::Kind::map;
  } else if (is_map || converted == kList || element[10][3].exists()) {
    group.kind = SchemaField::Kind::wrapper;
    if (wraps_list_item(repeated, group.name.text())) repeated.kind = SchemaField::Kind::wrapper;
  }
}

// The elements are the tree's nodes, each before its children.
struct SchemaReader {
  SchemaField read(const SchemaField& parent, Index depth) {
    constexpr Index kDeepest = 64, kMostColumns = 16384, kRequired = 0, kRepeated = 2;
    if (next == elements.size()) throw ValueError("its schema ends too early");
    if (depth > kDeepest || columns >= kMostColumns)
      throw ValueError("it is past the limit of {} columns, nested {} deep", kMostColumns,
                       kDeepest);
    const Thrift& element = elements[next++];
    if (!is_utf8(element[4].text())) throw ValueError("a column's name is not UTF-8");
    const Index occurrence = depth == 0 ? kRequired : element[3].integer();
    SchemaField field{.name = std::string(element[4].text()),
                      .is_repeated = occurrence == kRepeated,
                      .definition = parent.definition + (occurrence == kRequired ? 0 : 1),
                      .repetition = parent.repetition + (occurrence == kRepeated ? 1 : 0),
                      .first_column = columns};
    for (Index child = element[5].integer(); child > 0; --child)
      field.children.push_back(read(field, depth + 1));
    if (depth == 0 && field.children.empty()) throw ValueError("it has no columns");
    if (field.children.empty()) {
      field.kind = SchemaField::Kind::column;
      field.type = ColumnType(element);
      ++columns;
    }
    if (depth > 0) tell_lists_and_maps(element, field);
    field.end_column = columns;
    return field;
  }

  const std::vector<Thrift>& elements;
  std::size_t next = 0;
  Index columns = 0;
};

}  // namespace

SchemaField read_schema(const std::vector<Thrift>& elements) {
  return SchemaReader{elements}.read({}, 0);
}

std::vector<const SchemaField*> columns_of(const SchemaField& field) {
  if (field.children.empty()) return {&field};
  std::vector<const SchemaField*> columns;
  for (const SchemaField& child : field.children)
    std::ranges::copy(columns_of(child), std::back_inserter(columns));
  return columns;
}

}  // namespace loramuon
