// Tasks shared between the calling thread and XLA's own pool.

#ifndef RRMD_JAX_THREADS_H_
#define RRMD_JAX_THREADS_H_

#include <algorithm>
#include <array>
#include <atomic>
#include <cfenv>
#include <functional>
#include <memory>
#include <thread>
#include <utility>

#include "product.h"
#include "xla/ffi/api/ffi.h"

namespace rrmd {

constexpr Size kMostTasks = 32;

// A product and its transpose visit the tasks in opposite orders, so that the second starts on
// what the first has left in the cache.
enum class Order : bool { kForwards, kBackwards };

class Team {
 public:
  Team(Size tasks, Size threads, Order order, std::function<void(Size)> task)
      : tasks_(tasks), threads_(threads), order_(order), task_(std::move(task)) {
    std::fegetenv(&arithmetic_);
  }

  // Each thread has a stretch of tasks as its own, the same in every call, for the sake of its
  // cache. After that it takes what the others have not begun, from their far ends.
  void Work(Size thread) {
    for (Size step = 0; step < threads_; ++step) {
      const Range stretch = Part(tasks_, threads_, (thread + step) % threads_);
      const bool ascending = (order_ == Order::kForwards) == (step == 0);
      for (Size i = 0; i < stretch.end - stretch.begin; ++i) {
        const Size task = ascending ? stretch.begin + i : stretch.end - 1 - i;
        if (begun_[task].exchange(true, std::memory_order_relaxed)) continue;
        task_(task);
        done_.fetch_add(1, std::memory_order_release);
      }
    }
  }

  // A helper treats subnormal numbers as the caller does, or the bits would depend on the thread.
  void Help(Size thread) {
    std::fenv_t own;
    std::fegetenv(&own);
    std::fesetenv(&arithmetic_);
    Work(thread);
    std::fesetenv(&own);
  }

  void Wait() const {
    while (done_.load(std::memory_order_acquire) < tasks_) std::this_thread::yield();
  }

 private:
  Size tasks_;
  Size threads_;
  Order order_;
  std::function<void(Size)> task_;
  std::fenv_t arithmetic_{};
  std::array<std::atomic<bool>, kMostTasks> begun_{};
  std::atomic<Size> done_{0};
};

// Calls task(0) ... task(tasks - 1). The caller waits only for tasks that a helper has begun, so a
// busy pool cannot block it. A helper that comes late finds nothing left to do.
template <typename Task>
void InParallel(xla::ffi::ThreadPool& pool, Size tasks, Order order, const Task& task) {
  if (tasks == 1) {
    task(0);
    return;
  }
  const Size threads = std::clamp<Size>(pool.num_threads(), 1, tasks);
  auto team = std::make_shared<Team>(tasks, threads, order, std::cref(task));
  for (Size thread = 1; thread < threads; ++thread) {
    pool.Schedule([team, thread] { team->Help(thread); });
  }
  team->Work(0);
  team->Wait();
}

}  // namespace rrmd

#endif  // RRMD_JAX_THREADS_H_
