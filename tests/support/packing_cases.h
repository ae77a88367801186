// Tiny models with every kind of layer, and ragged batches for them.
#pragma once

#include <array>
#include "kernels/placed.h"
#include "kernels/random.h"
#include "model/pretrained.h"
#include "tests/support/placed_model.h"

namespace loramuon {

inline Architecture like_gpt2() {
  return {.family = Family::gpt2,
          .vocabulary = 11,
          .d_model = 9,
          .layers = 2,
          .heads = 3,
          .kv_heads = 3,
          .head_size = 3,
          .ffn_dim = 19,
          .centered_norm = true,
          .norm_gain = true,
          .final_norm = true,
          .query_key_norm = QueryKeyNorm::none,
          .learned_positions = 8,
          .nonlinearity = Nonlinearity::gelu_tanh,
          .fused_qkv = true,
          .qkv_bias = true,
          .output_bias = true,
          .mlp_bias = true,
          .tied_head = true};
}

inline Architecture like_qwen() {
  return {.family = Family::llama,
          .vocabulary = 11,
          .d_model = 7,
          .layers = 2,
          .heads = 4,
          .kv_heads = 2,
          .head_size = 6,
          .ffn_dim = 13,
          .norm_gain = true,
          .final_norm = true,
          .query_key_norm = QueryKeyNorm::with_gain,
          .nonlinearity = Nonlinearity::silu,
          .gated_mlp = true,
          .qkv_bias = true};
}

inline Architecture like_gemma() {
  Architecture shape = like_qwen();
  shape.layers = 3;
  shape.layer_kinds = {{3}, {}, {5}};
  shape.local_rope_base = 7;
  shape.score_scale = 0.3;
  shape.embedding_scale = 1.5;
  shape.output_norms = shape.tied_head = true;
  return shape;
}

inline Architecture like_phi() {
  Architecture shape = like_qwen();
  shape.query_key_norm = QueryKeyNorm::none;
  shape.layer_kinds = {{0, false}, {40}};
  shape.rotary_size = 4;
  shape.fused_qkv = shape.fused_gate = true;
  return shape;
}

inline Architecture with_experts() {
  Architecture shape = like_qwen();
  shape.layers = 3;
  shape.layer_kinds = {{.has_experts = true}, {}, {.has_experts = true}};
  shape.experts = {.count = 5, .used = 2, .ffn_dim = 6, .renormalizes = false};
  shape.residual_mix = 0.6;
  shape.logit_scale = 0.7;
  return shape;
}

inline Architecture like_lfm2() {
  Architecture shape = like_qwen();
  shape.layers = 3;
  shape.layer_kinds = {{.mixer = MixerKind::short_conv}, {}, {.mixer = MixerKind::short_conv}};
  shape.conv_taps = 3;
  return shape;
}

inline Architecture like_qwen3_5() {
  Architecture shape = like_qwen();
  shape.layers = 3;
  shape.layer_kinds = {{.mixer = MixerKind::delta_net}, {}, {.mixer = MixerKind::delta_net}};
  shape.rotary_size = 2;
  shape.delta_net = {.key_heads = 2, .key_size = 5, .value_heads = 4, .value_size = 3};
  shape.conv_taps = 4;
  shape.gated_attention = true;
  return shape;
}

inline Architecture like_gemma4() {
  Architecture shape = like_gemma();
  shape.layers = 5;
  shape.layer_kinds = {{3},
                       {},
                       {.window = 3, .kv_source = 0},
                       {.window = 3, .kv_source = 0},
                       {.ffn_multiple = 2, .kv_source = 1}};
  shape.local_head_size = 4;
  shape.value_norm = true;
  shape.per_layer_dim = 3;
  shape.logit_cap = 3;
  return shape;
}

inline std::vector<Architecture> tiny_shapes() {
  return {
      like_qwen(),    like_gemma(), like_phi(),     like_gpt2(),  paper_architecture(5, 8, 2, 2),
      with_experts(), like_lfm2(),  like_qwen3_5(), like_gemma4()};
}

// Also on the matrices that have adapters only by choice.
inline Adapters tiny_adapters(const Architecture& shape, Index rank) {
  Adapters adapters{.rank = rank};
  if (shape.experts.count > 0 || shape.per_layer_dim > 0)
    adapters.targets = adaptable_matrices(shape);
  return adapters;
}

// DeltaNet's rates must be negative, or its state would grow.
inline std::vector<float> random_values(Random& random, const Parameter& parameter, double scale) {
  std::vector<float> values = random.normals(parameter.size(), scale);
  if (parameter.name.ends_with("delta.rate")) {
    for (float& value : values) value = -std::abs(value);
  }
  return values;
}

struct RandomBatch {
  // Examples begin alike for a while, and have targets here and there. Text has them everywhere.
  // All get one `prompt` of that many tokens in front.
  RandomBatch(Random& random, Index count, Index longest, Index vocabulary, bool has_examples,
              Index prompt = 0)
      : ids(count), targets(count) {
    for (Index i = 0; i < count; ++i) {
      const Index length = 1 + (has_examples && i > 0 ? 1 + random.below(longest) : longest);
      const Index shared = has_examples && i > 0 ? random.below(2 * length) : 0;
      for (Index t = 0; t < length; ++t) {
        ids[i].push_back(t < shared ? ids[0][t]
                                    : static_cast<std::int32_t>(random.below(vocabulary)));
        targets[i].push_back(t > 0 && (!has_examples || random.below(2) == 0) ? 1 : 0);
      }
      targets[i][1 + random.below(length - 1)] = 1;
    }
    for (Index t = 0; t < prompt; ++t) {
      const auto token = static_cast<std::int32_t>(random.below(vocabulary));
      for (auto& example : ids) example.insert(example.begin(), token);
      for (auto& example : targets) example.insert(example.begin(), 0);
    }
    for (Index i = 0; i < count; ++i) views.push_back({ids[i], targets[i]});
  }

