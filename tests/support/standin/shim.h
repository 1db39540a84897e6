// Runs an unchanged .cu file on the CPU: one thread for each CUDA thread, and a real barrier for
// __syncthreads. Blocks take turns, so __shared__ can be static. It proves logic, never speed.
#include <barrier>
#include <cmath>
#include <string>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>

struct Index {
  unsigned x, y, z;
};
inline thread_local Index threadIdx, blockIdx;
inline Index gridDim, blockDim;
inline std::barrier<>* block_barrier;

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static
inline void __syncthreads() { block_barrier->arrive_and_wait(); }

// A letter a parameter, so that the caller can refuse an argument of the wrong type.
template <class T>
constexpr char letter() {
  using Plain = std::remove_cv_t<std::remove_pointer_t<T>>;
  static_assert(std::is_same_v<Plain, double> || std::is_same_v<Plain, int> || std::is_same_v<Plain, long long>);
  return (std::is_same_v<Plain, double> ? "dD" : std::is_same_v<Plain, int> ? "iI" : "lL")[std::is_pointer_v<T>];
}

template <class... Parameters>
const char* signature(void (*)(Parameters...)) {
  static const std::string letters{letter<Parameters>()...};
  return letters.c_str();
}

template <class... Parameters>
void launch(void (*kernel)(Parameters...), const unsigned* grid, unsigned threads, void** arguments) {
  gridDim = {grid[0], grid[1], grid[2]}, blockDim = {threads, 1, 1};
  std::barrier<> barrier(threads);
  block_barrier = &barrier;
  const auto call = [&]<size_t... At>(std::index_sequence<At...>) {
    kernel(*static_cast<Parameters*>(arguments[At])...);
  };
  std::vector<std::jthread> team;
  for (unsigned thread = 0; thread < threads; ++thread)
    team.emplace_back([&, thread] {
      threadIdx = {thread, 0, 0};
      for (unsigned block = 0; block < grid[0] * grid[1] * grid[2]; ++block) {
        blockIdx = {block % grid[0], block / grid[0] % grid[1], block / grid[0] / grid[1]};
        call(std::index_sequence_for<Parameters...>());
        barrier.arrive_and_wait();
      }
    });
}

#define EXPOSE(kernel)                                                                         \
  extern "C" const char* signature_##kernel() { return signature(kernel); }                    \
  extern "C" void launch_##kernel(const unsigned* grid, unsigned threads, void** arguments) {  \
    launch(kernel, grid, threads, arguments);                                                  \
  }
