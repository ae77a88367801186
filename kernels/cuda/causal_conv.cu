// The short convolution of LFM2 and of Gated DeltaNet.
#include "kernels/cuda/pack.cuh"

namespace loramuon::cuda {
namespace {

// The weight of the token `back` places before.
__device__ float tap(const Tensor& kernel, Index channel, Index back) {
  return kernel.row(channel)[kernel.cols - 1 - back];
}

__global__ void causal_conv_kernel(CausalConv op) {
  for_each_position<Pack<1>>(op.out, [&](const Position& at) {
    const Span span = Span::of(op.spans, at.row);
    float sum = 0;
    for (Index back = 0; back < op.kernel.cols && span.before(at.row, back) >= 0; ++back)
      sum += tap(op.kernel, at.col, back) * element(op.x, span.before(at.row, back), at.col).get();
    at.in(op.out).set(sum);
  });
}

// A thread takes one channel of one sequence.
__global__ void conv_from_state_kernel(CausalConv op) {
  const Tensor& states = op.carried.states;
  for_each_item<1>(op.carried.slots.rows * op.x.cols, [&](Index item) {
    const Index channel = item % op.x.cols;
    const Index slot = op.carried.slot(item / op.x.cols);
    const Share rows = op.carried.rows(item / op.x.cols);
    const auto input = [&](Index i) {
      return i >= 0 ? element(op.x, rows.begin + i, channel).get()
                    : states.at(slot, states.rows + i, channel);
    };
    for (Index i = 0; i < rows.count; ++i) {
      float sum = 0;
      for (Index back = 0; back < op.kernel.cols; ++back)
        sum += tap(op.kernel, channel, back) * input(i - back);
      element(op.out, rows.begin + i, channel).set(sum);
    }
    for (Index i = 0; i < states.rows; ++i)
      states.at(slot, i, channel) = input(rows.count - states.rows + i);
  });
}

// What each row gets from the later rows of its own segment.
__global__ void conv_backward_kernel(CausalConvBackward op) {
  for_each_position<Pack<1>>(op.d_x, [&](const Position& at) {
    const Index start = Span::of(op.spans, at.row).start;
    float sum = 0;
    for (Index row = at.row; row < op.d_x.rows && row - at.row < op.kernel.cols; ++row) {
      if (Span::of(op.spans, row).start != start) break;
      sum += tap(op.kernel, at.col, row - at.row) * element(op.d_out, row, at.col).get();
    }
    at.in(op.d_x).set(sum);
  });
}

// What shared rows get from other segments. A thread takes a channel, so the order is fixed.
__global__ void conv_shared_backward_kernel(CausalConvBackward op) {
  for_each_item<1>(op.d_x.cols, [&](Index channel) {
    for (Index row = 0; row < op.d_x.rows; ++row) {
      const Span span = Span::of(op.spans, row);
      for (Index back = row - span.start + 1; back < op.kernel.cols; ++back) {
        if (span.before(row, back) < 0) break;
        const Values sum = element(op.d_x, span.before(row, back), channel);
        sum.set(sum.get() + tap(op.kernel, channel, back) * element(op.d_out, row, channel).get());
      }
    }
  });
}

}  // namespace

void run(const CausalConv& op, Context& context) {
  if (const auto& [states, slots, last_rows] = op.carried; states) {
    const Tensor used = states.slice_batch(0, slots.rows);
    return launch(context, conv_from_state_kernel, blocks_for_threads(slots.rows * op.x.cols),
                  {{op.x, op.kernel, used, slots, last_rows}, {op.out, used}}, op);
  }
  launch(context, causal_conv_kernel, blocks_for_threads(op.out.size()),
         {{op.x, op.kernel, op.spans}, {op.out}}, op);
}

void run(const CausalConvBackward& op, Context& context) {
  launch(context, conv_backward_kernel, blocks_for_threads(op.d_x.size()),
         {{op.d_out, op.kernel, op.spans}, {op.d_x}}, op);
  // How many rows it reaches depends on the segments. They count as one pass over all.
  launch(context, conv_shared_backward_kernel, blocks_for_threads(op.d_x.cols),
         {{op.spans, op.kernel, op.d_out}, {}}, op);
}

}  // namespace loramuon::cuda
