// Launches a kernel of the source before it. KERNELS lists them, as KERNEL(name) KERNEL(name) ...
// As a library it exports launch. As a program it reads one launch from its input, and writes the arrays back.
#include <cstdio>
#include <cstring>
#include <string>
#include <thread>
#include <utility>
#include <vector>
#ifdef LIKE_A_CARD
#include <xmmintrin.h>
#endif

// A letter for each argument, as in NumPy's type codes. An integer passed by value is '#'.
template <class T> constexpr char letter = '!';
template <> constexpr char letter<long long> = '#';
template <class T> constexpr char letter<const T*> = letter<T*>;
template <> constexpr char letter<double*> = 'd';
template <> constexpr char letter<float*> = 'f';
template <> constexpr char letter<long long*> = 'l';
template <> constexpr char letter<bool*> = '?';

template <class... Types, size_t... Places>
int start(void (*kernel)(Types...), const char* letters, long long* slots, std::index_sequence<Places...>) {
    if (std::string{letter<Types>...} != letters) return 2;
    auto work = [=](unsigned thread) {
        threadIdx.x = thread;
#ifdef LIKE_A_CARD
        const unsigned mode = _mm_getcsr();
        _mm_setcsr(mode | 0x8040 * (sizeof(Real) == 4));  // a card flushes subnormal floats to zero, but no doubles
#endif
        for (unsigned turn = 0; turn < gridDim.x; ++turn) {
#ifdef LIKE_A_CARD
            blockIdx.x = (gridDim.x / 2 + turn * 1000003ull) % gridDim.x;  // a prime, so each block comes once
#else
            blockIdx.x = turn;
#endif
            kernel((Types)slots[Places]...);
            __syncthreads();  // the next block takes over the shared memory
        }
#ifdef LIKE_A_CARD
        _mm_setcsr(mode);
#endif
    };
    for (auto& one : barriers) pthread_barrier_init(&one, nullptr, blockDim.x);
    for (auto& one : team_barriers) pthread_barrier_init(&one, nullptr, 8);
    std::vector<std::thread> others;
    for (unsigned thread = 1; thread < blockDim.x; ++thread) others.emplace_back(work, thread);
    work(0);
    for (auto& other : others) other.join();
    return 0;
}

template <class... Types> int start(void (*kernel)(Types...), const char* letters, long long* slots) {
    return start(kernel, letters, slots, std::index_sequence_for<Types...>{});
}

extern "C" int launch(const char* name, int blocks, int threads, const char* letters, long long* slots) {
    gridDim.x = blocks, blockDim.x = threads;
#define KERNEL(kernel) if (!strcmp(name, #kernel)) return start(kernel, letters, slots);
    KERNELS
    return 3;
}

// The arguments are the name, the blocks, the threads, the letters, and then each integer or each array's bytes.
int main(int count, char** arguments) {
    std::vector<long long> slots;
    std::vector<std::vector<char>> arrays;
    for (int k = 5; k < count; ++k) {
        slots.push_back(atoll(arguments[k]));
        if (arguments[4][k - 5] == '#') continue;
        auto& array = arrays.emplace_back(slots.back());
        if (fread(array.data(), 1, array.size(), stdin) != array.size()) return 4;
        slots.back() = (long long)array.data();
    }
    const int status = launch(arguments[1], atoi(arguments[2]), atoi(arguments[3]), arguments[4], slots.data());
    for (auto& array : arrays) fwrite(array.data(), 1, array.size(), stdout);
    return status;
}
