#include <cmath>

#include "data/io/log.h"
#include "engine/cli/common.h"
#include "engine/infer/saved_model.h"
#include "engine/job/splits.h"
#include "engine/job/workloads.h"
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

}  // namespace

ExitStatus run_eval(const Invocation& call) {
  const Arguments& arguments = call.arguments;
  SavedModel saved = open_saved_model(arguments.input, arguments.overrides, arguments.best);
  DataConfig& data = saved.spec.config.data;
  if (!arguments.encoding.empty()) data.encoding = arguments.encoding;
  const std::vector<std::string>& files = arguments.data.empty() ? data.validation : arguments.data;
  if (files.empty() && data.train.empty()) {
    throw InputError("a pretrained model has no validation split: pass --data FILE");
  }
  Json report = Json::object();
  Dataset dataset;
  if (files.empty()) {
    dataset = load_splits(saved.spec).validation;
  } else {
    const LoadedCorpus corpus = load_validation(saved.spec, files);
    report = describe_reading(saved.spec, corpus);
    dataset = corpus.dataset;
  }
  if (dataset.rows() == 0) throw InputError("this run held nothing out: pass --data FILE");

  saved.spec.data_shape = dataset.shape();
  const auto device = call.open_device();
  const Index sequences = std::min(saved.spec.config.train.batch_size, dataset.rows());
  const Workload workload = choose_workload(saved.spec, *device, Purpose::evaluate, sequences);
  const Placed<Model> model = load_model(*device, saved);
  const Placed<Session> session(*device, *model, workload);
  session->start(*device);
  const Evaluation result = evaluate(*device, *session, dataset, call.processes);
  if (!std::isfinite(result.loss))
    throw SystemError("the loss is not finite: the weights of {} are so large that they overflow",
                      arguments.input);
  report.update({{"val_loss", result.loss},
                 {"perplexity", std::exp(result.loss)},
                 {"tokens", result.targets}});
  print_result(call, with_step(report, saved));
  return kDone;
}

}  // namespace loramuon
