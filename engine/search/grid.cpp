#include "engine/search/grid.h"

#include <cmath>

#include "kernels/error.h"

namespace loramuon {
namespace {

// A list, or {"from": a, "to": b, "count": n} for n values evenly spaced in the logarithm.
Json axis_values(const std::string& key, const Json& axis) {
  if (axis.is_array() && !axis.empty()) return axis;
  const auto number = [&](const char* name) {
    return member(axis, name).is_number() ? axis[name].get<double>() : 0.0;
  };
  const double count = number("count");
  if (axis.size() != 3 || number("from") <= 0 || number("to") <= 0 || count < 2 ||
      count != std::floor(count)) {
    throw InputError(
        R"(grid: "{}" must be a list of values, or a log-spaced range such as {{"from": 0.01, "to": 1, "count": 9}})",
        key);
  }
  if (count > kMostCells) {
    throw InputError("the sweep has more cells than the limit of {}", kMostCells);
  }
  Json values = Json::array();
  for (Index i = 0; i < static_cast<Index>(count); ++i) {
    values.push_back(tidy_rate(number("from") * std::pow(number("to") / number("from"),
                                                         static_cast<double>(i) / (count - 1))));
  }
  return values;
}

Json section_of(const Json& sweep, const char* name) {
  const Json& section = member(sweep, name);
  if (!section.is_null() && !section.is_object()) {
    throw InputError("{} must be a section in braces", name);
  }
  return section.is_null() ? Json::object() : section;
}

Json read_base(const Json& sweep, const Path& folder) {
  Json base = member(sweep, "base");
  if (base.is_string()) return read_config_json(folder / base.get<std::string>(), {});
  if (!base.is_object()) throw InputError("base must be a config, or the path of one");
  resolve_config_paths(base, folder);
  return base;
}

}  // namespace

double tidy_rate(double value) { return std::stod(fmt::format("{:.4g}", value)); }

std::string Cell::describe() const {
  std::string text = variant;
  for (const auto& [key, value] : settings.items()) {
    text += fmt::format("{}{}={}", text.empty() ? "" : " ", key, to_text(value));
  }
  return text;
}

Grid read_sweep(const Path& path, const std::vector<std::string>& overrides) {
  const Json sweep = read_json(path, kLargestConfig);
  for (const auto& entry : sweep.items()) {
    require_known_key(entry.key(), {"base", "grid", "variants", "paired"});
  }
  const Path folder = absolute(path).parent_path();
  Json base = read_base(sweep, folder);
  apply_overrides(base, overrides);
  Json axes = section_of(sweep, "grid");
  Json variants = section_of(sweep, "variants");
  if (variants.empty()) variants[""] = Json::object();

  Index per_variant = 1;
  for (const auto& [key, axis] : axes.items()) {
    axis = axis_values(key, axis);
    per_variant *= std::ssize(axis);
    if (per_variant * std::ssize(variants) > kMostCells) {
      throw InputError("the sweep has more cells than the limit of {}", kMostCells);
    }
  }
  Grid grid;
  if (const Json& paired = member(sweep, "paired"); !paired.is_null()) {
    if (!paired.is_string() || !axes.contains(paired)) {
      throw InputError("paired must name a key of the grid");
    }
    grid.paired_key = paired.get<std::string>();
  }
  for (const auto& [name, changes] : variants.items()) {
    if (!changes.is_object()) {
      throw InputError("variants: \"{}\" must be a section of config keys", name);
    }
    for (Index index = 0; index < per_variant; ++index) {
      Cell& cell = grid.cells.emplace_back(Cell{name, Json::object()});
      Index stride = per_variant;
      for (const auto& [key, axis] : axes.items()) {
        if (changes.contains(key)) {
          throw InputError("{} is set both by the grid and by the variant \"{}\"", key, name);
        }
        stride /= std::ssize(axis);
        cell.settings[key] = axis[index / stride % std::ssize(axis)];
      }
      Json config = base;
      try {
        for (const Json& source : {changes, cell.settings}) {
          for (const auto& [key, value] : source.items()) {
            set_config_key(config, key, value, folder);
          }
        }
        cell.config = parse_config(config);
      } catch (const InputError& error) {
        throw InputError("in the cell {}: {}", cell.describe(), error.what());
      }
    }
  }
  return grid;
}

}  // namespace loramuon
