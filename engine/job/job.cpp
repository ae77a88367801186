#include "engine/job/job.h"

#include <cmath>

#include "data/io/log.h"

namespace loramuon {
namespace {

bool read_the_same(const Config& a, const Config& b) {
  const auto inputs = [](const Config& of) {
    return std::tie(of.data, of.objective.name, of.objective.reward, of.model.pretrained,
                    of.model.init_from, of.train.sequence_length, of.pins.format, of.pins.date);
  };
  return inputs(a) == inputs(b) && (a.data.hold_out == HoldOut::end || a.seed == b.seed);
}

void fit_to_data(Job& job) {
  job.data_shape = job.data->train.shape();
  if (const Dataset& validation = job.data->validation; validation.rows() > 0) {
    const DataShape held_out = validation.shape();
    job.data_shape.longest = std::max(job.data_shape.longest, held_out.longest);
    job.data_shape.longest_pair = std::max(job.data_shape.longest_pair, held_out.longest_pair);
    job.data_shape.has_examples = job.data_shape.has_examples || held_out.has_examples;
  }
  job.data_shape = shape_for_objective(job.data_shape, job);
  TrainConfig& train = job.config.train;
  if (!train.epochs) return;
  const double sequences = *train.epochs * static_cast<double>(job.data->train.rows());
  constexpr double kRounding = 1e-9;  // 0.1 epochs of 80 examples are 8, not a little more
  train.steps = std::max<Index>(
      std::llround(std::ceil(sequences / static_cast<double>(train.batch_size) - kRounding)), 1);
}

// So that generation prompts and stops as training did.
void remember_how_examples_end(ModelSpec& spec, const LoadedCorpus& corpus) {
  TokenizerSpec& tokenizer = spec.tokenizer_spec;
  if (corpus.pair_separator && !tokenizer.chat_templates.contains("default")) {
    tokenizer.chat_templates["plain"] = plain_template(*spec.tokenizer, *corpus.pair_separator);
  }
  if (corpus.turn_end && !spec.tokenizer->is_end(*corpus.turn_end)) {
    tokenizer.add_end_token(*corpus.turn_end);
    spec.tokenizer = tokenizer.make();
  }
}

// What `finetune` would have set, and `train` leaves to its config.
void warn_of_other_prompts(const ModelSpec& spec, const LoadedCorpus& corpus) {
  const DataConfig& data = spec.config.data;
  if (!corpus.shared_system.empty() && corpus.shared_system != data.system)
    warn_once(
        "all examples have one system prompt, but `chat` and the exports use data.system, which "
        "differs: set it to that prompt");
  if (corpus.pair_separator && spec.tokenizer_spec.chat_templates.contains("default"))
    warn_once(
        "these pairs are trained with no template, but `chat` and the exports use the model's: set "
        "data.chat to true");
  if (corpus.turn_end && !spec.tokenizer->is_end(*corpus.turn_end) && spec.config.has_adapters()) {
    warn_once(
        "the template ends a turn in {}, which is none of the model's end tokens. If the model "
        "never learned it, adapters can hardly teach it: set data.chat_template to \"chatml\"",
        spec.tokenizer->decode(*corpus.turn_end));
  }
}

}  // namespace

Job prepare_job(const Config& config, const Job* similar) {
  if (similar != nullptr && read_the_same(similar->config, config) &&
      config.lora.init_from.empty() &&
      (config.pins.commit.empty() || config.pins.commit == similar->config.pins.commit)) {
    Job job{with_config(*similar, config), similar->data, similar->fingerprints};
    fit_to_data(job);
    return job;
  }
  const ModelSpec spec = describe_model(config);
  return prepare_job(spec, load_training_data(spec));
}

Job prepare_job(ModelSpec spec, const LoadedCorpus& corpus) {
  Job job{std::move(spec)};
  job.data = std::make_shared<Splits>(split(job, corpus));
  job.fingerprints = std::async(std::launch::deferred, [data = job.data] {
    return Fingerprints{data->train.fingerprint(), data->validation.fingerprint()};
  });
  warn_of_other_prompts(job, corpus);
  remember_how_examples_end(job, corpus);
  fit_to_data(job);
  return job;
}

}  // namespace loramuon
