// The gated delta rule in chunks of tokens, so that nearly all its work is in GEMMs.
//
// Token i adds k_i u_i^T to the state. In a chunk that starts from the state S, let D_ij be the
// decay from token j to token i, and d_i that from the start. With a row for each token:
//
//   U    = (I + beta (D * K K^T, below the diagonal))^-1 beta (V - d K S)
//   out  = d Q S + (D * Q K^T) U
//   next = d_last S + (D_last K)^T U
//
// A sequence with a shared prefix forks the state: its first chunk starts where the prefix ends.
#include <span>

#include "kernels/cpu/kernels.h"
#include "kernels/scalar_math.h"

namespace loramuon::cpu {
namespace {

constexpr Index kChunk = 32;
constexpr float kForgotten = 1e-12F;  // smaller decays are zero, which keeps denormals out

// State 0 is zeros, and chunk c ends in state c + 1.
struct Chunk {
  Share rows;
  Index start_state;
};

std::span<const Chunk> cut_into_chunks(const Tensor& spans) {
  auto* is_fork = thread_scratch<struct Forks, std::uint8_t>(spans.rows);
  auto* state_after = thread_scratch<struct StateAfter, Index>(spans.rows);
  auto* chunks = thread_scratch<Chunk, Chunk>(spans.rows);
  std::fill_n(is_fork, spans.rows, 0);
  for (Index row = 0; row < spans.rows; ++row) {
    if (const Index shared = Span::of(spans, row).shared; shared > 0) is_fork[shared - 1] = 1;
  }
  Index count = 0;
  for (Index row = 0; row < spans.rows; ++row) {
    const Span span = Span::of(spans, row);
    if (row == span.start || is_fork[row - 1] != 0 || chunks[count - 1].rows.count == kChunk) {
      const Index earlier = span.before(row, 1);
      chunks[count++] = {{row, 0}, earlier >= 0 ? state_after[earlier] : 0};
    }
    ++chunks[count - 1].rows.count;
    state_after[row] = count;
  }
  return {chunks, static_cast<std::size_t>(count)};
}

template <class Purpose>
Tensor buffer(Index rows, Index cols) {
  return view(thread_scratch<Purpose>(rows * cols), rows, cols);
}

template <class Purpose>
Tensor states_for(const DeltaRule& op, Index chunks) {
  return buffer<Purpose>((chunks + 1) * op.key_size, op.value_size())
      .reshape(chunks + 1, op.key_size, op.value_size());
}

// out[i] = factor(i) x[i] + keep out[i]
template <class Factor>
void scale_rows(const Tensor& out, const Factor& factor, const Tensor& x, float keep = 0) {
  for (Index i = 0; i < x.rows; ++i) {
    const float scale = factor(i);
    float* to = out.row(i);
    const float* from = x.row(i);
    if (keep == 0) {
      for (Index j = 0, cols = x.cols; j < cols; ++j) to[j] = scale * from[j];
    } else {
      for (Index j = 0, cols = x.cols; j < cols; ++j) to[j] = scale * from[j] + keep * to[j];
    }
  }
}
void scale_all(const Tensor& out, float scale, const Tensor& x, float keep = 0) {
  scale_rows(
      out, [=](Index /*row*/) { return scale; }, x, keep);
}

float inner_product(const float* x, const float* y, Index count) {
  float sum = 0;
#pragma omp simd reduction(+ : sum)
  for (Index i = 0; i < count; ++i) sum += x[i] * y[i];
  return sum;
}

// One head of one chunk. Its matrices lie in the thread's scratch memory.
class HeadChunk {
 public:
  HeadChunk(const DeltaRule& op, Index head, Share rows, const Tensor& start)
      : op_(op), head_(head), rows_(rows), start_(start) {
    load_gates();
    scale_all(q_, query_scale(), key_head(op.in.query));
    scale_all(k_, key_scale(), key_head(op.in.key));
    scale_rows(
        k_from_start_, [&](Index i) { return from_start_[i]; }, k_);
    scale_rows(
        k_to_end_, [&](Index i) { return decay_[n_ - 1][i]; }, k_);
    tiled_matmul({kk_, k_, k_.t()});
    apply_decay(kk_, false);
    invert();
    // U = T beta (V - d K S)
    scale_all(residual_, 1, value_head(op.in.value));
    tiled_matmul({residual_, k_from_start_, start_, -1, 1});
    const Tensor weighted = buffer<struct Weighted>(n_, value_size_);
    scale_rows(
        weighted, [&](Index i) { return beta_[i]; }, residual_);
    tiled_matmul({u_, inverse_, weighted});
  }

