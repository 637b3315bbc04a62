<%! from stoclib.phase_type import general_layout as layout %>\
// The state distribution v at each point x, and the adjoint of that computation. With q x = CELL n + r,
//
//     v(x) = (sum over k of Poisson(k; r) alpha P^k)  times  the power A[FIRST_USED + b] for each bit b of n
//
// Layout: `vectors` has a row for each point, and points ascend. For each power, the points that need it are listed,
// and their rows are gathered into one matrix, which the team multiplies by that power.
#define CELL (STEP * (1 << FIRST_USED))
#define SERIES_TERMS ${layout.SERIES_TERMS[real]}
#define MAX_EXTRA_TERMS ${layout.MAX_EXTRA_TERMS}

// Near time zero, distant phases are reached only by the extra terms.
FUNCTION int terms_of(const Job *job) { return SERIES_TERMS + min(job->phases, MAX_EXTRA_TERMS); }

// Lists of points: `members` is (power, points), and `counts` says how many each power has.
typedef struct { __global int *members, *counts; } Lists;

FUNCTION __global Point *point_at(const Job *job, int i) { return (__global Point *)job->point_records + i; }

FUNCTION bool has_bit(real number, real bit_value)
{
    const real above = floor(number / bit_value);
    return above != 2.0 * floor(0.5 * above);
}

// Row k of `series` is alpha P^k. Row 0 is there already.
FUNCTION void start_points(const Job *job, __global const real *x)
{
    const int size = job->size, terms = terms_of(job), padded = job->padded_points;
    for (int k = 1; k < terms; k++) {
        row_product(job->series + k * size, REPLACE, job->series + (k - 1) * size, job->stochastic, job->band, size);
        SYNC;
    }
    FOR_MY_SHARE(i, job->points, WIDTH) {
        const vreal in_cells = load_some(x + i, job->points - i) * (job->q / CELL);
        const vreal whole_cells = floor(in_cells);
        const vreal r = CELL * (in_cells - whole_cells);
        STORE(whole_cells, job->cells + i);
        vreal poisson = exp_clamped(-r);
        for (int k = 0; k < terms; k++) {
            STORE(poisson, job->poisson + k * padded + i);
            poisson = flushed(poisson * r * (1.0 / (k + 1)));
        }
    }
    FOR_MY_SHARE(i, job->points, 1) point_at(job, i)->exponent = 0.0;
    SYNC;
    multiply(matrix(job->vectors, size, DENSE), REPLACE, 1.0, transposed(job->poisson, padded), matrix(job->series, size, DENSE),
             job->points, terms);
}

// A member takes a power.
FUNCTION void list_points(const Job *job, const Lists *lists)
{
    FOR_MY_SHARE(j, job->powers, 1) {
        const real bit_value = ldexp((real)1.0, j - FIRST_USED);
        int found = 0;
        for (int i = job->points - 1; j >= FIRST_USED && i >= 0 && job->cells[i] >= bit_value; i--)
            if (has_bit(job->cells[i], bit_value)) lists->members[j * job->points + found++] = i;
        lists->counts[j] = found;
    }
}

// Multiply each point by its powers. `saved` keeps the rows before each, one power after another; returns their end.
FUNCTION Reals advance_points(const Job *job, const Lists *lists)
{
    const int size = job->size;
    Reals before = job->saved;
    for (int j = FIRST_USED; j < job->powers; j++) {
        __global const int *chosen = lists->members + j * job->points;
        const int count = lists->counts[j];
        FOR_MY_SHARE(n, count, 1) copy_row(before + n * size, job->vectors + chosen[n] * size, size, 1.0);
        SYNC;
        multiply(matrix(job->gathered, size, DENSE), REPLACE, 1.0, matrix(before, size, DENSE), power(job, j), count, size);
        SYNC;
        FOR_MY_SHARE(n, count, 1) {
            Reals after = job->gathered + n * size;
            const real exponent = exponent_to_take(largest_transient(after, job->phases));
            const real factor = ldexp((real)1.0, -(int)exponent);
            job->point_factors[j * job->padded_points + n] = factor;
            point_at(job, chosen[n])->exponent += exponent + job->power_exponents[j];
            scale_row(job->vectors + chosen[n] * size, after, factor, size, size);
        }
        before += count * size;
        SYNC;
    }
    return before;
}

// Begin the adjoint: overwrite `vectors` with their own gradients. First collect what they add to the gradient of the
// exit rates, and to the weight of the paths that are unabsorbed at a censored point. A member takes a column.
FUNCTION void seed_gradients(const Job *job)
{
    FOR_MY_SHARE(j, job->size, WIDTH) {
        vreal exits_gradient = 0.0, unfinished = 0.0;
        for (int i = 0; i < job->points; i++) {
            __global const real *gradient = point_at(job, i)->quantity_gradient;
            Reals entry = job->vectors + i * job->size + j;
            const vreal v = LOAD(entry);
            exits_gradient += gradient[DENSITY] * v;
            unfinished += gradient[SURVIVAL] * v;
            STORE(j + LANE < job->phases ? gradient[DENSITY] * LOAD(job->exits + j) + gradient[SURVIVAL] : (vreal)gradient[CDF],
                  entry);
        }
        STORE(exits_gradient, job->exits_gradient + j);
        STORE(unfinished, job->unfinished + j);
    }
}

// The adjoint of `advance_points` for power j, whose saved rows are `before`. It adds to the gradient of that power.
FUNCTION void advance_adjoint(const Job *job, const Lists *lists, int j, Reals before, Reals power_gradient)
{
    const int size = job->size, count = lists->counts[j];
    __global const int *chosen = lists->members + j * job->points;
    const Band band = FLIPPED(band_of_power(job, j));
    Reals after_gradient = job->gathered;
    FOR_MY_SHARE(n, count, 1)
        copy_row(after_gradient + n * size, job->vectors + chosen[n] * size, size,
                 job->point_factors[j * job->padded_points + n]);
    if (count) transpose_into(job->transpose, power_at(job, j), size);
    SYNC;
    multiply(matrix(power_gradient, size, band), ADD, 1.0, transposed(after_gradient, size),
             matrix(before, size, DENSE), size, count);
    multiply(matrix(job->rows_gradient, size, DENSE), REPLACE, 1.0, matrix(after_gradient, size, DENSE),
             matrix(job->transpose, size, band), count, size);
    SYNC;
    FOR_MY_SHARE(n, count, 1) scale_row(job->vectors + chosen[n] * size, job->rows_gradient + n * size, 1.0, size, size);
}

// The adjoint of `start_points`, which adds to the gradient of P. Row k of `rows_gradient` becomes the gradient of
// alpha P^k, so row 0 is the gradient of alpha.
FUNCTION void start_adjoint(const Job *job)
{
    const int size = job->size, terms = terms_of(job);
    Reals series_gradient = job->rows_gradient;
    multiply(matrix(series_gradient, size, DENSE), REPLACE, 1.0, matrix(job->poisson, job->padded_points, DENSE),
             matrix(job->vectors, size, DENSE), terms, job->points);
    transpose_into(job->transpose, job->stochastic, size);
    SYNC;
    for (int k = terms - 1; k > 0; k--) {
        row_product(series_gradient + (k - 1) * size, ADD, series_gradient + k * size, job->transpose, FLIPPED(job->band), size);
        SYNC;
    }
    multiply(matrix(job->stochastic_gradient, size, FLIPPED(job->band)), ADD, 1.0, transposed(series_gradient + size, size),
             matrix(job->series, size, DENSE), size, terms - 1);
}
