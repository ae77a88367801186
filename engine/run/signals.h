#pragma once

namespace loramuon {

// Call before any other thread exists. SIGINT, SIGTERM and SIGHUP then go to a thread of their own:
// oneDNN's kernels keep data below the stack pointer, where a handler's frame would land.
void watch_signals();
// For a command that trains: whatever reads its log may end first.
void survive_closed_pipes();
// After this, those signals only ask for a stop. A second SIGINT ends the process at once.
void catch_stop_signals(bool catches = true);
bool stop_requested();

}  // namespace loramuon
