// Enough of CUDA for the kernels to run on the CPU, with one thread for each CUDA thread and one block at a time.
// The barrier is pthread's, whose ordering ThreadSanitizer knows exactly.
#include <math.h>
#include <pthread.h>

#include <algorithm>

using std::min;

struct Dimension { unsigned x; };
static thread_local Dimension threadIdx, blockIdx;
static Dimension blockDim, gridDim;
static pthread_barrier_t barrier;

inline void __syncthreads() {
    if (blockDim.x > 1) pthread_barrier_wait(&barrier);
}

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(...)
