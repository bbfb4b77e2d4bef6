// Many whole steps of many runs in one launch, with one thread block for each run.
//
// Going left, a sweep keeps only the triangular factor of the product's right part. Going right it multiplies again,
// and picks each basis. Both use Householder steps with column pivoting, whose residual is exactly what is dropped.
// A matrix that is factorised is column-major, and lies in shared memory if it fits. All others are row-major.
// qlbm_tn/backends/cuda/fused.py writes the tables that are read here.

#define MOST_SITES 256
#define MOST_WIDTH 192
#define TILE ((int)(22000 / sizeof(Real)))

// The head of a run's record. Then come its bonds, its caps, and each factor's description and exponent.
enum { SITES, FACTORS, STEPS, MAX_BOND, MARKED, STATE, OUT, WORK, ROOM, CORES_ROOM, NUMBERS, REPORT, CUBES, HEAD };
// The head of its numbers: see Repeat in backends/base.py. Then come the first tolerances, and the probe's weights.
enum { SHARE, OVERHEAD, LEFT, SWING, FALL, NUMBERS_HEAD };
// The head of its report. Then come its bonds, the widest that each was, two errors for each factor, and the rows.
enum { TAKEN, STARVED, REPORT_HEAD };
enum { NORM, EXPONENT, DROPPED, ROUNDING, TOTAL, PROBED, BOND, ROW };

// float is charged twice its roundoff, which covers the rounding of the operator's entries.
#define UNIT (sizeof(Real) == 8 ? 1.1102230246251565e-16 : 1.1920928955078125e-07)
#define TINY (sizeof(Real) == 8 ? 1e-290 : 1e-30)

// What is the same for all threads lies in shared memory, because registers would hold it once for each of them.
struct Run {
    const Index *record, *described;
    const double *numbers, *left_norms;
    const Real *core, *weights;
    Real *carry, *spare, *joined, *factor, *out;
    double *report, *row;
    int sites, step, turn, site, rows;
    int left, size, right;                    // of the state's core
    int channels_left, outs, channels_right;  // of the operator's
    double share, overhead, tolerance, squared_dropped, rounding, carried;
    Index cubes;  // of the bonds of all steps so far. The launch ends at CUBES, before a watchdog would end it.
    short bonds[MOST_SITES + 1], ranks[MOST_SITES + 1];
};

struct Reduction {
    Real* matrix;
    int n, m, most, rank;
    double squared_limit, squared_norm, squared_residual;
    bool met;
    Real norms[MOST_WIDTH], leads[MOST_WIDTH], scales[MOST_WIDTH], diagonals[MOST_WIDTH];
    short pivots[MOST_WIDTH], turns[MOST_WIDTH];  // the column of each step, and the step of each column
};

__shared__ Run run;
__shared__ Reduction cut;
__shared__ Real tile[TILE];

// out[i, j] is the sum over k of a[i, k] b[k, j], where each operand has a step for each of its two indices.
__device__ inline void multiply(
    const Real* a, int a_row, int a_inner, const Real* b, int b_inner, int b_column, int rows, int inner, int columns, Real* out) {
    EACH(index, rows * columns) {
        const Real *row = a + index / columns * a_row, *column = b + index % columns * b_column;
        Real sum = 0;
#pragma unroll 2
        for (int k = 0; k < inner; ++k) sum += row[k * a_inner] * column[k * b_inner];
        out[index] = sum;
    }
    __syncthreads();
}

