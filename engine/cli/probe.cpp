#include "engine/cli/common.h"
#include "optim/gauge_probe.h"
#include "optim/methods.h"

namespace loramuon {

ExitStatus run_probe(const Invocation& call) {
  constexpr double kDefaultScale = 9;
  const Config config = load_config(call);
  const Index width = config.model.pretrained.empty()
                          ? config.model.width
                          : BaseModel(config.model.pretrained).architecture().d_model;
  if (config.lora.rank < 1 || config.lora.rank > width) {
    throw InputError(
        "lora.rank must be from 1 to the model's width, for there to be a gauge to probe");
  }
  const double scale = config.lora.gauge_scale != 1 ? config.lora.gauge_scale : kDefaultScale;
  const auto device = call.open_device();
  Json table;
  // Each at its default rate, on the MLP's first matrix, with nothing that acts outside its rule.
  std::map<std::string, OptimizerSettings> rules = {
      {"lora_muon_curvature", {.name = "lora_muon", .curvature = true}}};
  for (const Method& method : all_methods()) rules[std::string(method.name)].name = method.name;
  for (auto [name, settings] : rules) {
    settings.weight_decay = 0;
    settings = with_defaults(settings, true, false);
    const GaugeSensitivity moved =
        probe_gauge(*device, {4 * width, width, config.lora.rank}, settings, scale, config.seed);
    table[name] = {{"scalar", moved.scalar}, {"general", moved.general}};
  }
  print_result(call, {{"gauge_scale", scale}, {"rank", config.lora.rank}, {"optimizers", table}});
  return kDone;
}

}  // namespace loramuon
