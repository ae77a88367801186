#include "engine/search/known_results.h"

#include "data/io/csv.h"
#include "data/io/text.h"
#include "engine/config/parser.h"

namespace loramuon {
namespace {

Json value_of_cell(const std::string& cell) {
  if (cell.empty()) return {};
  return Json::accept(cell) ? parse_json(cell, "a cell") : Json(cell);
}

}  // namespace

KnownResults::KnownResults(const Path& table) {
  std::vector<std::string> config_keys;
  for (const auto& entry : config_values({})) config_keys.push_back(entry.first);
  CsvParser parser(',', table.string(), [&](CsvParser::Row& row, Index line) {
    if (row == CsvParser::Row{""}) return;
    const auto require = [&](bool holds, const char* rule) {
      if (!holds) throw DataError("{}: line {}: {}", table.string(), line, rule);
    };
    if (keys_.empty()) {
      require(row.size() > 2 && row.end()[-2] == "status" && row.back() == "val_loss",
              "the columns must be config keys, then status and val_loss");
      keys_.assign(row.begin(), row.end() - 2);
      for (const std::string& key : keys_) require_known_key(key, config_keys);
      return;
    }
    require(row.size() == keys_.size() + 2, "the row must have a cell for each column");
    Result result{row.end()[-2]};
    const Json loss = value_of_cell(row.back());
    require(result.status == "diverged" || (result.status == "completed" && loss.is_number()),
            "a run must be diverged, or completed with a val_loss");
    if (result.status == "completed") result.val_loss = loss.get<double>();
    std::vector<Json> values(keys_.size());
    std::transform(row.begin(), row.end() - 2, values.begin(), value_of_cell);
    results_.try_emplace(values, result);
  });
  parser.add(read_text(table, kLargestJsonFile));
  parser.finish();
}

const KnownResults::Result* KnownResults::find(const Config& config) const {
  if (results_.empty() || config.train.best_by == BestBy::score) return nullptr;
  auto all = config_values(config);
  std::vector<Json> values;
  values.reserve(keys_.size());
  for (const std::string& key : keys_) values.push_back(all[key]);
  const auto found = results_.find(values);
  return found != results_.end() ? &found->second : nullptr;
}

}  // namespace loramuon
