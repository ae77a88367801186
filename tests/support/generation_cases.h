#pragma once

#include <deque>

#include "engine/infer/answer.h"
#include "tests/support/checks.h"
#include "tests/support/packing_cases.h"
#include "tests/support/reference_model.h"

namespace loramuon {

// A tiny model with random weights, whose last token ends an answer.
struct RandomModel {
  RandomModel(Device& device, const Architecture& shape, Random& random)
      : spec{.architecture = shape,
             .adapters = tiny_adapters(shape, 2),
             .tuning = tiny_tuning(random)},
        model(device, shape, spec.adapters, 0) {
    tokenizer->end_token = static_cast<Token>(shape.vocabulary - 1);
    randomize(device, *model, random);
    for (const Parameter& parameter : model->parameters().all()) {
      const std::vector<float> values = device.read(parameter.value);
      weights[parameter.name].assign(values.begin(), values.end());
    }
  }

  // In float64, with no cache.
  double log_probability(TokenList prompt, const TokenList& answer) const {
    TokenList targets(prompt.size() - 1, -1);
    targets.insert(targets.end(), answer.begin(), answer.end());
    prompt.insert(prompt.end(), answer.begin(), answer.end() - 1);
    return -reference_loss(spec.architecture, 1, weights, prompt, targets);
  }

  ModelSpec spec;
  Placed<Model> model;
  std::unique_ptr<Tokenizer> tokenizer = make_byte_tokenizer(false);
  ReferenceWeights weights;
};

// Prompts of any lengths, some with a cached prefix, go through a few slots and a tight cache.
inline void expect_batching_to_change_no_answer(Device& device, std::uint64_t seed) {
  SCOPED_TRACE(seed);
  Random random(seed);
  const std::vector<Architecture> shapes = tiny_shapes();
  const RandomModel tiny(device, shapes.at(seed % shapes.size()), random);
  const Architecture& shape = tiny.spec.architecture;
  const Index context = shape.learned_positions > 0 ? shape.learned_positions : 48;
  const RandomBatch prompts(random, 7, context / 2 - 1, shape.vocabulary, true,
                            random.below(context / 4));
  const AnswerSettings settings{context / 4, {.temperature = static_cast<double>(seed % 2)}};

  Generator batched(device, *tiny.model, tiny.spec,
                    {context, 2 + random.below(4), context + random.below(2 * context)});
  batched.cache_prefix(
      {prompts.ids[0].begin(), prompts.ids[0].begin() + random.below(context / 2)});
  std::deque<TextDecoder> decoders;
  // Some prompts come several times, and then copy the keys of a twin.
  std::vector<TokenList> asked;
  for (const TokenList& prompt : prompts.ids)
    asked.insert(asked.end(), 1 + random.below(3), prompt);
  for (const TokenList& prompt : asked)
    batched.submit(decoders.emplace_back(*tiny.tokenizer, prompt, settings,
                                         Random(seed, "row", decoders.size())));
  batched.finish();

  Generator single(device, *tiny.model, tiny.spec, {context});
  for (std::size_t i = 0; i < decoders.size(); ++i) {
    Random own(seed, "row", i);
    const Answer& answer = decoders[i].answer();
    EXPECT_EQ(answer.ids, continue_prompt(single, *tiny.tokenizer, asked[i], settings, own).ids);
    EXPECT_NEAR(answer.log_probability, tiny.log_probability(asked[i], answer.ids), 1e-3);
  }
}

}  // namespace loramuon
