#include "engine/search/grid.h"

#include <cmath>
#include <map>
#include <set>

#include "engine/config/overrides.h"
#include "engine/config/parser.h"
#include "kernels/error.h"

namespace loramuon {
namespace {

constexpr const char* kVariantKey = "variant";

void require_within_limit(auto cells) {
  if (cells > kMostCells) {
    throw InputError("the sweep has more cells than the limit of {}", kMostCells);
  }
}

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
  require_within_limit(count);
  Json values = Json::array();
  for (Index i = 0; i < static_cast<Index>(count); ++i) {
    values.push_back(tidy_rate(number("from") * std::pow(number("to") / number("from"),
                                                         static_cast<double>(i) / (count - 1))));
  }
  return values;
}

Json section_of(const Json& section, const char* name) {
  if (!section.is_null() && !section.is_object()) {
    throw InputError("{} must be a section in braces", name);
  }
  return section.is_null() ? Json::object() : section;
}

// Some variants, each at every combination of the axes' values.
struct Part {
  Json axes;
  std::vector<std::string> variants;
  Index points = 1;

  Json point(Index index) const {
    Json settings = Json::object();
    Index stride = points;
    for (const auto& [key, axis] : axes.items()) {
      stride /= std::ssize(axis);
      settings[key] = axis[index / stride % std::ssize(axis)];
    }
    return settings;
  }
};

std::vector<std::string> keys_of(const Json& section) {
  std::vector<std::string> keys;
  for (const auto& entry : section.items()) keys.push_back(entry.key());
  return keys;
}

std::vector<std::string> chosen_variants(const Json& choice, const Json& variants) {
  std::vector<std::string> names = keys_of(variants);
  if (choice.is_null()) return names;
  const auto is_known = [&](const Json& name) {
    return name.is_string() && variants.contains(name);
  };
  if (!choice.is_array() || choice.empty() ||
      !std::all_of(choice.begin(), choice.end(), is_known)) {
    throw InputError(R"(grid: "variant" is {}, and must be a list out of {})", to_text(choice),
                     to_text(names));
  }
  std::erase_if(names, [&](const std::string& name) {
    return std::find(choice.begin(), choice.end(), name) == choice.end();
  });
  return names;
}

// `grid` is one section of axes, or a list of them.
std::vector<Part> read_parts(const Json& grid, const Json& variants) {
  std::vector<Part> parts;
  std::map<std::string, std::set<Json>> spellings;  // 1 and 1.0 must name one group
  Index cells = 0;
  for (const Json& section : grid.is_array() && !grid.empty() ? grid : Json::array({grid})) {
    Part& part = parts.emplace_back(Part{section_of(section, "grid")});
    part.variants = chosen_variants(member(part.axes, kVariantKey), variants);
    part.axes.erase(kVariantKey);
    if (keys_of(part.axes) != keys_of(parts.front().axes)) {
      throw InputError("grid: every part must vary the same keys, but one has {} and another {}",
                       to_text(keys_of(parts.front().axes)), to_text(keys_of(part.axes)));
    }
    for (const auto& [key, axis] : part.axes.items()) {
      axis = axis_values(key, axis);
      for (Json& value : axis) value = *spellings[key].insert(value).first;
      part.points *= std::ssize(axis);
      require_within_limit(part.points);
    }
    require_within_limit(cells += part.points * std::ssize(part.variants));
  }
  return parts;
}

std::set<std::string> dotted_keys(const Json& section, const std::string& prefix = "") {
  std::set<std::string> keys;
  for (const auto& [key, value] : section.items()) {
    keys.merge(value.is_object() ? dotted_keys(value, prefix + key + ".") : std::set{prefix + key});
  }
  return keys;
}

Config config_of(const Cell& cell, Json config, const Json& changes, const Path& folder,
                 const RecipeChooser& choose) {
  const std::set<std::string> changed = dotted_keys(changes);
  for (const std::string& key : dotted_keys(cell.settings)) {
    if (changed.contains(key)) {
      throw InputError("{} is set both by the grid and by the variant \"{}\"", key, cell.variant);
    }
  }
  try {
    for (const Json& source : {changes, cell.settings}) {
      for (const auto& [key, value] : source.items()) set_config_key(config, key, value, folder);
    }
    if (!choose) return resolve_config(config);
    return resolve_config(to_json(choose(UserConfig(config))));
  } catch (const InputError& error) {
    throw InputError("in the cell {}: {}", cell.describe(), error.what());
  }
}

Json read_base(const Json& sweep, const Path& folder) {
  Json base = member(sweep, "base");
  if (base.is_string()) return read_config_json(folder / expand_home(base.get<std::string>()), {});
  if (!base.is_object()) throw InputError("base must be a config, or the path of one");
  resolve_config_paths(base, folder);
  return base;
}

}  // namespace

std::string identity_of(const Config& config) { return to_text(to_json(config)); }

double tidy_rate(double value) { return std::stod(fmt::format("{:.4g}", value)); }

std::string Cell::describe() const {
  std::string text = variant;
  for (const auto& [key, value] : settings.items()) {
    text += fmt::format("{}{}={}", text.empty() ? "" : " ", key, to_text(value));
  }
  return text;
}

Grid read_sweep(const Path& path, const std::vector<std::string>& overrides,
                const RecipeChooser& finetune) {
  const Json sweep = read_json(path, kLargestConfig);
  for (const auto& entry : sweep.items()) {
    require_known_key(entry.key(), {"base", "grid", "variants", "paired", "finetune"});
  }
  const Json& follows_recipe = member(sweep, "finetune");
  if (!follows_recipe.is_null() && !follows_recipe.is_boolean())
    throw InputError("finetune must be true or false");
  const Path folder = absolute(path).parent_path();
  Json base = read_base(sweep, folder);
  apply_overrides(base, overrides);
  Json variants = section_of(member(sweep, "variants"), "variants");
  if (variants.empty()) variants[""] = Json::object();
  for (const auto& [name, changes] : variants.items()) {
    if (!changes.is_object()) {
      throw InputError("variants: \"{}\" must be a section of config keys", name);
    }
  }
  const std::vector<Part> parts = read_parts(member(sweep, "grid"), variants);

  Grid grid;
  if (const Json& paired = member(sweep, "paired"); !paired.is_null()) {
    if (!paired.is_string() || !parts.front().axes.contains(paired)) {
      throw InputError("paired must name a key of the grid");
    }
    grid.paired_key = paired.get<std::string>();
  }
  std::set<std::string> seen;  // a run counts once, however often and in whatever way it is written
  for (const Part& part : parts) {
    for (const std::string& name : part.variants) {
      for (Index index = 0; index < part.points; ++index) {
        Cell cell{name, part.point(index)};
        cell.config = config_of(cell, base, variants[name], folder,
                                follows_recipe == true ? finetune : nullptr);
        if (seen.insert(name + identity_of(cell.config)).second)
          grid.cells.push_back(std::move(cell));
      }
    }
  }
  return grid;
}

}  // namespace loramuon
