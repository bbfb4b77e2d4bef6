// Enough of CUDA for the kernels to run on the CPU, with one thread for each CUDA thread and one block at a time.
// The barrier is pthread's, whose ordering ThreadSanitizer knows exactly.
#include <math.h>
#include <pthread.h>
#include <stdlib.h>

#include <algorithm>

using std::min;

struct Dimension { unsigned x; };
static thread_local Dimension threadIdx, blockIdx;
static Dimension blockDim, gridDim;
static pthread_barrier_t barrier;

inline void __syncthreads() {
    if (blockDim.x > 1) pthread_barrier_wait(&barrier);
}

// A team has a barrier of its own, and two sets of slots, so that a shuffle needs to wait only once.
#define TEAM (blockDim.x > 1 ? 8 : 1)
static pthread_barrier_t team_barriers[32];

template <class Value> Value __shfl_xor_sync(unsigned mask, Value mine, int distance) {
    static Value slots[2][256];
    static thread_local int turn = 0;
    if (mask != 0xffu << threadIdx.x % 32 / 8 * 8 || distance >= 8) abort();
    slots[turn ^= 1][threadIdx.x] = mine;
    pthread_barrier_wait(&team_barriers[threadIdx.x / 8]);
    return slots[turn][threadIdx.x ^ distance];
}

// Blocks run one after another, so these two have nothing to order.
inline void __threadfence() {}
inline double atomicAdd(double* place, double value) { return (*place += value) - value; }

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(...)
