#include "engine/cli/inspect.h"

#include <unistd.h>

#include "engine/cli/common.h"
#include "engine/infer/answer.h"
#include "engine/job/batch.h"
#include "engine/job/splits.h"

namespace loramuon {
namespace {

// Line ends and tabs stay visible, and nothing in the data can steer the terminal.
std::string visible(std::string_view text) {
  return with_all(with_all(printable(text), "\n", "\\n\n"), "\t", "\\x09");
}

std::string marked_text(const Json& row, const Tokenizer& tokenizer) {
  const bool has_colour = isatty(STDOUT_FILENO) != 0 && environment("NO_COLOR").empty();
  const char* open = has_colour ? "\x1b[32m\u27e6" : "\u27e6";
  const char* close = has_colour ? "\u27e7\x1b[0m" : "\u27e7";
  std::string text;
  std::string bytes;
  bool in_target = false;
  for (std::size_t i = 0; i < row["ids"].size(); ++i) {
    if (in_target != (row["target"][i] == 1)) text += in_target ? close : open;
    in_target = row["target"][i] == 1;
    const std::string piece = tokenizer.decode(row["ids"][i]);
    bytes += piece.empty() ? fmt::format("<{}>", to_text(row["ids"][i])) : piece;
    text += visible(take_whole_characters(bytes, i + 1 == row["ids"].size()));
  }
  return in_target ? text + close : text;
}

Json describe_row(const LoadedCorpus& corpus, Index index) {
  const Dataset& data = corpus.dataset;
  const auto describe = [&](const Sequence& sequence) {
    Example example;
    data.read(sequence, example);
    if (corpus.objective == ObjectiveName::grpo) example = answer_to(example.prompt(), {});
    return Json{{"ids", example.ids}, {"target", example.targets}};
  };
  Json row = describe(data.row(index));
  if (corpus.objective == ObjectiveName::sft) return row;
  const Feedback& feedback = data.feedback(index);
  if (corpus.objective == ObjectiveName::dpo) row["rejected"] = describe(feedback.rejected);
  if (corpus.objective == ObjectiveName::kto) row["label"] = feedback.is_good;
  if (!feedback.reference.empty()) row["reference"] = feedback.reference;
  return row;
}

}  // namespace

Json describe_data(const LoadedCorpus& corpus, Index examples) {
  const Dataset& data = corpus.dataset;
  Json rows = Json::array();
  std::map<Index, Index> lengths;  // to their counts
  Index tokens = 0;
  Index targets = 0;
  Example example;
  for (Index i = 0; i < data.rows(); ++i) {
    data.read(data.row(i), example);
    ++lengths[std::ssize(example.ids)];
    tokens += std::ssize(example.ids);
    targets += std::ranges::count(example.targets, 1);
    if (i < examples) rows.push_back(describe_row(corpus, i));
  }
  const auto percentile = [&](Index percent) {
    Index seen = 0;
    for (const auto& [length, count] : lengths) {
      seen += count;
      if (100 * seen >= percent * data.rows()) return length;
    }
    return Index{0};
  };
  return {{"format", corpus.form},
          {"examples", data.rows()},
          {"tokens", data.has_examples() ? tokens : data.size()},
          {"targets", targets},
          {"skipped", corpus.skipped_examples},
          {"truncated", corpus.cut_examples},
          {"lengths",
           {{"shortest", percentile(0)},
            {"median", percentile(50)},
            {"p95", percentile(95)},
            {"longest", percentile(100)}}},
          {"rows", rows}};
}

void print_data(const Json& description, const Tokenizer& tokenizer) {
  Index number = 0;
  for (const Json& row : description["rows"]) {
    const char* verdict = row.contains("rejected")   ? ", chosen"
                          : !row.contains("label")   ? ""
                          : row["label"].get<bool>() ? ", good"
                                                     : ", bad";
    fmt::print("--- example {}{}, {} tokens ---\n{}\n", ++number, verdict, row["ids"].size(),
               marked_text(row, tokenizer));
    if (row.contains("rejected"))
      fmt::print("--- rejected ---\n{}\n", marked_text(row["rejected"], tokenizer));
    if (row.contains("reference"))
      fmt::print("--- the reward compares with ---\n{}\n",
                 visible(row["reference"].get<std::string>()));
  }
  const auto count = [&](const char* key) { return description[key].get<Index>(); };
  const auto length = [&](const char* key) { return description["lengths"][key].get<Index>(); };
  fmt::print(
      "--- the loss counts what is in \u27e6 \u27e7 ---\n"
      "format: {}\nexamples: {} ({} skipped, {} truncated)\ntokens: {} ({} targets)\n"
      "lengths: {} to {}, median {}, 95% within {}\n",
      description["format"].get<std::string>(), count("examples"), count("skipped"),
      count("truncated"), count("tokens"), count("targets"), length("shortest"), length("longest"),
      length("median"), length("p95"));
}

ExitStatus run_inspect(const Invocation& call) {
  const ModelSpec spec = describe_model(load_config(call));
  const Json description = describe_data(load_training_data(spec), call.arguments.examples);
  if (call.arguments.json) {
    print_result(call, description);
  } else if (call.processes.is_leader()) {
    print_data(description, *spec.tokenizer);
  }
  return kDone;
}

}  // namespace loramuon
