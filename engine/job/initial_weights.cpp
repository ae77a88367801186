#include "engine/job/initial_weights.h"

#include <cmath>

#include "engine/exchange/peft.h"
#include "engine/run/origin.h"
#include "engine/run/weights.h"
#include "model/initialization.h"
#include "numbers/encoding.h"
#include "optim/methods.h"

namespace loramuon {

void load_initial_weights(Device& device, const Model& model, const ModelSpec& spec,
                          bool with_trainable) {
  const ParameterStore& parameters = model.parameters();
  const Config& config = spec.config;
  const Path inherited = with_trainable ? inherited_weights(config) : Path();
  const auto run_base =
      spec.adapters.over_run ? std::optional(open_weights(config.pins.frozen_base)) : std::nullopt;
  for (const Parameter& parameter : parameters.all()) {
    const bool wanted = parameter.frozen || (with_trainable && inherited.empty());
    if (!config.has_base() || parameter.role == Role::factors || !wanted) continue;
    if (run_base && !parameter.is_fixed) {
      device.write(parameter.value, run_base->read_finite(parameter.name, stored_shape(parameter)));
      continue;
    }
    spec.base->weights().read(parameter, [&](const WeightChunk& chunk) {
      if (parameter.mapped) return;  // reading has checked it
      const Tensor rows = parameter.value.reshape(1, parameter.lines(), parameter.cols)
                              .slice_rows(chunk.first_row, chunk.rows);
      std::string converted;
      if (chunk.dtype != rows.dtype)
        converted =
            encode_within_range(rows.dtype, decode(chunk.dtype, chunk.bytes), parameter.name);
      device.upload(rows, converted.empty() ? chunk.bytes.data() : converted.data());
      device.synchronize();
    });
  }
  if (!with_trainable) return;
  if (!inherited.empty()) return load_weights(device, parameters, inherited);
  if (!config.lora.init_from.empty()) {
    return load_peft_adapter(device, parameters, *spec.base, config.lora.init_from);
  }
  const auto adapter_scale = [&](Index outputs, Index inputs) {
    const double shift = damping_shift(config.optimizer, outputs, inputs, spec.adapters.scale);
    return std::sqrt(shift > 0 ? shift : 1.0 / 3);  // undamped: the length that PEFT gives each row
  };
  initialize(device, parameters, config.has_base(),
             {static_cast<std::uint64_t>(config.seed), config.lora.gauge_scale, adapter_scale});
}

}  // namespace loramuon
