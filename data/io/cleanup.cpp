#include "data/io/cleanup.h"

#include <mutex>

namespace loramuon {
namespace {

std::mutex cleanup_mutex;
std::list<std::function<void()>> cleanup_actions;

}  // namespace

SignalCleanup::SignalCleanup(std::function<void()> action) {
  const std::lock_guard lock(cleanup_mutex);
  entry_ = cleanup_actions.insert(cleanup_actions.begin(), std::move(action));
}

SignalCleanup::~SignalCleanup() {
  const std::lock_guard lock(cleanup_mutex);
  cleanup_actions.erase(entry_);
}

void SignalCleanup::run_all() {
  cleanup_mutex.lock();
  for (const auto& action : cleanup_actions) action();
}

}  // namespace loramuon
