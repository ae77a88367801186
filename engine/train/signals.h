#pragma once

namespace loramuon {

// After this, SIGINT and SIGTERM only ask for a stop. A second SIGINT ends the process at once.
void catch_stop_signals();
bool stop_requested();

}  // namespace loramuon
