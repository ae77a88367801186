#include "engine/job/initial_weights.h"

#include <cmath>

#include "engine/exchange/peft.h"
#include "model/initialization.h"
#include "optim/methods.h"

namespace loramuon {

void load_initial_weights(Device& device, const DeviceModel& state, const ModelSpec& spec,
                          bool with_trainable) {
  const ParameterStore& parameters = state.model.parameters();
  state.model.start(device);
  for (const Parameter& parameter : parameters.all()) {
    if (spec.base && parameter.role != Role::factors && (parameter.frozen || with_trainable)) {
      device.write(parameter.value, spec.base->read(parameter));
    }
  }
  if (!with_trainable) return;
  const Config& config = spec.config;
  if (!config.lora.init_from.empty()) {
    return load_peft_adapter(device, parameters, spec.architecture.family, config.lora.init_from);
  }
  const auto adapter_scale = [&](Index outputs, Index inputs) {
    const double shift = damping_shift(config.optimizer, outputs, inputs, spec.adapters.scale);
    return std::sqrt(shift > 0 ? shift : 1.0 / 3);  // undamped: the length that PEFT gives each row
  };
  initialize(device, parameters, spec.base != nullptr,
             {static_cast<std::uint64_t>(config.seed), config.lora.gauge_scale, adapter_scale});
}

}  // namespace loramuon
