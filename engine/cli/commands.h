#pragma once

#include <optional>
#include <string>
#include <vector>

#include "kernels/device.h"

namespace loramuon {

enum ExitStatus : std::uint8_t { kDone = 0, kFailed = 1, kBadInput = 2, kDiverged = 3 };

// The command line. Each command reads the part that main.cpp declares for it.
struct Arguments {
  std::vector<std::string> words;  // as typed
  std::string input, out;
  std::vector<std::string> overrides;
  std::string device = "auto";
  Index threads = 0;
  bool json = false;

  bool resume = false, tune = false, dry_run = false, best = false, no_profile = false,
       no_graph = false, score = false, free = false;
  std::optional<Index> stop_after;
  std::vector<std::string> data, validation, reuse, runs;
  std::string encoding, format, dtype, tokenizer, logits, known, mistakes;

  std::optional<std::string> prompt;
  std::optional<std::string> system;
  std::optional<Index> tokens, top_k, rank, slots;
  std::optional<double> temperature, top_p, epochs;
  Index seed = 0, examples = 3;

  Index bench_steps = 10, jobs = 0;
  std::optional<Index> proxy_rank, proxy_width, proxy_steps, proxy_batch;
};

struct Invocation {
  const Arguments& arguments;
  ProcessGroup& processes;

  // This rank's share of the cores, unless --threads says otherwise.
  Index threads() const;
  // A command that `trains` says why it has no GPU. Others do so only if one should have worked.
  std::unique_ptr<Device> open_device(bool trains = false) const;
};

ExitStatus run_finetune(const Invocation& call);
ExitStatus run_chat(const Invocation& call);
ExitStatus run_inspect(const Invocation& call);
ExitStatus run_train(const Invocation& call);
ExitStatus run_plan(const Invocation& call);
ExitStatus run_eval(const Invocation& call);
ExitStatus run_predict(const Invocation& call);
ExitStatus run_compare(const Invocation& call);
ExitStatus run_sample(const Invocation& call);
ExitStatus run_probe(const Invocation& call);
ExitStatus run_sweep(const Invocation& call);
ExitStatus run_tune(const Invocation& call);
ExitStatus run_report(const Invocation& call);
ExitStatus run_export(const Invocation& call);
ExitStatus run_tokenize(const Invocation& call);
ExitStatus run_bench(const Invocation& call);
ExitStatus run_doctor(const Invocation& call);
ExitStatus run_schema(const Invocation& call);

}  // namespace loramuon
