#include "engine/run/metrics_log.h"

#include "engine/run/tensorboard.h"

namespace loramuon {
namespace {

// Calls take(line, bytes up to its end) until that returns false.
void scan_metrics(const Path& path, const std::function<bool(const Json&, Index)>& take) {
  if (!is_regular_file(path)) return;
  const auto in = open_input(path);
  Index bytes = 0;
  for (std::string text; std::getline(*in, text) && !in->eof();) {
    const Json line = Json::parse(text, nullptr, false);
    if (!member(line, "step").is_number_unsigned() || !take(line, bytes += std::ssize(text) + 1)) {
      return;
    }
  }
}

}  // namespace

MetricsLog::MetricsLog(const RunPaths& run, Index last_step, bool tensorboard)
    : path_(run.metrics()), lines_(run.metrics(), File::Mode::append) {
  if (tensorboard) {
    events_.emplace(run.folder / "events.out.tfevents.0.loramuon", File::Mode::replace);
    events_->write(tensorboard_header());
  }
  scan_metrics(run.metrics(), [&](const Json& line, Index end) {
    if (line["step"] > last_step) dropped_step_ = line["step"];
    if (dropped_step_ > 0) return true;
    if (events_) events_->write(tensorboard_event(line));
    last_line_ = line;
    last_line_begin_ = std::exchange(bytes_, end);
    return true;
  });
  if (is_regular_file(run.metrics())) resize_file(run.metrics(), bytes_);
}

void MetricsLog::append(const Json& line) {
  const std::string text = to_text(line) + "\n";
  lines_.write(text);
  if (events_) events_->write(tensorboard_event(line));
  last_line_ = line;
  last_line_begin_ = std::exchange(bytes_, bytes_ + std::ssize(text));
}

void MetricsLog::add_to_last_line(const Json& members) {
  if (last_line_.is_null()) return;
  last_line_.update(members);
  resize_file(path_, bytes_ = last_line_begin_);
  append(last_line_);
}

std::vector<Json> read_metrics(const Path& path) {
  std::vector<Json> lines;
  scan_metrics(path, [&](const Json& line, Index /*end*/) {
    lines.push_back(line);
    return true;
  });
  return lines;
}

}  // namespace loramuon
