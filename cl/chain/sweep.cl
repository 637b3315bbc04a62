<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="arithmetic.cl"/>
<%include file="layout.cl"/>
<%include file="/${family}.cl"/>
<%include file="steps.cl"/>
<%def name="specialised(function, arguments)">\
% if family == "arrivals/erlang" and not logarithmic:
if (plain) ${function}(&t, model, ring, stride, used, false, -1, ${arguments});
            else \
% endif
${function}(&t, model, ring, stride, used, marked, t.steps - 1, ${arguments});\
</%def>\
// The fused E-step: forward, backward and the sums in one pass over each partition, in blocks that stay
// in cache.
//
//     forward  ------------------------------------------->
//              |  block 0  |  block 1  |  block 2  | ahead |
//     backward                         <-----------<........ from a guess
//
// A chain that mixes forgets: after `lookahead` steps a vector no longer depends on where it began. So
// the backward vector at a block's end is grown from a guess, and `edges` does the same for a partition's
// ends. Every guess is later met by the vector that the recursion really delivers there. If all agree to
// rounding, the result is that of the serial algorithm; if not, the host looks further ahead, or runs
// `transfer`, after which `link` knows the vectors at every block's end (lookahead 0).

// A partition's matrix, supposing that it has rank one: the product of a column and a row.
KERNEL void edges(int count, int partitions, __global const int *lookaheads, int models, int model_size,
                  __global const vreal *trace, __global const real *model, __global real *matrices)
{
    int tiles = (partitions + WIDTH - 1) / WIDTH, tile = modulo(get_global_id(0), tiles), index = get_global_id(0) / tiles;
    if (index >= models) return;
    Tile t = tile_of(tile, count, partitions);
    trace += HOME(tile, t.steps * COLUMNS);
    model += index * model_size;

    vreal rows[STATES][STATES], row[STATES], column[STATES], kept[KEPT], factor;
    EACH(i) row[i] = column[i] = ONE;
    for (int left = lookaheads[index]; left > 0; left--) {
        observe(model, SAMPLE(t.steps - left), t.stride, kept);
        step_forward(&t, left == 1, model, kept, ANY(STARTS(kept)), row);
        normalise(row, &factor);
        observe(model, SAMPLE(left - 1), t.stride, kept);
        backward(model, kept, ANY(STARTS(kept)), column);
        normalise(column, &factor);
    }
    for (int i = 0; i < STATES; i++) {
        column[i] = to_log2(column[i]);
        EACH(j) rows[i][j] = row[j];
    }
    write_matrix(&t, t.partition, rows, column, matrices + (size_t)index * partitions * STATES * STATES);
}

// The largest relative difference between the entries of two vectors, once their totals are equal.
FUNCTION vreal disagreement(const vreal *u, const vreal *v)
{
    vreal worst = 0.0, u_factor = inverse(total(u)), v_factor = inverse(total(v));
    EACH(i) {
        vreal p = u[i] * u_factor, q = v[i] * v_factor;
        worst = larger(fabs(p - q) / (p + q + ${"1e-80" if real == "double" else "1e-10"}), worst);
    }
    return worst;
}

// A slot of the ring holds what one step needs on the way back.
enum { BEFORE = KEPT, FACTOR = BEFORE + STATES, SLOT };
#define RING(slot, field) ring[((slot) * SLOT + (field)) * stride]

#define NEXT(slot) (slot + 1 == used ? 0 : slot + 1)
#define UPWARD(k, slot) for (int k = from, slot = k % used; k < to; k++, slot = NEXT(slot))
#define DOWNWARD(k, slot) for (int k = to - 1, slot = k % used; k >= from; k--, slot = slot ? slot - 1 : used - 1)
#define LOAD_KEPT vreal kept[KEPT]; UNROLL for (int n = 0; n < KEPT; n++) kept[n] = RING(slot, n)
#define EACH_SUM(n) ${"UNROLL " if states <= 6 else ""}for (int n = 0; n < SUMS; n++)
// Steps `from` to `to`. Short partitions idle at step `last`.
#define STRETCH const Tile *t, __global const real *restrict model, __global vreal *restrict ring, int stride, int used, \
                bool marked, int last, int from, int to

