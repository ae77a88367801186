#include "engine/exchange/model_settings.h"

#include <cmath>
#include <numbers>

#include "engine/exchange/foreign_keys.h"
#include "model/rope.h"

namespace loramuon {
namespace {

constexpr const char* kRopeKeys =
    "rope_type type rope_theta partial_rotary_factor factor low_freq_factor high_freq_factor "
    "original_max_position_embeddings attention_factor beta_fast beta_slow short_factor "
    "long_factor truncate mscale mscale_all_dim llama_4_scaling_beta max_position_embeddings "
    "mrope_*";

// Slows each frequency by the factor, but for the share `kept(pair)` of it.
template <class Kept>
std::vector<double> blended_divisors(const Architecture& shape, const Kept& kept) {
  std::vector<double> divisors;
  for (Index pair = 0; pair < shape.rotary_dim() / 2; ++pair) {
    const double share = std::clamp(kept(pair), 0.0, 1.0);
    divisors.push_back(1 / (share + (1 - share) / shape.rope_scaling.factor));
  }
  return divisors;
}

double turns_in_original(const Architecture& shape, Index pair) {
  return static_cast<double>(shape.rope_scaling.original_length) *
         rope_frequency(shape.rope_base, pair, shape.rotary_dim()) / (2 * std::numbers::pi);
}

void read_llama3(Architecture& shape, const ModelSettings& rope) {
  const double low = rope["low_freq_factor"];
  const double high = rope["high_freq_factor"];
  shape.rope_scaling.divisors = blended_divisors(
      shape, [&](Index pair) { return (turns_in_original(shape, pair) - low) / (high - low); });
}

void read_yarn(Architecture& shape, const ModelSettings& rope) {
  rope.require("beta_fast", 32);
  rope.require("beta_slow", 1);
  rope.require("truncate", true);
  const auto size = static_cast<double>(shape.rotary_dim());
  const auto pair_with = [&](double turns) {
    return size * std::log(turns_in_original(shape, 0) / turns) / (2 * std::log(shape.rope_base));
  };
  const double first = std::max(std::floor(pair_with(32)), 0.0);
  const double last = std::min(std::ceil(pair_with(1)), size - 1);
  RopeScaling& scaling = shape.rope_scaling;
  scaling.divisors = blended_divisors(shape, [&](Index pair) {
    return 1 - (static_cast<double>(pair) - first) / (last == first ? 1e-3 : last - first);
  });
  const auto gain = [&](double mscale) {
    return 1 + 0.1 * mscale * std::log(std::max(scaling.factor, 1.0));
  };
  const double mscale = rope.get("mscale", 0.0);
  const double for_all = rope.get("mscale_all_dim", 0.0);
  scaling.gain = rope.get("attention_factor",
                          mscale != 0 && for_all != 0 ? gain(mscale) / gain(for_all) : gain(1));
}

// The first pairs turn as those of a whole head would, and the others stand still.
void read_proportional(Architecture& shape, const ModelSettings& rope, double part) {
  constexpr double kStill = 1e30;
  rope.require("factor", 1);
  shape.rotary_size = 0;
  shape.rope_scaling.divisors.assign(shape.head_size / 2, kStill);
  std::fill_n(shape.rope_scaling.divisors.begin(),
              static_cast<Index>(part * static_cast<double>(shape.head_size) / 2), 1);
}

void read_longrope(Architecture& shape, const ModelSettings& rope) {
  RopeScaling& scaling = shape.rope_scaling;
  scaling.divisors = rope["short_factor"].get<std::vector<double>>();
  scaling.long_divisors = rope["long_factor"].get<std::vector<double>>();
  if (2 * std::ssize(scaling.divisors) != shape.rotary_dim() ||
      scaling.long_divisors.size() != scaling.divisors.size()) {
    rope.refuse("a short_factor or long_factor of that length");
  }
  scaling.gain = rope.get(
      "attention_factor",
      std::sqrt(1 + std::log(std::max(scaling.factor, 1.0)) / std::log(scaling.original_length)));
  shape.context = scaling.original_length;  // a longer run changes the frequencies
}

}  // namespace

Index ModelSettings::size(const char* key, Index otherwise, Index largest) const {
  const auto value = get<double>(key, static_cast<double>(otherwise));
  if (value < 1 || value > static_cast<double>(largest))
    throw DataError("{}: {} must be from 1 to {}", name_, key, largest);
  return static_cast<Index>(value);
}

void ModelSettings::require(const char* key, const Json& supported) const {
  const Json& value = member(json_, key);
  if (!value.is_null() && value != supported) refuse(fmt::format("{} = {}", key, to_text(value)));
}

Nonlinearity ModelSettings::nonlinearity(const char* key, const std::string& otherwise) const {
  const std::string name = get(key, otherwise);
  if (name == "gelu_new" || name == "gelu_pytorch_tanh" || name == "gelu_fast")
    return Nonlinearity::gelu_tanh;
  if (name == "silu" || name == "swish") return Nonlinearity::silu;
  require(key, "gelu");
  return Nonlinearity::gelu_erf;
}

void ModelSettings::read_rope(Architecture& shape, const Json& section, double usual_base,
                              std::optional<double> usual_part) const {
  const ModelSettings rope(section, name_);
  warn_of_unknown_keys(section, kRopeKeys, name_);
  shape.rope_base = rope.get("rope_theta", get("rope_theta", usual_base));
  const double part = std::clamp(
      rope.get("partial_rotary_factor", get("partial_rotary_factor", usual_part.value_or(1))), 0.0,
      1.0);
  RopeScaling& scaling = shape.rope_scaling;
  scaling.kind = rope.get("rope_type", rope.get<std::string>("type", "default"));
  if (scaling.kind == "proportional") return read_proportional(shape, rope, part);
  shape.rotary_size = static_cast<Index>(part * static_cast<double>(shape.head_size));
  if (part != 1 && (!usual_part || shape.rotary_size == 0))
    refuse(fmt::format("partial_rotary_factor = {}", part));
  if (scaling.kind == "default") return;
  if (section.contains("short_factor") && (scaling.kind == "su" || scaling.kind == "yarn"))
    scaling.kind = "longrope";
  constexpr const char* kOriginal = "original_max_position_embeddings";
  scaling.original_length = size(kOriginal, rope.size(kOriginal, shape.context));
  scaling.factor = rope.get(
      "factor", static_cast<double>(shape.context) / static_cast<double>(scaling.original_length));
  if (scaling.kind == "linear") {
    scaling.divisors.assign(shape.rotary_dim() / 2, scaling.factor);
  } else if (scaling.kind == "llama3") {
    read_llama3(shape, rope);
  } else if (scaling.kind == "yarn") {
    read_yarn(shape, rope);
  } else if (scaling.kind == "longrope") {
    read_longrope(shape, rope);
  } else {
    refuse(fmt::format("rope_scaling of type \"{}\"", scaling.kind));
  }
}

void ModelSettings::read_windows(Architecture& shape, Index window,
                                 const std::function<bool(Index)>& slides) const {
  const Json& kinds = (*this)["layer_types"];
  shape.layer_kinds.resize(shape.layers);
  for (Index layer = 0; layer < shape.layers; ++layer) {
    const Json kind =
        kinds.is_null() ? Json(window > 0 && slides(layer) ? "sliding_attention" : "full_attention")
                        : kinds.at(layer);
    if (kind == "full_attention" || kind == "attention") continue;
    if (kind != "sliding_attention" || window == 0)
      refuse(
          fmt::format("layer_types with {}{}", to_text(kind), window == 0 ? " and no window" : ""));
    shape.layer_kinds[layer].window = window;
  }
}

void ModelSettings::read_mixers(Architecture& shape, MixerKind mixer, const char* name,
                                const std::function<bool(Index)>& attends) const {
  const Json& kinds = (*this)["layer_types"];
  shape.layer_kinds.resize(shape.layers);
  for (Index layer = 0; layer < shape.layers; ++layer) {
    if (kinds.is_null() ? attends(layer) : kinds.at(layer) == "full_attention") continue;
    if (!kinds.is_null() && kinds.at(layer) != name)
      refuse(fmt::format("layer_types with {}", to_text(kinds.at(layer))));
    shape.layer_kinds[layer].mixer = mixer;
  }
}

}  // namespace loramuon
