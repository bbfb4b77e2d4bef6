// The classical scheme on any lattice, in one pass over memory. DenseStep in backends/base.py describes the arguments.

#define LINES 6
#define MOST_DIRECTIONS 9

extern "C" __global__ void BOUNDED follow_links(
    double* buffer, const Index* targets, const Index* origins, const double* gains, const double* amounts, Index links) {
    EACH_OF(link, links) buffer[targets[link]] += gains[link] * buffer[origins[link]] + amounts[link];
}

// Loops of a fixed length, with a test inside, keep the populations and the lines in registers.
extern "C" __global__ void BOUNDED stream_and_collide(
    const double* before, double* after, const Index* offsets, const bool* fluid, const double* numbers,
    const Index* lines, const double* fields, const double* factors, double* sums, Index count, Index cells, Index stride,
    Index field_count) {
    const double keep = numbers[0], *table = numbers + 1 + LINES;
    double mass = 0.0, squares = 0.0, weighted = 0.0;
    EACH_OF(cell, cells) {
        if (!fluid[cell]) {
            ROLLED for (Index i = 0; i < count; ++i) after[i * stride + cell] = 0.0;
            continue;
        }
        double line[LINES], f[MOST_DIRECTIONS], phi = 0.0;
#pragma unroll
        for (int k = 0; k < LINES; ++k) line[k] = numbers[1 + k];
        ROLLED for (Index field = 0; field < field_count; ++field) {
            const double value = factors[field] * fields[field * cells + cell];
#pragma unroll
            for (int k = 0; k < LINES; ++k) line[k] += lines[field] == k ? value : 0.0;
        }
#pragma unroll
        for (int i = 0; i < MOST_DIRECTIONS; ++i) {
            f[i] = i < count ? before[i * stride + cell - offsets[i]] : 0.0;
            phi += f[i];
            if (i < count) weighted += f[i] * f[i] * table[5 * i + 1];
        }
        mass += phi, squares += phi * phi;
        const double own = line[4], opposite = line[5];
        const double shared = keep * (1 - own - opposite) * phi + line[3], carried = keep * (1 - own + opposite) * phi;
#pragma unroll
        for (int i = 0; i < MOST_DIRECTIONS; ++i) {
            if (i >= count) break;
            const double* row = table + 5 * i;
            const double drift = row[2] * line[0] + row[3] * line[1] + row[4] * line[2];
            const double kept = own * f[i] + opposite * f[i == 0 ? 0 : i % 2 ? i + 1 : i - 1];
            after[i * stride + cell] = keep * kept + row[0] * shared + drift * carried;
        }
    }
    mass = block_sum(mass);
    squares = block_sum(squares);
    weighted = block_sum(weighted);
    if (threadIdx.x == 0) sums[3 * blockIdx.x] = mass, sums[3 * blockIdx.x + 1] = squares, sums[3 * blockIdx.x + 2] = weighted;
}
