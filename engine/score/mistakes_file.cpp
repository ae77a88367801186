#include "engine/score/mistakes_file.h"

#include "engine/score/uncertainty.h"

namespace loramuon {
namespace {

Value::Items mistake_columns() {
  return {"line", "prompt", "reference", "prediction", "confidence"};
}

}  // namespace

MistakesFile::MistakesFile(Path path) : path_(std::move(path)), format_(path_) {
  format_.add_columns(mistake_columns());
  if (!exists(path_)) return;
  const std::string start = read_bytes(*open_input(path_), Index{1} << 20);
  const bool is_of_this_kind = format_.is_table()
                                   ? start.starts_with(format_.header())
                                   : start.starts_with(R"({"line": )") &&
                                         start.find(R"(, "prediction": )") != std::string::npos;
  if (!start.empty() && !is_of_this_kind)
    throw InputError("{} exists and is no file of mistakes: choose another name", path_.string());
}

void MistakesFile::write(const TestSet& set, const Graded& graded,
                         const Calibration& calibration) const {
  std::vector<std::size_t> rows;
  for (std::size_t row = 0; row < graded.answers.size(); ++row) {
    if (!graded.answers[row].is_right) rows.push_back(row);
  }
  std::ranges::stable_sort(rows, std::greater(),
                           [&](std::size_t row) { return graded.answers[row].probability; });
  std::string text = format_.header();
  for (const std::size_t row : rows) {
    const GradedAnswer& mistake = graded.answers[row];
    const double confidence =
        graded.used_labels ? calibrated(mistake.probability, calibration) : mistake.probability;
    text += format_.line(
        Value::dict(mistake_columns(),
                    {set.examples[row].line, mistake.prompt, mistake.reference, mistake.answer,
                     Value::real(confidence, fmt::format("{:.6g}", confidence))}));
  }
  if (path_.has_parent_path()) create_directories(path_.parent_path());
  write_file(path_, text);
}

}  // namespace loramuon