  std::vector<std::vector<std::int32_t>> ids;
  std::vector<std::vector<std::uint8_t>> targets;
  std::vector<SequenceView> views;
};

inline void randomize(Device& device, const Model& model, Random& random) {
  for (const Parameter& parameter : model.parameters().all()) {
    device.write(parameter.value,
                 random_values(random, parameter, parameter.role == Role::table ? 0.8 : 0.4));
  }
}

// Thresholds so low that these models cross them, or with equal chance the usual ones.
inline Tuning tiny_tuning(Random& random) {
  Tuning tuning;
  for (const auto& [value, tiny] :
       std::initializer_list<std::pair<Index*, Index>>{{&tuning.min_chunk_targets, 3},
                                                       {&tuning.chunks_per_micro_batch, 2},
                                                       {&tuning.max_chunk_logits, 60},
                                                       {&tuning.padded_multiple, 1},
                                                       {&tuning.max_saved_softmax_length, 4},
                                                       {&tuning.min_rounded_rank, 1},
                                                       {&tuning.max_parameters_for_workers, 100},
                                                       {&tuning.min_d_model_to_split, 4},
                                                       {&tuning.min_shard_tokens, 1},
                                                       {&tuning.max_token_table, 2},
                                                       {&tuning.min_uses_of_a_table_row, 1},
                                                       {&tuning.cached_worker_tokens, 16},
                                                       {&tuning.worker_tokens, 24},
                                                       {&tuning.max_cached_parameters, 10},
                                                       {&tuning.all_cores_tokens, 40},
                                                       {&tuning.examples_per_micro_batch, 2},
                                                       {&tuning.min_example_tokens, 8},
                                                       {&tuning.gpu_tokens, 48},
                                                       {&tuning.gpu_sizes, 2},
                                                       {&tuning.min_gpu_unit, 4},
                                                       {&tuning.prefill_tokens, 5}}) {
    if (random.below(2) == 0) *value = tiny;
  }
  if (tuning.min_example_tokens == 8) tuning.max_example_tokens = 24;
  return tuning;
}

// How far a packed batch's loss and gradients are from those of one example at a time, relative to
// the largest.
inline double packing_error(Device& device, std::uint64_t seed) {
  Random random(seed);
  const std::vector<Architecture> shapes = tiny_shapes();
  const Architecture& shape = shapes.at(seed % shapes.size());
  const Index longest =
      1 + random.below(shape.learned_positions > 0 ? shape.learned_positions : 70);
  const Index prompt = seed % 2 == 0 ? 0 : random.below(longest);
  const RandomBatch batch(random, 2 + random.below(5), longest - prompt, shape.vocabulary, true,
                          prompt);
  Adapters adapters = tiny_adapters(shape, 2 * random.below(2));
  if (seed % 4 < 2 && shape.experts.count == 0) adapters.dropout = 0.2F;
  const Index unit = random.below(2) == 0 ? 1 : 8;
  const Index rows =
      round_up(longest + (longest - prompt) * random.below(prompt > 0 ? 2 : 4), unit);
  const auto checkpointing_of_packed = static_cast<Checkpointing>(random.below(3));
  const Index prefix = checkpointing_of_packed == Checkpointing::full ? 0 : longest;
  const auto outcome = [&](const MicroBatchLimits& limits, Checkpointing checkpointing,
                           const Tuning& tuning) {
    const PlacedModel model(device, shape, adapters,
                            Workload{.limits = limits,
                                     .positions = longest,
                                     .checkpointing = checkpointing,
                                     .tuning = tuning});
    Random weights(seed);
    randomize(device, *model, weights);
    const double loss = model.add_gradients(batch.views, 1, seed);
    return std::pair(loss, device.read(model->parameters().gradients(0)));
  };
  const auto [loss, gradients] = outcome({longest, longest, 1, true}, Checkpointing::none, {});
  const auto [packed_loss, packed] =
      outcome({rows, rows, 99, true, unit, prefix}, checkpointing_of_packed, tiny_tuning(random));
  double largest = 0;
  double error = 0;
  for (std::size_t i = 0; i < gradients.size(); ++i) {
    largest = std::max<double>(largest, std::abs(gradients[i]));
    error = std::isfinite(packed[i]) ? std::max<double>(error, std::abs(packed[i] - gradients[i]))
                                     : INFINITY;
  }
  return std::abs(packed_loss / loss - 1) + error / largest;
}

}  // namespace loramuon
