// All that a sweep at large bonds does between its calls of cuBLAS and cuSOLVER: see backends/cuda/library.py.
// A number has `parts` values of Real: one, or two if it is complex. Matrices are row-major.

// A row of the ledger, for one site. The host fills in the second, third and fourth.
enum { ARRIVED, SQUARED_TOLERANCE, CUTS_LEFT, NOISE, SQUARED_DROPPED, RANK, SQUARED_NORM, SHORT, STRETCHED, LEDGER };
// A row of a table of cores that lie in one array, with columns of zeros after those that count.
enum { FROM, TO, LEFT, SIZE, RIGHT, PADDED_RIGHT, TABLE };

// joined[row, out, target, far] from weights[channel, out, in, channel] and spare, which is [row, source, far, in]
// leftwards, and [row, source, in, far] rightwards.
extern "C" __global__ void BOUNDED mix_channels(
    const Real* weights, const Real* spare, Real* joined, Index rows, Index outs, Index ins, Index channels_left,
    Index channels_right, Index far, Index leftwards, Index parts) {
    const int sources = leftwards ? channels_right : channels_left, targets = leftwards ? channels_left : channels_right;
    const int wide = outs * ins * channels_right, columns = targets * far;
    EACH_OF(index, rows * outs * columns) {
        const int line = index / columns, column = index % columns, place = column % (int)far;
        const Real* from = spare + ((Index)(line / (int)outs) * sources * ins * far + place * (leftwards ? ins : 1)) * parts;
        const Real* mine = weights + (line % (int)outs * ins * channels_right + column / (int)far * (leftwards ? wide : 1)) * parts;
        Real real = 0, imaginary = 0;
        ROLLED for (int k = 0; k < sources; ++k)
            ROLLED for (int i = 0; i < ins; ++i) {
                const Real* weight = mine + (k * (leftwards ? 1 : wide) + i * channels_right) * parts;
                const Real* value = from + (k * ins * far + i * (leftwards ? 1 : far)) * parts;
                real += weight[0] * value[0];
                if (parts == 2) real -= weight[1] * value[1], imaginary += weight[0] * value[1] + weight[1] * value[0];
            }
        joined[index * parts] = real;
        if (parts == 2) joined[2 * index + 1] = imaginary;
    }
}

// The R of the (n, m) matrix, of `rank` rows, out of the (m, n) array that geqrf left. Each block adds three sums:
// |matrix|^2, and |matrix probe|^2 and |R probe|^2, which agree if R is right.
extern "C" __global__ void BOUNDED take_factor(
    const Real* matrix, const Real* packed, const Real* probe, Real* factor, double* sums, Index n, Index m, Index rank,
    Index parts) {
    double squares = 0.0, ours = 0.0, theirs = 0.0;
    EACH_OF_FOR_A_TEAM(row, n) ROLLED for (int part = 0; part < parts; ++part) {
        double along = 0.0, along_factor = 0.0;
        EACH_IN_TEAM(j, 0, m) {
            const double value = matrix[(row * m + j) * parts + part];
            squares += value * value, along += value * probe[j];
            if (row >= rank) continue;
            const double entry = factor[(row * m + j) * parts + part] = j < row ? 0 : packed[(j * n + row) * parts + part];
            along_factor += entry * probe[j];
        }
        along = team_sum(along), along_factor = team_sum(along_factor);
        if (LANE == 0) theirs += along * along, ours += along_factor * along_factor;
    }
    squares = block_sum(squares), theirs = block_sum(theirs), ours = block_sum(ours);
    if (threadIdx.x == 0) sums[3 * blockIdx.x] = squares, sums[3 * blockIdx.x + 1] = theirs, sums[3 * blockIdx.x + 2] = ours;
}

// For one thread. Drops the last rows that the site's share of the tolerance allows, and any beyond `width`.
__device__ inline int choose_rank(const volatile double* squares, int count, int width, double* ledger) {
    double tail = 0.0, stretched = 0.0;
    ROLLED for (int block = 0; block < gridDim.x; ++block)
        tail += squares[count + 2 * block], stretched += squares[count + 2 * block + 1];
    ROLLED for (int row = count - 1; row >= width; --row) tail += squares[row];
    double whole = tail;
    ROLLED for (int row = 0; row < width; ++row) whole += squares[row];
    const double before = ledger[SQUARED_DROPPED - LEDGER];
    const double limit = fmax((ledger[SQUARED_TOLERANCE] - before) / ledger[CUTS_LEFT], ledger[NOISE] * ledger[NOISE] * whole);
    ledger[SHORT] = tail > limit;
    int rank = width;
    ROLLED while (rank > 1 && (tail + squares[rank - 1] <= limit || squares[rank - 1] == 0.0)) tail += squares[--rank];
    ledger[SQUARED_DROPPED] = before + tail, ledger[RANK] = rank, ledger[SQUARED_NORM] = whole, ledger[STRETCHED] = stretched;
    return rank;
}