  void write_output() const {
    const auto [q_from_start, qk] = query_terms();
    tiled_matmul({value_head(op_.out), q_from_start, start_});
    tiled_matmul({value_head(op_.out), qk, u_, 1, 1});
  }

  // `next` may be the state that it starts from.
  void write_state(const Tensor& next) const {
    scale_all(next, from_start_[n_ - 1], start_);
    tiled_matmul({next, k_to_end_.t(), u_, 1, 1});
  }

  // From the gradients of its output and of its last state. Adds to `d_start`.
  void backward(const DeltaRuleBackward& op, const Tensor& next, const Tensor& d_next,
                const Tensor& d_start) const {
    const auto [q_from_start, qk] = query_terms();
    const Tensor d_out = value_head(op.d_out);
    const Tensor d_v = value_head(op.d_in.value);
    // d_U = T^T ((D * Q K^T)^T d_out + D_last K d_next), and d_V = beta d_U
    const Tensor direct = buffer<struct Weighted>(n_, value_size_);
    const Tensor d_u = buffer<struct UpdateGradient>(n_, value_size_);
    tiled_matmul({direct, qk.t(), d_out});
    tiled_matmul({direct, k_to_end_, d_next, 1, 1});
    tiled_matmul({d_u, inverse_.t(), direct});
    scale_rows(
        d_v, [&](Index i) { return beta_[i]; }, d_u);
    // d_S += d_last d_next + (d Q)^T d_out - (d K)^T d_V
    scale_all(d_start, from_start_[n_ - 1], d_next, 1);
    tiled_matmul({d_start, q_from_start.t(), d_out, 1, 1});
    tiled_matmul({d_start, k_from_start_.t(), d_v, -1, 1});

    const Tensor d_q = queries_and_keys_backward(op, d_next);
    gates_backward(op, d_q, d_u, inner_product(d_next.data(), next.data(), next.size()));
  }

 private:
  float query_scale() const { return 1 / static_cast<float>(op_.key_size); }
  float key_scale() const { return std::sqrt(query_scale()); }
  Tensor key_head(const Tensor& x) const {
    return x.slice_rows(rows_.begin, n_)
        .slice_cols(head_ / op_.group() * op_.key_size, op_.key_size);
  }
  Tensor value_head(const Tensor& x) const {
    return x.slice_rows(rows_.begin, n_).slice_cols(head_ * value_size_, value_size_);
  }
  float& gate(const Tensor& x, Index i) const { return x.row(rows_.begin + i)[head_]; }

  void load_gates() {
    for (Index i = 0; i < n_; ++i) {
      const DeltaGates gates(op_, head_, gate(op_.in.b, i), gate(op_.in.a, i));
      const auto decayed = [&](float x) {
        return x * gates.decay < kForgotten ? 0 : x * gates.decay;
      };
      beta_[i] = gates.beta;
      g_slope_[i] = gates.g_slope;
      from_start_[i] = decayed(i > 0 ? from_start_[i - 1] : 1);
      for (Index j = 0; j < i; ++j) decay_[i][j] = decayed(decay_[i - 1][j]);
      decay_[i][i] = 1;
    }
  }

  // x = D * x, which is zero above the diagonal
  void apply_decay(const Tensor& x, bool with_diagonal) const {
    for (Index i = 0; i < n_; ++i) {
      for (Index j = 0; j < i; ++j) x.row(i)[j] *= decay_[i][j];
      std::fill(x.row(i) + i + (with_diagonal ? 1 : 0), x.row(i) + n_, 0.0F);
    }
  }

