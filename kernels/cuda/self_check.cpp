#include "kernels/cuda/self_check.h"

#include <cmath>

#include "kernels/arena.h"
#include "kernels/random.h"

namespace loramuon::cuda {
namespace {

constexpr Index kTrialRows = 37, kTrialShared = 3, kSecondSegment = 20;
constexpr double kFusedTolerance = 0.02;  // of the largest value: a few roundings to bf16

// The outputs and the gradients of two segments with a common beginning, for two heads over one.
std::vector<float> attention_trial(Device& device, Index head_size) {
  constexpr Index kBytes = Index{1} << 19;
  const Memory memory = device.allocate(kBytes);
  Arena arena(Tensor::dense(reinterpret_cast<std::uintptr_t>(memory.get()), 1, 1,
                            kBytes / size_of(DType::f32)));
  const Tensor inputs = arena.take(kTrialRows, 6 * head_size, DType::bf16);
  const Tensor results = arena.take_like(inputs);
  const Tensor spans = arena.take(kTrialRows, 2, DType::i32);
  std::vector<std::int32_t> bounds(2 * kSecondSegment);
  for (Index row = kSecondSegment; row < kTrialRows; ++row)
    bounds.insert(bounds.end(), {kTrialShared, kSecondSegment});
  device.write(spans, bounds);
  device.write(inputs, Random(head_size).normals(inputs.size()));
  device.zero(results);
  const auto heads = [&](const Tensor& x, Index first, Index count) {
    return x.slice_cols(first * head_size, count * head_size);
  };
  const Attend forward{heads(results, 4, 2),
                       arena.take(kTrialRows, 2),
                       {heads(inputs, 0, 2), heads(inputs, 2, 1), heads(inputs, 3, 1), spans,
                        head_size, 1 / std::sqrt(static_cast<float>(head_size))}};
  device.run(forward);
  device.run(AttendBackward{heads(results, 0, 2), heads(results, 2, 1), heads(results, 3, 1),
                            heads(inputs, 4, 2), forward});
  return device.read(results);
}

}  // namespace

void require_runnable_kernels(Device& device, const Context& context) {
  try {
    device.set_identity(Tensor::dense(context.workspace, 1, 1, 1));
    device.synchronize();
  } catch (const SystemError& error) {
    throw SystemError(
        "{} cannot run this build's kernels ({}). A driver older than the toolkit cannot compile "
        "them: update it, or build with -DCMAKE_CUDA_ARCHITECTURES=native",
        device.description(), error.what());
  }
}

std::string enable_fused_attention(Device& device, Context& context) {
  std::string fault;
  for (const int head_size : kFusedHeadSizes) {
    context.has_fused_attention = false;
    const std::vector<float> plain = attention_trial(device, head_size);
    context.has_fused_attention = true;
    try {
      const double error = relative_error(attention_trial(device, head_size), plain);
      if (error > kFusedTolerance)
        fault = fmt::format("is off by {:.2g} for heads of {}", error, head_size);
    } catch (const SystemError& error) {
      fault = fmt::format("does not run ({})", error.what());
    }
    if (!fault.empty()) break;
  }
  context.has_fused_attention = fault.empty();
  return fault.empty()
             ? ""
             : fmt::format("the fused attention {}, so the slower plain path is used", fault);
}

}  // namespace loramuon::cuda
