// Element-wise operations, reductions and table look-ups.
#include "kernels/cuda/launch.cuh"
#include "kernels/scalar_math.h"

namespace loramuon::cuda {
namespace {

template <class P>
__global__ void combine_kernel(Combine op) {
  for_each_item<1>(op.out.size() / P::kSize, [&](Index item) {
    const Position at(op.out, item * P::kSize);
    const P x = op.x ? P::load(&at.in(op.x)) : P{};
    const P y = op.y ? P::load(&at.in(op.y)) : P{};
    P out;
    for (int k = 0; k < P::kSize; ++k) {
      out[k] = op.alpha.of(at.matrix) * x[k] + op.beta.of(at.matrix) * y[k];
      if (at.row == at.col + k) out[k] += op.diagonal.of(at.matrix);
    }
    out.store(&at.in(op.out));
  });
}

template <class P>
__global__ void map_kernel(Map op) {
  for_each_item<1>(op.out.size() / P::kSize, [&](Index item) {
    const Position at(op.out, item * P::kSize);
    P x = P::load(&at.in(op.x));
    const P y = op.y ? P::load(&at.in(op.y)) : P{};
    for (int k = 0; k < P::kSize; ++k) {
      x[k] = evaluate(op.function, x[k], y[k], op.parameter.of(at.matrix));
    }
    x.store(&at.in(op.out));
  });
}

__global__ void reduce_kernel(Reduce op) {
  for_each_item<kBlock>(op.x.batch, [&](Index matrix) {
    const float* x = &op.x.at(matrix, 0, 0);
    const bool largest = op.reduction == Reduction::maximum;
    double part = largest ? x[0] : 0;
    for (Index i = thread_in_block(); i < op.x.rows * op.x.cols; i += kBlock) {
      const double value = x[i];
      part = largest ? Maximum()(part, value)
                     : part + (op.reduction == Reduction::norm ? value * value : value);
    }
    const double whole = largest ? block_reduce(part, Maximum()) : block_reduce(part);
    if (thread_in_block() == 0) {
      op.out.at(matrix, 0, 0) =
          static_cast<float>(op.reduction == Reduction::norm ? sqrt(whole) : whole);
    }
  });
}

__global__ void adam_kernel(AdamStep op) {
  for_each_item<1>(op.gradient.size(), [&](Index i) {
    adam_element(op, i, op.step_size.of(0), op.second_correction.of(0));
  });
}

__global__ void dropout_kernel(Dropout op) {
  for_each_item<1>(op.out.size(), [&](Index i) {
    const Position at(op.out, i);
    const float factor = dropout_factor(op, op.noise.data<std::uint32_t>()[at.row], at.col);
    at.in(op.out) = at.in(op.x) * factor + (op.accumulate ? at.in(op.out) : 0);
  });
}

__global__ void gather_kernel(GatherRows op) {
  for_each_item<1>(op.out.size(), [&](Index i) {
    Position at(op.out, i);
    float& out = at.in(op.out);
    at.row = op.ids.data<std::int32_t>()[at.row];
    out = at.read(op.table) + (op.accumulate ? out : 0);
  });
}

// The first row with an id adds all rows with that id, in order: no atomics, so no varying bits.
__global__ void scatter_add_kernel(ScatterAddRows op) {
  const std::int32_t* ids = op.ids.data<std::int32_t>();
  for_each_item<kBlock>(op.x.rows, [&](Index first) {
    const std::int32_t id = ids[first];
    int earlier = 0;
    for (Index row = thread_in_block(); row < first && earlier == 0; row += kBlock) {
      earlier = ids[row] == id ? 1 : 0;
    }
    if (block_reduce(earlier) > 0) return;
    for (Index col = thread_in_block(); col < op.x.cols; col += kBlock) {
      float sum = op.table.row(id)[col];
      for (Index row = first; row < op.x.rows; ++row) {
        if (ids[row] == id) sum += op.x.row(row)[col];
      }
      op.table.row(id)[col] = sum;
    }
  });
}

// A block takes 32 columns, and its warps share the rows.
__global__ void column_sums_kernel(AddColumnSums op) {
  for_each_item<kBlock>(ceil_div(op.x.cols, kWarp), [&](Index strip) {
    const Index col = strip * kWarp + lane_in_warp();
    float part = 0;
    for (Index row = thread_in_block() / kWarp; row < op.x.lines() && col < op.x.cols;
         row += kWarpsPerBlock) {
      part += op.x.line(row)[col] * (op.y ? op.y.line(row)[col] : 1);
    }
    block_memory[thread_in_block()] = part;
    __syncthreads();
    if (thread_in_block() < kWarp && col < op.x.cols) {
      double sum = 0;
      for (Index i = thread_in_block(); i < kBlock; i += kWarp) sum += block_memory[i];
      op.out.data()[col] += op.scale * static_cast<float>(sum);
    }
    __syncthreads();
  });
}

template <class Op>
void launch_packed(Context& context, const Op& op, void (*by_fours)(Op), void (*singly)(Op)) {
  const bool packs = op.out.cols % 4 == 0 && rows_aligned({op.out, op.x, op.y});
  launch(context, packs ? by_fours : singly, blocks_for_threads(op.out.size() / (packs ? 4 : 1)),
         op);
}

}  // namespace

void run(const Combine& op, Context& context) {
  launch_packed(context, with_row_major_output(op), combine_kernel<Pack<4>>,
                combine_kernel<Pack<1>>);
}
void run(const Map& op, Context& context) {
  launch_packed(context, op, map_kernel<Pack<4>>, map_kernel<Pack<1>>);
}
void run(const Reduce& op, Context& context) { launch(context, reduce_kernel, op.x.batch, op); }
void run(const AdamStep& op, Context& context) {
  launch(context, adam_kernel, blocks_for_threads(op.gradient.size()), op);
}
void run(const Dropout& op, Context& context) {
  launch(context, dropout_kernel, blocks_for_threads(op.out.size()), op);
}
void run(const GatherRows& op, Context& context) {
  launch(context, gather_kernel, blocks_for_threads(op.out.size()), op);
}
void run(const ScatterAddRows& op, Context& context) {
  launch(context, scatter_add_kernel, op.x.rows, op);
}
void run(const AddColumnSums& op, Context& context) {
  launch(context, column_sums_kernel, ceil_div(op.x.cols, kWarp), op);
}

}  // namespace loramuon::cuda
