#include "engine/infer/generator.h"

#include "data/io/log.h"

namespace loramuon {

Generator::Generator(Device& device, const SavedModel& saved, Index tokens)
    : device_(device),
      state_(place_saved_model(
          device, saved,
          sampling_layout(saved.spec, device, std::min(tokens, saved.spec.context())))) {}

// The tokens make a sequence whose one target, a stand-in, follows them.
Tensor Generator::next_logits(std::span<const Token> tokens, Index cached) {
  Example example{{tokens.begin(), tokens.end()}, std::vector<std::uint8_t>(tokens.size())};
  example.ids.push_back(0);
  example.targets.push_back(1);
  const std::array<SequenceView, 1> sequence = {{{example.ids, example.targets}}};
  std::vector<PassPlan> plans;
  plan_passes(plans, sequence, state_->layout.workload.pass);
  const PassPlan& plan = plans.front();
  TokenList words(Batch::words_of(plan.shape));
  write_pass(words, plan, 0, cached);
  const Tensor inputs = state_->inputs.first_rows(std::ssize(words));
  device_.write(inputs, words);
  return state_->model.next_logits(device_, Batch(inputs, plan.shape), cached);
}

std::vector<float> Generator::feed(const TokenList& tokens) {
  Index cached = std::ssize(context_);
  context_.insert(context_.end(), tokens.begin(), tokens.end());
  if (std::ssize(context_) > capacity()) {
    warn_once("the text is longer than the model's context of {} tokens, so its start is dropped",
              capacity());
    context_.erase(context_.begin(),
                   context_.end() - (cached == 0 ? capacity() : ceil_div(capacity(), 2)));
    cached = 0;
  }
  Tensor logits;
  while (cached < std::ssize(context_)) {
    const Index count = std::min(std::ssize(context_) - cached, state_->layout.workload.pass.rows);
    logits = next_logits(std::span(context_).subspan(cached, count), cached);
    cached += count;
  }
  return device_.read(logits);
}

std::vector<float> Generator::start_from(const TokenList& tokens) {
  const auto [stale, fresh] =
      std::mismatch(context_.begin(), context_.end(), tokens.begin(), tokens.end() - 1);
  context_.erase(stale, context_.end());
  return feed({fresh, tokens.end()});
}

}  // namespace loramuon
