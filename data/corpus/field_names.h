// Which field of a record holds what.
#pragma once

#include <optional>

#include "data/chat/value.h"

namespace loramuon {

// What a run learns from: answers, pairs of answers, answers with a verdict, or rewards.
enum class ObjectiveName : std::uint8_t { sft, dpo, kto, grpo };

// A name may also be a column's number, from 1. What is left empty is recognized.
struct FieldNames {
  std::vector<std::string> prompt, completion;  // several are joined by blank lines
  std::string text, messages, system;

  bool operator==(const FieldNames&) const = default;
};

// data.fields. A file takes the first entry whose fields it has.
using FieldChoices = std::vector<FieldNames>;

// All that is read from records of one form, by the record's own spellings.
struct Form : FieldNames {
  std::string question;              // a recognized prompt field, which must not be null
  std::vector<std::string> options;  // of a multiple-choice question: a list, or a field for each
  std::string rejected, verdict;     // a worse answer, or whether the answer is good
  std::string history, tools, template_variables, weight;

  std::vector<std::string> used_fields() const;
  // Such as `prompt: "text"; answer: "category"`.
  std::string describe() const;
};

// The chosen names as the record spells them, or nothing if it lacks one. Without `needs_answer`,
// it may lack the answer.
std::optional<FieldNames> find_chosen(const Value& record, const FieldNames& chosen,
                                      bool needs_answer);
// Completes `named` from the record's other fields. Throws ValueError if they fit no form, or two.
// For DPO and KTO, a second named answer is the rejected one, or the verdict.
Form recognize_form(const Value& record, const FieldNames& named, bool needs_answer,
                    ObjectiveName objective);
// DPO or KTO if the record has their fields, and otherwise SFT.
ObjectiveName objective_of_fields(const Value& record);
// Throws ValueError, with options that would settle the record's form.
[[noreturn]] void refuse_fields(const Value& record, const std::string& fault);
constexpr const char* kLacksAChosenField =
    "lack one that data.fields, --prompt-field or --answer-field names";

// The options that would put an unused field to use. Empty if it looks like a note about the
// record, such as an id or a date.
std::string options_to_use(const Form& form, const std::string& unused);

bool is_known_field(const std::string& name, const FieldChoices& choices = {});
// In lower case, with _ for spaces and hyphens.
std::string plain_name(const std::string& name);

}  // namespace loramuon
