// Whole steps of many runs in one launch, with one thread block for each run.
//
// Going left, a sweep keeps only the triangular factor of the product's right part. Going right it multiplies again,
// and picks each basis by Householder steps with column pivoting, whose residual is exactly what is dropped.
// Matrices are row-major and a thread owns whole columns, so neighbouring threads read neighbouring words.
// qlbm_tn/backends/cuda/fused.py writes the tables that are read here.

#define MOST_SITES 256
#define MOST_WIDTH 192

// The head of a run's record. Then come its bonds, its caps and the place of each factor's description.
enum { SITES, FACTORS, MAX_BOND, MARKED, STATE, OUT, WORK, ROOM, CORES_ROOM, NUMBERS, REPORT, HEAD };
// The head of a run's report. Then come its bonds, the widest that each was, and two errors for each factor.
enum { NORM, EXPONENT, STARVED, TOTAL, PROBED, REPORT_HEAD };

// float is charged twice its roundoff, which covers the rounding of the operator's entries.
#define UNIT (sizeof(Real) == 8 ? 1.1102230246251565e-16 : 1.1920928955078125e-07)
#define TINY (sizeof(Real) == 8 ? 1e-290 : 1e-30)

struct Site {
    int left, size, right;            // of the state's core
    int channels_left, out, channels_right;  // of the operator's
    const Real* core;
    const Real* weights;
};

struct Scratch {
    double partial[MOST_THREADS];
    Real norms[MOST_WIDTH], leads[MOST_WIDTH], scales[MOST_WIDTH];
    int pivots[MOST_WIDTH];
    int bonds[MOST_SITES + 1], ranks[MOST_SITES + 1];
};

__device__ inline double norm_of(const Real* values, int count, Scratch& scratch) {
    double mine = 0.0;
    EACH(i, count) mine += (double)values[i] * values[i];
    return sqrt(block_sum(mine, scratch.partial));
}

// joined[(row, out), (channel, bond)] on the far side of a site, from carry[row, (channel, bond)] on its near side.
__device__ inline void absorb(const Real* carry, int rows, const Site& s, bool leftwards, Real* spare, Real* joined) {
    const int near = leftwards ? s.right : s.left, far = leftwards ? s.left : s.right;
    const int near_step = leftwards ? 1 : s.size * s.right, far_step = leftwards ? s.size * s.right : 1;
    const int sources = leftwards ? s.channels_right : s.channels_left;
    const int targets = leftwards ? s.channels_left : s.channels_right;
    const int wide = s.out * s.size * s.channels_right;
    EACH(index, rows * sources * s.size * far) {
        const Real* from = carry + index / (far * s.size) * near;
        const Real* column = s.core + index / far % s.size * s.right + index % far * far_step;
        Real sum = 0;
        for (int n = 0; n < near; ++n) sum += from[n] * column[n * near_step];
        spare[index] = sum;
    }
    __syncthreads();
    EACH(index, rows * s.out * targets * far) {
        const int target = index / far % targets, out = index / (far * targets) % s.out;
        const Real* from = spare + index / (far * targets * s.out) * sources * s.size * far + index % far;
        const Real* weights = s.weights + out * s.size * s.channels_right + target * (leftwards ? wide : 1);
        Real sum = 0;
        for (int k = 0; k < sources; ++k)
            for (int i = 0; i < s.size; ++i)
                sum += weights[k * (leftwards ? 1 : wide) + i * s.channels_right] * from[(k * s.size + i) * far];
        joined[index] = sum;
    }
    __syncthreads();
}

