// The MLP's nonlinearities and the loss.
#include "kernels/cuda/pack.cuh"

namespace loramuon::cuda {
namespace {

// Each nonlinearity but the sigmoid is x gate(x).
struct Gate {
  float value, slope;
};

__device__ Gate gate_of(Nonlinearity kind, float x) {
  if (kind == Nonlinearity::gelu_erf) {
    return {0.5F * erfcf(-0.70710678F * x), 0.39894228F * expf(-0.5F * x * x)};
  }
  // (1 + tanh(u)) / 2 = sigmoid(2 u), with u = sqrt(2 / pi) (x + 0.044715 x^3).
  const float linear = kind == Nonlinearity::gelu_tanh ? 1.5957691F : 1;
  const float cubic = kind == Nonlinearity::gelu_tanh ? linear * 0.044715F : 0;
  const float sigmoid = 1 / (1 + expf(-x * (linear + cubic * x * x)));
  return {sigmoid, sigmoid * (1 - sigmoid) * (linear + 3 * cubic * x * x)};
}

template <class P>
__global__ void activate_kernel(Activate op) {
  for_each_position<P>(op.x, [&](const Position& at) {
    P x = P::load(at.in(op.x));
    P linear = op.linear ? P::load(at.in(op.linear)) : P{};
    P out = op.d_out ? P::load(at.in(op.d_out)) : P{};
    for (int k = 0; k < P::kSize; ++k) {
      const float d_out = op.d_out ? out[k] : 1;
      const Gate gate = gate_of(op.nonlinearity, x[k]);
      const float factor = op.linear ? linear[k] : 1;
      const bool is_gate = op.nonlinearity == Nonlinearity::sigmoid;
      const float value = is_gate ? gate.value : x[k] * gate.value;
      out[k] = value * factor;
      linear[k] = value * d_out;
      x[k] = (is_gate ? gate.slope : gate.value + x[k] * gate.slope) * factor * d_out;
    }
    out.store(at.in(op.out));
    if (op.keeps_inputs) return;
    x.store(at.in(op.x));
    if (op.linear) linear.store(at.in(op.linear));
  });
}

template <class P>
__global__ void soft_cap_kernel(SoftCap op) {
  for_each_position<P>(op.x, [&](const Position& at) {
    P x = P::load(at.in(op.x));
    for (int k = 0; k < P::kSize; ++k) x[k] = op.cap * tanhf(x[k] / op.cap);
    x.store(at.in(op.x));
  });
}

template <int kTeam, class Join>
__device__ float team_reduce(float value, Join join) {
  if constexpr (kTeam == kWarp) {
    return warp_reduce(value, join);
  } else {
    return block_reduce(value, join);
  }
}

// A warp or a block takes a row.
template <int kTeam>
__global__ void cross_entropy_kernel(CrossEntropy op, bool aligned) {
  const Index vocabulary = op.logits.cols;
  for_each_item<kTeam>(op.logits.rows, [&](Index row) {
    const Values logits(op.logits, row);
    const Index target = op.targets.data<std::int32_t>()[row];
    const float chosen =
        target >= 0 ? (logits + target).get() : 0;  // read before any thread overwrites it
    float largest = -INFINITY;
    for_each_pack<kTeam>(vocabulary, aligned, [&](auto x, Index i) {
      x = x.load(logits + i);
      for (int k = 0; k < x.kSize; ++k) largest = fmaxf(largest, x[k]);
    });
    largest = team_reduce<kTeam>(largest, Maximum());
    float total = 0;
    for_each_pack<kTeam>(vocabulary, aligned, [&](auto x, Index i) {
      x = x.load(logits + i);
      for (int k = 0; k < x.kSize; ++k) total += expf(x[k] - largest);
    });
    total = team_reduce<kTeam>(total, Sum());
    if (thread_in_block() % kTeam == 0) {
      op.losses.data()[row] = target >= 0 ? logf(total) + (largest - chosen) : 0;
    }
    const float scale = op.scale.of(row);
    for_each_pack<kTeam>(vocabulary, aligned, [&](auto slope, Index i) {
      const auto x = slope.load(logits + i);
      for (int k = 0; k < x.kSize; ++k) {
        slope[k] = target >= 0
                       ? scale * (expf(x[k] - largest) / total - (i + k == target ? 1.0F : 0.0F))
                       : 0;
        if (op.cap > 0) slope[k] *= 1 - (x[k] / op.cap) * (x[k] / op.cap);
      }
      slope.store(logits + i);
    });
  });
}

// A block takes a row.
__global__ void top_token_kernel(TopToken op) {
  const Index vocabulary = op.logits.cols;
  for_each_item<kBlock>(op.logits.rows, [&](Index row) {
    const Values logits(op.logits, row);
    float largest = -INFINITY;
    for (Index i = thread_in_block(); i < vocabulary; i += kBlock)
      largest = fmaxf(largest, (logits + i).get());
    largest = block_reduce(largest, Maximum());
    float total = 0;
    int from_the_end = 1;  // of the first largest logit
    for (Index i = thread_in_block(); i < vocabulary; i += kBlock) {
      const float logit = (logits + i).get();
      total += expf(logit - largest);
      if (logit == largest)
        from_the_end = Maximum()(from_the_end, static_cast<int>(vocabulary - i));
    }
    total = block_reduce(total);
    from_the_end = block_reduce(from_the_end, Maximum());
    if (thread_in_block() != 0) return;
    op.out.row(row)[0] = static_cast<float>(vocabulary - from_the_end);
    op.out.row(row)[1] = -logf(total);
  });
}

}  // namespace

void run(const Activate& op, Context& context) {
  launch_by_packs(
      context, [](auto pack) { return &activate_kernel<decltype(pack)>; },
      {op.out, op.x, op.linear, op.d_out},
      {{op.x, op.linear, op.d_out},
       {op.out, only_if(!op.keeps_inputs, op.x), only_if(!op.keeps_inputs, op.linear)}},
      op);
}

void run(const SoftCap& op, Context& context) {
  launch_by_packs(
      context, [](auto pack) { return &soft_cap_kernel<decltype(pack)>; }, {op.x}, {{op.x}, {op.x}},
      op);
}

void run(const TopToken& op, Context& context) {
  launch(context, top_token_kernel, op.logits.rows, {{op.logits}, {op.out}}, op);
}

void run(const CrossEntropy& op, Context& context) {
  constexpr Index kLongRow = 1024;
  const bool aligned = rows_aligned({op.logits});
  const Traffic traffic({op.logits, op.targets, values_of(op.scale, op.logits.rows)},
                        {op.logits, op.losses});
  if (op.logits.cols >= kLongRow) {
    return launch(context, cross_entropy_kernel<kBlock>, op.logits.rows, traffic, op, aligned);
  }
  launch(context, cross_entropy_kernel<kWarp>, blocks_for_warps(op.logits.rows), traffic, op,
         aligned);
}

}  // namespace loramuon::cuda
