#include "data/corpus/tools.h"

#include "data/chat/python_text.h"
#include "data/corpus/json_records.h"
#include "data/io/text.h"

namespace loramuon {
namespace {

Value::Items as_items(const Value& one_or_more) {
  return one_or_more.is_list() ? one_or_more.items() : Value::Items{one_or_more};
}

// Older formats have the function bare.
const Value& function_of(const Value& entry, const char* what) {
  const Value& function = entry.get("function").is_dict() ? entry.get("function") : entry;
  if (!function.get("name").is_text())
    throw ValueError(R"({} has no name: write it as {{"name": "...", ...}})", what);
  return function;
}

Value first_present(const Value& function, const char* name, const char* other_name) {
  const Value& value = function.get(function.get(name).is_null() ? other_name : name);
  return value.is_null() ? Value::dict({}, {}) : value;
}

// OpenAI's API has an object as its JSON text, which a template would quote again.
Value unquoted(const Value& value) {
  if (!value.is_text()) return value;
  if (strip(value.text()).empty()) return Value::dict({}, {});
  try {
    return parse_record(value.text(), "", 1).fields;
  } catch (const DataError&) {
    throw ValueError("a tool's parameters, or a call's arguments, are no valid JSON: {:.60}",
                     to_literal(value));
  }
}

Value wrapped(const Value& function) {
  return Value::dict({"type", "function"}, {"function", function});
}

}  // namespace

Value standard_tools(const Value& tools, Notes& notes) {
  if (!tools.truth()) return Value::none();
  Value::Items standard;
  for (const Value& tool : as_items(tools)) {
    const Value entry = unquoted(tool);
    const Value& function = function_of(entry, "a tool");
    standard.push_back(
        wrapped(Value::dict({"name", "description", "parameters"},
                            {function.get("name"), function.get("description").text(),
                             unquoted(first_present(function, "parameters", "input_schema"))})));
    for (const Value& key : function.keys()) {
      const std::string& name = key.text();
      if (!standard.back().get("function").get(name).is_null() || name == "input_schema" ||
          name == "type")
        continue;
      notes.insert(fmt::format("with a tool's {}: left out, as llama-server leaves it out",
                               quoted_list({name})));
    }
  }
  return Value::list(std::move(standard));
}

Value standard_calls(const Value& calls) {
  Value::Items standard;
  for (const Value& call : as_items(calls)) {
    const Value& function = function_of(call, "a tool call");
    standard.push_back(wrapped(Value::dict(
        {"name", "arguments"},
        {function.get("name"), unquoted(first_present(function, "arguments", "parameters"))})));
    if (!call.get("id").is_null()) standard.back() = standard.back().with("id", call.get("id"));
  }
  return Value::list(std::move(standard));
}

}  // namespace loramuon
