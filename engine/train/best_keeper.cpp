#include "engine/train/best_keeper.h"

namespace loramuon {

BestKeeper::BestKeeper(RunPaths run, Device& device, const ParameterStore& parameters,
                       const RunPosition& restored, bool goes_on)
    : run_(std::move(run)), device_(device), parameters_(parameters) {
  const Path earlier = run_.previous_best_model();
  if (exists(earlier) && step_of(earlier) == restored.best_step) rename(earlier, run_.best_model());
  remove(earlier);
  if (restored.best_step < 0) remove(run_.best_model());
  if (goes_on && restored.best_step == restored.step) {
    save_weights(device_, parameters_, run_.best_model(), restored.step);
  }
}

void BestKeeper::save(Index step, bool is_last) {
  if (is_last && !exists(run_.best_model())) return;
  save_weights(device_, parameters_, run_.best_model(), step,
               std::exchange(checkpoint_knows_it_, false) ? run_.previous_best_model() : Path());
}

void BestKeeper::checkpointed() {
  remove(run_.previous_best_model());
  checkpoint_knows_it_ = true;
}

}  // namespace loramuon
