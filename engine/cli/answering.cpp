#include "engine/cli/answering.h"

namespace loramuon {

SavedModel open_for_files(const Arguments& arguments, const std::string& location) {
  SavedModel saved = open_saved_model(location, arguments.overrides, arguments.best);
  if (!arguments.encoding.empty()) saved.spec.config.data.encoding = arguments.encoding;
  return saved;
}

AnswerOptions answer_options(const Arguments& arguments, const SavedModel& saved) {
  AnswerOptions options{arguments.tokens, arguments.temperature.value_or(0),
                        static_cast<std::uint64_t>(arguments.seed), arguments.free};
  options.batch_size = arguments.slots.value_or(options.batch_size);
  const auto sets_precision = [](const std::string& text) {
    return text.starts_with("train.precision=");
  };
  if (std::ranges::any_of(arguments.overrides, sets_precision))
    options.precision = saved.spec.config.train.precision;
  return options;
}

}  // namespace loramuon
