#pragma once

#include "data/corpus/dataset.h"
#include "model/session.h"

namespace loramuon {

struct Evaluation {
  double loss = 0;  // nats per target
  Index targets = 0;
  bool was_interrupted = false;  // by a signal; the rest then means nothing
};

// Every rank must call it: each takes a share of the rows, and they exchange one sum.
Evaluation evaluate(Device& device, Session& session, const Dataset& data, ProcessGroup& processes);

}  // namespace loramuon