// All the bookkeeping of one site. A matrix is basis^T rest + outside, for a (count, n) basis and a (count, m) rest.
// The (n, width) core gets the columns that are kept, and zeros. |basis^T probe|^2 shows whether they are orthonormal.
// The block that finishes last makes the choice. squares has room for count numbers, and two for each block.
// ledger begins at the row of the site before.
extern "C" __global__ void BOUNDED settle_site(
    const Real* basis, const Real* rest, const Real* outside, const Real* probe, Real* core, double* squares,
    double* ledger, Index count, Index n, Index m, Index outside_count, Index width, Index parts) {
    __shared__ int rank;
    ledger += LEDGER;
    EACH_OF_FOR_A_TEAM(row, count) {
        double square = 0.0;
        EACH_IN_TEAM(j, 0, m * parts) square += (double)rest[row * m * parts + j] * rest[row * m * parts + j];
        square = team_sum(square);
        if (LANE == 0) squares[row] = square;
    }
    double beyond = 0.0, stretched = 0.0;
    EACH_OF(index, outside_count * parts) beyond += (double)outside[index] * outside[index];
    EACH_OF(index, n * parts) {
        Real* line = core + (parts == 2 ? index / 2 * 2 * width + index % 2 : index * width);
        double along = 0.0;
        ROLLED for (int c = 0; c < count; ++c) {
            const Real value = basis[c * n * parts + index];
            along += (double)value * probe[c];
            if (c < width) line[c * parts] = value;
        }
        stretched += along * along;
    }
    beyond = block_sum(beyond), stretched = block_sum(stretched);
    if (threadIdx.x == 0) squares[count + 2 * blockIdx.x] = beyond, squares[count + 2 * blockIdx.x + 1] = stretched;
    __threadfence();
    ONCE(rank = atomicAdd(ledger + ARRIVED, 1.0) == gridDim.x - 1 ? choose_rank(squares, count, width, ledger) : width);
    const int zeros = (width - rank) * parts;
    EACH_FOR_A_TEAM(i, zeros ? n : 0) EACH_IN_TEAM(j, 0, zeros) core[(i * width + rank) * parts + j] = 0;
}

// The cores without their padding, end to end. The last is multiplied by 2^exponent.
extern "C" __global__ void BOUNDED cut_cores(
    const Real* padded, const Index* table, Real* cores, Index sites, Index exponent, Index parts) {
    ROLLED for (const Index* site = table; site < table + sites * TABLE; site += TABLE) {
        const Index line = site[RIGHT] * parts;
        EACH_OF(index, site[LEFT] * site[SIZE] * line) {
            const Real value = padded[(site[FROM] + index / line * site[PADDED_RIGHT]) * parts + index % line];
            cores[site[TO] * parts + index] = site == table + (sites - 1) * TABLE ? (Real)ldexp((double)value, exponent) : value;
        }
    }
}

// For one block: the sum of a real MPS whose marked site has these weights. It ends in sums[0], which has room for
// two vectors of the widest bond.
extern "C" __global__ void BOUNDED sum_cores(
    const Real* cores, const Index* table, const Real* weights, double* sums, Index sites, Index marked, Index widest) {
    ONCE(sums[sites % 2 * widest] = 1.0);
    ROLLED for (int k = sites - 1; k >= 0; --k) {
        const Index* site = table + k * TABLE;
        const int right = site[RIGHT], wide = site[SIZE] * right;
        const double* after = sums + (k + 1) % 2 * widest;
        EACH_FOR_A_TEAM(a, site[LEFT]) {
            const Real* line = cores + site[FROM] + (Index)a * wide;
            double sum = 0.0;
            EACH_IN_TEAM(j, 0, wide) sum += (k == marked ? weights[j / right] : 1) * after[j % right] * line[j];
            sum = team_sum(sum);
            if (LANE == 0) sums[k % 2 * widest + a] = sum;
        }
        __syncthreads();
    }
}
