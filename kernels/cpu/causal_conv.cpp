// The short convolution of LFM2 and of Gated DeltaNet.
#include "kernels/cpu/kernels.h"

namespace loramuon::cpu {
namespace {

// Calls work(channels, taps) on runs of channels. Row i of `taps` weighs the token i places back.
template <class Work>
void split_channels(const Tensor& kernel, Index rows, Index threads, const Work& work) {
  constexpr Index kRun = 256;
  parallel_for(ceil_div(kernel.rows, kRun), rows * kRun, threads, [&](Index begin, Index end) {
    const Share channels{begin * kRun, std::min(end * kRun, kernel.rows) - begin * kRun};
    const Tensor taps =
        view(thread_scratch<CausalConv>(kernel.cols * channels.count), kernel.cols, channels.count);
    for (Index back = 0; back < taps.rows; ++back) {
      for (Index c = 0; c < taps.cols; ++c)
        taps.row(back)[c] = kernel.row(channels.begin + c)[taps.rows - 1 - back];
    }
    work(channels, taps);
  });
}

void add_product(float* __restrict sum, const float* x, const float* y, Index count) {
  for (Index i = 0; i < count; ++i) sum[i] += x[i] * y[i];
}

// input(back) is the row of the token that many places back, or null.
template <class Input>
void convolve_row(float* out, const Tensor& taps, const Input& input) {
  std::fill_n(out, taps.cols, 0.0F);
  for (Index back = 0; back < taps.rows; ++back) {
    if (const float* x = input(back)) add_product(out, taps.row(back), x, taps.cols);
  }
}

// One sequence goes on from `state`, and leaves its latest inputs there.
void convolve_from_state(const Tensor& out, const Tensor& x, const Tensor& taps,
                         const Tensor& state) {
  const auto input = [&](Index row) { return row >= 0 ? x.row(row) : state.row(state.rows + row); };
  for (Index row = 0; row < x.rows; ++row)
    convolve_row(out.row(row), taps, [&](Index back) { return input(row - back); });
  for (Index i = 0; i < state.rows; ++i)
    std::copy_n(input(x.rows - state.rows + i), x.cols, state.row(i));
}

}  // namespace

void run(const CausalConv& op, Index threads) {
  const CarriedState& carried = op.carried;
  split_channels(op.kernel, op.x.rows, threads, [&](const Share& channels, const Tensor& taps) {
    const Tensor out = op.out.slice_cols(channels.begin, channels.count);
    const Tensor x = op.x.slice_cols(channels.begin, channels.count);
    if (carried.states) {
      const Tensor states = carried.states.slice_cols(channels.begin, channels.count);
      for (Index sequence = 0; sequence < carried.slots.rows; ++sequence) {
        const auto [first, count] = carried.rows(sequence);
        convolve_from_state(out.slice_rows(first, count), x.slice_rows(first, count), taps,
                            states.matrix(carried.slot(sequence)));
      }
      return;
    }
    for (Index row = 0; row < x.rows; ++row) {
      convolve_row(out.row(row), taps, [&](Index back) {
        const Index earlier = Span::of(op.spans, row).before(row, back);
        return earlier >= 0 ? x.row(earlier) : nullptr;
      });
    }
  });
}

void run(const CausalConvBackward& op, Index threads) {
  split_channels(op.kernel, op.d_x.rows, threads, [&](const Share& channels, const Tensor& taps) {
    for (Index row = 0; row < op.d_x.rows; ++row) {
      std::fill_n(op.d_x.row(row) + channels.begin, channels.count, 0.0F);
      for (Index back = 0; back < taps.rows; ++back) {
        if (const Index earlier = Span::of(op.spans, row).before(row, back); earlier >= 0)
          add_product(op.d_x.row(earlier) + channels.begin, taps.row(back),
                      op.d_out.row(row) + channels.begin, channels.count);
      }
    }
  });
}

}  // namespace loramuon::cpu
