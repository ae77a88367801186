// The forms that people's records take.
#pragma once

#include <optional>

#include "data/corpus/content.h"

namespace loramuon {

// data.fields: which fields hold what, for names that are not recognized.
struct FieldNames {
  std::vector<std::string> prompt;
  std::string completion, text, messages;

  bool empty() const { return prompt.empty() && text.empty() && messages.empty(); }
  bool operator==(const FieldNames&) const = default;
};

// Reads the records of one file. Throws ValueError for fields that fit no form, or two.
class FormReader {
 public:
  FormReader(FieldNames chosen, std::string file)
      : chosen_(std::move(chosen)), file_(std::move(file)) {}

  Content read(const Value& fields);

 private:
  void settle(const Value& fields);

  FieldNames chosen_;
  std::string file_;
  Value::Items known_keys_;  // of the last record, for which `names_` holds
  FieldNames names_;
  bool text_is_prompt_ = false;
};

bool is_known_field(const std::string& name, const FieldNames& chosen);

}  // namespace loramuon
