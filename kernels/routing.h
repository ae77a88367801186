// The steps of Route and RouteBackward, which both backends share.
#pragma once

#include <cmath>

#include "kernels/operations.h"

namespace loramuon {

// Sets a row's experts and its logsumexp. Of equal logits, the first wins.
LORAMUON_SHARED inline void choose_experts(const Route& op, Index row) {
  const float* logits = op.logits.row(row);
  const auto comes_after = [&](Index expert, Index other) {
    return logits[expert] < logits[other] || (logits[expert] == logits[other] && expert > other);
  };
  const Tensor& chosen = op.out.experts;
  for (Index j = 0; j < chosen.batch; ++j) {
    Index best = -1;
    for (Index expert = 0; expert < op.logits.cols; ++expert) {
      const bool is_free = j == 0 || comes_after(expert, chosen.at<std::int32_t>(j - 1, row, 0));
      if (is_free && (best < 0 || logits[expert] > logits[best])) best = expert;
    }
    chosen.at<std::int32_t>(j, row, 0) = static_cast<std::int32_t>(best < 0 ? j : best);  // a NaN
  }
  const float largest = logits[chosen.at<std::int32_t>(0, row, 0)];
  float total = 0;
  for (Index j = 0; j < (op.renormalizes ? chosen.batch : op.logits.cols); ++j)
    total += expf(logits[op.renormalizes ? chosen.at<std::int32_t>(j, row, 0) : j] - largest);
  op.out.logsumexp.data()[row] = largest + logf(total);
}

LORAMUON_SHARED inline float expert_weight(const Route& op, Index row, Index expert) {
  return expf(op.logits.row(row)[expert] - op.out.logsumexp.data()[row]);
}

// Once all rows have chosen: gives one expert's choices their places, in the order of their rows.
LORAMUON_SHARED inline void place_choices(const Route& op, Index expert) {
  const Routing& out = op.out;
  std::int32_t place = 0;
  for (Index j = 0; j < out.experts.batch; ++j) {
    const std::int32_t* chosen = &out.experts.at<std::int32_t>(j, 0, 0);
    for (Index row = 0; row < out.experts.rows; ++row) place += chosen[row] < expert ? 1 : 0;
  }
  if (expert == 0) out.offsets.data<std::int32_t>()[0] = 0;
  for (Index row = 0; row < out.experts.rows; ++row) {
    for (Index j = 0; j < out.experts.batch; ++j) {
      if (out.experts.at<std::int32_t>(j, row, 0) != expert) continue;
      out.rows.data<std::int32_t>()[place] = static_cast<std::int32_t>(row);
      out.weights.data()[place] = expert_weight(op, row, expert);
      out.places.at<std::int32_t>(j, row, 0) = place++;
    }
  }
  out.offsets.data<std::int32_t>()[expert + 1] = place;
}

// d_logits = d_log_weights - weights * sum(d_log_weights), as for any softmax.
LORAMUON_SHARED inline void route_row_backward(const RouteBackward& op, Index row) {
  const Routing& routing = op.forward.out;
  const bool renormalizes = op.forward.renormalizes;
  const auto d_log_weight = [&](Index j) {
    return op.d_log_weights.data()[routing.places.at<std::int32_t>(j, row, 0)];
  };
  float total = 0;
  for (Index j = 0; j < routing.experts.batch; ++j) total += d_log_weight(j);
  float* d_logits = op.d_logits.row(row);
  for (Index expert = 0; expert < op.d_logits.cols; ++expert)
    d_logits[expert] = renormalizes ? 0 : -expert_weight(op.forward, row, expert) * total;
  for (Index j = 0; j < routing.experts.batch; ++j) {
    const Index expert = routing.experts.at<std::int32_t>(j, row, 0);
    d_logits[expert] = d_log_weight(j) - expert_weight(op.forward, row, expert) * total;
  }
}

}  // namespace loramuon
