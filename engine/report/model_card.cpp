#include "engine/report/model_card.h"

#include "engine/config/parser.h"
#include "engine/run/summary.h"
#include "engine/score/scoring.h"

namespace loramuon {
namespace {

// A hub id, or else only the last part of a path. It holds nothing that Markdown or YAML would act
// on.
std::string public_name(const ModelSpec& spec) {
  std::string name = spec.config.model.pretrained;
  name = spec.base->commit().empty() ? (Path(name) / "").parent_path().filename().string()
                                     : name.substr(0, name.find('@'));
  std::ranges::replace_if(
      name,
      [](char letter) {
        return std::isalnum(letter & 0xff) == 0 &&
               std::string_view("-_./").find(letter) == std::string_view::npos;
      },
      '_');
  return name;
}

std::string recipe_of(const Config& config, Index steps) {
  return fmt::format(
      "{}, {}, {} at rate {:g}, {} steps of {}, in {}",
      to_json(config).at("objective").at("name").get<std::string>(),
      config.has_adapters() ? fmt::format("LoRA of rank {}", config.lora.rank) : "all weights",
      config.optimizer.name, config.optimizer.lr.value_or(0), steps, config.train.batch_size,
      name_of(config.train.precision));
}

// The summary's figures are those of the run's last weights.
std::string held_out_rows(const RunSummary& summary) {
  std::string rows;
  if (summary.score && summary.initial_score) {
    rows += fmt::format(
        "| score on {} held-out examples | {} |\n| the same before training | {} |\n",
        summary.score->examples, describe(*summary.score), describe(*summary.initial_score));
  }
  if (summary.preference_accuracy)
    rows += fmt::format("| held out and ranked rightly | {} |\n",
                        percent(*summary.preference_accuracy));
  if (summary.reward) return rows + fmt::format("| held-out reward | {:.4g} |\n", *summary.reward);
  return summary.val_loss ? rows + fmt::format("| held-out loss | {:.4f} |\n", *summary.val_loss)
                          : rows;
}

}  // namespace

std::string model_card(const SavedModel& saved, bool is_adapter) {
  const Config& config = saved.spec.config;
  const std::string base = public_name(saved.spec);
  const std::string& commit = saved.spec.base->commit();
  std::string card = fmt::format(
      "---\n{}library_name: {}\npipeline_tag: text-generation\ntags:\n- loramuon\n---\n\n# {} "
      "`{}`\n\n"
      "Made with loramuon.\n\n| | |\n|---|---|\n| base | `{}`{} |\n",
      commit.empty() ? "" : fmt::format("base_model: {}\n", base),
      is_adapter ? "peft" : "transformers",
      saved.weights.empty() ? "A copy of"
      : is_adapter          ? "An adapter for"
                            : "A fine-tune of",
      base, base, commit.empty() ? "" : fmt::format(", at commit `{}`", commit));
  if (saved.weights.empty()) return card;

  const RunPaths run{config.pins.run};
  const RunSummary summary = read_summary(run).value_or(RunSummary());
  const Index examples = read_task(run).value_or(RunTask()).examples;
  card += fmt::format("| data | {}{} tokens over all steps |\n",
                      examples > 0 ? fmt::format("{} examples, ", examples) : "", summary.tokens);
  card += fmt::format("| recipe | {} |\n",
                      recipe_of(config, saved.step >= 0 ? saved.step : summary.steps));
  if (!config.model.init_from.empty() || !config.lora.init_from.empty())
    card += "| began from | an earlier fine-tune, whose data and steps are not counted here |\n";
  return summary.steps == saved.step ? card + held_out_rows(summary) : card;
}

}  // namespace loramuon
