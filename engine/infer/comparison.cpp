#include "engine/infer/comparison.h"

#include "engine/infer/answer.h"

namespace loramuon {
namespace {

constexpr Index kComparedExamples = 3, kLongestComparedAnswer = 160;

std::string spelled(const Tokenizer& tokenizer, std::span<const Token> ids) {
  std::string bytes;
  for (const Token id : ids) bytes += tokenizer.decode(id);
  return take_whole_characters(bytes, true);
}

// Where the last answer begins and ends. A plain text is cut in half.
std::pair<Index, Index> last_answer(const Example& example) {
  Index end = std::ssize(example.ids);
  while (example.targets[end - 1] == 0) --end;
  Index begin = end;
  while (example.targets[begin - 1] != 0) --begin;
  return {begin > 1 ? begin : std::max<Index>(end / 2, 1), end};
}

// With no weights of its own, a run loads those that it started from.
SavedModel before_training(SavedModel run) {
  run.weights.clear();
  return run;
}

}  // namespace

Json compare_answers(Device& device, const SavedModel& run, const Dataset& held_out) {
  const Tokenizer& tokenizer = *run.spec.tokenizer;
  Json rows = Json::array();
  std::vector<TokenList> prompts;
  Index longest = 0;
  for (Index i = 0; i < held_out.rows() && std::ssize(prompts) < kComparedExamples; ++i) {
    Example example;
    held_out.read(held_out.row(i), example);
    auto [begin, end] = last_answer(example);
    if (tokenizer.is_end(example.ids[end - 1])) --end;
    const TokenList prompt(example.ids.begin(), example.ids.begin() + begin);
    if (std::ranges::find(prompts, prompt) != prompts.end()) continue;
    prompts.push_back(prompt);
    longest = std::max(longest, begin);
    rows.push_back(
        {{"prompt", spelled(tokenizer, prompts.back())},
         {"reference", spelled(tokenizer, std::span(example.ids).subspan(begin, end - begin))}});
  }
  for (const auto& [name, model] : {std::pair("base", before_training(run)), {"tuned", run}}) {
    const Placed<Model> weights = load_model(device, model);
    Generator generator(device, *weights, model.spec,
                        single_sequence(model.spec, longest + kLongestComparedAnswer));
    for (Index i = 0; i < std::ssize(prompts); ++i) {
      Random unused(0);
      const Index room = std::clamp<Index>(generator.context() - std::ssize(prompts[i]), 1,
                                           kLongestComparedAnswer);
      const Answer answer =
          continue_prompt(generator, tokenizer, prompts[i], {room, {.temperature = 0}}, unused);
      rows[i][name] = answer.stopped ? answer.text : answer.text + " [...]";
    }
  }
  return rows;
}

}  // namespace loramuon
