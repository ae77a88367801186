#include "kernels/cpu/threads.h"

#include <chrono>
#include <condition_variable>
#include <deque>
#include <optional>
#include <thread>
#include <utility>

#include "kernels/cpu/scratch.h"

namespace loramuon::cpu {
namespace {

using Clock = std::chrono::steady_clock;

// A wait begins with spinning. Past the usual gap between two operations it offers its core to
// other threads, and then it sleeps.
constexpr std::chrono::microseconds kUsualWait(100), kSpinTime(300);
// A helper that loses its core in the middle of its work holds everyone up. So it gives way between
// two pieces of work, a little before the system's time slice would end. On an idle core that is
// free.
constexpr std::chrono::microseconds kYieldPeriod(500);

void relax_core() {
#if defined(__x86_64__)
  __builtin_ia32_pause();
#elif defined(__aarch64__)
  asm volatile("yield");
#endif
}

// A thread, and the one piece of work that it may be offered.
class alignas(128) Helper {
 public:
  explicit Helper(Index number) : number_(number), thread_([this] { serve(); }) {}
  Helper(const Helper&) = delete;
  Helper& operator=(const Helper&) = delete;
  ~Helper() {
    set(State::dismissed);
    thread_.join();
  }

  void offer(Callback<Index> work) {
    work_ = work;
    set(State::offered);
  }
  // Does the work here, unless the thread has begun it.
  void take_back() {
    State offered = State::offered;
    if (state_.compare_exchange_strong(offered, State::idle)) run();
  }
  // Returns what the work threw, if anything.
  std::exception_ptr join() {
    wait_while(State::working);
    return std::exchange(failure_, nullptr);
  }

 private:
  enum class State : std::uint8_t { idle, offered, working, dismissed };

  void serve() {
    auto last_yield = Clock::now();
    for (State seen{}; (seen = wait_while(State::idle)) != State::dismissed;) {
      if (!state_.compare_exchange_strong(seen, State::working)) continue;
      run();
      set(State::idle);
      if (Clock::now() < last_yield + kYieldPeriod) continue;
      std::this_thread::yield();
      last_yield = Clock::now();
    }
  }
  void run() {
    try {
      (*work_)(number_);
    } catch (...) {
      failure_ = std::current_exception();
    }
  }

  void set(State state) {
    state_ = state;
    if (sleepers_ == 0) return;
    const std::lock_guard lock(mutex_);
    changed_.notify_all();
  }
  // Spins at first, and then sleeps, which frees the core for a thread that has work.
  State wait_while(State unwanted) {
    State state{};
    const auto has_changed = [&] { return (state = state_) != unwanted; };
    for (const auto start = Clock::now(); Clock::now() < start + kSpinTime; relax_core()) {
      if (has_changed()) return state;
      if (Clock::now() > start + kUsualWait) std::this_thread::yield();
    }
    std::unique_lock lock(mutex_);
    ++sleepers_;
    changed_.wait(lock, has_changed);
    --sleepers_;
    return state;
  }

  std::atomic<State> state_ = State::idle;
  std::atomic<int> sleepers_ = 0;
  std::optional<Callback<Index>> work_;
  Index number_;
  std::exception_ptr failure_;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::thread thread_;
};

// Each calling thread has helpers of its own, so the cells of a sweep never meet.
struct Team {
  std::deque<Helper> helpers;
  RegionTotals totals;
};

Team& own_team() {
  thread_local Team team;
  return team;
}

}  // namespace

void on_threads(Index threads, Callback<Index> work) {
  if (threads == 1) return work(0);
  auto& [helpers, totals] = own_team();
  while (std::ssize(helpers) < threads - 1) helpers.emplace_back(std::ssize(helpers) + 1);
  const auto start = Clock::now();
  for (Index i = 0; i < threads - 1; ++i) helpers[i].offer(work);
  std::exception_ptr failure;
  try {
    work(0);
  } catch (...) {
    failure = std::current_exception();
  }
  for (Index i = 0; i < threads - 1; ++i) helpers[i].take_back();
  for (Index i = 0; i < threads - 1; ++i) {
    if (const std::exception_ptr theirs = helpers[i].join()) failure = theirs;
  }
  ++totals.count;
  totals.seconds += std::chrono::duration<double>(Clock::now() - start).count();
  if (failure) std::rethrow_exception(failure);
}

void parallel_for(Index count, Index item_cost, Index threads, Callback<Index, Index> work) {
  constexpr Index kCostWorthAThread = 8192;
  // Cores differ in speed, so long work comes in more parts than threads.
  constexpr Index kCostWorthAPart = 16384, kPartsOnAThread = 8;
  const Index cost = count * item_cost;
  const Index takers = std::min({threads, count, cost / kCostWorthAThread});
  if (takers <= 1) return work(0, count);
  const Index parts = std::min(
      count, takers * std::clamp<Index>(cost / takers / kCostWorthAPart, 1, kPartsOnAThread));
  const auto do_part = [=](Index part) {
    const Share share = share_of(count, part, parts);
    work(share.begin, share.begin + share.count);
  };
  if (parts == threads) return on_threads(threads, do_part);
  const Counters taken = Counters::zeroed<struct PartsTaken>(threads);
  on_threads(threads, [=](Index thread) {
    for (Index turn = 0; turn < threads; ++turn) {
      const Index owner = (thread + turn) % threads;
      const Share owned = share_of(parts, owner, threads);
      for (Index i = 0; taken[owner] < owned.count && (i = taken[owner]++) < owned.count;)
        do_part(owned.begin + i);
    }
  });
}

RegionTotals region_totals() { return own_team().totals; }

}  // namespace loramuon::cpu
