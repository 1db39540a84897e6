// Runs an unchanged .cu file on the CPU. Each CUDA thread is a coroutine that runs until it has to wait at a barrier,
// so a missing barrier shows. Blocks take turns, so __shared__ can be static. It proves logic, never speed.
#include <ucontext.h>

#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <functional>
#include <memory>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

struct Index {
  unsigned x, y, z;
};
inline Index threadIdx, blockIdx, gridDim, blockDim;

struct Thread {
  static constexpr size_t kStackBytes = 1 << 17;
  ucontext_t context;
  std::unique_ptr<char[]> stack{new char[kStackBytes]};
  bool is_waiting, is_done;
};
inline std::vector<Thread> threads;
inline ucontext_t scheduler;

// For `count` threads from `first` on.
struct Barrier {
  unsigned first, count, arrived = 0;
  void arrive_and_wait() {
    threads[threadIdx.x].is_waiting = true;
    if (++arrived == count)
      for (; arrived; --arrived) threads[first + arrived - 1].is_waiting = false;
    swapcontext(&threads[threadIdx.x].context, &scheduler);
  }
};
inline Barrier* block_barrier;

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static
inline void __syncthreads() { block_barrier->arrive_and_wait(); }

inline void atomicAdd(unsigned long long* sum, unsigned long long term) { *sum += term; }

// A warp's threads meet at a barrier of their own, and exchange values through its slots.
struct Warp {
  Barrier barrier;
  double slots[2][32];
  bool sides[32];
};
inline Warp* block_warps;
inline void __syncwarp() { block_warps[threadIdx.x / 32].barrier.arrive_and_wait(); }

template <class T>
T __shfl_sync(unsigned, T value, int lane) {
  // The two sides take turns, so that no thread overwrites what a slower one has yet to read.
  Warp& warp = block_warps[threadIdx.x / 32];
  double* slots = warp.slots[warp.sides[threadIdx.x % 32] ^= true];
  slots[threadIdx.x % 32] = value, __syncwarp();
  return T(slots[lane]);
}

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int apart) { return __shfl_sync(mask, value, threadIdx.x % 32 ^ apart); }

// A letter a parameter, so that the caller can refuse an argument of the wrong type.
template <class T>
constexpr char letter() {
  using Plain = std::remove_cv_t<std::remove_pointer_t<T>>;
  if (std::is_same_v<Plain, float>) return std::is_pointer_v<T> ? 'F' : 'f';
  static_assert(std::is_floating_point_v<Plain> || std::is_same_v<Plain, int> || std::is_same_v<Plain, long long>);
  return (std::is_same_v<Plain, double> ? "dD" : std::is_same_v<Plain, int> ? "iI" : "lL")[std::is_pointer_v<T>];
}

template <class... Parameters>
const char* signature(void (*)(Parameters...)) {
  static const std::string letters{letter<Parameters>()...};
  return letters.c_str();
}

inline std::function<void()> running_kernel;

// The threads take their turns upwards and downwards by turns.
inline void run_block() {
  for (unsigned at = 0; at < blockDim.x; ++at) {
    Thread& thread = threads[at];
    getcontext(&thread.context);
    thread.context.uc_stack = {thread.stack.get(), 0, Thread::kStackBytes}, thread.context.uc_link = &scheduler;
    makecontext(&thread.context, [] { running_kernel(), threads[threadIdx.x].is_done = true; }, 0);
    thread.is_waiting = thread.is_done = false;
  }
  for (unsigned round = 0, done = 0; done < blockDim.x; ++round) {
    bool has_run = false;
    for (unsigned turn = 0; turn < blockDim.x; ++turn) {
      Thread& thread = threads[threadIdx.x = round % 2 ? blockDim.x - 1 - turn : turn];
      if (thread.is_waiting || thread.is_done) continue;
      swapcontext(&scheduler, &thread.context), has_run = true, done += thread.is_done;
    }
    if (!has_run) std::fputs("some threads wait at a barrier that the others never reach\n", stderr), std::abort();
  }
}

template <class... Parameters>
void launch(void (*kernel)(Parameters...), const unsigned* grid, unsigned count, void** arguments) {
  gridDim = {grid[0], grid[1], grid[2]}, blockDim = {count, 1, 1};
  if (threads.size() < count) threads.resize(count);
  Barrier barrier = {0, count};
  std::vector<Warp> warps(count / 32);
  for (unsigned warp = 0; warp < warps.size(); ++warp) warps[warp].barrier = {32 * warp, 32};
  block_barrier = &barrier, block_warps = warps.data();
  const auto call = [&]<size_t... At>(std::index_sequence<At...>) {
    kernel(*static_cast<Parameters*>(arguments[At])...);
  };
  running_kernel = [&] { call(std::index_sequence_for<Parameters...>()); };
  for (unsigned block = 0; block < grid[0] * grid[1] * grid[2]; ++block)
    blockIdx = {block % grid[0], block / grid[0] % grid[1], block / grid[0] / grid[1]}, run_block();
}

#define EXPOSE(kernel)                                                                         \
  extern "C" const char* signature_##kernel() { return signature(kernel); }                    \
  extern "C" void launch_##kernel(const unsigned* grid, unsigned threads, void** arguments) {  \
    launch(kernel, grid, threads, arguments);                                                  \
  }
