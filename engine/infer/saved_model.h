#pragma once

#include "engine/job/model_spec.h"
#include "engine/run/run_task.h"
#include "kernels/placed.h"
#include "model/model.h"

namespace loramuon {

// A finished or stopped run, or a pretrained model as it is.
struct SavedModel {
  ModelSpec spec;
  Path weights;  // empty for a pretrained model
  Index step = -1;
};

// `location` is a run folder, a Hugging Face folder or id, a PEFT adapter's folder, or a config
// that names one.
SavedModel open_saved_model(const std::string& location, const std::vector<std::string>& overrides,
                            bool best);

// What it was trained to answer. For a run that did not store that, its data is read again.
RunTask task_of(const SavedModel& saved);

// Its weights on a device, ready to be evaluated or to generate.
Placed<Model> load_model(Device& device, const SavedModel& saved);

// A command's result, with the step of the weights that gave it.
inline Json with_step(Json result, const SavedModel& saved) {
  if (saved.step >= 0) result["step"] = saved.step;
  return result;
}

}  // namespace loramuon
