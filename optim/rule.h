#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "kernels/arena.h"
#include "kernels/device.h"
#include "kernels/parameters.h"
#include "optim/matrix_functions.h"
#include "optim/settings.h"

namespace loramuon {

// Numbers that depend on the step count. The host works them out and uploads one table a step.
class StepScalars {
 public:
  static constexpr Index kCapacity = 192;

  explicit StepScalars(Arena& arena) : table_(arena.take_scalars(kCapacity)) {}

  Scalar add(std::function<double(Index step)> formula) {
    formulas_.push_back(std::move(formula));
    return table_.matrix(std::ssize(formulas_) - 1);
  }
  void evaluate(Index step, std::span<float> values) const {
    for (std::size_t i = 0; i < formulas_.size(); ++i) {
      values[i] = static_cast<float>(formulas_[i](step));
    }
  }
  const Tensor& table() const { return table_; }

 private:
  Tensor table_;
  std::vector<std::function<double(Index)>> formulas_;
};

// What a rule is built from. It lasts only for the construction.
struct RuleContext {
  const ParameterGroup& group;
  const OptimizerSettings& settings;
  Arenas& arenas;
  StepScalars& scalars;
  std::vector<NamedTensor>& state;
  Collectives* collectives;                // null on a single rank
  std::function<double(Index step)> rate;  // the scheduled learning rate
  Scalar lr;                               // the same, on the device
  Scalar radius;                           // the spectral radius of the step in A B^T, or in W
  float damping;                           // added to the factors' Gram matrices

  Arena& scratch() const { return arenas.scratch; }
  // A tensor that starts at zero and is kept in checkpoints.
  Tensor keep(const std::string& name, const Tensor& shape) const {
    state.push_back({group.name + "/" + name, arenas.lasting.take_like(shape)});
    return state.back().tensor;
  }
};

inline PowerIteration power_iteration(const RuleContext& context, const std::string& name,
                                      const Tensor& factor) {
  const Tensor vector =
      context.keep(name + ".singular_vector", Tensor::dense(0, factor.batch, factor.cols, 1));
  return {context.scratch(), factor, vector, context.settings.power_iterations};
}

// One optimizer's algorithm for one group of parameters. Weight decay is applied outside.
class Rule {
 public:
  Rule() = default;
  Rule(const Rule&) = delete;
  Rule& operator=(const Rule&) = delete;
  virtual ~Rule() = default;

  // Replaces each gradient by the step to add to its parameter.
  virtual void compute_step(Device& device) = 0;
  // Carries the state along when A's gradients are to be scaled by `for_a` and B's by `for_b`.
  virtual void transport(Device& device, Scalar for_a, Scalar for_b) = 0;
};

// A rule that sees each factor as a matrix of its own. `Single` has compute_step and rescale.
template <class Single>
class MatrixWise final : public Rule {
 public:
  explicit MatrixWise(const RuleContext& context) {
    const ParameterGroup& group = context.group;
    if (group.role != Role::factors) {
      matrices_.emplace_back(context, "w", group.dense.gradient);
      return;
    }
    matrices_.emplace_back(context, "a", group.a.gradient);
    matrices_.emplace_back(context, "b", group.b.gradient.t());  // B^T maps inputs to the rank
  }
  void compute_step(Device& device) override {
    for (Single& matrix : matrices_) matrix.compute_step(device);
  }
  void transport(Device& device, Scalar for_a, Scalar for_b) override {
    matrices_.front().rescale(device, for_a);
    matrices_.back().rescale(device, for_b);
  }

 private:
  std::vector<Single> matrices_;
};

class Momentum {
 public:
  Momentum(const RuleContext& context, const std::string& name, const Tensor& gradient)
      : gradient_(gradient),
        average_(context.keep(name + ".momentum", gradient)),
        beta_(static_cast<float>(context.settings.momentum)),
        nesterov_(context.settings.nesterov) {}

  // Takes in the gradient and returns the direction to descend.
  Tensor update(Device& device) const {
    device.combine(average_, beta_, average_, 1 - beta_, gradient_);
    if (!nesterov_) return average_;
    device.combine(gradient_, beta_, average_, 1 - beta_, gradient_);
    return gradient_;
  }
  void rescale(Device& device, Scalar factor) const { device.scale(average_, factor); }

 private:
  Tensor gradient_, average_;
  float beta_;
  bool nesterov_;
};

// The common part of the rules that keep one momentum for each factor.
class FactorMomentumRule : public Rule {
 public:
  void transport(Device& device, Scalar for_a, Scalar for_b) final {
    momentum_a_.rescale(device, for_a);
    momentum_b_.rescale(device, for_b);
  }

 protected:
  explicit FactorMomentumRule(const RuleContext& context)
      : a_(context.group.a.value),
        b_(context.group.b.value),
        delta_a_(context.group.a.gradient),
        delta_b_(context.group.b.gradient),
        momentum_a_(context, "a", delta_a_),
        momentum_b_(context, "b", delta_b_),
        radius_(context.radius),
        damping_(context.damping) {}

  Tensor a_, b_;              // [count, out, rank], [count, in, rank]
  Tensor delta_a_, delta_b_;  // the gradients, which become the steps
  Momentum momentum_a_, momentum_b_;
  Scalar radius_;
  float damping_;
};

std::unique_ptr<Rule> make_adamw(const RuleContext& context);
std::unique_ptr<Rule> make_muon(const RuleContext& context);
std::unique_ptr<Rule> make_lora_muon(const RuleContext& context);
std::unique_ptr<Rule> make_curved_lora_muon(const RuleContext& context);
std::unique_ptr<Rule> make_polora(const RuleContext& context);
std::unique_ptr<Rule> make_spectron(const RuleContext& context);
std::unique_ptr<Rule> make_lora_rite(const RuleContext& context);
std::unique_ptr<Rule> make_lora_rite_simple(const RuleContext& context);

}  // namespace loramuon
