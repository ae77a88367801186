#include "data/io/text.h"
#include "engine/cli/common.h"
#include "engine/infer/answer.h"
#include "engine/infer/saved_model.h"

namespace loramuon {
namespace {

// With nothing to go on, start as a new document or a new line would.
TokenList prompt_tokens(const Tokenizer& tokenizer, const std::string& prompt) {
  if (!is_utf8(prompt)) throw InputError("--prompt is not valid UTF-8");
  TokenList tokens = tokenizer.ids_of(prompt);
  if (!tokenizer.has_prefix(tokens))
    tokens.insert(tokens.begin(), tokenizer.prefix.begin(), tokenizer.prefix.end());
  for (Token id = 0; tokens.empty() && !tokenizer.end_token && id < tokenizer.size(); ++id) {
    if (tokenizer.decode(id) == "\n") tokens = {id};
  }
  if (tokens.empty()) tokens = {tokenizer.end_token.value_or(0)};
  return tokens;
}

void write_logits(Generator& generator, const TokenList& prompt, const Path& path) {
  const std::vector<float> all = logits_after_each(generator, prompt);
  const Shape shape = {std::ssize(prompt), std::ssize(all) / std::ssize(prompt)};
  write_safetensors(path, {{"logits", shape, [&] { return std::vector(all); }}}, {});
}

}  // namespace

ExitStatus run_sample(const Invocation& call) {
  const Arguments& arguments = call.arguments;
  const SavedModel saved = open_saved_model(arguments.input, arguments.overrides, arguments.best);
  const Tokenizer& tokenizer = *saved.spec.tokenizer;
  const TokenList prompt = prompt_tokens(tokenizer, arguments.prompt.value_or(""));
  const AnswerSettings settings{arguments.tokens.value_or(256),
                                {arguments.temperature.value_or(1), arguments.top_k.value_or(0),
                                 arguments.top_p.value_or(1)}};
  const auto device = call.open_device();
  const Placed<Model> model = load_model(*device, saved);
  Generator generator(*device, *model, saved.spec,
                      single_sequence(saved.spec, std::ssize(prompt) + settings.most_tokens));
  if (!arguments.logits.empty()) write_logits(generator, prompt, arguments.logits);
  const TextSink show = [&](std::string_view piece) { stream_text(call, piece); };
  show(arguments.prompt.value_or(""));
  Random random(arguments.seed, "sample");
  const Answer answer = continue_prompt(generator, tokenizer, prompt, settings, random, show);
  if (arguments.json)
    print_result(call, with_step({{"text", arguments.prompt.value_or("") + answer.text},
                                  {"ids", answer.ids}},
                                 saved));
  show("\n");
  return kDone;
}

}  // namespace loramuon
