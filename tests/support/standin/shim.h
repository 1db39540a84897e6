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

// A warp's threads meet at a barrier of their own, and exchange values through its slots.
struct Warp {
  std::barrier<> barrier{32};
  double slots[32];
};
inline Warp* block_warps;
inline void __syncwarp() { block_warps[threadIdx.x / 32].barrier.arrive_and_wait(); }

template <class T>
T __shfl_sync(unsigned, T value, int lane) {
  double* slots = block_warps[threadIdx.x / 32].slots;
  slots[threadIdx.x % 32] = value, __syncwarp();
  value = T(slots[lane]), __syncwarp();
  return value;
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

template <class... Parameters>
void launch(void (*kernel)(Parameters...), const unsigned* grid, unsigned threads, void** arguments) {
  gridDim = {grid[0], grid[1], grid[2]}, blockDim = {threads, 1, 1};
  std::barrier<> barrier(threads);
  std::vector<Warp> warps(threads / 32);
  block_barrier = &barrier, block_warps = warps.data();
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
