// Tasks on several threads, begun in their order.
#pragma once

#include <atomic>
#include <cstdint>
#include <exception>
#include <mutex>
#include <thread>
#include <vector>

namespace ekmor {

// Each thread calls make_worker() once, and then the worker with the number of each task that it takes.
template <class MakeWorker>
void run_tasks(int64_t count, int threads, MakeWorker make_worker) {
  std::atomic<int64_t> next{0};
  std::exception_ptr failure;
  std::mutex failure_turn;
  const auto work = [&] {
    try {
      auto worker = make_worker();
      for (int64_t task; (task = next++) < count;) worker(task);
    } catch (...) {
      const std::lock_guard<std::mutex> turn(failure_turn);
      failure = std::current_exception();
    }
  };
  std::vector<std::thread> helpers;
  try {
    for (int thread = 1; thread < threads && thread < count; ++thread) helpers.emplace_back(work);
  } catch (const std::system_error&) {
    // The threads that did start share all tasks.
  }
  work();
  for (std::thread& helper : helpers) helper.join();
  if (failure) std::rethrow_exception(failure);
}

}  // namespace ekmor
