#include "engine/score/predict.h"

#include "data/corpus/contents.h"
#include "data/io/progress.h"
#include "engine/config/parser.h"
#include "engine/score/predictions_file.h"
#include "engine/score/uncertainty.h"

namespace loramuon {
namespace {

Corpus prompt_files(const ModelSpec& spec, const std::vector<std::string>& files) {
  Corpus corpus = corpus_of(spec.config, files, Split::test, true);
  for (DataFile& file : corpus.files) {
    if (file.kind == DataFile::Kind::shard)
      throw DataError("{} is a token shard: give records, or a prompt on each line",
                      file.path.string());
    if (file.kind == DataFile::Kind::text)
      log_info("{}: each line is a prompt", file.path.string());
    file.table.keeps_blank_rows = true;
  }
  return corpus;
}

// What the rows of one file must have in common.
Json settings_of(const SavedModel& saved, const AnswerOptions& options) {
  Checksum weights;
  if (!saved.weights.empty()) weights.add_rest_of(*open_input(saved.weights));
  const Json data = to_json(saved.spec.config).at("data");
  return {{"model", {saved.spec.base_identity(), weights.hex(), saved.spec.config.lora.init_from}},
          {"prompt",
           {data.at("fields"), data.at("system"), data.at("template_variables"),
            data.at("chat_template")}},
          {"--tokens", options.most_tokens.value_or(0)},
          {"--temperature", options.temperature},
          {"--seed", options.seed},
          {"--free", options.is_free}};
}

class Predictor {
 public:
  Predictor(const SavedModel& saved, const std::vector<std::string>& files,
            const AnswerOptions& options)
      : saved_(saved),
        options_(options),
        task_(task_of(saved)),
        corpus_(prompt_files(saved.spec, files)),
        prompter_(saved.spec, task_) {
    if (!options_.most_tokens) options_.most_tokens = usual_token_limit(task_.longest_answer);
    const std::optional<Task> asked = saved.spec.config.data.task;
    options_.is_free = options_.is_free || task_.labels.empty() || (asked && asked != Task::label);
  }

  PredictionTotals run(Device& device, const Path& path, bool resumes) {
    require_other_than(path, corpus_.files);
    PredictionsFile out(path, resumes);
    const Stopwatch surveying;
    const PromptSurvey prompts = survey(out);
    totals_.seconds = surveying.seconds();
    totals_.prompt_tokens = prompts.tokens - (prompts.count - 1) * std::ssize(prompts.prefix);

    const Placed<Model> model = load_model(device, saved_);
    Answerer answerer(device, *model, saved_.spec, prompts, labels_ ? &*labels_ : nullptr,
                      options_);
    out.open(settings_of(saved_, options_));
    const Stopwatch answering;
    answer_all(answerer, out);
    out.finish();
    totals_.seconds += answering.seconds();
    totals_.decoding_tokens_per_second = answerer.generator().decoding_tokens_per_second();
    totals_.precision = answerer.generator().precision();
    return totals_;
  }

 private:
  void for_each_prompt(const std::function<void(Prompt&, const Record&)>& take) {
    read_contents(
        corpus_.files, corpus_.file_settings,
        [&](Content& content, const Record& record) {
          if (!options_.is_free && !labels_ && !content.conversation.answers.empty())
            labels_.emplace(task_.labels, prompter_, content);
          Prompt prompt = prompter_.prompt_of(content, labels_ ? labels_->trie.depth() : 1);
          if (!prompt.fault.empty())
            content.notes = {"with a prompt that cannot be answered: marked in prediction_error"};
          take(prompt, record);
          return true;
        },
        false);
  }

  PromptSurvey survey(PredictionsFile& out) {
    PromptSurvey prompts;
    std::string first_fault;
    for_each_prompt([&](Prompt& prompt, const Record& record) {
      if (totals_.rows++ == 0) first_fault = fmt::format("line {}: {}", record.line, prompt.fault);
      prompts.add(prompt.ids);
      out.survey(record, !prompt.fault.empty());
    });
    if (prompts.count == 0)
      throw DataError("no row of {} can be answered ({})", corpus_.files.front().path.string(),
                      first_fault);
    return prompts;
  }

  void answer_all(Answerer& answerer, PredictionsFile& out) {
    const Calibration calibration = calibration_of(saved_);
    std::optional<Progress> progress;
    Index row = 0;
    for_each_prompt([&](Prompt& prompt, const Record& record) {
      ++row;
      if (out.skip_if_written(record)) {
        totals_.resumed_rows = row;
        return;
      }
      if (!progress) progress.emplace("row", totals_.resumed_rows, totals_.rows);
      answerer.ask(
          std::move(prompt.ids), row, [&, row, record, fault = prompt.fault](const Reply& reply) {
            out.write(
                record,
                {reply.text,
                 labels_ ? calibrated(reply.probability, calibration) : reply.probability, fault});
            totals_.generated_tokens += reply.tokens;
            totals_.unanswered_rows += fault.empty() ? 0 : 1;
            totals_.cut_rows += reply.is_cut ? 1 : 0;
            progress->update(row);
          });
    });
    answerer.finish();
    if (totals_.cut_rows > 0)
      log_warning(
          "{} answers were cut off, at {} tokens or at the end of the context: --tokens allows "
          "more",
          totals_.cut_rows, options_.most_tokens.value_or(0));
  }

  const SavedModel& saved_;
  AnswerOptions options_;
  RunTask task_;
  Corpus corpus_;
  Prompter prompter_;
  std::optional<LabelSet> labels_;
  PredictionTotals totals_;
};

}  // namespace

Calibration calibration_of(const SavedModel& saved) {
  return read_answers({saved.spec.config.pins.run}).value_or(HeldOutAnswers()).calibration;
}

PredictionTotals predict(Device& device, const SavedModel& saved,
                         const std::vector<std::string>& files, const Path& out, bool resumes,
                         const AnswerOptions& options) {
  return Predictor(saved, files, options).run(device, out, resumes);
}

}  // namespace loramuon
