#include "engine/report/report.h"

#include "engine/cli/common.h"

namespace loramuon {

ExitStatus run_report(const Invocation& call) {
  if (call.processes.is_leader()) {
    print_result(call, {{"report", write_report(call.arguments.input).string()}});
  }
  return kDone;
}

}  // namespace loramuon
