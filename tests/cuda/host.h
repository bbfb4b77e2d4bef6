// Enough of CUDA for the kernels to run on the CPU, with one thread for each CUDA thread and one block at a time.
// Barriers come in pairs that take turns. With one, ThreadSanitizer would let a thread that wakes late see what an
// early one has already done before the next barrier, and so miss their race.
#include <math.h>
#include <pthread.h>
#include <stdlib.h>

#include <algorithm>

using std::min;

struct Dimension { unsigned x; };
static thread_local Dimension threadIdx, blockIdx;
static Dimension blockDim, gridDim;
static pthread_barrier_t barriers[2];

inline void __syncthreads() {
    static thread_local int turn = 0;
    if (blockDim.x > 1) pthread_barrier_wait(&barriers[turn ^= 1]);
}

// A team has barriers of its own, and two sets of slots, so that a shuffle needs to wait only once.
#define TEAM (blockDim.x > 1 ? 8 : 1)
static pthread_barrier_t team_barriers[64];

template <class Value> Value __shfl_xor_sync(unsigned mask, Value mine, int distance) {
    static Value slots[2][256];
    static thread_local int turn = 0;
    if (mask != 0xffu << threadIdx.x % 32 / 8 * 8 || distance >= 8) abort();
    slots[turn ^= 1][threadIdx.x] = mine;
    pthread_barrier_wait(&team_barriers[threadIdx.x / 8 * 2 + turn]);
    return slots[turn][threadIdx.x ^ distance];
}

// Blocks run one after another, so these two have nothing to order.
inline void __threadfence() {}
inline double atomicAdd(double* place, double value) { return (*place += value) - value; }

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(...)
