#include <cmath>

#include "data/io/log.h"
#include "engine/cli/answering.h"
#include "engine/job/splits.h"
#include "engine/job/workloads.h"
#include "engine/score/mistakes_file.h"
#include "engine/score/predict.h"
#include "engine/train/validation.h"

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

Json measure_loss(const Invocation& call, Device& device, const Model& model, ModelSpec spec,
                  const Dataset& dataset) {
  spec.data_shape = dataset.shape();
  const Index sequences = std::min(spec.config.train.batch_size, dataset.rows());
  const Placed<Session> session(device, model,
                                choose_workload(spec, device, Purpose::evaluate, sequences));
  session->start(device);
  const Evaluation result = evaluate(device, *session, dataset, call.processes);
  if (!std::isfinite(result.loss))
    throw SystemError("the loss is not finite: the weights of {} are so large that they overflow",
                      call.arguments.input);
  return {
      {"val_loss", result.loss}, {"perplexity", std::exp(result.loss)}, {"tokens", result.targets}};
}

}  // namespace

ExitStatus run_eval(const Invocation& call) {
  const Arguments& arguments = call.arguments;
  SavedModel saved = open_for_files(arguments, arguments.input);
  const AnswerOptions options = answer_options(arguments, saved);
  saved.spec.config.train.precision = options.precision.value_or(Precision::fp32);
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
    const LoadedCorpus corpus = load_validation(saved.spec, files);
    report = describe_reading(saved.spec, corpus);
    dataset = corpus.dataset;
    if (scores) set = read_test_set(saved.spec, task, files);
  }
  if (dataset.rows() == 0) throw InputError("this run held nothing out: pass --data FILE");
  if (scores && set.examples.empty())
    throw InputError("what this run held out has no answers to score against: pass --data FILE");

  const auto device = call.open_device();
  const Placed<Model> model = load_model(*device, saved);
  report.update(measure_loss(call, *device, *model, saved.spec, dataset));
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
