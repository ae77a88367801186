#pragma once

namespace loramuon {

// Call before any other thread exists. SIGINT, SIGTERM and SIGHUP then go to a thread of their own:
// oneDNN's kernels keep data below the stack pointer, where a handler's frame would land.
void watch_signals();
// After this, those signals only ask for a stop. A second SIGINT ends the process at once.
void catch_stop_signals();
bool stop_requested();

}  // namespace loramuon
