// The gated delta rule, a token at a time. Each step is of rank one:
//
//   forward    S = decay S,   r = v - S^T k,   S += beta k r^T
//   backward   D += q d_out^T,   d_u = D^T k,   D = decay (D - beta k d_u^T)
//
// So a thread can follow one column of S or D by itself, and once r and d_u are known, one row.
// No state is ever stored for each token.
#include "kernels/cuda/pack.cuh"
#include "kernels/scalar_math.h"

namespace loramuon::cuda {
namespace {

// The first segment is the trunk. Each other one branches off after the rows that it shares.
struct Branches {
  std::int32_t* first;  // [rows + 1]: by shared rows, the start of one such branch, or -1
  std::int32_t* next;   // [rows]: by a branch's start, that of another with as many shared rows
  std::int32_t* end;    // [rows]: by a segment's start
};

// In the workspace, all fp32.
struct DeltaScratch {
  Branches branches;
  Tensor lists;     // the memory of those
  Tensor lines;     // [2, the longer side of a state, threads]: for the trunk, and for a branch
  Tensor r, d_u;    // [rows, heads * value_size]
  Tensor d_q, d_k;  // [rows, heads * key_size]
  Tensor d_g;       // [rows, heads]
};

// One thread's row or column of a state.
struct Line {
  float* values;
  Index size, stride;
  __device__ float& operator[](Index i) const { return values[i * stride]; }
};

// One head's inputs for one token.
struct DeltaToken {
  __device__ DeltaToken(const DeltaRule& op, Index row, Index head)
      : gates(op, head, element(op.in.b, row, head).get(), element(op.in.a, row, head).get()),
        query_scale(1 / static_cast<float>(op.key_size)),
        key_scale(sqrtf(query_scale)),
        query(element(op.in.query, row, head / op.group() * op.key_size)),
        key(element(op.in.key, row, head / op.group() * op.key_size)) {}
  __device__ float q(Index i) const { return query_scale * (query + i).get(); }
  __device__ float k(Index i) const { return key_scale * (key + i).get(); }

