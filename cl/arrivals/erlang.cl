// The ER-CHMM as a hidden chain: a sample's matrix is M = P diag(f), with the transitions P and the
// branches' Erlang densities f. At the start of a trace, every row of P is the initial vector instead.
#define KEPT (1 + STATES)
#define CADENCE ${4 if real == "double" and not logarithmic else 1}
#define STARTS(kept) (AS_VWORD((kept)[0]) < 0)

// The model. log2 f_j(x) = LOG_CONSTANT_j + POWER_j log x - RATE_j x.
enum { TRANSITIONS = 0, INITIAL = STATES * STATES, LOG_CONSTANT = INITIAL + STATES, POWER = LOG_CONSTANT + STATES, RATE = POWER + STATES };
// The sums: expected transitions, first branches, and the time spent in each branch.
enum { MOVES = 0, FIRSTS = STATES * STATES, TIMES = FIRSTS + STATES, SUMS = TIMES + STATES };

FUNCTION vreal preview(__global const vreal *sample)
{
    return fabs(*sample) > TINY ? log_positive(fabs(*sample)) : (vreal)NO_LOG;
}

// The densities relative to the largest: otherwise one long gap would underflow every branch.
FUNCTION vreal densities(__global const real *model, vreal sample, vreal log_x, vreal *kept)
{
    vreal x = fabs(sample), top;
    kept[0] = sample;
    EACH_INNER(j) {
        kept[1 + j] = (model[LOG_CONSTANT + j] - model[RATE + j] * x) + model[POWER + j] * log_x;
        top = j ? larger(kept[1 + j], top) : kept[1];
    }
    EACH_INNER(j) kept[1 + j] = from_log2(kept[1 + j] - top);
    return top;
}

% if stored == "by value":
// Traces from a clock repeat a few thousand values. Each then has a row (x, densities, factor left out)
// behind the model, and the trace holds its number.
#define COLUMNS 1
#define ROW ((KEPT + WIDTH) / WIDTH * WIDTH)
#define TABLE ((RATE + STATES + 15) / 16 * 16)

KERNEL void tabulate(int values, int models, int model_size, __global const real *value, __global const real *given, __global real *model)
{
    int items = (values + SPAN - 1) / SPAN, index = get_global_id(0) / items, first = modulo(get_global_id(0), items) * SPAN;
    if (index >= models) return;
    given += index * (RATE + STATES);
    model += (size_t)index * model_size;
    if (first == 0) for (int n = 0; n < RATE + STATES; n++) model[n] = given[n];
    for (int at = first; at < min(first + SPAN, values); at += WIDTH) {  // the host pads `values` to whole vectors
        vreal row[ROW];
        UNROLL for (int n = KEPT; n < ROW; n++) row[n] = 0.0;
        row[KEPT] = densities(given, LOAD(value + at), preview((__global const vreal *)(value + at)), row);
        UNROLL for (int n = 0; n < ROW; n += WIDTH) {
            transpose(row + n);
            UNROLL for (int lane = 0; lane < WIDTH; lane++) STORE(row[n + lane], model + TABLE + (at + lane) * ROW + n);
        }
    }
}

#define preview(sample) ((vreal)0.0)

FUNCTION vreal observe_with(__global const real *model, __global const vreal *sample, int stride, vreal unused, vreal *kept)
{
    vreal row[ROW];
    UNROLL for (int n = 0; n < ROW; n += WIDTH) {
        UNROLL for (int lane = 0; lane < WIDTH; lane++)
            row[n + lane] = LOAD(model + TABLE + (((__global const word *)sample)[lane] & 0xFFFF) * ROW + n);
        transpose(row + n);
    }
    UNROLL for (int n = 1; n < KEPT; n++) kept[n] = row[n];
    kept[0] = copysign(row[0], *sample);
    return row[KEPT];
}
% elif stored:
#define COLUMNS (KEPT + 1)  // the trace holds what `densities` made of it

FUNCTION vreal observe_with(__global const real *model, __global const vreal *sample, int stride, vreal log_x, vreal *kept)
{
    UNROLL for (int n = 0; n < KEPT; n++) kept[n] = sample[n * stride];
    return sample[KEPT * stride];
}
% else:
#define COLUMNS 1

FUNCTION vreal observe_with(__global const real *model, __global const vreal *sample, int stride, vreal log_x, vreal *kept)
{
    return densities(model, *sample, log_x, kept);
}
% endif

FUNCTION void forward(__global const real *model, const vreal *kept, bool marked, vreal *a)
{
    vreal next[STATES];
    row_times(a, model + TRANSITIONS, next);
    if (marked) EACH(j) next[j] = STARTS(kept) ? plus(ZERO, times(total(a), model[INITIAL + j])) : next[j];
    EACH(j) a[j] = times(next[j], kept[1 + j]);
}

// b <- P w, where w = diag(f) b.
FUNCTION void transit_back(__global const real *model, const vreal *kept, bool marked, const vreal *w, vreal *b)
{
    times_column(model + TRANSITIONS, w, b);
    if (marked) {
        vreal restart = ZERO;
        EACH(j) restart = plus(restart, times(w[j], model[INITIAL + j]));
        EACH(i) b[i] = STARTS(kept) ? restart : b[i];
    }
}

FUNCTION void backward(__global const real *model, const vreal *kept, bool marked, vreal *b)
{
    vreal w[STATES];
    EACH(j) w[j] = times(b[j], kept[1 + j]);
    transit_back(model, kept, marked, w, b);
}

// `posterior` is that of this sample's branch.
FUNCTION void tally(__global const real *model, const vreal *kept, bool marked, vreal *before, const vreal *posterior,
                    vreal *b, vreal *sums, __global vreal *totals, int stride)
{
    vreal w[STATES];
    EACH(j) w[j] = times(b[j], kept[1 + j]);
    transit_back(model, kept, marked, w, b);
    EACH(j) sums[TIMES + j] += posterior[j] * fabs(kept[0]);
    if (marked) {
        vreal all = total(before);
        EACH(j) sums[FIRSTS + j] += STARTS(kept) ? weight_of(all, model[INITIAL + j], w[j]) : (vreal)0.0;
        EACH(i) before[i] = STARTS(kept) ? NOTHING : before[i];
    }
    EACH(i) EACH_INNER(j) sums[MOVES + i * STATES + j] += weight_of(before[i], model[TRANSITIONS + i * STATES + j], w[j]);
}