  // T = (I + beta kk)^-1, by forward substitution
  void invert() const {
    for (Index i = 0; i < n_; ++i) {
      float* __restrict row = inverse_.row(i);
      std::fill_n(row, n_, 0.0F);
      for (Index j = 0; j < i; ++j) {
        const float factor = beta_[i] * kk_.row(i)[j];
        const float* earlier = inverse_.row(j);
        for (Index c = 0; c <= j; ++c) row[c] -= factor * earlier[c];
      }
      for (Index c = 0; c < i; ++c) row[c] = std::abs(row[c]) < kForgotten ? 0 : row[c];
      row[i] = 1;
    }
  }

  // d Q, and D * Q K^T
  std::pair<Tensor, Tensor> query_terms() const {
    const Tensor q_from_start = buffer<struct QueriesFromStart>(n_, op_.key_size);
    const Tensor qk = buffer<struct QueriesByKeys>(n_, n_);
    scale_rows(
        q_from_start, [&](Index i) { return from_start_[i]; }, q_);
    tiled_matmul({qk, q_, k_.t()});
    apply_decay(qk, true);
    return {q_from_start, qk};
  }

  // Returns this head's d_Q. The heads of a group add theirs up.
  Tensor queries_and_keys_backward(const DeltaRuleBackward& op, const Tensor& d_next) const {
    const Tensor d_out = value_head(op.d_out);
    const Tensor d_v = value_head(op.d_in.value);
    const Tensor d_qk = buffer<struct ScoreGradient>(n_, n_);
    const Tensor d_kk = buffer<struct OverlapGradient>(n_, n_);
    tiled_matmul({d_qk, d_out, u_.t()});
    tiled_matmul({d_kk, d_v, u_.t(), -1});
    apply_decay(d_qk, true);
    apply_decay(d_kk, false);
    // d_Q = d (d_out S^T) + d_qk K
    const Tensor d_q = buffer<struct QueryGradient>(n_, op_.key_size);
    tiled_matmul({d_q, d_out, start_.t()});
    scale_rows(
        d_q, [&](Index i) { return from_start_[i]; }, d_q);
    tiled_matmul({d_q, d_qk, k_, 1, 1});
    // d_K = D_last (U d_next^T) - d (d_V S^T) + d_qk^T Q + (d_kk + d_kk^T) K
    const Tensor d_k = buffer<struct KeyGradient>(n_, op_.key_size);
    const Tensor term = buffer<struct KeyTerm>(n_, op_.key_size);
    tiled_matmul({term, u_, d_next.t()});
    scale_rows(
        d_k, [&](Index i) { return decay_[n_ - 1][i]; }, term);
    tiled_matmul({term, d_v, start_.t()});
    scale_rows(
        d_k, [&](Index i) { return -from_start_[i]; }, term, 1);
    for (Index i = 0; i < n_; ++i) {
      for (Index j = 0; j < i; ++j) d_kk.row(j)[i] = d_kk.row(i)[j];
    }
    tiled_matmul({d_k, d_qk.t(), q_, 1, 1});
    tiled_matmul({d_k, d_kk, k_, 1, 1});

    const float keep = head_ % op_.group() == 0 ? 0 : 1;
    scale_all(key_head(op.d_in.query), query_scale(), d_q, keep);
    scale_all(key_head(op.d_in.key), key_scale(), d_k, keep);
    return d_q;
  }

  // d_beta_i = d_u_i . (v_i - S^T k_i), with the state as token i finds it.
  // d_g_i = d_next . next + the sum over j >= i of (q_j . d_q_j - v_j . d_v_j)
  void gates_backward(const DeltaRuleBackward& op, const Tensor& d_q, const Tensor& d_u,
                      float d_g) const {
    const Tensor v = value_head(op_.in.value);
    tiled_matmul({residual_, kk_, u_, -1, 1});
    for (Index i = n_ - 1; i >= 0; --i) {
      d_g += inner_product(q_.row(i), d_q.row(i), q_.cols) -
             beta_[i] * inner_product(v.row(i), d_u.row(i), v.cols);
      gate(op.d_in.a, i) = d_g * g_slope_[i];
      gate(op.d_in.b, i) =
          beta_[i] * (1 - beta_[i]) * inner_product(d_u.row(i), residual_.row(i), v.cols);
    }
  }

