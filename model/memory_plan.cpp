#include "model/memory_plan.h"

namespace loramuon {
namespace {

// Which kinds of activation last until the backward pass.
struct KeptKinds {
  bool block_input, saved, recomputed;
};

KeptKinds kept_kinds(const Workload& workload) {
  constexpr std::array<KeptKinds, 3> kByCheckpointing = {{
      {true, true, true},    // none
      {true, true, false},   // selective
      {true, false, false},  // full
  }};
  return workload.trains() ? kByCheckpointing.at(static_cast<std::size_t>(workload.checkpointing))
                           : KeptKinds{};
}

}  // namespace

MemoryPlan::MemoryPlan(Arena& arena, const Model& model, const Workload& workload)
    : model_(model), workload_(workload), shared_kv_(model.blocks().size()) {
  // The arenas have no memory yet, so this measures them.
  const MicroBatchLimits& limits = workload.limits;
  lay_out({limits.rows, workload.purpose == Purpose::generate ? workload.sequences : limits.rows,
           limits.prefix});
  for (Arena* own : {&kept_, &per_block_, &gradients_}) *own = arena.carve(own->bytes());
  if (!workload.has_token_table) return;
  const RowAllocator lasting = allocator(arena, model.embedding().rows);
  token_table_.emplace(
      model.blocks().front().mixer.as<Attention>().qkv, model.embedding(),
      ActivationAllocator{lasting, lasting, lasting, lasting, lasting, activations_.scratch});
}

RowAllocator MemoryPlan::allocator(Arena& arena, Index rows) const {
  return {&arena, rows, workload_.tuning.padded_multiple, workload_.activations};
}

ActivationAllocator MemoryPlan::activation_allocator(const Capacity& capacity) {
  const KeptKinds kept = kept_kinds(workload_);
  const auto for_kind = [&](bool is_kept) {
    return allocator(is_kept ? kept_ : per_block_, capacity.rows);
  };
  return {.block_input = for_kind(kept.block_input),
          .saved = for_kind(kept.saved),
          .recomputed = for_kind(kept.recomputed),
          .gradient = allocator(gradients_, workload_.trains() ? capacity.rows : 0),
          .lasting = for_kind(true),
          .scratch = activations_.scratch,
          .shared_kv = shared_kv_,
          .prefix = capacity.prefix,
          .saved_softmax_length =
              workload_.trains() && workload_.saves_softmax ? workload_.positions : 0};
}

Scratch MemoryPlan::lay_out_scratch(Index rows) {
  const Architecture& shape = model_.architecture();
  const Adapters& adapters = model_.parameters().adapters();
  const DType dtype = workload_.activations;
  Scratch scratch{.branch = kept_.take(rows, shape.d_model, dtype)};
  const Index per_layer_dims = shape.layers * shape.per_layer_dim;
  scratch.per_layer_inputs = kept_.take(rows, per_layer_dims, dtype);
  if (!workload_.trains()) return scratch;
  scratch.d_per_layer_inputs = kept_.take_like(scratch.per_layer_inputs);
  const Index projected_rows = workload_.has_token_table ? std::max(rows, shape.vocabulary) : rows;
  const Index widest_normed =
      std::max({shape.d_model, shape.heads * std::max(shape.head_size, shape.local_head_size),
                shape.delta_net.value_dim(), per_layer_dims});
  Index widest_input = 0;
  Index widest_lora = shape.experts.used * adapters.rank;
  for (const Linear* linear : model_.linears()) {
    widest_input = std::max(widest_input, linear->inputs());
    widest_lora = std::max(widest_lora, linear->lora_dim());
  }
  scratch.d_residual = allocator(kept_, rows).take(shape.d_model, DType::f32);
  scratch.d_normed = kept_.take(projected_rows, shape.d_model, dtype);
  scratch.d_lora = kept_.take(projected_rows, widest_lora, dtype);
  if (shape.norm_gain && adapters.rank == 0)
    scratch.normalized = kept_.take(rows, widest_normed, dtype);
  if (adapters.dropout > 0) scratch.dropped = kept_.take(rows, widest_input, dtype);
  if (workload_.perturbation.epsilon > 0) scratch.row_scalars = kept_.take(rows, 1);
  return scratch;
}

void MemoryPlan::lay_out(const Capacity& capacity) {
  const Architecture& shape = model_.architecture();
  const bool has_output_rows = workload_.limits.has_examples;
  auto& [scratch, body, head, d_hidden] = activations_;
  kept_.rewind();
  // Examples that share rows may have more targets than rows.
  scratch = lay_out_scratch(std::max(capacity.rows, capacity.targets));

  const ActivationAllocator for_blocks = activation_allocator(capacity);
  if (const auto& embedding = model_.per_layer_embedding())
    body.per_layer = embedding->allocate(for_blocks.lasting);
  body.blocks.clear();
  for (const Block& block : model_.blocks()) {
    per_block_.rewind();
    const bool is_last = &block == &model_.blocks().back();
    body.blocks.push_back(
        block.allocate(for_blocks, is_last && has_output_rows ? capacity.targets : 0));
  }
  if (token_table_)
    std::get<Attention::Saved>(body.blocks.front().mixer.own).token_table = &*token_table_;

  body.residual = kept_.take(capacity.targets, shape.d_model);
  if (shape.final_norm)
    body.hidden = kept_.take(capacity.targets, shape.d_model, workload_.activations);
  if (workload_.trains())
    d_hidden = has_output_rows ? kept_.take(capacity.targets, shape.d_model) : scratch.d_residual;
  const Index chunk_rows =
      workload_.purpose == Purpose::generate
          ? capacity.targets
          : model_.head().chunk_rows(capacity.targets, workload_.tuning, workload_.packs_weights);
  head = model_.head().allocate(allocator(kept_, capacity.targets), chunk_rows);
}

}  // namespace loramuon