// The samples' own work, which depends on no other sample. Returns whether a trace starts among them.
FUNCTION bool observe_all(const Tile *t, __global const vreal *restrict trace, __global const real *restrict model,
                          __global vreal *restrict ring, int stride, int used, int from, int to, vreal *logs)
{
    vword signs = 0;
    vreal last = 0.0;
    // Two short loops overlap their iterations better than one long one.
    UPWARD(k, slot) RING(slot, FACTOR) = preview(trace + (size_t)k * COLUMNS * t->stride);
    UPWARD(k, slot) {
        vreal kept[KEPT];
        *logs += last;
        last = observe_with(model, trace + (size_t)k * COLUMNS * t->stride, t->stride, RING(slot, FACTOR), kept);
        signs |= AS_VWORD(kept[0]);
        UNROLL for (int n = 0; n < KEPT; n++) RING(slot, n) = kept[n];
    }
    *logs += to == t->steps ? (t->is_short ? (vreal)0.0 : last) : last;
    return ANY(signs < 0);
}

FUNCTION void run_forward(STRETCH, vreal *a, vreal *logs, vreal *largest_factor)
{
    UPWARD(k, slot) {
        LOAD_KEPT;
        EACH(i) RING(slot, BEFORE + i) = a[i];
        step_forward(t, last >= 0 && k == last, model, kept, marked, a);
        if (k % CADENCE == 0) {
            vreal factor;
            *logs += normalise(a, &factor);
            RING(slot, FACTOR) = factor;
            *largest_factor = larger(factor, *largest_factor);
        }
    }
}

FUNCTION void run_backward(STRETCH, vreal *b)
{
    DOWNWARD(k, slot) {
        LOAD_KEPT;
        vreal factor;
        step_backward(t, last >= 0 && k == last, model, kept, marked, b);
        if (k % CADENCE == 0) normalise(b, &factor);
    }
}

// Backward with the forward pass's factors, so that a . b stays 1 and products are posteriors.
FUNCTION void run_tally(STRETCH, vreal *b, vreal *sums, __global vreal *totals, vreal *largest_b${", __global real *record" if record else ""})
{
    DOWNWARD(k, slot) {
        LOAD_KEPT;
        vreal before[STATES], posterior[STATES], other[STATES];
        EACH(i) posterior[i] = to_number(times(RING(NEXT(slot), BEFORE + i), b[i]));
% if record:
        EACH(i) other[i] = RING(NEXT(slot), BEFORE + i);
        scale_by(other, inverse(total(other)));
        vmask exists = k == last ? t->is_real && !t->is_short : t->is_real;
        EACH(i) scatter(${"posterior[i]" if record == "posterior" else "to_number(other[i])"}, record + i, (t->first + k) * STATES, exists);
% endif
        if (k % CADENCE == 0) {
            scale_by(b, RING(slot, FACTOR));
            *largest_b = larger(total(b), *largest_b);
        }
        EACH(i) before[i] = RING(slot, BEFORE + i);
        COPY(other, b);
        if (last >= 0 && k == last) {
            EACH(i) before[i] = t->is_short ? NOTHING : before[i];
            EACH(i) posterior[i] = t->is_short ? (vreal)0.0 : posterior[i];
        }
#ifdef TABLED_SUMS
        EACH(i) before[i] = t->is_real ? before[i] : NOTHING;
#endif
        tally(model, kept, marked, before, posterior, b, sums, totals, stride);
        if (last >= 0 && k == last) EACH(i) b[i] = t->is_short ? other[i] : b[i];
    }
}

// A total is a vector of each lane's own sum; with TABLED_SUMS, a vector of WIDTH sums that all lanes add to.
#ifdef TABLED_SUMS
#define VECTORS(sums) ((sums) / WIDTH)
#else
#define VECTORS(sums) (sums)
#endif