// The R of the (n, m) matrix, which is used up. One with no more rows than columns serves as its own factor.
__device__ inline void triangularise(Real* matrix, int n, int m, Real noise, Real* factor) {
    if (n <= m) {
        EACH(index, n * m) factor[index] = matrix[index];
        __syncthreads();
        return;
    }
    for (int c = 0; c < m; ++c) {
        EACH(j, m) {  // column c is only read in this round
            Real square = 0, along = 0;
            for (int i = c; i < n && j >= c; ++i) {
                square += matrix[i * m + c] * matrix[i * m + c];
                along += matrix[i * m + c] * matrix[i * m + j];
            }
            Real entry = j >= c ? matrix[c * m + j] : 0;
            if (square > noise) {
                const Real head = matrix[c * m + c], diagonal = head > 0 ? -sqrt(square) : sqrt(square);
                along = (along - diagonal * entry) / (diagonal * (head - diagonal));
                for (int i = c + 1; i < n && j > c; ++i) matrix[i * m + j] += along * matrix[i * m + c];
                entry += along * (head - diagonal);
            }
            factor[c * m + j] = entry;
        }
        __syncthreads();
    }
}

struct Cut {
    int rank;
    double squared_norm, squared_residual;
    bool met;
};

// An orthonormal (n, rank) basis for the columns of the (n, m) matrix, which is used up.
__device__ inline Cut split(Real* matrix, int n, int m, double squared_limit, int most, Real* basis, Scratch& scratch) {
    EACH(j, m) {
        Real square = 0;
        for (int i = 0; i < n; ++i) square += matrix[i * m + j] * matrix[i * m + j];
        scratch.norms[j] = square;
    }
    Cut cut = {0, 0.0, 0.0, false};
    for (;; ++cut.rank) {
        __syncthreads();
        int pivot = 0;
        Real largest = -1;
        cut.squared_residual = 0.0;
        for (int j = 0; j < m; ++j) {  // a column that has been picked has the norm -1
            const Real square = scratch.norms[j];
            if (!(square < 0)) cut.squared_residual += square;
            if (square > largest) largest = square, pivot = j;
        }
        if (cut.rank == 0) cut.squared_norm = cut.squared_residual;
        cut.met = cut.squared_residual <= fmax(squared_limit, 4.0 * UNIT * UNIT * cut.squared_norm);
        if (cut.rank == most || (cut.rank > 0 && cut.met)) break;
        __syncthreads();
        const int top = cut.rank;
        const Real head = matrix[top * m + pivot], diagonal = head > 0 ? -sqrt(largest) : sqrt(largest);
        const Real lead = head - diagonal, scale = largest > TINY ? 1 / (diagonal * lead) : 0;
        if (threadIdx.x == 0) scratch.pivots[top] = pivot, scratch.leads[top] = lead, scratch.scales[top] = scale;
        EACH(j, m) {
            if (j == pivot) scratch.norms[j] = -1;
            if (scratch.norms[j] < 0) continue;
            Real along = lead * matrix[top * m + j], square = 0;
            for (int i = top + 1; i < n; ++i) along += matrix[i * m + pivot] * matrix[i * m + j];
            for (int i = top + 1; i < n; ++i) {
                matrix[i * m + j] += scale * along * matrix[i * m + pivot];
                square += matrix[i * m + j] * matrix[i * m + j];
            }
            scratch.norms[j] = square;
        }
    }
    const int rank = cut.rank;
    EACH(c, rank) {
        for (int i = 0; i < n; ++i) basis[i * rank + c] = i == c;
        for (int top = c; top >= 0; --top) {
            const Real* reflector = matrix + scratch.pivots[top];
            Real along = scratch.leads[top] * basis[top * rank + c];
            for (int i = top + 1; i < n; ++i) along += reflector[i * m] * basis[i * rank + c];
            along *= scratch.scales[top];
            basis[top * rank + c] += along * scratch.leads[top];
            for (int i = top + 1; i < n; ++i) basis[i * rank + c] += along * reflector[i * m];
        }
    }
    __syncthreads();
    return cut;
}

// out[i, j] is the sum over k of a[i, k] b[k, j], where each operand has a step for each of its two indices.
__device__ inline void multiply(
    const Real* a, int a_row, int a_inner, const Real* b, int b_inner, int b_column, int rows, int inner, int columns, Real* out) {
    EACH(index, rows * columns) {
        const Real *row = a + index / columns * a_row, *column = b + index % columns * b_column;
        Real sum = 0;
        for (int k = 0; k < inner; ++k) sum += row[k * a_inner] * column[k * b_inner];
        out[index] = sum;
    }
    __syncthreads();
}