  DeltaGates gates;
  float query_scale, key_scale;
  Values query, key;
};

__global__ void list_branches_kernel(Tensor spans, Branches branches) {
  for_each_item<1>(1, [&](Index /*item*/) {
    for (Index shared = 0; shared <= spans.rows; ++shared) branches.first[shared] = -1;
    for (std::int32_t row = 0; row < spans.rows; ++row) {
      const Span span = Span::of(spans, row);
      branches.end[span.start] = row + 1;
      if (row == 0 || row != span.start) continue;
      branches.next[row] = branches.first[span.shared];
      branches.first[span.shared] = row;
    }
  });
}

// Calls step(line, row) for each row, after those of the tokens before it. A branch copies the
// state.
template <class Step>
__device__ void walk_forward(const DeltaScratch& scratch, Index thread, Index size,
                             const Step& step) {
  const auto& [first, next, end] = scratch.branches;
  const Line trunk{&scratch.lines.at(0, 0, thread), size, scratch.lines.row_stride};
  const Line branch{&scratch.lines.at(1, 0, thread), size, scratch.lines.row_stride};
  for (Index i = 0; i < size; ++i) trunk[i] = 0;
  for (Index shared = 0; shared <= end[0]; ++shared) {
    for (Index start = first[shared]; start >= 0; start = next[start]) {
      for (Index i = 0; i < size; ++i) branch[i] = trunk[i];
      for (Index row = start; row < end[start]; ++row) step(branch, row);
    }
    if (shared < end[0]) step(trunk, shared);
  }
}

// The same in reverse. A branch adds its gradient to the trunk's.
template <class Step>
__device__ void walk_backward(const DeltaScratch& scratch, Index thread, Index size,
                              const Step& step) {
  const auto& [first, next, end] = scratch.branches;
  const Line trunk{&scratch.lines.at(0, 0, thread), size, scratch.lines.row_stride};
  const Line branch{&scratch.lines.at(1, 0, thread), size, scratch.lines.row_stride};
  for (Index i = 0; i < size; ++i) trunk[i] = 0;
  for (Index shared = end[0]; shared >= 0; --shared) {
    for (Index start = first[shared]; start >= 0; start = next[start]) {
      for (Index i = 0; i < size; ++i) branch[i] = 0;
      for (Index row = end[start] - 1; row >= start; --row) step(branch, row);
      for (Index i = 0; i < size; ++i) trunk[i] += branch[i];
    }
    if (shared > 0) step(trunk, shared - 1);
  }
}

// One token, for the column of S that belongs to column `col` of the values. Returns r.
__device__ float step_column(const DeltaRule& op, const Line& s, Index row, Index col) {
  const DeltaToken token(op, row, col / op.value_size());
  float r = element(op.in.value, row, col).get();
  for (Index i = 0; i < s.size; ++i) r -= token.gates.decay * s[i] * token.k(i);
  float out = 0;
  for (Index i = 0; i < s.size; ++i) {
    s[i] = token.gates.decay * s[i] + token.gates.beta * r * token.k(i);
    out += s[i] * token.q(i);
  }
  if (op.out) element(op.out, row, col).set(out);
  return r;
}

__global__ void delta_rule_kernel(DeltaRule op, DeltaScratch scratch) {
  for_each_item<1>(op.in.value.cols, [&](Index col) {
    walk_forward(scratch, col, op.key_size,
                 [&](const Line& s, Index row) { step_column(op, s, row, col); });
  });
}

__global__ void delta_rule_from_state_kernel(DeltaRule op) {
  const Index cols = op.in.value.cols;
  for_each_item<1>(op.carried.slots.rows * cols, [&](Index item) {
    const Index col = item % cols;
    const Line s{&op.carried.states.at(op.carried.slot(item / cols),
                                       col / op.value_size() * op.key_size, col % op.value_size()),
                 op.key_size, op.value_size()};
    const Share rows = op.carried.rows(item / cols);
    for (Index i = 0; i < rows.count; ++i) step_column(op, s, rows.begin + i, col);
  });
}

// Gives r and d_u.
__global__ void delta_columns_backward_kernel(DeltaRuleBackward op, DeltaScratch scratch) {
  DeltaRule forward = op.forward;
  forward.out.address = 0;
  for_each_item<1>(op.d_out.cols, [&](Index col) {
    walk_forward(scratch, col, forward.key_size, [&](const Line& s, Index row) {
      scratch.r.row(row)[col] = step_column(forward, s, row, col);
    });
    walk_backward(scratch, col, forward.key_size, [&](const Line& d, Index row) {
      const DeltaToken token(forward, row, col / forward.value_size());
      const float d_out = element(op.d_out, row, col).get();
      float d_u = 0;
      for (Index i = 0; i < d.size; ++i) d_u += (d[i] += token.q(i) * d_out) * token.k(i);
      for (Index i = 0; i < d.size; ++i)
        d[i] = token.gates.decay * (d[i] - token.gates.beta * d_u * token.k(i));
      scratch.d_u.row(row)[col] = d_u;
      element(op.d_in.value, row, col).set(token.gates.beta * d_u);
    });
  });
}

// d_q = S d_out, and d_k = beta (D r - S d_u), with S before its update and D before its own.
__global__ void delta_rows_backward_kernel(DeltaRuleBackward op, DeltaScratch scratch) {
  const DeltaRule& forward = op.forward;
  const Index size = forward.value_size();
  for_each_item<1>(scratch.d_q.cols, [&](Index col) {
    const Index head = col / forward.key_size;
    const Index i = col % forward.key_size;
    walk_forward(scratch, col, size, [&](const Line& s, Index row) {
      const DeltaToken token(forward, row, head);
      float d_q = 0;
      float d_k = 0;
      for (Index j = 0, at = head * size; j < size; ++j, ++at) {
        d_k -= (s[j] *= token.gates.decay) * scratch.d_u.row(row)[at];
        s[j] += token.gates.beta * token.k(i) * scratch.r.row(row)[at];
        d_q += s[j] * element(op.d_out, row, at).get();
      }
      scratch.d_q.row(row)[col] = d_q;
      scratch.d_k.row(row)[col] = token.gates.beta * d_k;
    });
    walk_backward(scratch, col, size, [&](const Line& d, Index row) {
      const DeltaToken token(forward, row, head);
      float d_k = 0;
      for (Index j = 0, at = head * size; j < size; ++j, ++at) {
        d_k += (d[j] += token.q(i) * element(op.d_out, row, at).get()) * scratch.r.row(row)[at];
        d[j] =
            token.gates.decay * (d[j] - token.gates.beta * token.k(i) * scratch.d_u.row(row)[at]);
      }
      scratch.d_k.row(row)[col] += token.gates.beta * d_k;
    });
  });
}

// The heads of a group add up their d_q and d_k.
__global__ void delta_groups_backward_kernel(DeltaRuleBackward op, DeltaScratch scratch) {
  const Index size = op.forward.key_size;
  const Index group = op.forward.group();
  for_each_position<Pack<1>>(op.d_in.key, [&](const Position& at) {
    float d_q = 0;
    float d_k = 0;
    for (Index head = at.col / size * group; head < (at.col / size + 1) * group; ++head) {
      d_q += scratch.d_q.row(at.row)[head * size + at.col % size];
      d_k += scratch.d_k.row(at.row)[head * size + at.col % size];
    }
    at.in(op.d_in.query).set(d_q / static_cast<float>(size));
    at.in(op.d_in.key).set(d_k / sqrtf(static_cast<float>(size)));
  });
}

// d_beta = d_u . r, and a token's own part of d_g is q . d_q - v . d_v.
__global__ void delta_gates_backward_kernel(DeltaRuleBackward op, DeltaScratch scratch) {
  const DeltaRule& forward = op.forward;
  for_each_position<Pack<1>>(op.d_in.b, [&](const Position& at) {
    const DeltaToken token(forward, at.row, at.col);
    const float beta = token.gates.beta;
    float d_beta = 0;
    float d_g = 0;
    for (Index j = at.col * forward.value_size(); j < (at.col + 1) * forward.value_size(); ++j) {
      d_beta += scratch.d_u.row(at.row)[j] * scratch.r.row(at.row)[j];
      d_g -= beta * scratch.d_u.row(at.row)[j] * element(forward.in.value, at.row, j).get();
    }
    for (Index i = 0; i < forward.key_size; ++i)
      d_g += token.q(i) * scratch.d_q.row(at.row)[at.col * forward.key_size + i];
    at.in(op.d_in.b).set(beta * (1 - beta) * d_beta);
    scratch.d_g.row(at.row)[at.col] = d_g;
  });
}

// A token's d_g is the sum of those parts over it and all tokens that follow it.
__global__ void delta_decay_backward_kernel(DeltaRuleBackward op, DeltaScratch scratch) {
  for_each_item<1>(scratch.d_g.cols, [&](Index head) {
    for (Index row = scratch.d_g.rows - 1; row >= 0; --row) {
      const float d_g = scratch.d_g.row(row)[head];
      element(op.d_in.a, row, head).set(d_g * DeltaToken(op.forward, row, head).gates.g_slope);
      if (const Index earlier = Span::of(op.forward.spans, row).before(row, 1); earlier >= 0)
        scratch.d_g.row(earlier)[head] += d_g;
    }
  });
}

DeltaScratch lay_out_scratch(const DeltaRule& op, Index key_heads, bool for_backward,
                             std::uintptr_t& memory) {
  const auto take = [&](Index batch, Index rows, Index cols) {
    const Tensor tensor = Tensor::dense(memory, batch, rows, cols);
    memory += static_cast<std::uintptr_t>(tensor.bytes());
    return tensor;
  };
  const Tensor lists = take(1, 3, op.spans.rows + 1);
  const Index heads = key_heads * op.group();
  const Index side = std::max(op.key_size, op.value_size());
  const Index rows = for_backward ? op.spans.rows : 0;
  return {{lists.row<std::int32_t>(0), lists.row<std::int32_t>(1), lists.row<std::int32_t>(2)},
          lists,
          take(2, side, heads * side),
          take(1, rows, heads * op.value_size()),
          take(1, rows, heads * op.value_size()),
          take(1, rows, heads * op.key_size),
          take(1, rows, heads * op.key_size),
          take(1, rows, heads)};
}

// Cuts tensors with columns for each key head down to some of those heads.
struct KeyHeads {
  Index all, first, count;

