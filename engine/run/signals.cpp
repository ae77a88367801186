#include "engine/run/signals.h"

#include <atomic>
#include <csignal>
#include <thread>

#include "data/io/cleanup.h"

namespace loramuon {
namespace {

std::atomic<bool> stops_are_caught = false, stop_was_requested = false;

bool is_ignored(int signal) {
  struct sigaction action {};
  sigaction(signal, nullptr, &action);
  return action.sa_handler == SIG_IGN;
}

void die_of(int signal) {
  SignalCleanup::run_all();
  sigset_t only;
  sigemptyset(&only);
  sigaddset(&only, signal);
  std::signal(signal, SIG_DFL);
  pthread_sigmask(SIG_UNBLOCK, &only, nullptr);
  std::raise(signal);
}

void wait_for(sigset_t signals) {
  bool interrupted = false;
  for (int signal = 0; sigwait(&signals, &signal) == 0;) {
    if (stops_are_caught ? signal == SIGINT && interrupted : !is_ignored(signal)) die_of(signal);
    if (!stops_are_caught) continue;
    interrupted = interrupted || signal == SIGINT;
    stop_was_requested = true;
  }
}

}  // namespace

void watch_signals() {
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGINT);
  sigaddset(&signals, SIGTERM);
  if (!is_ignored(SIGHUP)) sigaddset(&signals, SIGHUP);  // nohup ignores it
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  std::thread(wait_for, signals).detach();
  std::signal(SIGXFSZ, SIG_IGN);  // a size limit then fails the write, as a full disk does
}

void survive_closed_pipes() { std::signal(SIGPIPE, SIG_IGN); }

void catch_stop_signals(bool catches) { stops_are_caught = catches; }

bool stop_requested() { return stop_was_requested; }

}  // namespace loramuon
