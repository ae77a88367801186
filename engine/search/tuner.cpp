#include "engine/search/tuner.h"

#include <cmath>

#include "engine/config/parser.h"
#include "engine/job/budget.h"
#include "optim/methods.h"

namespace loramuon {
namespace {

constexpr double kStepsPerDecade = 4;
constexpr Index kMostRates = 24;
// docs/sweeps.md gives the measurements behind these.
constexpr Index kProxyRankDivisor = 8;
constexpr Index kProxyBatchDivisor = 2;
constexpr Index kProxyStepDivisor = 4, kFewestProxySteps = 16, kFewestHeldOut = 32;

}  // namespace

Config make_proxy(const Job& target, const ProxyChoice& choice) {
  Config proxy = target.config;
  const Index target_rank = proxy.lora.rank;
  const Index width = choice.width.value_or(target.architecture.d_model);
  if (choice.width) {
    if (target.base || !proxy.model.init_from.empty())
      throw InputError("--proxy-width cannot narrow a pretrained model");
    proxy.model.heads = std::max<Index>(width / target.architecture.head_size, 1);
    proxy.model.width = width;
  }
  // Only the spectral optimizers' rates carry over from one rank to another.
  const bool transfers = target_rank > 0 ? !method_named(proxy.optimizer.name).trains_dense
                                         : proxy.optimizer.name == "muon";
  const Index low_rank = std::max<Index>(width / kProxyRankDivisor, 2);
  const bool keeps_rank = !transfers || choice.shortens || !proxy.lora.init_from.empty() ||
                          !proxy.model.init_from.empty() ||
                          (target_rank > 0 && target_rank <= low_rank);
  proxy.lora.rank = choice.rank.value_or(keeps_rank ? target_rank : low_rank);
  if (target_rank == 0 && proxy.lora.rank > 0 && transfers) {
    proxy.optimizer.name = "lora_muon";
    proxy.optimizer.decay_rule.reset();
    proxy.optimizer.damping.reset();
  }
  const Index target_steps = budget_of(target).steps;
  const Index shorter =
      std::min(target_steps, std::max(target_steps / kProxyStepDivisor, kFewestProxySteps));
  proxy.train.steps = choice.steps.value_or(choice.shortens ? shorter : target_steps);
  if (choice.shortens) {
    const auto held_out = static_cast<double>(target.data->validation.rows());
    if (proxy.train.best_by == BestBy::loss)  // a score needs them all
      proxy.data.validation_fraction *=
          std::clamp(kFewestHeldOut / held_out, 1.0 / kProxyStepDivisor, 1.0);
    proxy.optimizer.lr =
        proxy.optimizer.lr.value_or(0) * rate_factor(target_steps, proxy.train.steps);
  }
  proxy.train.epochs.reset();
  proxy.train.compute_match = false;  // matching the compute would save none
  proxy.train.warmup_steps = proxy.train.warmup_steps * proxy.train.steps / target_steps;
  proxy.train.batch_size = choice.batch_size.value_or(
      ceil_div(proxy.train.batch_size, choice.shortens ? 1 : kProxyBatchDivisor));
  proxy.train.eval_every = proxy.train.patience = proxy.train.diagnostics_every = 0;
  proxy = with_defaults(proxy);
  check_config(proxy);
  return proxy;
}

std::vector<Outcome> bracket_best_rate(double start, const RunRates& run) {
  const auto rate = [&](Index step) {
    return tidy_rate(start * std::pow(10, static_cast<double>(step) / kStepsPerDecade));
  };
  const auto is_better = [](const Outcome& a, const Outcome& b) {
    return a.validation().is_better_than(b.validation());
  };
  // Two at a time, since a second worse rate guards against noise.
  Index low = 0;
  std::vector<Outcome> tried = run({rate(0), rate(1)});
  while (std::ssize(tried) < kMostRates && std::all_of(tried.begin(), tried.end(), is_final)) {
    const auto best = std::min_element(tried.begin(), tried.end(), is_better);
    if (best != tried.begin() && best + 1 != tried.end()) break;
    const bool downwards = best == tried.begin();  // also when all have diverged
    if (downwards) low -= 2;
    const Index first = downwards ? low : low + std::ssize(tried);
    const std::vector<Outcome> more = run({rate(first), rate(first + 1)});
    tried.insert(downwards ? tried.begin() : tried.end(), more.begin(), more.end());
  }
  return tried;
}

}  // namespace loramuon
