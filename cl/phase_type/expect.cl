<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/common/matrices.cl"/>
<%include file="ladder.cl"/>
<%include file="observations.cl"/>
// The E-step of any phase-type structure: one team for each model and chunk of observations.
//
// With P = I + T / q, the state distribution at x is a short Poisson series times rungs of the ladder:
//
//     v(x) = (sum_k Poisson(k; r) alpha P^k) prod_j exp(T / q)^(CELL 2^j bit_j),    q x = CELL sum_j 2^j bit_j + r
//
// so the cost grows with log(q x), however stiff the model. The expected counts are the derivatives of the
// log-likelihood by the entries of P, times those entries; they come from running the products backwards.
#define CELL 4.0

// A job's description. Its model is the initial vector and then the rate of each edge (from, to).
enum { PHASES, BELOW, ABOVE, EDGES, EDGES_AT, MODEL_AT, POINTS, POINTS_AT, OBSERVATIONS, OBSERVATIONS_AT, REPORT_AT, JOB };

FUNCTION bool has_bit(real cells, real power) { real high = floor(cells / power); return high != 2.0 * floor(0.5 * high); }

// The steps that remain in each phase after the distribution `from`: from (I - P)^-1, by an elimination
// without subtraction. Destroys m, a copy of P.
FUNCTION void remaining(Reals from, Reals m, int phases, int size, Band band)
{
    for (int k = 0; k < phases; k++) {
        int last = min(k + band.y, phases);
        real out = TINY;
        for (int j = k + 1; j <= last; j++) out += m[k * size + j];
        for (int i = k + 1; i < min(k + band.x + 1, phases); i++) {
            real share = m[i * size + k] /= out;
            for (int j = k + 1; j <= last; j++) m[i * size + j] += share * m[k * size + j];
        }
        from[k] /= out;
        for (int j = k + 1; j <= last; j++) from[j] += from[k] * m[k * size + j];
    }
    for (int k = phases - 1; k >= 0; k--)
        for (int i = k + 1; i < min(k + band.x + 1, phases); i++) from[k] += from[i] * m[i * size + k];
}

