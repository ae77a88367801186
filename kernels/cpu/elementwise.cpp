// Element-wise operations, reductions and table look-ups.
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "kernels/cpu/elementwise.cpp"
#include <hwy/foreach_target.h>

#include "kernels/cpu/simd-inl.h"
#include "kernels/scalar_math.h"

HWY_BEFORE_NAMESPACE();
namespace loramuon::cpu::HWY_NAMESPACE {
namespace {

bool has_plain_rows(const Tensor& x) { return !x || x.col_stride == 1; }

const float* row_of(const Tensor& x, Index matrix, Index row) {
  return x ? &x.at(matrix, row, 0) : nullptr;
}

template <class T>
void add_row(float* out, const T* x, Index count, bool accumulate) {
  for_each_vector(count, [&](auto d, Index i) HWY_ATTR {
    hn::StoreU(accumulate ? hn::Add(load(d, x + i), hn::LoadU(d, out + i)) : load(d, x + i), d,
               out + i);
  });
}

// The sum of term(x[i]) in double, as several chains that the compiler can vectorize.
template <class Term>
double sum_in_double(const float* x, Index count, const Term& term) {
  constexpr Index kChains = 16;
  double chains[kChains] = {};
  Index i = 0;
  for (; i + kChains <= count; i += kChains) {
    for (Index j = 0; j < kChains; ++j) chains[j] += term(x[i + j]);
  }
  double total = 0;
  for (; i < count; ++i) total += term(x[i]);
  for (const double chain : chains) total += chain;
  return total;
}

}  // namespace

void combine_rows(const Combine& op, Index begin, Index end) {
  const bool vectorizes =
      op.x && has_plain_rows(op.out) && has_plain_rows(op.x) && has_plain_rows(op.y);
  for (RowCursor at(begin, op.out.rows); at.line < end; at.advance()) {
    const Index matrix = at.matrix;
    const Index row = at.row;
    const float alpha = op.alpha.of(matrix);
    const float beta = op.beta.of(matrix);
    const float* x = row_of(op.x, matrix, row);
    const float* y = row_of(op.y, matrix, row);
    float* out = &op.out.at(matrix, row, 0);
    if (vectorizes) {
      for_each_vector(op.out.cols, [&](auto d, Index i) HWY_ATTR {
        const auto first = hn::Mul(hn::Set(d, alpha), hn::LoadU(d, x + i));
        hn::StoreU(y != nullptr ? hn::MulAdd(hn::Set(d, beta), hn::LoadU(d, y + i), first) : first,
                   d, out + i);
      });
    } else {
      for (Index i = 0; i < op.out.cols; ++i) {
        out[i * op.out.col_stride] = (x != nullptr ? alpha * x[i * op.x.col_stride] : 0) +
                                     (y != nullptr ? beta * y[i * op.y.col_stride] : 0);
      }
    }
    if (row < op.out.cols) op.out.at(matrix, row, row) += op.diagonal.of(matrix);
  }
}

void map_rows(const Map& op, Index begin, Index end) {
  const bool vectorizes = op.function == Function::product && op.y && has_plain_rows(op.out) &&
                          has_plain_rows(op.x) && has_plain_rows(op.y);
  for (RowCursor at(begin, op.out.rows); at.line < end; at.advance()) {
    const Index matrix = at.matrix;
    const Index row = at.row;
    const float* x = &op.x.at(matrix, row, 0);
    const float* y = row_of(op.y, matrix, row);
    float* out = &op.out.at(matrix, row, 0);
    if (vectorizes) {
      for_each_vector(op.out.cols, [&](auto d, Index i) HWY_ATTR {
        hn::StoreU(hn::Mul(hn::LoadU(d, x + i), hn::LoadU(d, y + i)), d, out + i);
      });
      continue;
    }
    if (op.function == Function::bounded_square && has_plain_rows(op.out) && has_plain_rows(op.x)) {
      const float bound = op.parameter.of(matrix);
#pragma omp simd
      for (Index i = 0; i < op.out.cols; ++i)
        out[i] = evaluate(Function::bounded_square, x[i], 0, bound);
      continue;
    }
    for (Index i = 0; i < op.out.cols; ++i) {
      out[i * op.out.col_stride] =
          evaluate(op.function, x[i * op.x.col_stride], y != nullptr ? y[i * op.y.col_stride] : 0,
                   op.parameter.of(matrix));
    }
  }
}

void reduce_matrices(const Reduce& op, Index begin, Index end) {
  const Index count = op.x.rows * op.x.cols;
  for (Index matrix = begin; matrix < end; ++matrix) {
    const float* x = &op.x.at(matrix, 0, 0);
    double result = 0;
    if (op.reduction == Reduction::maximum) {
      result = *std::max_element(x, x + count);
    } else if (op.reduction == Reduction::sum) {
      result = sum_in_double(x, count, [](double value) { return value; });
    } else {
      result = std::sqrt(sum_in_double(x, count, [](double value) { return value * value; }));
    }
    op.out.at(matrix, 0, 0) = static_cast<float>(result);
  }
}

void adam_elements(const AdamStep& shared, Index begin, Index end) {
  const AdamStep op = shared;  // a copy that the stores below cannot alias
  const float step_size = op.step_size.of(0);
  const float second_correction = op.second_correction.of(0);
#pragma omp simd
  for (Index i = begin; i < end; ++i) adam_element(op, i, step_size, second_correction);
}

void gather_rows(const GatherRows& op, Index begin, Index end) {
  for (Index row = begin; row < end; ++row) {
    const Index id = op.ids.data<std::int32_t>()[row];
    if (needs_expanding(op.table.dtype)) {
      const Tensor entry =
          expand(thread_scratch<struct TableRow>(op.out.cols), op.table.slice_rows(id, 1));
      add_row(op.out.row(row), entry.data(), op.out.cols, op.accumulate);
    } else if (op.table.dtype == DType::bf16) {
      add_row(op.out.row(row), op.table.row<BFloat16>(id), op.out.cols, op.accumulate);
    } else {
      add_row(op.out.row(row), op.table.row(id), op.out.cols, op.accumulate);
    }
  }
}

void scatter_add_columns(const ScatterAddRows& op, Index begin, Index end) {
  for (Index row = 0; row < op.x.rows; ++row) {
    add_row(op.table.row(op.ids.data<std::int32_t>()[row]) + begin, op.x.row(row) + begin,
            end - begin, true);
  }
}

void drop_from_rows(const Dropout& shared, Index begin, Index end) {
  const Dropout op = shared;  // a copy that the stores below cannot alias
  for (Index row = begin; row < end; ++row) {
    const std::uint32_t seed = op.seeds.data<std::uint32_t>()[row];
    float* out = op.out.row(row);
    const float* x = op.x.row(row);
#pragma omp simd
    for (Index i = 0; i < op.x.cols; ++i)
      out[i] = x[i] * dropout_factor(op, seed, i) + (op.accumulate ? out[i] : 0);
  }
}

void sum_columns(const AddColumnSums& op, Index begin, Index end) {
  float* out = op.out.data() + begin;
  for (Index row = 0; row < op.x.lines(); ++row) {
    const float* x = op.x.line(row) + begin;
    const float* y = op.y ? op.y.line(row) + begin : nullptr;
    for_each_vector(end - begin, [&](auto d, Index i) HWY_ATTR {
      const auto term =
          y != nullptr ? hn::Mul(hn::LoadU(d, x + i), hn::LoadU(d, y + i)) : hn::LoadU(d, x + i);
      hn::StoreU(hn::MulAdd(hn::Set(d, op.scale), term, hn::LoadU(d, out + i)), d, out + i);
    });
  }
}

}  // namespace loramuon::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace loramuon::cpu {