// joined[(row, out), (channel, bond)] on the far side of a site, from carry[row, (channel, bond)] on its near side.
// Leftwards it is written transposed.
template <bool leftwards> __device__ inline void absorb(const Real* carry, Real* joined) {
    const int near = leftwards ? run.right : run.left, far = leftwards ? run.left : run.right, size = run.size;
    const int sources = leftwards ? run.channels_right : run.channels_left;
    EACH(index, run.rows * sources * size * far) {
        const Real* from = carry + index / (far * size) * near;
        const Real* column = run.core + index / far % size * run.right + index % far * (leftwards ? size * near : 1);
        Real sum = 0;
#pragma unroll 2
        for (int n = 0; n < near; ++n) sum += from[n] * column[leftwards ? n : n * size * far];
        run.spare[index] = sum;
    }
    __syncthreads();
    const int n = run.rows * run.outs, m = (leftwards ? run.channels_left : run.channels_right) * far;
    const int channels = run.channels_right, wide = run.outs * size * channels;
    EACH(index, n * m) {
        const int row = index / m, column = index % m;
        const Real* from = run.spare + row / run.outs * sources * size * far + column % far;
        const Real* weights = run.weights + row % run.outs * size * channels + column / far * (leftwards ? wide : 1);
        Real sum = 0;
        ROLLED for (int k = 0; k < sources; ++k)
            ROLLED for (int i = 0; i < size; ++i)
                sum += weights[k * (leftwards ? 1 : wide) + i * channels] * from[(k * size + i) * far];
        joined[leftwards ? column * n + row : index] = sum;
    }
    __syncthreads();
}

// Reflect the columns of cut.matrix until what is left of them meets the limit. A reflector stays in its column.
__device__ inline void reduce() {
    EACH_FOR_A_TEAM(j, cut.m) {
        const Real* column = cut.matrix + j * cut.n;
        Real square = 0;
        EACH_IN_TEAM(i, 0, cut.n) square += column[i] * column[i];
        square = team_sum(square);
        if (LANE == 0) cut.norms[j] = square, cut.turns[j] = MOST_WIDTH;
    }
    double whole = 0.0;
    ROLLED for (int top = 0;; ++top) {
        __syncthreads();
        int pivot = 0;
        Real largest = -1;
        double residual = 0.0;
        EACH_IN_TEAM(j, 0, cut.m) {
            if (cut.turns[j] < top) continue;
            residual += cut.norms[j];
            if (cut.norms[j] > largest) largest = cut.norms[j], pivot = j;
        }
        residual = team_sum(residual);
        for (int distance = TEAM / 2; distance; distance /= 2) {
            const Real other = of_partner(largest, distance);
            const int place = of_partner(pivot, distance);
            if (other > largest || (other == largest && place < pivot)) largest = other, pivot = place;
        }
        if (top == 0) whole = residual;
        const bool met = residual <= fmax(cut.squared_limit, 4.0 * UNIT * UNIT * whole);
        if (top == cut.most || (top > 0 && met)) {
            ONCE(cut.rank = top, cut.squared_norm = whole, cut.squared_residual = residual, cut.met = met);
            return;
        }
        __syncthreads();
        const Real* reflector = cut.matrix + pivot * cut.n;
        const Real diagonal = copysign(sqrt(largest), -reflector[top]);
        const Real lead = reflector[top] - diagonal, scale = largest > TINY ? 1 / (diagonal * lead) : 0;
        if (threadIdx.x == 0) {
            cut.pivots[top] = pivot, cut.turns[pivot] = top;
            cut.leads[top] = lead, cut.scales[top] = scale, cut.diagonals[top] = diagonal;
        }
        EACH_FOR_A_TEAM(j, cut.m) {
            if (j == pivot || cut.turns[j] < top) continue;
            Real *column = cut.matrix + j * cut.n, along = 0, square = 0;
            EACH_IN_TEAM(i, top, cut.n) along += (i == top ? lead : reflector[i]) * column[i];
            along = scale * team_sum(along);
            EACH_IN_TEAM(i, top, cut.n) {
                const Real value = column[i] += along * (i == top ? lead : reflector[i]);
                if (i > top) square += value * value;
            }
            square = team_sum(square);
            if (LANE == 0) cut.norms[j] = square;
        }
    }
}

// The (rank, m) factor R of the reduced matrix, with its columns in their first order.
__device__ inline void write_factor(Real* factor) {
    EACH(index, cut.rank * cut.m) {
        const int row = index / cut.m, j = index % cut.m;
        factor[index] = cut.turns[j] < row ? 0 : cut.turns[j] == row ? cut.diagonals[row] : cut.matrix[j * cut.n + row];
    }
    __syncthreads();
}

