#include "model/session.h"

#include "kernels/cpu/cpu_device.h"
#include "model/rope.h"

namespace loramuon {
namespace {

// The rows of a micro-batch, with those of its shared prefix or without.
Context at_own_rows(const Context& ctx, bool with_prefix) {
  const MicroBatchShape& shape = ctx.batch.shape;
  const Index first = with_prefix ? 0 : shape.capacity.prefix;
  return ctx.at_rows(first, shape.rows - first);
}

}  // namespace

Tensor Session::accumulate_gradients(Device& device, Index worker, const MicroBatch& batch,
                                     Scalar weights, Callback<Index> block_done) {
  if (workload_.perturbation.epsilon == 0)
    return forward_and_backward(begin_training(device, worker, batch), worker, weights, block_done);

  // The two trips share the weights evenly, and a prefix as two micro-batches would.
  MicroBatch trip = batch;  // `ctx` refers to it
  Context ctx = begin_training(device, worker, trip);
  trip.last = false;
  ctx.needs_input_gradient = true;
  const Tensor losses = forward_and_backward(ctx, worker, weights * 0.5, [](Index /*block*/) {});
  trip.first = false;
  trip.last = batch.last;
  ctx.needs_input_gradient = false;
  ctx.perturbation = workload_.perturbation;
  if (weight_perturbation_) {
    weight_perturbation_->apply(device);
    round_parameters(device);
  }
  forward_and_backward(ctx, worker, weights * 0.5, block_done);
  if (weight_perturbation_) weight_perturbation_->undo(device);
  return losses;
}

Tensor Session::forward_and_backward(const Context& ctx, Index worker, Scalar weights,
                                     Callback<Index> block_done) const {
  const Activations& saved = plans_[worker].activations();
  const Tensor d_hidden = ctx.at_targets().rows(saved.d_hidden);
  Head::Saved head = saved.head;
  if (ctx.perturbation.epsilon > 0) head.losses = ctx.scratch.row_scalars;  // the clean ones stay

  // The first micro-batch computes a shared prefix, and the last backpropagates through it.
  const Tensor hidden = model_.forward(at_own_rows(ctx, ctx.batch.first), saved.model);
  const Tensor losses = model_.head().losses(ctx, head, hidden, weights, d_hidden);
  model_.backward(at_own_rows(ctx, ctx.batch.last), saved.model, d_hidden, block_done);
  return losses;
}

void Session::accumulate_gradients(Device& device, Index worker, const MicroBatch& batch,
                                   Head::Weigher weigh) {
  const Context ctx = begin_training(device, worker, batch);
  const Activations& saved = plans_[worker].activations();
  const Tensor d_hidden = ctx.at_targets().rows(saved.d_hidden);

  const Tensor hidden = model_.forward(at_own_rows(ctx, batch.first), saved.model);
  model_.head().weigh_losses(ctx, saved.head, hidden, weigh, d_hidden);
  model_.backward(at_own_rows(ctx, batch.last), saved.model, d_hidden, [](Index /*block*/) {});
}

Tensor Session::evaluate(Device& device, Index worker, const MicroBatch& batch,
                         bool as_in_training) {
  Context ctx = begin(device, worker, batch);
  if (as_in_training) use_own_precision(ctx);
  const Activations& saved = plans_[worker].activations();
  return model_.head().losses(ctx, saved.head,
                              model_.forward(at_own_rows(ctx, batch.first), saved.model));
}

Tensor Session::next_logits(Device& device, const MicroBatch& batch, const KvCache& cache) {
  Context ctx = begin(device, 0, batch);
  use_own_precision(ctx);
  ctx.cache = &cache;
  const Activations& saved = plans_.front().activations();
  return model_.head().logits(ctx, saved.head, model_.forward(ctx, saved.model));
}

// The context of a forward pass with no backward pass, and with no GEMM in integers.
Context Session::begin(Device& device, Index worker, const MicroBatch& batch) {
  // A shared prefix must stay where the first micro-batch put it.
  if (batch.first || batch.shape.capacity.prefix == 0) plans_[worker].lay_out(batch.shape.capacity);
  round_parameters(device);
  const Precision precision =
      workload_.precision == Precision::int8 ? Precision::fp32 : workload_.precision;
  return {.device = device,
          .parameters = model_.parameters(),
          .batch = batch,
          .scratch = plans_[worker].activations().scratch,
          .row_count = batch.shape.rows,
          .precision = precision,
          .weight_precision = precision,
          .adapter_precision = for_adapters(precision),
          .checkpointing = Checkpointing::selective,  // which leaves no derivatives behind
          .rope_table = rope_table_,
          .local_rope_table = local_rope_table_,
          .rounded_parameters = rounded_parameters_};
}

Context Session::begin_training(Device& device, Index worker, const MicroBatch& batch) {
  Context ctx = begin(device, worker, batch);
  use_own_precision(ctx);
  ctx.checkpointing = workload_.checkpointing;
  if (model_.parameters().adapters().dropout > 0) ctx.dropout_seeds = batch.dropout_seeds;
  return ctx;
}

void Session::round_parameters(Device& device) const {
  if (rounded_parameters_) device.copy(rounded_parameters_, model_.parameters().values());
}

void Session::use_own_precision(Context& ctx) const {
  ctx.weight_precision = workload_.precision;
  ctx.packed = packed_linears_;
  if (workload_.precision == Precision::int8 && workload_.purpose != Purpose::generate &&
      cpu_has_fast_bf16_tiles()) {
    ctx.precision = Precision::bf16;
    ctx.adapter_precision = for_adapters(Precision::bf16);
  }
}

Precision Session::for_adapters(Precision precision) const {
  const bool rounds = rounded_parameters_ ||
                      model_.parameters().adapters().rank >= workload_.tuning.min_rounded_rank;
  return rounds ? precision : Precision::fp32;
}

Session::Session(Arenas& arenas, const Model& model, const Workload& workload)
    : model_(model),
      workload_(workload),
      inputs_(arenas.lasting.take(workload.workers, MicroBatch::kWordsPerRow * workload.limits.rows,
                                  1, DType::i32)) {
  const Architecture& shape = model.architecture();
  if (shape.learned_positions == 0)
    rope_table_ = arenas.lasting.take(workload.positions, shape.rotary_dim());
  if (shape.local_rope_base > 0)
    local_rope_table_ = arenas.lasting.take(workload.positions, shape.local_rotary_dim());
  if (workload.activations != DType::f32)
    rounded_parameters_ =
        arenas.scratch.take(1, model.parameters().values().cols, workload.activations);
  if (workload.moves_weights())
    weight_perturbation_.emplace(arenas.scratch, model.parameters(),
                                 workload.perturbation.weight_epsilon);
  if (workload.packs_weights) packed_linears_ = packed_.emplace(arenas, model, workload).linears();
  for (Index worker = 0; worker < workload.workers; ++worker)
    plans_.emplace_back(arenas.scratch, model, workload_);
}

void Session::start(Device& device) const {
  const Architecture& shape = model_.architecture();
  if (rope_table_) device.write(rope_table_, rope_angles(shape, workload_.positions, false));
  if (local_rope_table_)
    device.write(local_rope_table_, rope_angles(shape, workload_.positions, true));
}

void Session::pack_weights(Device& device) const {
  if (packed_) packed_->fill(device);
}

MicroBatch Session::upload(Device& device, Index worker, std::span<const std::int32_t> words,
                           const MicroBatchShape& shape) const {
  const Tensor inputs = inputs_.matrix(worker).first_rows(MicroBatch::words_of(shape));
  device.upload(inputs, words.data());
  return {inputs, shape};
}

}  // namespace loramuon
