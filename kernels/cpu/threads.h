// Fork and join, on a machine that may be doing something else.
#pragma once

#include "kernels/device.h"

namespace loramuon::cpu {

// Calls work(i) once for each i below `threads`. Each is offered to a thread of its own, and the
// caller does any that is not taken by the time that it has done the first. So nothing waits for a
// thread that is asleep, or that has no core.
void on_threads(Index threads, Callback<Index> work);

// Calls work(begin, end) on fixed, disjoint ranges of [0, count). Each thread begins with its own
// share of them, so that a row stays in one core's cache from one operation to the next, and then
// helps the others. An item costs about `item_cost` multiplications; work too small to repay a
// hand-off stays on the calling thread.
void parallel_for(Index count, Index item_cost, Index threads, Callback<Index, Index> work);

// The parallel regions that the calling thread has begun so far, and the time spent in them.
struct RegionTotals {
  Index count = 0;
  double seconds = 0;
};
RegionTotals region_totals();

}  // namespace loramuon::cpu
