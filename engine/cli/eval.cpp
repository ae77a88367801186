#include <cmath>

#include "data/io/log.h"
#include "engine/cli/answering.h"
#include "engine/job/initial_weights.h"
#include "engine/job/splits.h"
#include "engine/job/workloads.h"
#include "engine/objective/objectives.h"
#include "engine/run/weights.h"
#include "engine/score/mistakes_file.h"
#include "engine/score/predict.h"

namespace loramuon {

namespace {

// Says what would make this loss unlike that of another model on the same files.
Json describe_reading(const ModelSpec& spec, const LoadedCorpus& corpus) {
  if (!corpus.dataset.has_examples()) return Json::object();
  if (corpus.pair_separator && spec.tokenizer_spec.chat_templates.contains("default"))
    log_warning(
        "the pairs are measured with no chat template, so this loss cannot be compared with that "
        "of a run that used one: --set data.chat=true applies the model's");
  if (corpus.cut_examples + corpus.skipped_examples > 0) {
    log_warning(
        "{} examples are cut and {} skipped at {} tokens, so this loss can be compared only with "
        "one at the same train.sequence_length",
        corpus.cut_examples, corpus.skipped_examples, spec.config.train.sequence_length);
  }
  SeenExamples seen;
  seen.add_those_of({spec.config.pins.run});
  const Overlap overlap = seen.overlap_with(corpus.keys);
  warn_of(overlap, corpus.dataset.size(), "examples");
  return {{"chat_template", corpus.uses_template},
          {"cut_examples", corpus.cut_examples},
          {"skipped_examples", corpus.skipped_examples},
          {"validation_overlap", overlap.examples}};
}

Json measure_loss(const Invocation& call, Device& device, const Model& model,
                  const SavedModel& saved, const Dataset& dataset) {
  ModelSpec spec = saved.spec;
  spec.data_shape = shape_for_objective(dataset.shape(), spec);
  const Index records = std::min(spec.config.train.batch_size, dataset.rows());
  const Placed<Session> session(device, model,
                                choose_workload(spec, device, Purpose::evaluate, records));
  session->start(device);
  const Splits data{.validation = dataset};
  const auto objective = make_objective(spec, data, {device, *session, call.processes});
  if (Reference* reference = objective->reference()) {
    load_initial_weights(device, model, spec, true);
    reference->compute(0);
    load_weights(device, model.parameters(), saved.weights);
  }
  const Metrics metrics = objective->validate().value_or(Metrics{NAN});
  if (!std::isfinite(metrics.loss))
    throw SystemError("the loss is not finite: the weights of {} are so large that they overflow",
                      call.arguments.input);
  Json report = metrics.figures;
  report["val_loss"] = metrics.loss;
  if (spec.config.objective.name == ObjectiveName::sft)
    report.update({{"perplexity", std::exp(metrics.loss)}, {"tokens", metrics.targets}});
  return report;
}

}  // namespace

ExitStatus run_eval(const Invocation& call) {
  const Arguments& arguments = call.arguments;
  SavedModel saved = open_for_files(arguments, arguments.input);
  const AnswerOptions options = answer_options(arguments, saved);
  saved.spec.config.train.precision = options.precision.value_or(Precision::fp32);
  // Only a run has a reference to hold preferences against.
  if (Config& config = saved.spec.config; !arguments.data.empty() && !saved.weights.empty())
    config = with_objective(config, objective_of_files(config, arguments.data));
  const DataConfig& data = saved.spec.config.data;
  const std::vector<std::string>& files = arguments.data.empty() ? data.validation : arguments.data;
  if (files.empty() && data.train.empty()) {
    throw InputError("a pretrained model has no validation split: pass --data FILE");
  }
  std::optional<MistakesFile> mistakes;
  if (!arguments.mistakes.empty()) mistakes.emplace(arguments.mistakes);
  const bool scores = arguments.score || mistakes;
  const RunTask task = scores ? task_of(saved) : RunTask();

  Json report = Json::object();
  Dataset dataset;
  TestSet set;
  if (files.empty()) {
    const Splits splits = load_splits(saved.spec);
    dataset = splits.validation;
    if (scores) set = held_out_test_set(saved.spec, splits, dataset.size());
  } else {
    const LoadedCorpus corpus = load_validation(saved.spec, files, Split::test);
    report = describe_reading(saved.spec, corpus);
    dataset = corpus.dataset;
    if (scores) set = read_test_set(saved.spec, task, files);
  }
  if (dataset.rows() == 0) throw InputError("this run held nothing out: pass --data FILE");
  if (scores && set.examples.empty())
    throw InputError("what this run held out has no answers to score against: pass --data FILE");

  const auto device = call.open_device();
  const Placed<Model> model = load_model(*device, saved);
  report.update(measure_loss(call, *device, *model, saved, dataset));
  if (scores && call.processes.is_leader()) {
    const Graded graded = grade(*device, *model, saved.spec, task, set, options);
    if (mistakes) mistakes->write(set, graded, calibration_of(saved));
    report["score"] = arguments.json
                          ? to_json(graded.score)
                          : Json(fmt::format("{} examples, judged as {}: {}", graded.score.examples,
                                             name_of(set.task), describe(graded.score)));
  }
  print_result(call, with_step(report, saved));
  return kDone;
}

}  // namespace loramuon
