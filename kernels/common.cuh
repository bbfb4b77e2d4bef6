// What every kernel shares. The loader puts this file before each source, and defines REAL as double or float.
// Loops stride by blockDim.x, so a kernel is right for any block of up to MOST_THREADS threads.

typedef REAL Real;
typedef long long Index;

#define MOST_THREADS 128
#define EACH(i, count) for (int i = threadIdx.x; i < (count); i += blockDim.x)

// Every thread gets the same sum, bit for bit, so it may decide a branch that holds a barrier.
__device__ inline double block_sum(double mine, double* partial) {
    partial[threadIdx.x] = mine;
    __syncthreads();
    double total = 0.0;
    for (unsigned thread = 0; thread < blockDim.x; ++thread) total += partial[thread];
    __syncthreads();
    return total;
}
