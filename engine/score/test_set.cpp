#include "engine/score/test_set.h"

#include <set>

#include "data/corpus/contents.h"

namespace loramuon {
namespace {

// Those examples of the files that have an answer, and for which `keep` holds.
TestSet read_examples(const Corpus& corpus, const std::function<bool(const Content&)>& keep) {
  TestSet set;
  if (!std::ranges::all_of(corpus.files, &DataFile::has_records)) return set;
  read_contents(corpus.files, corpus.file_settings, [&](Content& content, const Record& record) {
    if (content.kind != Content::Kind::text && keep(content))
      set.examples.push_back({content, record.line});
    return true;
  });
  return set;
}

void tell_task(TestSet& set, const ModelSpec& spec, const RunTask& trained) {
  AnswerTally answers;
  for (const TestExample& example : set.examples)
    answers.add(example.content.question(), reference_of(example.content, *spec.tokenizer));
  set.task = spec.config.data.task.value_or(answers.task(trained.labels).value_or(Task::text));
  if (set.task == Task::label)
    set.labels = trained.labels.empty() ? answers.labels() : trained.labels;
}

}  // namespace

TestSet read_test_set(const ModelSpec& spec, const RunTask& trained,
                      const std::vector<std::string>& files) {
  TestSet set = read_examples(corpus_of(spec.config, files, Split::test, true),
                              [](const Content& /*any*/) { return true; });
  if (set.examples.empty())
    throw DataError(
        "{} has no answers to score against: it needs records with a prompt and an answer",
        files.front());
  tell_task(set, spec, trained);
  return set;
}

TestSet held_out_test_set(const ModelSpec& spec, const Splits& splits, Index most) {
  const ObjectiveConfig& objective = spec.config.objective;
  if (objective.name != ObjectiveName::sft && !objective.reward_task()) return {};
  const Index count = std::ssize(splits.validation_keys);
  std::multiset<ExampleKey> wanted;
  for (Index i = 0; i < std::min(most, count); ++i)
    wanted.insert(splits.validation_keys[i * count / std::min(most, count)]);
  const DataConfig& data = spec.config.data;
  TestSet set = read_examples(
      data.validation.empty() ? corpus_of(spec.config, data.train, Split::train)
                              : corpus_of(spec.config, data.validation, Split::validation),
      [&](const Content& content) { return !wanted.extract(key_of(content)).empty(); });
  tell_task(set, spec, splits.task);
  // A few held-out answers say less of the task than all the data did.
  if (data.validation.empty() && splits.task.task)
    std::tie(set.task, set.labels) = std::tie(*splits.task.task, splits.task.labels);
  return set;
}

}  // namespace loramuon
