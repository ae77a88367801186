#include "engine/objective/rollouts.h"

#include "data/chat/python_text.h"
#include "engine/infer/answerer.h"

namespace loramuon {
namespace {

// They follow from the config and the data alone, so that a resumed run batches alike.
GeneratorSettings rollout_settings(const ModelSpec& spec, const Session& trainer) {
  constexpr Index kMostSlots = 64, kMostCacheRows = 8192;
  const DataShape& data = spec.data_shape;
  const Index slots = std::min(trainer.workload().sequences, kMostSlots);
  return {
      .context = data.longest,
      .slots = slots,
      .cache_rows = std::min(data.prefix + slots * (data.longest - data.prefix), kMostCacheRows),
      .precision = trainer.workload().precision,
      .trainer = &trainer};
}

}  // namespace

std::string answer_text(const TokenList& answer, const Tokenizer& tokenizer) {
  std::string bytes;
  for (const Token id : answer) bytes += tokenizer.is_end(id) ? "" : tokenizer.decode(id);
  return std::string(strip(take_whole_characters(bytes, true)));
}

Rollouts::Rollouts(const ModelSpec& spec, const Policy& policy)
    : spec_(spec),
      processes_(policy.processes),
      reward_(make_reward(spec.config)),
      generator_(policy.device, policy.session.model(), spec,
                 rollout_settings(spec, policy.session)) {}

Index Rollouts::bytes(const ModelSpec& spec, const Device& device, const Session& trainer) {
  return Generator::bytes(device, trainer.model(), spec, rollout_settings(spec, trainer));
}

std::vector<Group> Rollouts::sample(const Dataset& data, std::span<const Index> records,
                                    Index step) {
  return roll_out(data, records, spec_.config.objective.group_size, 1, step);
}

std::vector<Group> Rollouts::answer_greedily(const Dataset& data, std::span<const Index> records) {
  return roll_out(data, records, 1, 0, 0);
}

Json Rollouts::describe(const std::vector<Group>& groups) const {
  Json described = Json::array();
  for (const auto& [prompt, answers, rewards] : groups) {
    Json group = {{"prompt", answer_text(prompt, *spec_.tokenizer)}, {"prompt_ids", prompt}};
    for (std::size_t i = 0; i < answers.size(); ++i)
      group["answers"].push_back({{"text", answer_text(answers[i], *spec_.tokenizer)},
                                  {"ids", answers[i]},
                                  {"reward", rewards[i]}});
    described.push_back(group);
  }
  return described;
}

std::vector<Group> Rollouts::roll_out(const Dataset& data, std::span<const Index> records,
                                      Index count, double temperature, Index step) {
  std::vector<Group> groups;
  Example example;
  for (const Index record : records) {
    data.read(data.row(record), example);
    groups.push_back({{example.prompt().begin(), example.prompt().end()},
                      std::vector<TokenList>(count),
                      std::vector<double>(count)});
  }
  generate(groups, temperature, step);
  exchange_answers(groups);
  add_rewards(groups, data, records);
  return groups;
}

void Rollouts::generate(std::vector<Group>& groups, double temperature, Index step) {
  PromptSurvey prompts;
  for (const Group& group : groups) prompts.add(group.prompt);
  generator_.cache_prefix({});  // what is cached came from earlier weights
  generator_.cache_prefix(prompts.prefix);

  const std::uint64_t seed = Random(spec_.config.seed, "rollouts", step).next();
  std::deque<TextDecoder> decoders;
  std::vector<TokenList*> answers;
  for (Index i = processes_.rank(); i < std::ssize(groups); i += processes_.size()) {
    Group& group = groups[i];
    const Index room = std::min(spec_.config.objective.max_tokens,
                                generator_.context() + 1 - std::ssize(group.prompt));
    for (Index j = 0; j < std::ssize(group.answers); ++j) {
      const Random random(seed, "answer", i * std::ssize(group.answers) + j);
      TextDecoder& decoder = decoders.emplace_back(*spec_.tokenizer, group.prompt,
                                                   AnswerSettings{room, {temperature}}, random);
      --decoder.longest;  // its last token never goes through the model
      generator_.submit(decoder);
      answers.push_back(&group.answers[j]);
    }
  }
  generator_.finish();
  for (std::size_t i = 0; i < answers.size(); ++i) *answers[i] = decoders[i].answer().ids;
}

// Each rank sends its groups in turn: for each answer its length, and then its tokens.
void Rollouts::exchange_answers(std::vector<Group>& groups) const {
  for (Index i = 0; i < std::ssize(groups); ++i) {
    for (TokenList& answer : groups[i].answers) {
      Index length = std::ssize(answer);
      processes_.broadcast(std::as_writable_bytes(std::span(&length, 1)), i % processes_.size());
      answer.resize(length);
      processes_.broadcast(std::as_writable_bytes(std::span(answer)), i % processes_.size());
    }
  }
}

// A failure is thrown on every rank, since they must all take part in the checkpoint.
void Rollouts::add_rewards(std::vector<Group>& groups, const Dataset& data,
                           std::span<const Index> records) {
  std::string failure;
  try {
    for (std::size_t i = 0; i < groups.size() && processes_.is_leader(); ++i) {
      for (std::size_t j = 0; j < groups[i].answers.size(); ++j)
        groups[i].rewards[j] =
            reward_(answer_text(groups[i].answers[j], *spec_.tokenizer), data.feedback(records[i]));
    }
  } catch (const std::runtime_error& error) {
    failure = error.what();
  }
  failure.resize(static_cast<std::size_t>(processes_.total(static_cast<double>(failure.size()))));
  if (!failure.empty()) {
    processes_.broadcast(std::as_writable_bytes(std::span(failure)), 0);
    throw RewardError("{}", failure);
  }
  for (Group& group : groups) processes_.sum(group.rewards);
}

}  // namespace loramuon
