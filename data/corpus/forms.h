// The forms that people's records take.
#pragma once

#include "data/corpus/content.h"
#include "data/corpus/field_names.h"

namespace loramuon {

// Reads the records of one file. Throws ValueError for fields that fit no form, or two.
class FormReader {
 public:
  // Without `needs_answer`, a record with none gives a pair or a conversation whose last answer is
  // empty.
  explicit FormReader(FieldChoices choices, bool needs_answer = true,
                      ObjectiveName objective = ObjectiveName::sft)
      : choices_(std::move(choices)), objective_(objective), needs_answer_(needs_answer) {}

  Content read(const Value& record);

  // Whether the file has the fields of one of the choices.
  bool follows_a_choice() const { return follows_a_choice_; }
  // Logs a line for each form that was met: which fields were used for what, and which were not.
  void report(const std::string& file) const;

 private:
  struct UsedForm {
    Form form;
    std::vector<std::string> unused;  // that held a value
  };

  Form form_of(const Value& record);
  void settle(const Value& record);
  void note_unused_fields(const Value& record);

  FieldChoices choices_;
  ObjectiveName objective_;
  bool needs_answer_, follows_a_choice_ = false;
  std::vector<UsedForm> forms_;
  std::size_t current_ = 0;
  Value::Items current_keys_;
};

}  // namespace loramuon