// Its orthonormal (n, rank) basis. A thread keeps to the same rows, so a team needs no barrier.
__device__ inline void write_basis(Real* basis) {
    const int n = cut.n, rank = cut.rank;
    EACH_FOR_A_TEAM(c, rank) {
        EACH_IN_TEAM(i, 0, n) basis[i * rank + c] = i == c;
        ROLLED for (int top = c; top >= 0; --top) {
            const Real* reflector = cut.matrix + cut.pivots[top] * n;
            Real along = 0;
            EACH_IN_TEAM(i, 0, n) if (i >= top) along += (i == top ? cut.leads[top] : reflector[i]) * basis[i * rank + c];
            along = cut.scales[top] * team_sum(along);
            EACH_IN_TEAM(i, 0, n) if (i >= top) basis[i * rank + c] += along * (i == top ? cut.leads[top] : reflector[i]);
        }
    }
    __syncthreads();
}

// The next four are for one thread. A description holds the places of the operator's values and of its left norms,
// then its channels, outs and ins.
__device__ inline void visit(int site) {
    const Index* channels = run.described + 2;
    run.site = site, run.left = run.bonds[site], run.size = channels[2 * run.sites + 1 + site], run.right = run.bonds[site + 1];
    run.channels_left = channels[site], run.outs = channels[run.sites + 1 + site], run.channels_right = channels[site + 1];
}

__device__ inline void pass_over(int direction) {
    run.core += direction * run.left * run.size * run.right;
    run.weights += direction * run.channels_left * run.outs * run.size * run.channels_right;
}

__device__ inline void lay_out(int m, int most, double squared_limit, Real* otherwise) {
    cut.n = run.rows * run.outs, cut.m = m, cut.most = min(min(cut.n, m), most), cut.squared_limit = squared_limit;
    cut.matrix = cut.n * m <= TILE ? tile : otherwise;
}

__device__ inline void book_cut() {
    const int cap = run.record[HEAD + run.sites + 2 + run.site], m = run.channels_right * run.right;
    double* widest = run.report + REPORT_HEAD + run.sites + 2 + run.site;
    run.squared_dropped += cut.squared_residual;
    run.rounding += UNIT * (2.0 + sqrt((double)(cut.n + m))) * sqrt(cut.squared_norm);
    if (!cut.met && cut.rank == cap && cap < min(min(cut.n, cut.m), (int)run.record[MAX_BOND])) run.report[STARVED] = 1.0;
    *widest = fmax(*widest, (double)cut.rank);
    run.bonds[run.site] = run.rows, run.rows = cut.rank, run.out += cut.n * cut.rank;
    run.factor -= run.ranks[run.site + 2] * (int)run.described[run.site + 4] * run.bonds[run.site + 2];
    pass_over(1);
}

// It leaves run.core and run.weights where it found them, and run.factor at the factor of the first bond.
__device__ inline void sweep_leftwards() {
    ONCE(
        ROLLED for (int site = 0; site < run.sites; ++site) visit(site), pass_over(1);
        run.factor[0] = 1, run.rows = run.ranks[run.sites] = 1, run.rounding = 0.0, run.carried = 1.0);
    ROLLED for (int site = run.sites - 1; site >= 0; --site) {
        ONCE(visit(site), pass_over(-1), lay_out(run.channels_left * run.left, MOST_WIDTH, 0.0, run.joined));
        absorb<true>(run.factor, cut.matrix);
        reduce();
        ONCE(
            const double weight = sqrt(cut.squared_norm), terms = 2.0 + sqrt(2.0 * (run.right + run.rows));
            run.rounding += run.left_norms[site] * (UNIT * terms * fmax(weight, run.carried) + sqrt(cut.squared_residual));
            if (site) run.factor += run.rows * run.channels_right * run.right;
            run.carried = weight, run.rows = run.ranks[site] = cut.rank);
        if (site) write_factor(run.factor);
    }
}