// An operator's description: the places of its values and of its left norms, then its channels, outs and ins.
__device__ inline Site site_of(const Index* described, int sites, int site, const int* bonds) {
    const Index* channels = described + 2;
    return Site{bonds[site], (int)channels[2 * sites + 1 + site], bonds[site + 1],
                (int)channels[site], (int)channels[sites + 1 + site], (int)channels[site + 1], nullptr, nullptr};
}

// One factor. It leaves the new bonds in scratch.bonds, and returns how many values it wrote to out.
__device__ inline int sweep_once(
    const Index* record, const Index* described, const Real* values, const double* left_norms, double tolerance,
    const Real* state, Real* out, Real* work, double* errors, double* report, Scratch& scratch) {
    const int sites = record[SITES], room = record[ROOM];
    Real *carry = work, *spare = work + room, *joined = work + 2 * room, *factor = work + 3 * room + 2 * record[CORES_ROOM];
    for (int site = 0; site < sites; ++site) {
        const Site s = site_of(described, sites, site, scratch.bonds);
        state += s.left * s.size * s.right;
        values += s.channels_left * s.out * s.size * s.channels_right;
    }
    if (threadIdx.x == 0) carry[0] = factor[0] = 1, scratch.ranks[sites] = 1;
    __syncthreads();

    double rounding = 0.0, carried = 1.0;
    for (int site = sites - 1, rank = 1; site >= 0; --site) {
        Site s = site_of(described, sites, site, scratch.bonds);
        s.core = state -= s.left * s.size * s.right;
        s.weights = values -= s.channels_left * s.out * s.size * s.channels_right;
        const int n = rank * s.out, m = s.channels_left * s.left;
        absorb(factor, rank, s, true, spare, joined);
        const double weight = norm_of(joined, n * m, scratch);
        rounding += UNIT * (2.0 + sqrt(2.0 * (s.right + rank))) * left_norms[site] * fmax(weight, carried);
        carried = weight;
        if (site == 0) break;
        factor += rank * s.channels_right * s.right;
        rank = n < m ? n : m;
        if (threadIdx.x == 0) scratch.ranks[site] = rank;
        triangularise(joined, n, m, (Real)(UNIT * UNIT * weight * weight / m + TINY), factor);
    }

    double dropped = 0.0;
    int written = 0;
    for (int site = 0, kept = 1; site < sites; ++site) {
        Site s = site_of(described, sites, site, scratch.bonds);
        s.core = state, s.weights = values;
        state += s.left * s.size * s.right;
        values += s.channels_left * s.out * s.size * s.channels_right;
        const int n = kept * s.out, m = s.channels_right * s.right, rank = scratch.ranks[site + 1];
        absorb(carry, kept, s, false, spare, site < sites - 1 ? joined : out + written);
        if (threadIdx.x == 0) scratch.bonds[site] = kept;
        if (site == sites - 1) {
            written += n;
            break;
        }
        multiply(joined, m, 1, factor, 1, m, n, m, rank, spare);
        factor -= scratch.ranks[site + 2] * (int)described[site + 4] * scratch.bonds[site + 2];
        const int cap = record[HEAD + sites + 2 + site], allowed = min(min(n, rank), (int)record[MAX_BOND]);
        const double limit = fmax(tolerance * tolerance - dropped, 0.0) / (sites - 1 - site);
        const Cut cut = split(spare, n, rank, limit, min(allowed, cap), out + written, scratch);
        kept = cut.rank;
        dropped += cut.squared_residual;
        rounding += UNIT * (2.0 + sqrt((double)(n + m))) * sqrt(cut.squared_norm);
        if (threadIdx.x == 0) {
            if (!cut.met && kept < allowed) report[STARVED] = 1.0;
            report[REPORT_HEAD + sites + 2 + site] = fmax(report[REPORT_HEAD + sites + 2 + site], (double)kept);
        }
        multiply(out + written, 1, kept, joined, m, 1, kept, n, m, carry);
        written += n * kept;
    }
    if (threadIdx.x == 0) errors[0] = sqrt(dropped), errors[1] = rounding;
    __syncthreads();
    return written;
}

