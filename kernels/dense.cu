// The classical scheme on any lattice: collide into a buffer, then pull from it. Arrays are [direction, node].

enum { PERIODIC, WALL, OUTFLOW, VALUE };

#define EACH_NODE(node) \
    for (Index node = (Index)blockIdx.x * blockDim.x + threadIdx.x; node < nodes; node += (Index)gridDim.x * blockDim.x)

__device__ inline Index opposite(Index i) { return i == 0 ? 0 : i % 2 ? i + 1 : i - 1; }

// numbers holds the weights, the slopes [direction, axis], what is kept of a population's own excess over equilibrium
// and of its opposite's, and what decay leaves.
extern "C" __global__ void collide(
    const Real* f, Real* collided, const Real* velocity, const Real* source, Index has_source, const double* numbers,
    Index count, Index axes, Index nodes) {
    const double *weights = numbers, *slopes = numbers + count, *rates = slopes + count * axes;
    EACH_NODE(node) {
        Real phi = 0;
        for (Index i = 0; i < count; ++i) phi += f[i * nodes + node];
        for (Index i = 0; i < count; ++i) {
            Real drift = 0;
            for (Index axis = 0; axis < axes; ++axis) drift += slopes[i * axes + axis] * velocity[axis * nodes + node];
            const Real balanced = (weights[i] + drift) * phi, own = f[i * nodes + node] - balanced;
            const Real other = f[opposite(i) * nodes + node] - (weights[i] - drift) * phi;
            const Real added = has_source ? weights[i] * source[node] : 0;
            collided[i * nodes + node] = rates[2] * (balanced + rates[0] * own + rates[1] * other) + added;
        }
    }
}

// table holds the shape, the faces' rules and the moves, always for three axes. Each block adds up phi and its square.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) pull(
    const Real* collided, Real* f, const bool* solid, Index has_solid, const Index* table, const double* weights,
    const double* face_values, Index count, Index nodes, double* sums) {
    __shared__ double partial[MOST_THREADS];
    const Index *shape = table, *rules = table + 3, *moves = table + 9;
    double mass = 0.0, squares = 0.0;
    EACH_NODE(node) {
        const Index place[3] = {node / (shape[1] * shape[2]), node / shape[2] % shape[1], node % shape[2]};
        double phi = 0.0;
        for (Index j = 0; j < count; ++j) {
            Index origin = 0;
            int walls = 0, fixed = 0, ghosts = 0;
            double total = 0.0;
#pragma unroll
            for (int axis = 0; axis < 3; ++axis) {
                Index at = place[axis] - moves[3 * j + axis];
                if (at < 0 || at >= shape[axis]) {
                    const Index face = 2 * axis + (at >= 0), rule = rules[face];
                    at = rule != PERIODIC ? place[axis] : at < 0 ? shape[axis] - 1 : 0;
                    walls += rule == WALL, fixed += rule == VALUE, ghosts += rule == OUTFLOW;
                    total += face_values[face];
                }
                origin = origin * shape[axis] + at;
            }
            const bool bounces = walls || fixed || (has_solid && solid[origin] && !ghosts);
            Real value = bounces ? collided[opposite(j) * nodes + node] : collided[j * nodes + origin];
            if (fixed) value = 2 * weights[j] * total / fixed - value;
            if (has_solid && solid[node]) value = 0;
            f[j * nodes + node] = value;
            phi += value;
        }
        mass += phi, squares += phi * phi;
    }
    mass = block_sum(mass, partial);
    squares = block_sum(squares, partial);
    if (threadIdx.x == 0) sums[2 * blockIdx.x] = mass, sums[2 * blockIdx.x + 1] = squares;
}
