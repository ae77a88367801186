#include <cmath>

#include "engine/cli/common.h"
#include "engine/infer/saved_model.h"
#include "engine/train/validation.h"

namespace loramuon {

ExitStatus run_eval(const Invocation& call) {
  const Arguments& arguments = call.arguments;
  SavedModel saved = open_saved_model(arguments.input, arguments.overrides, arguments.best);
  DataConfig& data = saved.spec.config.data;
  if (!arguments.encoding.empty()) data.encoding = arguments.encoding;
  const std::vector<std::string>& files = arguments.data.empty() ? data.validation : arguments.data;
  if (files.empty() && data.train.empty()) {
    throw InputError("a pretrained model has no validation split: pass --data FILE");
  }
  const Dataset dataset =
      files.empty() ? load_splits(saved.spec).validation : load_validation(saved.spec, files);

  if (dataset.rows() == 0) throw InputError("this run held nothing out: pass --data FILE");

  saved.spec.data_shape = dataset.shape();
  const auto device = call.open_device();
  const Index sequences = std::min(saved.spec.config.train.batch_size, dataset.rows());
  const auto state = place_saved_model(
      *device, saved, choose_layout(saved.spec, *device, Purpose::evaluate, sequences));
  const Evaluation result = evaluate(*device, *state, dataset, call.processes);
  if (!std::isfinite(result.loss))
    throw SystemError("the loss is not finite: the weights of {} are so large that they overflow",
                      arguments.input);
  print_result(call, with_step({{"val_loss", result.loss},
                                {"perplexity", std::exp(result.loss)},
                                {"tokens", result.targets}},
                               saved));
  return kDone;
}

}  // namespace loramuon
