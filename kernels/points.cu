// The values of an MPS at many nodes, with one thread for each node.

// A row of sites is (left bond, size, right bond, axis, bit), and the centre has size 1. rows has room for two
// vectors of the widest bond for each point, laid out so that neighbouring threads read neighbouring words.
extern "C" __global__ void BOUNDED values_at(
    const Real* cores, const Index* sites, Index site_count, const Index* nodes, Index axes, Index count, Index widest,
    Real* rows, Real* values) {
    const Index point = (Index)blockIdx.x * blockDim.x + threadIdx.x;
    if (point >= count) return;
    Real *row = rows + point, *next = row + widest * count;
    row[0] = 1;
    for (const Index* site = sites; site < sites + 5 * site_count; site += 5) {
        const Index left = site[0], size = site[1], right = site[2];
        const Index digit = size == 1 ? 0 : nodes[point * axes + site[3]] >> site[4] & 1;
        for (Index b = 0; b < right; ++b) {
            Real sum = 0;
            for (Index a = 0; a < left; ++a) sum += row[a * count] * cores[(a * size + digit) * right + b];
            next[b * count] = sum;
        }
        cores += left * size * right;
        Real* used = row;
        row = next, next = used;
    }
    values[point] = row[0];
}
