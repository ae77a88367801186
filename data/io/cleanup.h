// Destructors do not run when a signal ends the process, so half-written files are listed here.
#pragma once

#include <functional>
#include <list>

namespace loramuon {

// While it lives, `run_all` calls its action.
class SignalCleanup {
 public:
  explicit SignalCleanup(std::function<void()> action);
  SignalCleanup(const SignalCleanup&) = delete;
  SignalCleanup& operator=(const SignalCleanup&) = delete;
  ~SignalCleanup();

  // For a thread that is about to end the process. No cleanup can begin or end after it.
  static void run_all();

 private:
  std::list<std::function<void()>>::iterator entry_;
};

}  // namespace loramuon
