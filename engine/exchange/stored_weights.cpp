#include "engine/exchange/stored_weights.h"

#include "model/pretrained.h"

namespace loramuon {

Shape stored_shape(const Parameter& parameter) {
  if (parameter.count > 1) return {parameter.count, parameter.rows, parameter.cols};
  const bool is_vector = parameter.name.ends_with(".bias") ||
                         parameter.name.ends_with("norm.weight") ||
                         (parameter.is_fixed && !parameter.name.ends_with(".weight"));
  return is_vector ? Shape{parameter.cols} : Shape{parameter.rows, parameter.cols};
}

bool stored_transposed(Family family, const Parameter& parameter) {
  return parameter.role == Role::matrix && stores_matrices_transposed(family);
}

}  // namespace loramuon
