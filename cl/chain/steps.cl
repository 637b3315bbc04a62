// What the passes share. A model family supplies, before this file:
//
//   COLUMNS, KEPT, SUMS   vectors per sample in the trace, vectors that `observe` makes of them, and sums
//   CADENCE               the steps that a vector may take between normalisations
//   preview(sample)                        one vector's worth of work that needs no model
//   observe_with(model, sample, stride, previewed, kept)
//                                          prepares the sample's matrix M; returns the log2 of the factor left out
//   forward(model, kept, marked, a)        a <- a M
//   backward(model, kept, marked, b)       b <- M b
//   tally(model, kept, marked, before, posterior, b, sums, totals, stride)
//                                          b <- M b, adding this sample's share of the expected counts
//
// kept[0] is the sample with its sign bit, and `marked` is false only if no lane has that bit set.
#define SAMPLE(k) (trace + (size_t)(k) * COLUMNS * t.stride)
#define observe(model, sample, stride, kept) observe_with(model, sample, stride, preview(sample), kept)
#define COPY(to, from) EACH(i) (to)[i] = (from)[i]

// A work-item's report, followed by its sums.
enum { LOGLIK, MISMATCH, FLOOR_SHARE, REPORT };

// One forward or backward step. Short partitions idle in the last.
FUNCTION void step_forward(const Tile *t, bool last, __global const real *model, const vreal *kept, bool marked, vreal *a)
{
    vreal old[STATES];
    COPY(old, a);
    forward(model, kept, marked, a);
    if (last) EACH(i) a[i] = t->is_short ? old[i] : a[i];
}

FUNCTION void step_backward(const Tile *t, bool last, __global const real *model, const vreal *kept, bool marked, vreal *b)
{
    vreal old[STATES];
    COPY(old, b);
    backward(model, kept, marked, b);
    if (last) EACH(i) b[i] = t->is_short ? old[i] : b[i];
}

// The forward or backward vector at a boundary, from `link`, with a total of 1.
FUNCTION void boundary(__global const real *boundaries, int segments, bool is_backward, vword at, vreal *v)
{
    EACH(i) v[i] = from_log2(gather(boundaries + (is_backward * (segments + 1)) * STATES + i, at * STATES));
    scale_by(v, inverse(total(v)));
}

// Write a segment's matrix as log2. Row i is `rows[i]` times 2^exponents[i].
FUNCTION void write_matrix(const Tile *t, vword segment, vreal rows[STATES][STATES], const vreal *exponents, __global real *matrices)
{
    for (int i = 0; i < STATES; i++)
        for (int j = 0; j < STATES; j++)
            scatter(to_log2(rows[i][j]) + exponents[i], matrices + i * STATES + j, segment * (STATES * STATES), t->is_real);
}

// Keep the largest of `count` exponents at 0, so that their differences stay exact. Returns what it took out.
FUNCTION vreal level_exponents(vreal *exponents, int count)
{
    vreal top = exponents[0];
    for (int i = 1; i < count; i++) top = larger(exponents[i], top);
    for (int i = 0; i < count; i++) exponents[i] -= top;
    return top;
}

// The matrix pass: the product of each segment of `span` steps, a row at a time, each row with its own
// exponent. One work-item per model, tile and segment.
KERNEL void transfer(int count, int partitions, int span, int models, int model_size, __global const vreal *trace,
                     __global const real *model, __global real *matrices)
{
    Tile t = tile_of(0, count, partitions);
    int spans = (t.steps + span - 1) / span, item = get_global_id(0);
    int tile = modulo(item, t.tiles), part = modulo(item / t.tiles, spans), index = item / (t.tiles * spans);
    if (index >= models) return;
    t = tile_of(tile, count, partitions);
    trace += HOME(tile, t.steps * COLUMNS);
    model += index * model_size;

    vreal rows[STATES][STATES], exponents[STATES], kept[KEPT], factor;
    for (int i = 0; i < STATES; i++) {
        exponents[i] = 0.0;
        EACH(j) rows[i][j] = i == j ? ONE : ZERO;
    }
    for (int k = part * span; k < min((part + 1) * span, t.steps); k++) {
        observe(model, SAMPLE(k), t.stride, kept);
        bool marked = ANY(STARTS(kept));
        for (int i = 0; i < STATES; i++) {
            step_forward(&t, k == t.steps - 1, model, kept, marked, rows[i]);
            if (k % CADENCE == 0) exponents[i] += normalise(rows[i], &factor);
        }
        if (k % CADENCE == 0) level_exponents(exponents, STATES);
    }
    write_matrix(&t, t.partition * spans + part, rows, exponents, matrices + (size_t)index * partitions * spans * STATES * STATES);
}