// Contract the marked site with weights, and report the sum and the norm of what is left. end follows the last core.
__device__ inline void observe(
    const Index* record, const Index* sizes, const double* weights, const Real* end, Real* work, double* report, Scratch& scratch) {
    const int sites = record[SITES], marked = record[MARKED], room = record[ROOM];
    Real *gram = work, *spare = work + room, *mixed = work + 2 * room;
    Real *sums = scratch.leads, *next_sums = scratch.scales;
    if (threadIdx.x == 0) gram[0] = sums[0] = 1;
    __syncthreads();
    for (int site = sites - 1; site >= 0; --site) {
        const int left = scratch.bonds[site], right = scratch.bonds[site + 1];
        int size = sizes[site];
        const Real* core = end -= left * size * right;
        if (site == marked) {
            EACH(index, left * right) {
                double sum = 0.0;
                for (int i = 0; i < size; ++i) sum += weights[i] * core[(index / right * size + i) * right + index % right];
                mixed[index] = (Real)sum;
            }
            __syncthreads();
            core = mixed, size = 1;
        }
        if (site >= marked) {
            multiply(core, right, 1, gram, right, 1, left * size, right, right, spare);
            multiply(spare, size * right, 1, core, 1, size * right, left, size * right, left, gram);
        }
        if (site == marked && threadIdx.x == 0) {  // the sites further left are orthonormal, so the norm ends here
            double trace = 0.0;
            for (int a = 0; a < left; ++a) trace += gram[a * left + a];
            report[PROBED] = sqrt(fmax(trace, 0.0));
        }
        EACH(a, left) {
            Real sum = 0;
            for (int k = 0; k < size * right; ++k) sum += core[a * size * right + k] * sums[k % right];
            next_sums[a] = sum;
        }
        __syncthreads();
        Real* used = sums;
        sums = next_sums, next_sums = used;
    }
    if (threadIdx.x == 0) report[TOTAL] = sums[0];
}

// tables begins with the place of each run's record. reports must hold zeros.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) sweep(
    const Index* tables, const double* numbers, const Index* descriptions, const Real* values, const double* left_norms,
    const Real* states, Real* outs, Real* workspace, double* reports) {
    __shared__ Scratch scratch;
    const Index* record = tables + tables[blockIdx.x];
    const int sites = record[SITES], factors = record[FACTORS];
    double* report = reports + record[REPORT];
    Real* work = workspace + record[WORK];
    EACH(site, sites + 1) scratch.bonds[site] = record[HEAD + site];
    __syncthreads();

    const Real* state = states + record[STATE];
    const Index* described = descriptions;
    Real* out = outs;
    int written = 0;
    for (int k = 0; k < factors; ++k) {
        described = descriptions + record[HEAD + 2 * (sites + 1) + k];
        out = k == factors - 1 ? outs + record[OUT] : work + 3 * record[ROOM] + k % 2 * record[CORES_ROOM];
        written = sweep_once(
            record, described, values + described[0], left_norms + described[1], numbers[record[NUMBERS] + k], state, out,
            work, report + REPORT_HEAD + 2 * (sites + 1 + k), report, scratch);
        state = out;
    }

    const Index* sizes = described + sites + 3;
    const int count = scratch.bonds[sites - 1] * sizes[sites - 1];
    int exponent = 0;
    const double norm = frexp(norm_of(out + written - count, count, scratch), &exponent);
    EACH(i, count) out[written - count + i] = (Real)ldexp((double)out[written - count + i], -exponent);
    EACH(site, sites + 1) report[REPORT_HEAD + site] = scratch.bonds[site];
    if (threadIdx.x == 0) report[NORM] = norm, report[EXPONENT] = exponent;
    if (record[MARKED] >= 0) observe(record, sizes, numbers + record[NUMBERS] + factors, out + written, work, report, scratch);
}
