#include "engine/exchange/stored_weights.h"

#include "model/pretrained.h"

namespace loramuon {

void for_each_chunk(const Parameter& parameter, const std::function<void(Index, Index)>& take) {
  constexpr Index kElementsInCache = Index{1} << 14;
  const Index chunk = ceil_div(kElementsInCache, parameter.cols);
  for (Index row = 0; row < parameter.rows; row += chunk)
    take(row, std::min(chunk, parameter.rows - row));
}

Shape stored_shape(const Parameter& parameter) {
  const bool is_vector =
      parameter.name.ends_with(".bias") || parameter.name.ends_with("norm.weight");
  return is_vector ? Shape{parameter.cols} : Shape{parameter.rows, parameter.cols};
}

bool stored_transposed(Family family, const Parameter& parameter) {
  return parameter.role == Role::matrix && stores_matrices_transposed(family);
}

std::vector<float> with_offset(Family family, const Parameter& parameter, std::vector<float> values,
                               float sign) {
  if (const float offset = offset_of_stored(family, parameter.name); offset != 0) {
    for (float& value : values) value += sign * offset;
  }
  return values;
}

}  // namespace loramuon