HWY_EXPORT(combine_rows);
HWY_EXPORT(map_rows);
HWY_EXPORT(reduce_matrices);
HWY_EXPORT(adam_elements);
HWY_EXPORT(gather_rows);
HWY_EXPORT(scatter_add_columns);
HWY_EXPORT(sum_columns);
HWY_EXPORT(drop_from_rows);

void run(const Combine& op, Index threads) {
  if (op.copies_bf16()) {
    for (Index row = 0; row < op.x.rows; ++row)
      std::copy_n(op.x.row<BFloat16>(row), op.x.cols, op.out.row<BFloat16>(row));
    return;
  }
  const Combine upright = with_row_major_output(op);
  split_rows(upright, upright.out, threads, HWY_DYNAMIC_DISPATCH(combine_rows));
}
void run(const Map& op, Index threads) {
  Map in_order = op;
  // Chunks of one matrix go row by row, as they lie in memory.
  if (op.out.batch_stride < op.out.row_stride && op.parameter.stride == 0) {
    for (Tensor* x : {&in_order.out, &in_order.x, &in_order.y}) {
      std::swap(x->batch, x->rows);
      std::swap(x->batch_stride, x->row_stride);
    }
  }
  split_rows(in_order, in_order.out, threads, HWY_DYNAMIC_DISPATCH(map_rows));
}
void run(const GatherRows& op, Index threads) {
  split_rows(op, op.out, threads, HWY_DYNAMIC_DISPATCH(gather_rows));
}
void run(const ScatterAddRows& op, Index threads) {
  split_rows(op, op.x.t(), threads, HWY_DYNAMIC_DISPATCH(scatter_add_columns));
}
void run(const SetRows& op, Index threads) {
  // Each row of the table is a wait for memory, and its reader is the thread that has its row of x.
  parallel_for(op.x.rows, 4 * op.x.cols, threads, [&](Index begin, Index end) {
    for (Index row = begin; row < end; ++row) {
      const Index id = op.ids.data<std::int32_t>()[row];
      if (op.table.dtype == DType::bf16) {
        narrow(op.table.row<BFloat16>(id), op.x.row(row), op.x.cols);
      } else {
        std::copy_n(op.x.row(row), op.x.cols, op.table.row(id));
      }
    }
  });
}
void run(const Dropout& op, Index threads) {
  split_rows(op, op.x, threads, HWY_DYNAMIC_DISPATCH(drop_from_rows));
}
void run(const AddColumnSums& op, Index threads) {
  split_rows(op, op.x.matrix(0).t(), threads, HWY_DYNAMIC_DISPATCH(sum_columns));
}
void run(const AdamStep& op, Index threads) {
  split_rows(op, op.gradient.flat().t(), threads, HWY_DYNAMIC_DISPATCH(adam_elements));
}
void run(const Reduce& op, Index threads) {
  parallel_for(op.x.batch, op.x.rows * op.x.cols, threads, [&](Index begin, Index end) {
    HWY_DYNAMIC_DISPATCH(reduce_matrices)(op, begin, end);
  });
}

}  // namespace loramuon::cpu
#endif