  const DeltaRule& op_;
  Index head_;
  Share rows_;
  Tensor start_;
  Index n_ = rows_.count, value_size_ = op_.value_size();
  float beta_[kChunk], g_slope_[kChunk], from_start_[kChunk], decay_[kChunk][kChunk];
  Tensor q_ = buffer<struct Queries>(n_, op_.key_size);
  Tensor k_ = buffer<struct Keys>(n_, op_.key_size);
  Tensor k_from_start_ = buffer<struct KeysFromStart>(n_, op_.key_size);
  Tensor k_to_end_ = buffer<struct KeysToEnd>(n_, op_.key_size);
  Tensor kk_ = buffer<struct KeysByKeys>(n_, n_);
  Tensor inverse_ = buffer<struct Inverse>(n_, n_);
  Tensor residual_ = buffer<struct Residuals>(n_, value_size_);
  Tensor u_ = buffer<struct Updates>(n_, value_size_);
};

// Returns the states of one head.
Tensor run_head(const DeltaRule& op, Index head, std::span<const Chunk> chunks, bool with_output) {
  const Tensor states = states_for<struct States>(op, std::ssize(chunks));
  std::fill_n(states.data(), states.matrix(0).size(), 0.0F);
  for (Index c = 0; c < std::ssize(chunks); ++c) {
    const HeadChunk chunk(op, head, chunks[c].rows, states.matrix(chunks[c].start_state));
    if (with_output) chunk.write_output();
    chunk.write_state(states.matrix(c + 1));
  }
  return states;
}

void continue_head(const DeltaRule& op, Index sequence, Index head) {
  const Tensor state = op.carried.states.matrix(op.carried.slot(sequence))
                           .slice_rows(head * op.key_size, op.key_size);
  const auto [first, count] = op.carried.rows(sequence);
  for (Index done = 0; done < count; done += kChunk) {
    const HeadChunk chunk(op, head, {first + done, std::min(kChunk, count - done)}, state);
    chunk.write_output();
    chunk.write_state(state);
  }
}

Index cost_of_a_head(const DeltaRule& op) { return op.out.rows * op.key_size * op.value_size(); }

}  // namespace

void run(const DeltaRule& op, Index threads) {
  const auto chunks = op.carried.states ? std::span<const Chunk>() : cut_into_chunks(op.spans);
  parallel_for(op.heads(), cost_of_a_head(op), threads, [&](Index begin, Index end) {
    for (Index head = begin; head < end; ++head) {
      if (!op.carried.states) run_head(op, head, chunks, true);
      for (Index sequence = 0; op.carried.states && sequence < op.carried.slots.rows; ++sequence)
        continue_head(op, sequence, head);
    }
  });
}

void run(const DeltaRuleBackward& op, Index threads) {
  const DeltaRule& forward = op.forward;
  const std::span<const Chunk> chunks = cut_into_chunks(forward.spans);
  parallel_for(forward.key_heads(), cost_of_a_head(forward), threads, [&](Index begin, Index end) {
    for (Index head = begin * forward.group(); head < end * forward.group(); ++head) {
      const Tensor states = run_head(forward, head, chunks, false);
      const Tensor d_states = states_for<struct StateGradients>(forward, std::ssize(chunks));
      std::fill_n(d_states.data(), d_states.size(), 0.0F);
      for (Index c = std::ssize(chunks) - 1; c >= 0; --c) {
        const auto [rows, start] = chunks[c];
        HeadChunk(forward, head, rows, states.matrix(start))
            .backward(op, states.matrix(c + 1), d_states.matrix(c + 1), d_states.matrix(start));
      }
    }
  });
}

}  // namespace loramuon::cpu
