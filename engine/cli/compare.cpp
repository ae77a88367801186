#include "engine/cli/answering.h"
#include "engine/run/seen_examples.h"
#include "engine/score/scoring.h"
#include "engine/score/uncertainty.h"

namespace loramuon {
namespace {

struct Contender {
  std::string name;
  SavedModel saved;
  RunTask task;
};

// The files are read once, as the first run that knows their fields or their labels would.
TestSet shared_test_set(const std::vector<Contender>& all, const std::vector<std::string>& files) {
  const auto first_that = [&](const auto& holds) -> const Contender& {
    const auto found = std::ranges::find_if(all, holds);
    return found != all.end() ? *found : all.front();
  };
  const Contender& reader =
      first_that([](const Contender& one) { return !one.saved.spec.config.data.fields.empty(); });
  return read_test_set(
      reader.saved.spec,
      first_that([](const Contender& one) { return !one.task.labels.empty(); }).task, files);
}

void warn_if_trained_on(const Contender& contender, const TestSet& set) {
  std::deque<ExampleKey> keys;
  for (const TestExample& example : set.examples) keys.push_back(key_of(example.content));
  SeenExamples seen;
  seen.add_those_of({contender.saved.spec.config.pins.run});
  warn_of(seen.overlap_with(keys), std::ssize(keys), ("examples for " + contender.name).c_str());
}

std::string verdict(Index fixed, Index broken, double p_value) {
  constexpr double kLevel = 0.05;
  return fmt::format("  against the first it fixes {} and breaks {}: {} (p = {:.2g})\n", fixed,
                     broken,
                     p_value >= kLevel ? "that could be chance"
                     : fixed > broken  ? "it is better"
                                       : "it is worse",
                     p_value);
}

}  // namespace

ExitStatus run_compare(const Invocation& call) {
  const Arguments& arguments = call.arguments;
  std::vector<Contender> contenders;
  for (const std::string& name : arguments.runs) {
    SavedModel saved = open_for_files(arguments, name);
    contenders.push_back({name, saved, task_of(saved)});
  }
  const TestSet set = shared_test_set(contenders, arguments.data);
  const auto device = call.open_device();
  if (!call.processes.is_leader()) return kDone;

  Json runs = Json::array();
  std::string text =
      fmt::format("{} examples, judged as {}\n", set.examples.size(), name_of(set.task));
  Graded first;
  for (const Contender& contender : contenders) {
    warn_if_trained_on(contender, set);
    const SavedModel& saved = contender.saved;
    const Graded graded = grade(*device, *load_model(*device, saved), saved.spec, contender.task,
                                set, answer_options(arguments, saved));
    const bool is_first = runs.empty();
    if (is_first) first = graded;
    Index fixed = 0;
    Index broken = 0;
    for (std::size_t i = 0; i < graded.answers.size(); ++i) {
      if (graded.answers[i].is_right != first.answers[i].is_right)
        ++(graded.answers[i].is_right ? fixed : broken);
    }
    const double p_value = mcnemar_p_value(fixed, broken);
    runs.push_back({{"name", contender.name},
                    {"score", to_json(graded.score)},
                    {"fixed", fixed},
                    {"broken", broken},
                    {"p_value", p_value}});
    text += fmt::format("{}\n  {}\n{}", printable(contender.name), describe(graded.score),
                        is_first ? "" : verdict(fixed, broken, p_value));
  }
  arguments.json ? print_result(call, {{"runs", runs}}) : fmt::print("{}", text);
  return kDone;
}

}  // namespace loramuon
