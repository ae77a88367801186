// Element-wise operations, reductions and table look-ups.
#include "kernels/cuda/pack.cuh"
#include "kernels/scalar_math.h"

namespace loramuon::cuda {
namespace {

template <class P>
__global__ void combine_kernel(Combine op) {
  for_each_position<P>(op.out, [&](const Position& at) {
    const P x = op.x ? P::load(at.in(op.x)) : P{};
    const P y = op.y ? P::load(at.in(op.y)) : P{};
    P out;
    for (int k = 0; k < P::kSize; ++k) {
      out[k] = op.alpha.of(at.matrix) * x[k] + op.beta.of(at.matrix) * y[k];
      if (at.row == at.col + k) out[k] += op.diagonal.of(at.matrix);
    }
    out.store(at.in(op.out));
  });
}

template <class P>
__global__ void map_kernel(Map op) {
  for_each_position<P>(op.out, [&](const Position& at) {
    P x = P::load(at.in(op.x));
    const P y = op.y ? P::load(at.in(op.y)) : P{};
    for (int k = 0; k < P::kSize; ++k) {
      x[k] = evaluate(op.function, x[k], y[k], op.parameter.of(at.matrix));
    }
    x.store(at.in(op.out));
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

template <class P>
__global__ void dropout_kernel(Dropout op) {
  for_each_position<P>(op.out, [&](const Position& at) {
    const P x = P::load(at.in(op.x));
    P out = op.accumulate ? P::load(at.in(op.out)) : P{};
    for (int k = 0; k < P::kSize; ++k)
      out[k] += x[k] * dropout_factor(op, op.seeds.data<std::uint32_t>()[at.row], at.col + k);
    out.store(at.in(op.out));
  });
}

template <class P>
__global__ void set_rows_kernel(SetRows op) {
  for_each_position<P>(op.x, [&](Position at) {
    const P x = P::load(at.in(op.x));
    at.row = op.ids.data<std::int32_t>()[at.row];
    x.store(at.in(op.table));
  });
}

template <class P>
__global__ void gather_kernel(GatherRows op) {
  for_each_position<P>(op.out, [&](Position at) {
    const Values target = at.in(op.out);
    P out = op.accumulate ? P::load(target) : P{};
    at.row = op.ids.data<std::int32_t>()[at.row];
    const P entry = at.read<P>(op.table);
    for (int k = 0; k < P::kSize; ++k) out[k] += entry[k];
    out.store(target);
  });
}

// The first row with an id adds all rows with that id, in order: no atomics, so no varying bits.
__global__ void scatter_add_kernel(ScatterAddRows op, bool aligned) {
  const std::int32_t* ids = op.ids.data<std::int32_t>();
  for_each_item<kBlock>(op.x.rows, [&](Index first) {
    const std::int32_t id = ids[first];
    int earlier = 0;
    for (Index row = thread_in_block(); row < first && earlier == 0; row += kBlock) {
      earlier = ids[row] == id ? 1 : 0;
    }
    if (block_reduce(earlier) > 0) return;
    for_each_pack<kBlock>(op.x.cols, aligned, [&](auto sum, Index col) {
      sum = sum.load(Values(op.table, id) + col);
      for (Index row = first; row < op.x.rows; ++row) {
        if (ids[row] != id) continue;
        const auto term = sum.load(Values(op.x, row) + col);
        for (int k = 0; k < sum.kSize; ++k) sum[k] += term[k];
      }
      sum.store(Values(op.table, id) + col);
    });
  });
}

// A block takes 32 columns, and its warps share the rows.
__global__ void column_sums_kernel(AddColumnSums op) {
  for_each_item<kBlock>(ceil_div(op.x.cols, kWarp), [&](Index strip) {
    const Index col = strip * kWarp + lane_in_warp();
    float part = 0;
    for (Index row = thread_in_block() / kWarp; row < op.x.lines() && col < op.x.cols;
         row += kWarpsPerBlock) {
      part += (Values(op.x, row) + col).get() * (op.y ? (Values(op.y, row) + col).get() : 1);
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

}  // namespace

void run(const Combine& op, Context& context) {
  const Combine sum = with_row_major_output(op);
  const Index batch = op.out.batch;
  launch_by_packs(
      context, [](auto pack) { return &combine_kernel<decltype(pack)>; }, {sum.out, sum.x, sum.y},
      {{op.x, op.y, values_of(op.alpha, batch), values_of(op.beta, batch),
        values_of(op.diagonal, batch)},
       {op.out}},
      sum);
}

void run(const Map& op, Context& context) {
  launch_by_packs(
      context, [](auto pack) { return &map_kernel<decltype(pack)>; }, {op.out, op.x, op.y},
      {{op.x, op.y, values_of(op.parameter, op.out.batch)}, {op.out}}, op);
}

void run(const Reduce& op, Context& context) {
  launch(context, reduce_kernel, op.x.batch, {{op.x}, {op.out}}, op);
}

void run(const AdamStep& op, Context& context) {
  launch(context, adam_kernel, blocks_for_threads(op.gradient.size()),
         {{op.gradient, op.first_moment, op.second_moment, values_of(op.step_size),
           values_of(op.second_correction)},
          {op.gradient, op.first_moment, op.second_moment}},
         op);
}

void run(const Dropout& op, Context& context) {
  launch_by_packs(
      context, [](auto pack) { return &dropout_kernel<decltype(pack)>; }, {op.out, op.x},
      {{op.x, op.seeds, only_if(op.accumulate, op.out)}, {op.out}}, op);
}

void run(const GatherRows& op, Context& context) {
  launch_by_packs(
      context, [](auto pack) { return &gather_kernel<decltype(pack)>; }, {op.out, op.table},
      {{rows_chosen(op.table, op.out.rows), op.ids, only_if(op.accumulate, op.out)}, {op.out}}, op);
}

void run(const SetRows& op, Context& context) {
  launch_by_packs(
      context, [](auto pack) { return &set_rows_kernel<decltype(pack)>; }, {op.x, op.table},
      {{op.x, op.ids}, {rows_chosen(op.table, op.x.rows)}}, op);
}

void run(const ScatterAddRows& op, Context& context) {
  const Tensor rows = rows_chosen(op.table, op.x.rows);
  launch(context, scatter_add_kernel, op.x.rows, {{op.x, op.ids, rows}, {rows}}, op,
         rows_aligned({op.table, op.x}));
}

void run(const AddColumnSums& op, Context& context) {
  launch(context, column_sums_kernel, ceil_div(op.x.cols, kWarp), {{op.x, op.y, op.out}, {op.out}},
         op);
}

}  // namespace loramuon::cuda
