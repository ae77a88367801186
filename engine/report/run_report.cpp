#include "engine/report/run_report.h"

#include "engine/config/parser.h"
#include "engine/run/metrics_log.h"
#include "engine/run/summary.h"
#include "engine/score/metrics.h"
#include "engine/score/scoring.h"
#include "engine/score/uncertainty.h"

namespace loramuon {
namespace {

constexpr std::size_t kTableRows = 8, kOpenCards = 5, kMostCards = 100;

using Examples = std::vector<HeldOutAnswer>;

void add_score(Page& page, const Score& before, const Score& after, Index step) {
  const auto tile = [](const char* label, const Score& score) {
    const std::string all = describe(score);
    const std::string figure =
        score.rouge_l ? fmt::format("{:.3f}", *score.rouge_l) : percent(score.accuracy);
    return Page::Tile{label, figure, score.rouge_l ? all : all.substr(figure.size() + 1)};
  };
  std::vector<Page::Tile> tiles = {tile("After training", after), tile("Before", before)};
  if (after.commonest_accuracy && !after.rouge_l)
    tiles.push_back({"Always the commonest answer", percent(*after.commonest_accuracy), "right"});
  page.tiles(tiles);
  constexpr std::array kRules = {
      "An answer is right if it is the reference's label.",
      "An answer is right if it is the same JSON value as the reference.",
      "An answer is right if its last number is the reference's.",
      "ROUGE-L, from 0 to 1, measures how many words an answer shares with the reference, in "
      "order."};
  page.paragraph(fmt::format("Measured after step {} on {} held-out examples. {}", step,
                             after.examples, kRules.at(static_cast<std::size_t>(after.task))));
}

void add_confusions(Page& page, const Examples& examples) {
  std::map<std::pair<std::string, std::string>, Index> counts;
  for (const HeldOutAnswer& example : examples) {
    if (!example.is_right) ++counts[{example.reference, example.tuned}];
  }
  if (counts.empty()) return;
  Page::Rows rows = {{"reference", "answered", "times"}};
  for (const auto& [labels, count] : counts) rows.push_back({labels.first, labels.second, count});
  std::stable_sort(rows.begin() + 1, rows.end(),
                   [](const auto& a, const auto& b) { return a[2] > b[2]; });
  rows.resize(std::min(rows.size(), 1 + kTableRows));
  page.heading("Commonest confusions");
  page.table(rows);
}

void add_weakest_fields(Page& page, const Examples& examples) {
  std::vector<Attempt> attempts;
  for (const HeldOutAnswer& example : examples)
    attempts.push_back({example.tuned, example.reference});
  Page::Rows rows = {{"field", "F1", "in references", "missed", "wrongly given"}};
  for (const auto& [field, matches] : field_matches(attempts))
    rows.push_back({field, std::round(1000 * matches.f1()) / 1000, matches.wanted,
                    matches.wanted - matches.hits, matches.answered - matches.hits});
  if (rows.size() == 1) return;
  std::stable_sort(rows.begin() + 1, rows.end(),
                   [](const auto& a, const auto& b) { return a[1] < b[1]; });
  rows.resize(std::min(rows.size(), 1 + kTableRows));
  page.heading("Weakest fields");
  page.table(rows);
}

void add_coverage(Page& page, const Examples& examples) {
  constexpr double kGoal = 0.95;
  std::vector<Guess> guesses;
  for (const HeldOutAnswer& example : examples)
    guesses.push_back({example.confidence, example.is_right});
  Series accuracy{"right"};
  std::optional<Coverage> widest;
  for (const Coverage& point : coverage_curve(guesses)) {
    accuracy.points.push_back({100 * point.share, 100 * point.accuracy});
    if (point.accuracy >= kGoal) widest = point;
  }
  page.heading("How much can be automated");
  page.paragraph(
      !widest
          ? "No threshold of confidence makes 95% of the answers right."
          : fmt::format("Taking only answers with a confidence of {:.4g} or more keeps {} of the "
                        "rows, and {} of those are right. "
                        "The threshold was chosen on these same {} rows, so check it on others.",
                        widest->threshold, percent(widest->share), percent(widest->accuracy),
                        examples.size()));
  page.figure("coverage.svg",
              {.title = "Accuracy against confidence",
               .x_label = "% of rows, the most confident first",
               .y_label = "% right",
               .series = {accuracy, {"95%", {{0, 100 * kGoal}, {100, 100 * kGoal}}}}});
}

void add_cards(Page& page, const char* title, const Examples& examples, bool is_judged) {
  if (examples.empty()) return;
  const auto add_range = [&](std::size_t begin, std::size_t end) {
    for (const HeldOutAnswer& example : std::span(examples).subspan(begin, end - begin)) {
      std::vector<Page::Line> lines = {{"prompt", example.prompt},
                                       {"reference", example.reference},
                                       {"answer", example.tuned,
                                        !is_judged         ? ""
                                        : example.is_right ? "right"
                                                           : "wrong"},
                                       {"before", example.base}};
      if (example.reference.empty()) lines.erase(lines.begin() + 1);
      if (is_judged)
        lines.insert(lines.end() - 1, {"confidence", fmt::format("{:.3g}", example.confidence)});
      page.card(lines);
    }
  };
  const std::size_t open = std::min(examples.size(), kOpenCards);
  const std::size_t all = std::min(examples.size(), kMostCards);
  page.heading(title);
  add_range(0, open);
  if (all > open) page.folded(fmt::format("{} more", all - open), [&] { add_range(open, all); });
}

void add_examples(Page& page, Examples examples, const std::optional<Score>& score) {
  if (!score) return add_cards(page, "Held-out examples", examples, false);
  if (score->task == Task::text) {
    std::ranges::stable_sort(examples, {}, [](const HeldOutAnswer& one) {
      return rouge_l({one.tuned, one.reference});
    });
    const auto half = std::ssize(examples) / 2;
    add_cards(page, "Farthest from the reference", {examples.begin(), examples.begin() + half},
              false);
    return add_cards(page, "Nearest to the reference", {examples.rbegin(), examples.rend() - half},
                     false);
  }
  // First the most confident mistakes, and the successes that training brought.
  std::ranges::stable_sort(examples, {}, [](const HeldOutAnswer& one) {
    return std::pair(one.is_right,
                     one.is_right ? (one.base_is_right ? 1.0 : 0.0) : -one.confidence);
  });
  const auto successes = std::ranges::find_if(examples, &HeldOutAnswer::is_right);
  add_cards(page, "Mistakes", {examples.begin(), successes}, true);
  add_cards(page, "Successes", {successes, examples.end()}, true);
}

void add_answers(Page& page, const HeldOutAnswers& answers) {
  if (const auto& score = answers.score; score && answers.initial_score) {
    add_score(page, *answers.initial_score, *score, answers.step);
    if (score->task == Task::label) add_confusions(page, answers.examples);
    if (score->task == Task::json) add_weakest_fields(page, answers.examples);
    if (score->task != Task::text) add_coverage(page, answers.examples);
  }
  add_examples(page, answers.examples, answers.score);
}

void add_objective_tiles(Page& page, const RunSummary& summary) {
  const auto figure = [](double value) { return fmt::format("{:.3g}", value); };
  if (summary.reward && summary.initial_reward)
    page.tiles({{"Reward after training", figure(*summary.reward), "on held-out prompts"},
                {"Before", figure(*summary.initial_reward), "answered greedily"}});
  if (summary.preference_accuracy && summary.margin)
    page.tiles({{"Ranked rightly", percent(*summary.preference_accuracy), "of what was held out"},
                {"Margin", figure(*summary.margin), "on average"}});
}

// A chart is left out if the objective lacks its figure.
void add_objective_curves(Page& page, const std::vector<Json>& metrics) {
  const auto add = [&](const std::string& key, const char* title) {
    Chart chart{.title = title, .x_label = "step", .y_label = key};
    chart.series = {curve("training", metrics, key.c_str()),
                    curve("validation", metrics, ("val_" + key).c_str())};
    page.figure(key + ".svg", chart);
  };
  add("reward", "Reward");
  add("answer_tokens", "Tokens in an answer");
  add("groups_without_signal", "Share of groups whose answers all get one reward");
  add("preference_accuracy", "Share that is ranked rightly");
  page.figure("log_probs.svg", {.title = "Log-probability of an answer",
                                .x_label = "step",
                                .y_label = "nats",
                                .series = {curve("chosen", metrics, "chosen_log_prob"),
                                           curve("rejected", metrics, "rejected_log_prob")}});
}

void add_training_curves(Page& page, const RunPaths& run,
                         const std::optional<RunSummary>& summary) {
  const std::vector<Json> metrics = read_metrics(run.metrics());
  Series validation = curve("validation", metrics, "val_loss");
  if (summary && summary->initial_val_loss)
    validation.points.insert(validation.points.begin(), {0, *summary->initial_val_loss});
  page.heading("Training");
  // GRPO's loss hovers about zero, however well the run goes.
  if (metrics.empty() || !metrics.front().contains("reward"))
    page.figure("loss.svg", loss_chart({curve("training", metrics, "loss"), validation}));
  add_objective_curves(page, metrics);
  page.figure("alignment.svg", {.title = "Factor alignment",
                                .x_label = "step",
                                .y_label = "alignment ratio",
                                .series = {curve("training", metrics, "alignment")}});
}

void add_folded_keys(Page& page, const char* title, const std::map<std::string, Json>& values) {
  Page::Rows rows = {{"key", "value"}};
  for (const auto& [key, value] : values) rows.push_back({key, value});
  page.folded(title, [&] { page.table(rows); });
}

}  // namespace

void describe_run(Page& page, const RunPaths& run) {
  const std::optional<RunSummary> summary = read_summary(run);
  if (summary) add_objective_tiles(page, *summary);
  if (const auto answers = read_answers(run)) add_answers(page, *answers);
  if (summary && summary->examples && summary->examples->validation_overlap > 0)
    page.warning(fmt::format(
        "{} of the held-out examples were also trained on, so these figures are too good.",
        summary->examples->validation_overlap));
  add_training_curves(page, run, summary);
  if (summary) add_folded_keys(page, "Summary", read_json(run.summary()));
  add_folded_keys(page, "Config", config_values(parse_config(read_json(run.config()))));
}

}  // namespace loramuon