// It leaves the new bonds in run.bonds, and run.out after the last new core.
__device__ inline void sweep_rightwards() {
    ONCE(run.carry[0] = 1, run.rows = 1, run.squared_dropped = 0.0);
    ROLLED for (int site = 0; site < run.sites - 1; ++site) {
        ONCE(
            visit(site);
            const double limit = fmax(run.tolerance * run.tolerance - run.squared_dropped, 0.0) / (run.sites - 1 - site);
            lay_out(run.ranks[site + 1], min(run.record[MAX_BOND], run.record[HEAD + run.sites + 2 + site]), limit, run.spare));
        absorb<false>(run.carry, run.joined);
        int m = run.channels_right * run.right;
        multiply(run.factor, m, 1, run.joined, 1, m, cut.m, m, cut.n, cut.matrix);
        reduce();
        write_basis(run.out);
        m = run.channels_right * run.right;
        multiply(run.out, 1, cut.rank, run.joined, m, 1, cut.rank, cut.n, m, run.carry);
        ONCE(book_cut());
    }
    ONCE(visit(run.sites - 1));
    absorb<false>(run.carry, run.out);
    ONCE(run.bonds[run.site] = run.rows, run.out += run.rows * run.outs);
}

// Contract the marked site with the probe's weights, and note the sum and the norm of what is left.
__device__ inline void observe() {
    ONCE(run.carry[0] = cut.leads[0] = 1, run.core = run.out);
    ROLLED for (int site = run.sites - 1; site >= 0; --site) {
        ONCE(visit(site), run.weights = run.core -= run.left * run.outs * run.right);
        if (site == run.record[MARKED]) {
            const double* weights = run.numbers + NUMBERS_HEAD + run.record[FACTORS];
            EACH(index, run.left * run.right) {
                const Real* from = run.core + index / run.right * run.outs * run.right + index % run.right;
                double sum = 0.0;
                ROLLED for (int i = 0; i < run.outs; ++i) sum += weights[i] * from[i * run.right];
                run.joined[index] = (Real)sum;
            }
            ONCE(run.weights = run.joined, run.outs = 1);
        }
        const int wide = run.outs * run.right;
        if (site >= run.record[MARKED]) {
            multiply(run.weights, run.right, 1, run.carry, run.right, 1, run.left * run.outs, run.right, run.right, run.spare);
            multiply(run.spare, wide, 1, run.weights, 1, wide, run.left, wide, run.left, run.carry);
        }
        EACH(a, run.left) {
            Real sum = 0;
            ROLLED for (int k = 0; k < wide; ++k) sum += run.weights[a * wide + k] * cut.leads[k % run.right];
            cut.scales[a] = sum;
        }
        __syncthreads();
        EACH(a, run.left) cut.leads[a] = cut.scales[a];
    }
    ONCE(  // the sites left of the marked one are orthonormal, so the norm ends there
        const int left = run.bonds[run.record[MARKED]];
        double trace = 0.0;
        ROLLED for (int a = 0; a < left; ++a) trace += run.carry[a * left + a];
        run.row[PROBED] = sqrt(fmax(trace, 0.0)), run.row[TOTAL] = cut.leads[0]);
}

// The next three are for one thread. Amounts are in the units of the state that the step starts from.
__device__ inline int exponent_after(int turn) { return run.record[HEAD + 2 * (run.sites + 1 + turn) + 1]; }

// The host gives the first step its tolerances. The later ones follow the rule of Budget.tolerance.
__device__ inline double tolerance_now() {
    if (run.step == 0) return run.numbers[NUMBERS_HEAD + run.turn];
    const double swing = 1.0 + (run.step % 2 ? -run.numbers[SWING] : run.numbers[SWING]);
    const double whole = fmax(swing * (run.share - 2.0 * run.overhead), run.overhead / 8.0);
    return fmin(ldexp(whole / run.record[FACTORS], -exponent_after(run.turn)), 1e6);
}

