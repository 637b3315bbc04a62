<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/chain/arithmetic.cl"/>
<%include file="/chain/layout.cl"/>
<%include file="erlang.cl"/>
<%include file="/chain/steps.cl"/>
// The E-steps of Brazenas, Horvath and Telek, "Parallel Algorithms for Fitting Markov Arrival Processes".
// A work-item has one tile. All but P-1 and the serial method start with `transfer` and `link`.
//
//   P-1   cumulate from every unit vector, link, contract     memory L R^4
//   P-2   cumulate from the true forward vector, contract     memory L R^3
//   P-3   store a[u] and b[u] for every sample, then sum      memory 2 T R
//
// The -D forms run store_densities first. The serial method is P-3-D with one partition.
#define MY_TILE \
    int tile = get_global_id(0); \
    if (tile * WIDTH >= partitions) return; \
    Tile t = tile_of(tile, count, partitions)
#define ARGUMENTS int count, int partitions, __global const vreal *trace, __global const real *model
#define IDLES(k) ((k) == t.steps - 1 ? t.is_short : (vmask)0)

KERNEL void store_densities(ARGUMENTS, __global vreal *stored)
{
    MY_TILE;
    trace += HOME(tile, t.steps);
    stored += HOME(tile, t.steps * (KEPT + 1));
    for (int k = 0; k < t.steps; k++, stored += (KEPT + 1) * t.stride) {
        vreal kept[KEPT];
        stored[KEPT * t.stride] = densities(model, trace[k * t.stride], preview(trace + k * t.stride), kept);
        for (int n = 0; n < KEPT; n++) stored[n * t.stride] = kept[n];
    }
}

FUNCTION void write_report(const Tile *t, int tile, vreal loglik, const vreal *sums, __global real *reports)
{
    __global real *report = reports + tile * (REPORT + SUMS);
    report[LOGLIK] = lanes_sum(t->is_real ? loglik : (vreal)0.0);
    report[MISMATCH] = report[FLOOR_SHARE] = 0.0;
    for (int n = 0; n < SUMS; n++) report[REPORT + n] = lanes_sum(t->is_real ? sums[n] : (vreal)0.0);
}

% if rows:
// Theorem 1: beside each forward vector runs one vector per sum, which the same matrices push forward and
// to which each sample adds its term. A row's vectors share one exponent.
#define ROWS ${rows}
#define ROW_SIZE ((SUMS + 1) * STATES + 1)
#define STATE_SIZE (ROWS * ROW_SIZE + 1)
#define OMEGA(row, sum, j) state[((row) * ROW_SIZE + (sum) * STATES + (j)) * t.stride]  // sum SUMS: the forward vector
#define EXPONENT(row) OMEGA(row, SUMS + 1, 0)
#define LOG_FACTOR state[ROWS * ROW_SIZE * t.stride]

KERNEL void cumulate(ARGUMENTS, __global const real *boundaries, __global vreal *state, __global real *matrices)
{
    MY_TILE;
    trace += HOME(tile, t.steps * COLUMNS);
    state += HOME(tile, STATE_SIZE);
    vreal a[STATES][STATES], exponents[STATES], kept[KEPT];
    Sum log_factor = {0.0, 0.0};
    for (int n = 0; n < STATE_SIZE; n++) state[n * t.stride] = 0.0;
    for (int row = 0; row < ROWS; row++) {
        exponents[row] = 0.0;
% if one_pass:
        EACH(j) a[row][j] = row == j ? ONE : ZERO;
% else:
        boundary(boundaries, partitions, false, t.partition, a[row]);
% endif
    }

    for (int k = 0; k < t.steps; k++) {
        vmask idles = IDLES(k);
        vreal taken_out = observe(model, SAMPLE(k), t.stride, kept);
        bool marked = ANY(STARTS(kept));
        for (int row = 0; row < ROWS; row++) {
            vreal before[STATES], factor, all = total(a[row]);
            COPY(before, a[row]);
            step_forward(&t, k == t.steps - 1, model, kept, marked, a[row]);
            exponents[row] += normalise(a[row], &factor);
            for (int sum = 0; sum < SUMS; sum++) {
                vreal v[STATES], old[STATES];
                EACH(j) old[j] = v[j] = OMEGA(row, sum, j);
                forward(model, kept, marked, v);
                EACH(j) OMEGA(row, sum, j) = (idles ? old[j] : v[j]) * factor;
            }
            for (int j = 0; j < STATES; j++) {
                vreal density = idles ? (vreal)0.0 : kept[1 + j] * factor;
                vreal if_first = STARTS(kept) ? density : (vreal)0.0;
                EACH(i) OMEGA(row, MOVES + i * STATES + j, j) += before[i] * (density - if_first);
                OMEGA(row, FIRSTS + j, j) += all * if_first;
                OMEGA(row, TIMES + j, j) += idles ? (vreal)0.0 : a[row][j] * fabs(kept[0]);
            }
        }
        add_to(&log_factor, (idles ? (vreal)0.0 : taken_out) + level_exponents(exponents, ROWS));
    }
    LOG_FACTOR = log_factor.sum;
    for (int row = 0; row < ROWS; row++) {
        EXPONENT(row) = exponents[row];
        EACH(j) OMEGA(row, SUMS, j) = a[row][j];
    }
% if one_pass:
    write_matrix(&t, t.partition, a, exponents, matrices);
% endif
}

