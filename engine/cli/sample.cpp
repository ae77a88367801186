#include "data/io/text.h"
#include "engine/cli/common.h"
#include "engine/infer/generator.h"
#include "engine/infer/sampling.h"
#include "kernels/random.h"

namespace loramuon {
namespace {

// With nothing to go on, start as a new document or a new line would.
TokenList prompt_tokens(const Tokenizer& tokenizer, const std::string& prompt) {
  if (!is_utf8(prompt)) throw InputError("--prompt is not valid UTF-8");
  TokenList tokens = tokenizer.prefix;
  tokenizer.encode(prompt, tokens);
  for (Token id = 0; tokens.empty() && !tokenizer.end_token && id < tokenizer.size(); ++id) {
    if (tokenizer.decode(id) == "\n") tokens = {id};
  }
  if (tokens.empty()) tokens = {tokenizer.end_token.value_or(0)};
  return tokens;
}

// Returns the last row, which is what sampling goes on from.
std::vector<float> write_logits(Generator& generator, const TokenList& prompt, const Path& path) {
  std::vector<float> all;
  std::vector<float> row;
  for (const Token token : prompt) {
    row = generator.feed({token});
    all.insert(all.end(), row.begin(), row.end());
  }
  write_safetensors(path, {{"logits", {std::ssize(prompt), std::ssize(row)}, [&] { return all; }}},
                    {});
  return row;
}

}  // namespace

ExitStatus run_sample(const Invocation& call) {
  const Arguments& arguments = call.arguments;
  const SavedModel saved = open_saved_model(arguments.input, arguments.overrides, arguments.best);
  const Tokenizer& tokenizer = *saved.spec.tokenizer;
  const TokenList prompt = prompt_tokens(tokenizer, arguments.prompt);
  const auto device = call.open_device();
  Generator generator(*device, saved, std::ssize(prompt) + arguments.tokens);
  std::vector<float> logits = arguments.logits.empty()
                                  ? generator.feed(prompt)
                                  : write_logits(generator, prompt, arguments.logits);

  std::string text;
  const auto emit = [&](const std::string& piece) {
    text += piece;
    if (arguments.json || !call.processes.is_leader()) return;
    std::fwrite(piece.data(), 1, piece.size(), stdout);
    std::fflush(stdout);
  };
  emit(arguments.prompt);
  Random random(arguments.seed, "sample");
  TokenList ids;
  while (std::ssize(ids) < arguments.tokens) {
    if (!ids.empty()) logits = generator.feed({ids.back()});
    ids.push_back(pick_token(logits, {arguments.temperature, arguments.top_k}, random.uniform()));
    if (tokenizer.is_end(ids.back())) break;
    emit(tokenizer.decode(ids.back()));
  }
  if (arguments.json) print_result(call, with_step({{"text", text}, {"ids", ids}}, saved));
  emit("\n");
  return kDone;
}

}  // namespace loramuon
