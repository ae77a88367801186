#include "data/corpus/char_shard.h"
#include "data/io/gguf.h"
#include "engine/cli/common.h"
#include "engine/exchange/base_model.h"

namespace loramuon {

ExitStatus run_tokenize(const Invocation& call) {
  const Arguments& arguments = call.arguments;
  const Corpus files({arguments.input}, {.encoding = arguments.encoding});
  TokenizerSpec spec{.kind = arguments.tokenizer};
  if (spec.kind == "char") spec.code_points = code_points_of(files, spec);
  if (spec.kind != "char" && spec.kind != "byte") {
    const Path source = arguments.tokenizer;
    spec = TokenizerSpec::of_bpe(is_gguf_file(source) ? BaseModel(source).folder() : source);
  }
  if (exists(Path(arguments.out)) && !is_shard(arguments.out)) {
    throw InputError("{} exists and is not a shard: choose another --out", arguments.out);
  }
  const auto tokenizer = spec.make();
  const TokenStore tokens = tokenize_files(files, spec, *tokenizer);
  Json result = {{"tokens", tokens.size()}};
  if (arguments.out.empty()) {
    TokenList ids(tokens.size());
    tokens.copy(0, ids);
    result["ids"] = ids;
  } else if (call.processes.is_leader()) {
    write_shard(arguments.out, tokens, tokenizer->size());
    write_shard_characters(arguments.out, spec.code_points);
    result["shard"] = arguments.out;
  }
  print_result(call, result);
  return kDone;
}

}  // namespace loramuon