// Equations 28 and 30: close each partition's sums with the vectors at its ends.
KERNEL void contract(ARGUMENTS, __global const real *boundaries, __global const vreal *state, __global real *reports)
{
    MY_TILE;
    state += HOME(tile, STATE_SIZE);
    vreal weights[STATES], b[STATES], sums[SUMS], likelihood = 0.0, mass = 0.0;
    boundary(boundaries, partitions, false, t.partition, weights);
    boundary(boundaries, partitions, true, t.partition + 1, b);
    for (int row = 0; row < ROWS; row++) weights[row] = ${"to_log2(weights[row]) + EXPONENT(row)" if one_pass else "0.0"};
    vreal top = level_exponents(weights, ROWS);
    for (int sum = 0; sum < SUMS; sum++) sums[sum] = 0.0;
    for (int row = 0; row < ROWS; row++) {
        vreal weight = from_log2(weights[row]);
        EACH(j) {
            mass += weight * OMEGA(row, SUMS, j);
            likelihood += weight * OMEGA(row, SUMS, j) * b[j];
        }
        for (int sum = 0; sum < SUMS; sum++) EACH(j) sums[sum] += weight * OMEGA(row, sum, j) * b[j];
    }
    for (int sum = 0; sum < SUMS; sum++) sums[sum] /= likelihood;
    write_report(&t, tile, LOG_FACTOR + top + to_log2(mass), sums, reports);
}
% else:
// Equation 32: the vectors before step k, for k = 0 .. steps. After the forward ones comes the log-likelihood.
#define VECTORS_SIZE ((t.steps + 1) * STATES + 1)
#define VECTOR(vectors, k, i) vectors[HOME(tile, VECTORS_SIZE) + ((size_t)(k) * STATES + (i)) * t.stride]

// Both also leave their last vector in `last`, as log2, for the serial method's next shard.
KERNEL void forward_vectors(ARGUMENTS, __global const real *boundaries, __global vreal *forwards, __global real *last)
{
    MY_TILE;
    trace += HOME(tile, t.steps * COLUMNS);
    vreal a[STATES], kept[KEPT], factor;
    Sum loglik = {0.0, 0.0};
    boundary(boundaries, partitions, false, t.partition, a);
    for (int k = 0; k < t.steps; k++) {
        EACH(i) VECTOR(forwards, k, i) = a[i];
        vreal taken_out = observe(model, SAMPLE(k), t.stride, kept);
        step_forward(&t, k == t.steps - 1, model, kept, ANY(STARTS(kept)), a);
        add_to(&loglik, (IDLES(k) ? (vreal)0.0 : taken_out) + normalise(a, &factor));
    }
    EACH(i) VECTOR(forwards, t.steps, i) = a[i];
    VECTOR(forwards, t.steps + 1, 0) = loglik.sum + to_log2(total(a));
    if (tile == 0) EACH(i) last[i] = FIRST_LANE(to_log2(a[i]));
}

KERNEL void backward_vectors(ARGUMENTS, __global const real *boundaries, __global vreal *backwards, __global real *last)
{
    MY_TILE;
    trace += HOME(tile, t.steps * COLUMNS);
    vreal b[STATES], kept[KEPT], factor;
    boundary(boundaries, partitions, true, t.partition + 1, b);
    for (int k = t.steps - 1; k >= 0; k--) {
        EACH(i) VECTOR(backwards, k + 1, i) = b[i];
        observe(model, SAMPLE(k), t.stride, kept);
        step_backward(&t, k == t.steps - 1, model, kept, ANY(STARTS(kept)), b);
        normalise(b, &factor);
    }
    if (tile == 0) EACH(i) last[i] = FIRST_LANE(to_log2(b[i]));
}

// Equation 33. Terms go to one accumulator and from there, every BATCH steps, to another: a sum never
// grows so large that it swallows its next term.
#define BATCH 256

KERNEL void vector_sums(ARGUMENTS, __global const vreal *forwards, __global const vreal *backwards, __global real *reports)
{
    MY_TILE;
    trace += HOME(tile, t.steps * COLUMNS);
    vreal sums[SUMS], totals[SUMS], kept[KEPT];
    for (int n = 0; n < SUMS; n++) totals[n] = 0.0;
    for (int start = 0; start < t.steps; start += BATCH) {
        for (int n = 0; n < SUMS; n++) sums[n] = 0.0;
        for (int k = start; k < min(start + BATCH, t.steps); k++) {
            vreal before[STATES], after[STATES], b[STATES];
            observe(model, SAMPLE(k), t.stride, kept);
            bool marked = ANY(STARTS(kept));
            EACH(i) after[i] = before[i] = VECTOR(forwards, k, i);
            EACH(i) b[i] = VECTOR(backwards, k + 1, i);
            forward(model, kept, marked, after);
            scale_by(b, IDLES(k) ? (vreal)0.0 : inverse(dot_product(after, b)));
            EACH(i) after[i] *= b[i];
            tally(model, kept, marked, before, after, b, sums, 0, 0);
        }
        for (int n = 0; n < SUMS; n++) totals[n] += sums[n];
    }
    write_report(&t, tile, VECTOR(forwards, t.steps + 1, 0), totals, reports);
}
% endif
