#include "engine/infer/generator.h"

#include <cmath>

#include "data/io/log.h"
#include "engine/job/workloads.h"

namespace loramuon {
namespace {

Index common_length(std::span<const Token> a, std::span<const Token> b) {
  return std::ranges::mismatch(a, b).in1 - a.begin();
}

// The last token must always go through the model, for its logits.
std::span<const Token> all_but_last(const TokenList& tokens) {
  return std::span(tokens).first(tokens.size() - 1);
}

Workload workload_for(const ModelSpec& spec, const Device& device,
                      const GeneratorSettings& settings) {
  Workload workload =
      generation_workload(spec, device, settings.precision, settings.slots, settings.context);
  workload.packs_weights = workload.merges_adapters =
      settings.precision == Precision::int8 && settings.trainer == nullptr;
  if (workload.packs_weights) workload.needed_tokens = settings.needed_tokens;
  return workload;
}

}  // namespace

Generator::Generator(Device& device, const Model& model, const ModelSpec& spec,
                     GeneratorSettings settings)
    : device_(device),
      settings_(std::move(settings)),
      state_(device, model, workload_for(spec, device, settings_),
             std::max(settings_.cache_rows, settings_.context)),
      words_(MicroBatch::kWordsPerRow * state_->session.workload().limits.rows) {
  state_->session.start(device);
  state_->session.pack_weights(device);
  if (settings_.trainer != nullptr) state_->session.share_packed_weights(*settings_.trainer);
}

Index Generator::bytes(const Device& device, const Model& model, const ModelSpec& spec,
                       const GeneratorSettings& settings) {
  return measure<State>(model, workload_for(spec, device, settings),
                        std::max(settings.cache_rows, settings.context))
      .bytes();
}

Tensor Generator::next_logits(std::span<const Continuation> continuations) {
  Session& session = state_->session;
  const MicroBatch batch =
      session.upload(device_, 0, words_, write_continuations(words_, continuations));
  return session.next_logits(device_, batch, state_->cache);
}

void Generator::cache_prefix(const TokenList& tokens) {
  const Index most_rows = state_->session.workload().limits.rows;
  Index done = common_length(prefix_, tokens);
  if (state_->cache.has_states() && done < std::ssize(prefix_)) done = 0;
  if (done == 0) state_->cache.clear_state(device_, 0);
  for (; done < std::ssize(tokens); done += most_rows) {
    const auto piece =
        std::span(tokens).subspan(done, std::min(most_rows, std::ssize(tokens) - done));
    next_logits(std::array{Continuation{.tokens = piece, .cached = done}});
    device_.synchronize();  // before the words are written again
  }
  prefix_ = tokens;
}

// A sequence that may drop its start cannot lean on the prefix, and a state stands for all of it.
Index Generator::usable_prefix(const Decoder& decoder) const {
  const Index common = common_length(prefix_, all_but_last(decoder.tokens));
  const bool is_part = state_->cache.has_states() && common < std::ssize(prefix_);
  return decoder.longest > context() || is_part ? 0 : common;
}

Index Generator::free_state() const {
  Index state = 1;
  while (std::ranges::find(slots_, state, &Slot::state) != slots_.end()) ++state;
  return state;
}

// Forgets all tokens after the prefix.
void Generator::restart(Slot& slot) const {
  slot.cached.clear();
  slot.prefix > 0 ? state_->cache.copy_state(device_, slot.state, 0)
                  : state_->cache.clear_state(device_, slot.state);
}

// A running sequence that begins with all the tokens of a new one, and whose state is not past
// them.
Generator::Slot* Generator::twin_of(const Slot& slot) {
  const TokenList& tokens = slot.decoder->tokens;
  const auto found = std::ranges::find_if(slots_, [&](const Slot& other) {
    const bool is_past =
        state_->cache.has_states() && other.prefix + std::ssize(other.cached) >= std::ssize(tokens);
    return !is_past && other.prefix == slot.prefix &&
           common_length(tokens, other.decoder->tokens) == std::ssize(tokens);
  });
  return found != slots_.end() ? &*found : nullptr;
}

// The first gap in the cache with that many rows.
std::optional<Index> Generator::free_rows(Index rows) const {
  if (std::ssize(slots_) == settings_.slots) return std::nullopt;
  Index start = std::ssize(prefix_);
  for (const Slot& slot : slots_) {
    if (slot.start - start >= rows) return start;
    start = slot.start + slot.rows;
  }
  return state_->cache.rows() - start >= rows ? std::optional(start) : std::nullopt;
}

void Generator::keep_latest(TokenList& tokens, Index count) const {
  if (std::ssize(tokens) <= context()) return;
  warn_once("the text is longer than the model's context of {} tokens, so its start is dropped",
            context());
  tokens.erase(tokens.begin(), tokens.end() - count);
}

void Generator::submit(Decoder& decoder) {
  if (decoder.is_done) return;
  keep_latest(decoder.tokens, context());
  Slot slot{&decoder};
  std::optional<Index> start;
  while (!start) {
    slot.prefix = usable_prefix(decoder);
    slot.rows = std::min(decoder.longest, context()) - slot.prefix;
    start = free_rows(slot.rows);
    if (!start && slots_.empty()) prefix_.clear();  // it needs the whole cache
    if (!start && !slots_.empty()) step();
  }
  slot.start = *start;
  slot.state = free_state();
  // Steps only free rows, so the gap stays free while the twin's prompt is prefilled.
  const auto own = all_but_last(decoder.tokens).subspan(slot.prefix);
  Slot* twin = own.empty() ? nullptr : twin_of(slot);
  for (; twin != nullptr && twin->cached.size() < own.size(); twin = twin_of(slot)) {
    twin->pause = std::ssize(own);
    step();
  }
  if (twin != nullptr) {
    state_->cache.copy_rows(device_, slot.start, twin->start, std::ssize(own));
    state_->cache.copy_state(device_, slot.state, twin->state);
    slot.cached.assign(own.begin(), own.end());
  } else {
    restart(slot);
  }
  slots_.insert(std::ranges::upper_bound(slots_, slot.start, {}, &Slot::start), slot);
}

void Generator::finish() {
  while (!slots_.empty()) step();
}

void Generator::step() {
  const Stopwatch clock;
  // Each sequence gets one row, and prompts share the rest.
  Index spare_rows = state_->session.workload().limits.rows - std::ssize(slots_);
  std::vector<Continuation> continuations;
  bool only_decodes = std::ssize(slots_) == settings_.slots;
  for (Slot& slot : slots_) {
    const Index until_pause = std::exchange(slot.pause, 0) - std::ssize(slot.cached);
    const Index wanted = until_pause > 0 ? until_pause : std::ssize(slot.pending());
    const auto tokens = slot.pending().first(std::min(wanted, 1 + spare_rows));
    spare_rows -= std::ssize(tokens) - 1;
    only_decodes = only_decodes && slot.pending().size() == 1;
    continuations.push_back({tokens, slot.prefix, slot.start, std::ssize(slot.cached), slot.state});
    slot.cached.insert(slot.cached.end(), tokens.begin(), tokens.end());
  }

  const Tensor logits = next_logits(continuations);
  const Tensor top_tokens = state_->top_tokens.first_rows(logits.rows);
  device_.run(TopToken{top_tokens, logits});
  const std::vector<float> top = device_.read(top_tokens);

  for (Index i = 0; i < std::ssize(slots_); ++i) {
    if (!slots_[i].pending().empty()) continue;
    if (!std::isfinite(top[2 * i + 1])) throw SystemError("the model's logits are not finite");
    advance(slots_[i], {static_cast<Token>(top[2 * i]), top[2 * i + 1], device_,
                        logits.slice_rows(i, 1), state_->session.workload().needed_tokens});
  }
  std::erase_if(slots_, [](const Slot& slot) { return slot.decoder->is_done; });
  if (!only_decodes) return;
  decoded_ += logits.rows;
  decoding_seconds_ += clock.seconds();
}

void Generator::advance(Slot& slot, const Prediction& prediction) const {
  Decoder& decoder = *slot.decoder;
  decoder.advance(prediction);
  if (decoder.is_done) return;
  keep_latest(decoder.tokens, ceil_div(context(), 2));
  // The decoder may have gone back to an earlier token, where a state cannot follow.
  const Index kept = common_length(slot.cached, all_but_last(decoder.tokens).subspan(slot.prefix));
  if (kept < std::ssize(slot.cached) && state_->cache.has_states()) return restart(slot);
  slot.cached.resize(kept);
}

GeneratorSettings single_sequence(const ModelSpec& spec, Index tokens) {
  const Precision trained = spec.config.train.precision;
  return {.context = std::min(tokens, spec.context()),
          .precision = trained == Precision::int8 ? Precision::fp32 : trained};
}

}  // namespace loramuon
