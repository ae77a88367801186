#pragma once

#include "engine/infer/decoder.h"
#include "engine/job/model_spec.h"
#include "kernels/placed.h"
#include "model/session.h"

namespace loramuon {

struct GeneratorSettings {
  Index context = 0;     // the positions of a sequence
  Index slots = 1;       // the sequences that are generated side by side
  Index cache_rows = 0;  // for all of them, and the prefix; at least the context
  Precision precision = Precision::fp32;
  TokenList needed_tokens;           // ascending, if the decoders ask for no other logits
  const Session* trainer = nullptr;  // whose packed weights it shares, if it samples for training
};

// Continuous batching. Each step takes one micro-batch through the model: a token for each sequence
// that is decoding, and as much of the new prompts as fits. A sequence that ends frees its rows of
// the KV cache for the next.
class Generator {
 public:
  // It sees the weights change, unless it is under int8 with no trainer: then it works on a copy.
  Generator(Device& device, const Model& model, const ModelSpec& spec, GeneratorSettings settings);

  // The device memory that one would take.
  static Index bytes(const Device& device, const Model& model, const ModelSpec& spec,
                     const GeneratorSettings& settings);

  // Prefills tokens that many prompts begin with. Call it only while no sequence is running.
  void cache_prefix(const TokenList& tokens);
  // Takes steps until there is room for the decoder, which must live until it is done. A sequence
  // that outgrows the context goes on from its latest half, with a warning. One with the prompt of
  // a running sequence copies that prompt's keys and values.
  void submit(Decoder& decoder);
  // Some sequence must be running.
  void step();
  // Takes steps until all are done.
  void finish();

  Precision precision() const { return settings_.precision; }
  Index context() const { return settings_.context; }
  // Of the steps in which every slot decoded one token; 0 if there were none.
  double decoding_tokens_per_second() const {
    return decoding_seconds_ > 0 ? static_cast<double>(decoded_) / decoding_seconds_ : 0;
  }

 private:
  struct State {
    State(Arenas& arenas, const Model& model, const Workload& workload, Index cache_rows)
        : session(arenas, model, workload),
          cache(model.allocate_cache(arenas.lasting,
                                     {cache_rows, workload.sequences + 1, workload.cache_type()})),
          top_tokens(arenas.lasting.take(workload.sequences, 2)) {}
    Session session;
    KvCache cache;
    Tensor top_tokens;  // [slots, 2]: see TopToken
  };
  // A running sequence.
  struct Slot {
    Decoder* decoder;
    Index prefix;       // how many of its tokens are the cached prefix's
    Index start, rows;  // its own part of the cache
    TokenList cached;   // the tokens there
    Index state = 0;    // its slot among the cache's recurrent states, of which 0 is the prefix's
    Index pause = 0;    // a step stops at this many cached tokens, so that a twin can copy them

    std::span<const Token> pending() const {
      return std::span(decoder->tokens).subspan(prefix + cached.size());
    }
  };

  Index usable_prefix(const Decoder& decoder) const;
  Slot* twin_of(const Slot& slot);
  Index free_state() const;
  void restart(Slot& slot) const;
  std::optional<Index> free_rows(Index rows) const;
  Tensor next_logits(std::span<const Continuation> continuations);
  void advance(Slot& slot, const Prediction& prediction) const;
  void keep_latest(TokenList& tokens, Index count) const;

  Device& device_;
  GeneratorSettings settings_;
  Placed<State> state_;
  TokenList words_, prefix_;
  std::vector<Slot> slots_;  // in the order of their rows
  Index decoded_ = 0;
  double decoding_seconds_ = 0;
};

// For one sequence at a time, of up to `tokens`, in the arithmetic that measures a model's loss.
GeneratorSettings single_sequence(const ModelSpec& spec, Index tokens = 8192);

}  // namespace loramuon