  Tensor of(const Tensor& x) const {
    return x.slice_cols(x.cols / all * first, x.cols / all * count);
  }
  DeltaRuleInputs of(const DeltaRuleInputs& in) const {
    return {of(in.query), of(in.key), of(in.value), of(in.b), of(in.a)};
  }
  DeltaRule of(const DeltaRule& op) const {
    return {of(op.out), of(op.in), of(op.rate), of(op.bias), op.spans, op.key_size};
  }
};

// Calls work(heads, scratch) for as many key heads at a time as fit the workspace.
template <class Work>
void in_pieces(const DeltaRule& op, bool for_backward, Context& context, const Work& work) {
  std::uintptr_t bytes_for_one = 0;
  lay_out_scratch(op, 1, for_backward, bytes_for_one);
  const Index most = context.workspace_bytes / static_cast<Index>(bytes_for_one);
  if (most == 0) fail_workspace(DeltaRule::kName);
  for (Index first = 0; first < op.key_heads(); first += most) {
    const KeyHeads heads{op.key_heads(), first, std::min(most, op.key_heads() - first)};
    std::uintptr_t memory = context.workspace;
    const DeltaScratch scratch = lay_out_scratch(op, heads.count, for_backward, memory);
    if (first == 0)
      launch(context, list_branches_kernel, 1, {{op.spans}, {scratch.lists}}, op.spans,
             scratch.branches);
    work(heads, scratch);
  }
}

// Of a kernel that reads all inputs, and more.
Traffic traffic_of(const DeltaRule& op, std::vector<Tensor> read,
                   const std::vector<Tensor>& written) {
  read.insert(read.end(),
              {op.in.query, op.in.key, op.in.value, op.in.b, op.in.a, op.rate, op.bias});
  return {read, written};
}

}  // namespace

void run(const DeltaRule& op, Context& context) {
  if (const auto& [states, slots, last_rows] = op.carried; states) {
    const Tensor used = states.slice_batch(0, slots.rows);
    return launch(context, delta_rule_from_state_kernel,
                  blocks_for_threads(slots.rows * op.out.cols),
                  traffic_of(op, {used, slots, last_rows}, {op.out, used}), op);
  }
  in_pieces(op, false, context, [&](const KeyHeads& heads, const DeltaScratch& scratch) {
    const DeltaRule part = heads.of(op);
    launch(context, delta_rule_kernel, blocks_for_threads(part.out.cols),
           traffic_of(part, {scratch.lists}, {part.out, scratch.lines}), part, scratch);
  });
}

void run(const DeltaRuleBackward& op, Context& context) {
  in_pieces(op.forward, true, context, [&](const KeyHeads& heads, const DeltaScratch& scratch) {
    const DeltaRuleBackward part{heads.of(op.d_in), heads.of(op.d_out), heads.of(op.forward)};
    const auto& [branches, lists, lines, r, d_u, d_q, d_k, d_g] = scratch;
    const DeltaRuleInputs& d_in = part.d_in;
    const DeltaRule& forward = part.forward;
    const auto go = [&](auto kernel, Index threads, const Traffic& traffic) {
      launch(context, kernel, blocks_for_threads(threads), traffic, part, scratch);
    };
    go(delta_columns_backward_kernel, r.cols,
       traffic_of(forward, {lists, part.d_out}, {lines, r, d_u, d_in.value}));
    go(delta_rows_backward_kernel, d_q.cols,
       traffic_of(forward, {lists, part.d_out, r, d_u}, {lines, d_q, d_k}));
    go(delta_groups_backward_kernel, d_in.key.size(), {{d_q, d_k}, {d_in.query, d_in.key}});
    go(delta_gates_backward_kernel, d_g.size(), traffic_of(forward, {r, d_u, d_q}, {d_in.b, d_g}));
    go(delta_decay_backward_kernel, d_g.cols,
       {{d_g, forward.in.a, forward.in.b, forward.rate, forward.bias, forward.spans},
        {d_g, d_in.a}});
  });
}

}  // namespace loramuon::cuda
