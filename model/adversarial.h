// Adversarial training: a micro-batch goes through the model a second time, with its embeddings
// (Miyato et al., 2017) and the trained weights (Wu et al., 2020) moved along their gradients.
#pragma once

#include "model/context.h"

namespace loramuon {

// x += epsilon |x| d_x / |d_x| in each row, where d_x is what the last backward pass has left.
void perturb_embeddings(const Context& ctx, const Tensor& embeddings);

// Moves the trained weights for a while. All workers read those, so there must be only one.
class WeightPerturbation {
 public:
  WeightPerturbation(Arena& arena, const ParameterStore& parameters, float epsilon);

  // W += epsilon |W| d_W / |d_W| in each matrix, where d_W is the step's gradient so far.
  void apply(Device& device) const;
  // From a copy, since subtracting would not give the same bits.
  void undo(Device& device) const { device.copy(parameters_.values(), original_); }

 private:
  const ParameterStore& parameters_;
  float epsilon_;
  Tensor original_;
  Tensor weight_norms_, factors_;  // one for each matrix of the largest stack
};

}  // namespace loramuon
