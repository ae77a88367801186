#include "engine/job/frozen_weights.h"

#include "model/pretrained.h"

namespace loramuon {
namespace {

// The head keeps 8 bits, and a table of positions or of rows that fill no block stays in floats.
// What is stored in blocks is not rounded again, unless that takes 8 bits to 4.
DType quantized_type(DType wanted, DType stored, const Architecture& shape,
                     const Parameter& parameter) {
  if (parameter.name == "positions.weight") return DType::f32;
  if (parameter.cols % block_length(wanted) != 0) return DType::bf16;
  if (is_quantized(stored) && stored != DType::q8_0) return stored;
  return is_head(shape, parameter.name) ? DType::q8_0 : wanted;
}

}  // namespace

Holder frozen_holder(const ModelSpec& spec, const Device& device) {
  return [base = spec.base, over_run = spec.adapters.over_run, shape = spec.architecture,
          wanted = spec.config.model.frozen_precision,
          rounds = spec.config.train.precision == Precision::bf16,
          on_host = device.is_host()](const Parameter& parameter) {
    // Routers and convolutions are small, and sensitive to rounding.
    const bool is_table = is_per_layer_table(parameter.name);
    if (parameter.is_fixed && !is_table) return Holding();
    const Holding stored =
        base && (is_table || !over_run) ? base->weights().find(parameter) : Holding();
    if (is_table) return on_host ? stored : Holding{stored.dtype};
    // A CPU widens any type as it packs it. A GPU would do that for each product.
    const DType for_products = rounds ? DType::bf16 : DType::f32;
    const bool stays = is_quantized(stored.dtype) || (on_host && !rounds);
    DType dtype = wanted.value_or(stays ? stored.dtype : for_products);
    if (wanted && is_quantized(dtype))
      dtype = quantized_type(dtype, stored.dtype, shape, parameter);
    return on_host && dtype == stored.dtype ? stored : Holding{dtype};
  };
}

}  // namespace loramuon
