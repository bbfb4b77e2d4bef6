// The classical scheme on any lattice: collide into a buffer, then pull from it. Arrays are [direction, node].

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

// table holds the shape, the faces' ranks and the moves, always for three axes. A face of rank 0 wraps, one of rank 1
// copies, and any other reflects: at rank 2 in the ratio of the a_i. face_terms holds the part that each face copies or
// reflects, and what it injects. The slopes follow the weights. Each block adds up phi and its square.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) pull(
    const Real* collided, Real* f, const Real* velocity, const bool* solid, Index has_solid, const Index* table,
    const double* weights, const double* face_terms, Index count, Index axes, Index nodes, double* sums) {
    __shared__ double partial[MOST_THREADS];
    const Index *shape = table, *ranks = table + 3, *moves = table + 9;
    double mass = 0.0, squares = 0.0;
    EACH_NODE(node) {
        const Index place[3] = {node / (shape[1] * shape[2]), node / shape[2] % shape[1], node % shape[2]};
        double phi = 0.0;
        for (Index j = 0; j < count; ++j) {
            Index origin = 0, top = 0, deciding = 0;
            double copied = 1.0, reflected = 0.0, injected = 0.0;
#pragma unroll
            for (int axis = 0; axis < 3; ++axis) {
                Index at = place[axis] - moves[3 * j + axis];
                if (at < 0 || at >= shape[axis]) {
                    const Index face = 2 * axis + (at >= 0), rank = ranks[face];
                    at = rank ? place[axis] : at < 0 ? shape[axis] - 1 : 0;
                    if (rank == 1) copied *= face_terms[2 * face];
                    if (rank > top) top = rank, deciding = 0, reflected = injected = 0.0;
                    if (rank == top) ++deciding, reflected += face_terms[2 * face], injected += face_terms[2 * face + 1];
                }
                origin = origin * shape[axis] + at;
            }
            const bool bounces = top > 1 || (top == 0 && has_solid && solid[origin]);
            Real value = bounces ? collided[opposite(j) * nodes + node] : collided[j * nodes + origin];
            if (top == 2) {
                double drift = 0.0;
                for (Index axis = 0; axis < axes; ++axis)
                    drift += weights[count + j * axes + axis] * velocity[axis * nodes + node];
                reflected *= (weights[j] + drift) / (weights[j] - drift);
            }
            if (top > 1) value = (weights[j] * injected + reflected * value) / deciding;
            if (top == 1) value *= copied;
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