// A report is the log-likelihood, then the expected starts and time in each phase, and jumps along each edge.
KERNEL void expect(int jobs, int first_job, int room, int most_rungs, __global const int *layout, __global const real *models,
                   __global const real *all_x, __global const int *all_links, __global const real *all_weights,
                   Reals scratch, __global int *lists, int list_room, Reals reports)
{
    if (TEAM_INDEX >= jobs) return;
    __global const int *job = layout + (first_job + TEAM_INDEX) * JOB, *edges = layout + job[EDGES_AT];
    const int phases = job[PHASES], count = job[POINTS], padded = (count + 15) / 16 * 16;
    const int size = (phases + ROUND) / ROUND * ROUND, area = size * size, terms = TERMS + min(phases, 32);
    const Band band = (Band)(job[BELOW], job[ABOVE]);
    __global const real *initial = models + job[MODEL_AT], *rates = initial + phases, *x = all_x + job[POINTS_AT];
    __global int *list = lists + (size_t)TEAM_INDEX * list_room, *listed = list + most_rungs * count;
    Reals report = reports + job[REPORT_AT], free = scratch + (size_t)TEAM_INDEX * room;
#define TAKE(name, count) Reals name = free; free += (count)
    TAKE(p, area); TAKE(transposed, area); TAKE(by_p, area); TAKE(by_rung, area); TAKE(by_lower, area);
    TAKE(horner, HORNER * area); TAKE(rungs, most_rungs * area);
    TAKE(exits, size); TAKE(work, size); TAKE(at_exit, size); TAKE(at_end, size);
    TAKE(powers, terms * size); TAKE(poisson, terms * padded);
    TAKE(v, count * size); TAKE(moved, count * size); TAKE(pulled, (count + terms) * size); TAKE(saved, most_rungs * count * size);
    TAKE(cells, padded); TAKE(points, FIELDS * padded); TAKE(factors, most_rungs * padded); TAKE(scales, 2 * most_rungs);

    // Uniformise. The absorbing state is state `phases`.
    clear(p, area); clear(by_p, area); clear(by_rung, area); clear(exits, 4 * size); clear(powers, size);
    SYNC;
    if (LEADER) for (int e = 0; e < job[EDGES]; e++) work[edges[2 * e]] += rates[e];
    SYNC;
    real q = TINY;
    for (int i = 0; i < phases; i++) q = max(q, 1.0625 * work[i]);
    SHARED(e, job[EDGES], 1) p[edges[2 * e] * size + edges[2 * e + 1]] = flushed_one(rates[e] / q);
    SHARED(i, phases + 1, 1) p[i * size + i] = 1.0 - work[i] / q;
    SHARED(i, phases, 1) powers[i] = flushed_one(initial[i]);
    SYNC;
    SHARED(i, phases, 1) exits[i] = q * p[i * size + phases];
    int top = HIDDEN;
    for (real reach = CELL; reach <= q * x[count - 1] * (1.0 + 4.0 * EPSILON) && top < most_rungs; reach *= 2.0) top++;
    if (top == HIDDEN) top = 0;
    build_ladder(rungs, top, scales, horner, work, p, band, phases, size);

    // Forward: the series, and then the rungs that each point needs.
    for (int k = 1; k < terms; k++) {
        row_product(powers + k * size, powers + (k - 1) * size, p, band, size, false);
        SYNC;
    }
    SHARED(i, count, WIDTH) {
        vreal y = load_some(x + i, count - i) * (q / CELL), whole = floor(y), r = CELL * (y - whole), weight = exp_clamped(-r);
        STORE(whole, cells + i);
        STORE((vreal)0.0, points + EXPONENT * padded + i);
        for (int k = 0; k < terms; k++, weight = flushed(weight * r * (1.0 / k))) STORE(weight, poisson + k * padded + i);
    }
    SYNC;
    multiply(v, DENSE, count, terms, size, poisson, 1, padded, DENSE, powers, DENSE, 1.0, false);
    SHARED(rung, top, 1) if (rung >= HIDDEN) {
        int found = 0;
        real power = ldexp((real)1.0, rung - HIDDEN);
        for (int i = count - 1; i >= 0 && cells[i] >= power; i--) if (has_bit(cells[i], power)) list[rung * count + found++] = i;
        listed[rung] = found;
    }
    SYNC;
    Reals before = saved;
    for (int rung = HIDDEN; rung < top; rung++) {
        __global int *chosen = list + rung * count;
        SHARED(n, listed[rung], 1) copy_row(before + n * size, v + chosen[n] * size, size, 1.0);
        SYNC;
        multiply(moved, DENSE, listed[rung], size, size, before, size, 1, DENSE, rungs + rung * area, band_of(band, rung), 1.0, false);
        SYNC;
        SHARED(n, listed[rung], 1) {
            real exponent = shortfall(largest_transient(moved + n * size, phases));
            factors[rung * padded + n] = ldexp((real)1.0, -(int)exponent);
            points[EXPONENT * padded + chosen[n]] += exponent + scales[2 * rung];
            scale_row(v + chosen[n] * size, moved + n * size, factors[rung * padded + n], size, size);
        }
        before += listed[rung] * size;
        SYNC;
    }

    SHARED(i, count, 1) measure(points + i, padded, v + i * size, exits, phases);
    SYNC;
    if (LEADER) report[0] = weigh(job[OBSERVATIONS], all_links + 3 * job[OBSERVATIONS_AT], all_weights + job[OBSERVATIONS_AT], points, padded);
    SYNC;

    // Backward. v becomes the derivative by itself.
    SHARED(j, size, WIDTH) {
        vreal by_density = 0.0, by_survival = 0.0;
        for (int i = 0; i < count; i++) {
            vreal here = LOAD(v + i * size + j);
            real density = points[BY_DENSITY * padded + i], survival = points[BY_SURVIVAL * padded + i];
            by_density += density * here;
            by_survival += survival * here;
            STORE(j + LANE < phases ? density * LOAD(exits + j) + survival : (vreal)points[BY_CDF * padded + i], v + i * size + j);
        }
        STORE(by_density, at_exit + j);
        STORE(by_survival, at_end + j);
    }
    SYNC;
    for (int rung = top - 1; rung >= 0; rung--) {
        __global int *chosen = list + rung * count;
        int used = rung >= HIDDEN ? listed[rung] : 0;
        Band here = band_of(band, rung);
        before -= used * size;
        SHARED(n, used, 1) copy_row(moved + n * size, v + chosen[n] * size, size, factors[rung * padded + n]);
        if (used) transpose_into(transposed, rungs + rung * area, size);
        SYNC;
        multiply(by_rung, FLIPPED(here), size, used, size, moved, 1, size, DENSE, before, DENSE, 1.0, true);
        multiply(pulled, DENSE, used, size, size, moved, size, 1, DENSE, transposed, FLIPPED(here), 1.0, false);
        SYNC;
        SHARED(n, used, 1) scale_row(v + chosen[n] * size, pulled + n * size, 1.0, size, size);
        if (rung) descend(by_lower, by_rung, rungs, rung, scales, band, size);
        SYNC;
        Reals spare = by_rung;
        by_rung = rung ? by_lower : by_rung;
        by_lower = rung ? spare : by_lower;
    }
    descend_series(by_p, by_rung, by_lower, horner, top, p, band, size);
    multiply(pulled, DENSE, terms, count, size, poisson, padded, 1, DENSE, v, DENSE, 1.0, false);
    transpose_into(transposed, p, size);
    SYNC;
    for (int k = terms - 1; k > 0; k--) {
        row_product(pulled + (k - 1) * size, pulled + k * size, transposed, FLIPPED(band), size, true);
        SYNC;
    }
    multiply(by_p, FLIPPED(band), size, terms - 1, size, pulled + size, 1, size, DENSE, powers, DENSE, 1.0, true);
    // A path that is censored counts until it is absorbed.
    if (LEADER) remaining(at_end, p, phases, size, band);
    SYNC;
    SHARED(i, phases, 1) {
        report[1 + i] = initial[i] * pulled[i];
        report[1 + phases + i] = (by_p[i * size + i] + at_end[i]) / q;
    }
    SHARED(e, job[EDGES], 1) {
        int from = edges[2 * e], to = edges[2 * e + 1];
        report[1 + 2 * phases + e] = rates[e] * ((by_p[to * size + from] + at_end[from]) / q + (to == phases ? at_exit[from] : 0.0));
    }
}
