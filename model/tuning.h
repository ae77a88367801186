// The sizes at which the engine changes how it works. None changes a result but by rounding, so
// tests shrink them until tiny models cross them all.
#pragma once

#include "numbers/dtype.h"

namespace loramuon {

struct Tuning {
  // ---- Memory ----

  // The head makes the logits of one chunk of targets at a time, and reads all its weights for
  // each. So a chunk grows with the micro-batch, up to a limit.
  Index min_chunk_targets = 320, chunks_per_micro_batch = 4, max_chunk_logits = Index{1} << 26;
  Index packed_chunk_targets = 160;
  // Rows whose length is a multiple of this would compete for the same cache sets, and are padded.
  Index padded_multiple = 256;
  // Up to this length the softmax of attention is smaller than the other activations, and is saved.
  Index max_saved_softmax_length = 256;
  // Below this rank an adapter is bound by memory, and rounding its operands would only cost time.
  Index min_rounded_rank = 16;

  // Below this d_model, narrow arithmetic would only cost accuracy, and is never chosen.
  Index min_d_model_to_round = 256;

  // ---- Workers on a CPU ----

  // Each worker needs gradients of its own. With more parameters there is one worker, and the
  // threads split each operation instead.
  Index max_parameters_for_workers = Index{1} << 24;
  // From this d_model on, splitting operations costs nothing. Examples then take one worker, which
  // evens out their lengths and computes their shared prefix once.
  Index min_d_model_to_split = 384;
  // A smaller shard does not repay its own gradients.
  Index min_shard_tokens = 512;
  // A token table must stay in cache, and each of its rows must stand for several tokens of a
  // shard.
  Index max_token_table = 512, min_uses_of_a_table_row = 4;

  // ---- Tokens in a micro-batch ----

  // For a worker: few enough to stay in its core's cache, if the weights stay there too.
  Index cached_worker_tokens = 128, worker_tokens = 256, max_cached_parameters = Index{1} << 17;
  // For all cores together.
  Index all_cores_tokens = 1024;
  // Each micro-batch reads all weights, and whole examples fill it poorly unless a few of them fit.
  Index examples_per_micro_batch = 4, min_example_tokens = 544, max_example_tokens = 672;
  // Packed weights are cheap to read again, and smaller micro-batches make room for them.
  Index packed_tokens = 448;
  // A GPU records a graph for each shape, so its micro-batches come in a few sizes.
  Index gpu_tokens = 8192, gpu_sizes = 8, min_gpu_unit = 16;
  // In generation. A longer prompt is prefilled in pieces.
  Index prefill_tokens = 512;
};

}  // namespace loramuon