__device__ inline void book_step() {
    double* row = run.row;
    ROLLED for (int site = 0; site <= run.sites; ++site)
        run.report[REPORT_HEAD + site] = run.bonds[site], row[BOND] = fmax(row[BOND], (double)run.bonds[site]);
    run.share += (run.share - row[DROPPED] - run.overhead) / fmax(run.numbers[LEFT] - run.step - 1.0, 1.0);
    const double rescaled = ldexp(run.numbers[FALL], -exponent_after(run.record[FACTORS] - 1) - (int)row[EXPONENT]);
    run.share *= rescaled, run.overhead *= rescaled;
    run.report[TAKEN] = ++run.step, run.row += ROW;
}

__device__ inline void normalise() {
    const int count = run.rows * run.outs;
    Real* last = run.out - count;
    double mine = 0.0;
    EACH(i, count) mine += (double)last[i] * last[i];
    int exponent = 0;
    const double norm = frexp(sqrt(block_sum(mine)), &exponent);
    EACH(i, count) last[i] = (Real)ldexp((double)last[i], -exponent);
    ONCE(run.row[NORM] = norm, run.row[EXPONENT] = exponent);
}

// tables begins with the place of each run's record. reports must hold zeros. The steps of a run write to its two
// outputs in turn, so one whose bonds outgrow their caps leaves the step before it whole.
extern "C" __global__ void BOUNDED sweep(
    const Index* tables, const double* numbers, const Index* descriptions, const Real* values, const double* left_norms,
    const Real* states, Real* outs, Real* workspace, double* reports) {
    __shared__ const Real* state;
    ONCE(
        const Index* record = run.record = tables + tables[blockIdx.x];
        run.sites = record[SITES], run.step = 0, run.cubes = 0, state = states + record[STATE];
        run.numbers = numbers + record[NUMBERS], run.share = run.numbers[SHARE], run.overhead = run.numbers[OVERHEAD];
        run.report = reports + record[REPORT], run.row = run.report + REPORT_HEAD + 2 * (run.sites + 1 + record[FACTORS]);
        run.carry = workspace + record[WORK], run.spare = run.carry + record[ROOM], run.joined = run.spare + record[ROOM]);
    EACH(site, run.sites + 1) run.bonds[site] = run.record[HEAD + site];
    ROLLED while (run.step < run.record[STEPS]) {
        ONCE(run.turn = 0);
        ROLLED while (run.turn < run.record[FACTORS]) {
            ONCE(
                const Index* record = run.record;
                Real* between = run.joined + record[ROOM];
                run.described = descriptions + record[HEAD + 2 * (run.sites + 1 + run.turn)];
                run.core = state, run.weights = values + run.described[0], run.left_norms = left_norms + run.described[1];
                run.factor = between + 2 * record[CORES_ROOM], run.tolerance = tolerance_now();
                state = run.out = run.turn == record[FACTORS] - 1 ? outs + record[OUT] + run.step % 2 * record[CORES_ROOM]
                                                                  : between + run.turn % 2 * record[CORES_ROOM]);
            sweep_leftwards();
            sweep_rightwards();
            ONCE(
                double* errors = run.report + REPORT_HEAD + 2 * (run.sites + 1 + run.turn);
                run.row[DROPPED] += ldexp(errors[0] = sqrt(run.squared_dropped), exponent_after(run.turn));
                run.row[ROUNDING] += ldexp(errors[1] = run.rounding, exponent_after(run.turn));
                ++run.turn);
        }
        if (run.report[STARVED]) return;
        normalise();
        if (run.record[MARKED] >= 0) observe();
        ONCE(book_step(); ROLLED for (int site = 0; site <= run.sites; ++site) {
            const Index bond = run.bonds[site] + 2;
            run.cubes += bond * bond * bond;
        });
        if (run.cubes >= run.record[CUBES]) return;
    }
}
