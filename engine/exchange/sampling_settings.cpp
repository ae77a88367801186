#include "engine/exchange/sampling_settings.h"

namespace loramuon {

Sampling default_sampling(const Json& generation_config) {
  const auto number = [&](const char* key, double otherwise) {
    const Json& value = member(generation_config, key);
    return value.is_number() && value >= 0 ? value.get<double>() : otherwise;
  };
  const bool samples = member(generation_config, "do_sample") == true;
  constexpr double kUsualTopK = 50;
  const double penalty = number("repetition_penalty", 1);
  return {samples ? number("temperature", 1) : 0,
          static_cast<Index>(std::min(number("top_k", samples ? kUsualTopK : 0), 1e9)),
          number("top_p", 1), penalty > 0 ? penalty : 1};
}

Json gguf_sampling_keys(const Sampling& sampling, Index context) {
  Json keys = {{"general.sampling.temp", sampling.temperature},
               {"general.sampling.top_k", sampling.top_k},
               {"general.sampling.top_p", sampling.top_p},
               {"general.sampling.min_p", 0.0},
               {"general.sampling.penalty_repeat", sampling.repetition_penalty}};
  if (sampling.repetition_penalty != 1) keys["general.sampling.penalty_last_n"] = context;
  return keys;
}

Json generation_config_of_gguf(const Json& keys) {
  Json config = Json::object();
  for (const auto& [theirs, ours] : {std::pair("temp", "temperature"),
                                     {"top_k", "top_k"},
                                     {"top_p", "top_p"},
                                     {"penalty_repeat", "repetition_penalty"}}) {
    const Json& value = member(keys, std::string("general.sampling.") + theirs);
    if (value.is_number()) config[ours] = value;
  }
  if (config.value("temperature", 0.0) > 0) {
    config["do_sample"] = true;
  } else {
    for (const char* unused : {"temperature", "top_k", "top_p"}) config.erase(unused);
  }
  return config;
}

}  // namespace loramuon
