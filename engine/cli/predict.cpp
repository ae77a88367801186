#include "engine/score/predict.h"

#include "engine/cli/answering.h"

namespace loramuon {

ExitStatus run_predict(const Invocation& call) {
  const Arguments& arguments = call.arguments;
  const SavedModel saved = open_for_files(arguments, arguments.input);
  const auto device = call.open_device();
  if (!call.processes.is_leader()) return kDone;
  const PredictionTotals totals = predict(*device, saved, arguments.data, arguments.out,
                                          arguments.resume, answer_options(arguments, saved));
  if (arguments.json) {
    print_result(call, with_step({{"rows", totals.rows},
                                  {"resumed_rows", totals.resumed_rows},
                                  {"unanswered_rows", totals.unanswered_rows},
                                  {"cut_rows", totals.cut_rows},
                                  {"prompt_tokens", totals.prompt_tokens},
                                  {"generated_tokens", totals.generated_tokens},
                                  {"seconds", totals.seconds},
                                  {"decoding_tokens_per_second", totals.decoding_tokens_per_second},
                                  {"precision", name_of(totals.precision)}},
                                 saved));
  } else {
    fmt::print("{} has {} rows: {} answered in {:.1f} s, in {}\n", arguments.out, totals.rows,
               totals.rows - totals.resumed_rows - totals.unanswered_rows, totals.seconds,
               name_of(totals.precision));
  }
  return kDone;
}

}  // namespace loramuon
