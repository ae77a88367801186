#include "engine/score/predictions_file.h"

#include <set>

#include "data/io/log.h"
#include "kernels/error.h"

namespace loramuon {
namespace {

constexpr const char* kPrediction = "prediction";
constexpr const char* kConfidence = "confidence";
constexpr const char* kFault = "prediction_error";

// A name that is taken, by a new column or by an earlier one, gets a prefix.
Value::Items input_names(const Record& record) {
  std::set<std::string> taken = {kPrediction, kConfidence, kFault};
  Value::Items names;
  for (const Value& key : record.fields.keys()) {
    std::string name = key.text();
    while (!taken.insert(name).second) name.insert(0, "input_");
    if (name != key.text())
      warn_once("the name {} is taken, so the input's column is written as {}",
                quoted_list({key.text()}), quoted_list({name}));
    names.emplace_back(name);
  }
  return names;
}

}  // namespace

void require_other_than(const Path& out, const std::vector<DataFile>& inputs) {
  for (const DataFile& input : inputs) {
    if (exists(out) && equivalent(out, input.path))
      throw InputError("{} is an input, which is never overwritten: choose another name",
                       out.string());
  }
}

PredictionsFile::PredictionsFile(Path path, bool resumes)
    : path_(std::move(path)), settings_path_(path_.string() + ".unfinished"), format_(path_) {
  if (is_directory(path_)) throw InputError("{} is a folder: name a file in --out", path_.string());
  if (exists(path_) && !resumes && file_size(path_) > 0) {
    throw InputError("{} exists: {}", path_.string(),
                     exists(settings_path_) ? "pass --resume to finish it, or choose another --out"
                                            : "remove it, or choose another --out");
  }
}

void PredictionsFile::survey(const Record& record, bool has_fault) {
  format_.add_columns(input_names(record));
  has_faults_ = has_faults_ || has_fault;
}

void PredictionsFile::refuse(const std::string& reason) const {
  throw InputError("cannot resume {}: {}. Remove it, or choose another --out", path_.string(),
                   reason);
}

void PredictionsFile::open(const Json& settings) {
  format_.add_columns({kPrediction, kConfidence});
  if (has_faults_) format_.add_columns({kFault});
  if (path_.has_parent_path()) create_directories(path_.parent_path());
  file_.emplace(path_, File::Mode::append);
  if (!file_->try_lock()) throw InputError("another command is writing {}", path_.string());
  const bool is_new = file_size(path_) == 0;
  if (is_new) write_json(settings_path_, settings);
  const Json earlier = read_json_if_present(settings_path_);
  for (const auto& [key, value] : earlier.items()) {
    if (member(settings, key) != value) refuse(fmt::format("it was begun with another {}", key));
  }
  if (is_new) return file_->write(format_.header());
  written_.open(path_, std::ios::binary);
  if (format_.is_table() && next_written_line() != format_.header())
    refuse("its columns are not those of this input");
}

// Nothing at the end of the file, from which half a row is then dropped.
std::optional<std::string> PredictionsFile::next_written_line() {
  std::string row;
  Index quotes = 0;
  for (std::string line; std::getline(written_, line) && !written_.eof();) {
    row += line + '\n';
    quotes += std::ranges::count(line, '"');
    if (format_.is_table() && quotes % 2 != 0) continue;
    whole_bytes_ += std::ssize(row);
    return row;
  }
  written_.close();
  if (whole_bytes_ == 0 && !exists(settings_path_)) refuse("it holds no predictions");
  resize_file(path_, whole_bytes_);
  return std::nullopt;
}

bool PredictionsFile::skip_if_written(const Record& record) {
  const std::optional<std::string> line = written_.is_open() ? next_written_line() : std::nullopt;
  if (!line) return false;
  // Rows with different predictions agree up to where the input's cells end.
  const std::string one = format_.line(row_of(record, {.text = "a"}));
  const std::string other = format_.line(row_of(record, {.fault = "b"}));
  if (!line->starts_with(std::string_view(one.begin(), std::ranges::mismatch(one, other).in1)))
    refuse(fmt::format("it has another row where line {} of the input belongs", record.line));
  return true;
}

Value PredictionsFile::row_of(const Record& record, const Predicted& predicted) const {
  Value::Items names = input_names(record);
  Value::Items cells = (record.as_written.is_dict() ? record.as_written : record.fields).items();
  names.insert(names.end(), {kPrediction, kConfidence});
  if (predicted.fault.empty()) {
    cells.insert(cells.end(),
                 {predicted.text,
                  Value::real(predicted.confidence, fmt::format("{:.6g}", predicted.confidence))});
  } else {
    cells.insert(cells.end(), {Value::none(), Value::none()});
  }
  if (has_faults_ && !predicted.fault.empty()) {
    names.emplace_back(kFault);
    cells.emplace_back(predicted.fault);
  }
  return Value::dict(std::move(names), std::move(cells));
}

void PredictionsFile::write(const Record& record, const Predicted& predicted) {
  file_.value().write(format_.line(row_of(record, predicted)));
}

void PredictionsFile::finish() {
  if (written_.is_open() && next_written_line()) refuse("it has more rows than the input");
  file_.value().sync();
  remove(settings_path_);
}

}  // namespace loramuon
