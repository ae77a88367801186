// A number as a spreadsheet shows it, under a format such as #,##0.00 or yyyy-mm-dd.
#pragma once

#include <string>
#include <vector>

#include "numbers/dtype.h"

namespace loramuon {

// The format that a workbook names only by its number. Where that depends on the reader's country,
// dates are in ISO order.
std::string builtin_number_format(Index id);

class NumberFormat {
 public:
  // A run of one letter of a date, a sign of a number such as 0 or %, or else text to be shown.
  struct Token {
    char code = 0;  // 0 for text
    std::string text;
  };
  using Section = std::vector<Token>;

  explicit NumberFormat(std::string_view format = "");
  // A date is a count of days, from 1900 or from 1904.
  std::string show(double number, bool counts_from_1904 = false) const;

 private:
  std::vector<Section> sections_;  // for positive numbers, negative ones and zero
};

}  // namespace loramuon