// `workers` work-items share the jobs (model, tile), each with a ring of `slots` and `size` totals.
// `block` is in steps, or with a lookahead in lookaheads.
KERNEL void sweep(int count, int partitions, int block, __global const int *lookaheads, int models, int model_size,
                  int workers, int slots, int size, __global const vreal *restrict traces,
                  __global const real *restrict all_models, __global const real *restrict all_boundaries,
                  __global vreal *restrict scratch, __global real *restrict reports${", __global real *record" if record else ""})
{
    int worker = get_global_id(0), tiles = (partitions + WIDTH - 1) / WIDTH;
    if (worker >= workers) return;
    const int stride = ${"workers" if profile == "gpu" else "1"};
    __global vreal *ring = scratch + HOME(worker, slots * SLOT + VECTORS(size)), *totals = &RING(slots, 0);

    for (int job = worker; job < models * tiles; job += workers) {
        int index = job / tiles, lookahead = lookaheads[index];
        Tile t = tile_of(modulo(job, tiles), count, partitions);
        const int length = lookahead ? min(max(block * lookahead, 64), slots - 1 - lookahead) : block;
        const int used = length + lookahead + 1, spans = lookahead ? 1 : (t.steps + block - 1) / block;
        __global const vreal *trace = traces + HOME(modulo(job, tiles), t.steps * COLUMNS);
        __global const real *model = all_models + index * model_size;
        __global const real *boundaries = all_boundaries + (size_t)index * 2 * (partitions * spans + 1) * STATES;

        vreal a[STATES], b[STATES], guess[STATES];
        vreal mismatch = 0.0, largest_factor = 1.0, largest_b = 1.0;
        Sum loglik = {0.0, 0.0};
        for (int n = 0; n < VECTORS(size); n++) totals[n * stride] = 0.0;
        boundary(boundaries, partitions * spans, false, t.partition * spans, a);
        boundary(boundaries, partitions * spans, true, t.partition * spans, guess);
        int reached = 0, last_marked = -1;

        for (int start = 0; start < t.steps; start += length) {
            const int stop = min(start + length, t.steps), ahead = min(stop + lookahead, t.steps);

            vreal logs = 0.0;
            if (observe_all(&t, trace, model, ring, stride, used, reached, ahead, &logs)) last_marked = ahead;
            const bool marked = last_marked > start;
            // Most blocks hold neither a trace's start nor the last step, and get code without those tests.
            const bool plain = !marked && ahead < t.steps;

            ${specialised("run_forward", "reached, ahead, a, &logs, &largest_factor")}
            EACH(i) RING(ahead % used, BEFORE + i) = a[i];
            add_to(&loglik, logs);
            reached = ahead;

            // The backward vector at the block's end.
            if (lookahead && ahead < t.steps) EACH(i) b[i] = ONE;
            else boundary(boundaries, partitions * spans, true, t.partition * spans + (lookahead ? 1 : start / block + 1), b);
            ${specialised("run_backward", "stop, ahead, b")}

            vreal before[STATES], next_guess[STATES], sums[SUMS];
            EACH(i) before[i] = RING(stop % used, BEFORE + i);
            scale_by(b, inverse(dot_product(before, b)));
            COPY(next_guess, b);
            EACH_SUM(n) sums[n] = 0.0;
            ${specialised("run_tally", "start, stop, b, sums, totals, &largest_b" + (", record" if record else ""))}
#ifdef TABLED_SUMS
            bank(sums, totals, stride);
#else
            EACH_SUM(n) totals[n * stride] += sums[n];
#endif
            if (lookahead) mismatch = larger(disagreement(b, guess), mismatch);
            COPY(guess, next_guess);
        }

        if (lookahead) {
            boundary(boundaries, partitions, false, t.partition + 1, guess);
            mismatch = larger(disagreement(a, guess), mismatch);
        }
        add_to(&loglik, to_log2(total(a)));
        __global real *report = reports + (size_t)job * (REPORT + size);
        report[LOGLIK] = lanes_sum(t.is_real ? loglik.sum : (vreal)0.0);
        report[MISMATCH] = lanes_max(mismatch);
        report[FLOOR_SHARE] = ${"0.0" if logarithmic else "lanes_sum(largest_factor * FLOOR * largest_b)"};
#ifdef TABLED_SUMS
        for (int n = 0; n < VECTORS(size); n++) STORE(totals[n * stride], report + REPORT + n * WIDTH);
#else
        for (int n = 0; n < size; n++) report[REPORT + n] = lanes_sum(t.is_real ? totals[n * stride] : (vreal)0.0);
#endif
    }
}
