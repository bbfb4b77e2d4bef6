// What every kernel shares. The loader puts this file before each source, and defines REAL as double or float.
// Loops stride by blockDim.x, so a kernel is right for any block of whole teams, up to MOST_THREADS threads.

typedef REAL Real;
typedef long long Index;

// Four blocks on a multiprocessor fill half of it, and leave each thread 64 registers.
#define MOST_THREADS 256
#define BOUNDED __launch_bounds__(MOST_THREADS, 4)

// A team is the part of a warp that shares one row or column, and adds up by shuffles. Ours are often short.
#ifndef TEAM
#define TEAM 8
#endif
#define LANE ((int)threadIdx.x % TEAM)

#define ROLLED _Pragma("unroll 1")
#define EACH(i, count) ROLLED for (int i = threadIdx.x; i < (count); i += blockDim.x)
#define EACH_FOR_A_TEAM(i, count) ROLLED for (int i = threadIdx.x / TEAM; i < (count); i += blockDim.x / TEAM)
#define EACH_IN_TEAM(i, first, count) ROLLED for (int i = (first) + LANE; i < (count); i += TEAM)
// These two go over the threads and the teams of all blocks.
#define EACH_OF(item, count) \
    ROLLED for (Index item = (Index)blockIdx.x * blockDim.x + threadIdx.x; item < (count); item += (Index)gridDim.x * blockDim.x)
#define EACH_OF_FOR_A_TEAM(item, count) \
    ROLLED for (Index item = (blockIdx.x * blockDim.x + threadIdx.x) / TEAM; item < (count); item += gridDim.x * blockDim.x / TEAM)

// One thread changes what the block shares, while the others wait.
#define ONCE(...) do { __syncthreads(); if (threadIdx.x == 0) { __VA_ARGS__; } __syncthreads(); } while (0)

template <class Value> __device__ inline Value of_partner(Value mine, int distance) {
    return __shfl_xor_sync(((1u << TEAM) - 1) << (threadIdx.x % 32 - LANE), mine, distance);
}

// In both sums every thread gets the same bits, so they may decide a branch that holds a barrier.
template <class Value> __device__ inline Value team_sum(Value mine) {
    for (int distance = TEAM / 2; distance; distance /= 2) mine += of_partner(mine, distance);
    return mine;
}

__device__ inline double block_sum(double mine) {
    __shared__ double of_teams[MOST_THREADS / 8];
    mine = team_sum(mine);
    if (LANE == 0) of_teams[threadIdx.x / TEAM] = mine;
    __syncthreads();
    double total = 0.0;
    EACH_IN_TEAM(team, 0, (int)blockDim.x / TEAM) total += of_teams[team];
    __syncthreads();
    return team_sum(total);
}
