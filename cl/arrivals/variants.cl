<%! from stoclib.arrivals import erlang_pass, variants %>\
<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/common/team.cl"/>
<%include file="/common/vectors.cl"/>
<%include file="/hmm/arithmetic.cl"/>
<%include file="/hmm/layout.cl"/>
<%include file="erlang.cl"/>
<%include file="/hmm/steps.cl"/>
// The E-steps of Brazenas, Horvath and Telek, "Parallel Algorithms for Fitting Markov Arrival Processes", for T samples
// in L partitions, and R branches. All but P-1 and the serial method start with `transfer` and the scan.
//
//   P-1   cumulate from every unit vector, scan, contract     memory L R^4
//   P-2   cumulate from the true forward vector, contract     memory L R^3
//   P-3   store a[t] and b[t] for every sample, then sum      memory 2 T R
//
// The -D forms run store_densities first. The serial method is P-3-D with one partition.
//
// Layout: the trace is in tiles, and each work-item keeps its share of many vectors in global memory. A team takes one
// tile, and writes one report.
#define SUMS ${erlang_pass.counts_record(states).size}

typedef struct { vreal entry[OWNED]; } Vector;

// A work-item's `count` vectors among those of all work-items.
typedef struct { __global Vector *first; int stride; } Vectors;

BUILDER Vectors work_item_vectors(__global Vector *all, int count, int tiles)
{
    Vectors vectors = {all + FIRST_OF(get_global_id(0), count), STRIDE_AMONG(tiles * MEMBERS)};
    return vectors;
}

FUNCTION __global vreal *vector_at(const Vectors *vectors, int index)
{
    return vectors->first[(size_t)index * vectors->stride].entry;
}
FUNCTION void load(vreal *v, const Vectors *vectors, int index) { EACH_OWNED(n) v[n] = vector_at(vectors, index)[n]; }
FUNCTION void store(const vreal *v, const Vectors *vectors, int index) { EACH_OWNED(n) vector_at(vectors, index)[n] = v[n]; }

FUNCTION vmask idles_at(const Tile *tile, int step) { return step == tile->steps - 1 ? tile->is_short : (vmask)0; }

FUNCTION void write_loglik(const Tile *tile, vreal loglik, __global real *report)
{
    if (IS_LEADER) ((__global Checks *)(report + SUMS))->loglik = tile_sum(tile, loglik);
}

TEAM_KERNEL void store_densities(int count, int partitions, int tiles, __global const vreal *trace, __global const Model *model,
                                 __global vreal *stored)
{
    DECLARE_LOCAL_MEMORY(1);
    if (TEAM_INDEX >= tiles) return;
    const Tile tile = tile_of(TEAM_INDEX, count, partitions);
    for (int step = 0; step < tile.steps; step++) {
        const vreal sample = trace[place_of(&tile, step, 1)];
        Event event;
        const vreal log_factor = densities(model, local_memory, sample, log_of_sample(sample), &event);
        if (tile.stored != TEAM_INDEX) continue;  // a tile past the last one has no storage
        __global vreal *row = stored + place_of(&tile, step, ROW_LENGTH);
        EACH_OWNED(n) row[(DENSITY_AT + STATE_OF(n)) * tile.stride] = event.density[n];
        if (IS_LEADER) row[SAMPLE_AT * tile.stride] = sample;
        if (IS_LEADER) row[FACTOR_AT * tile.stride] = log_factor;
    }
}

% if rows:
// Theorem 1: each forward vector is accompanied by one vector per sum. The same matrices advance those vectors, and
// each sample adds its term to them. A row consists of those vectors, the forward vector, and their common exponent.
// The last row is followed by the log2 of the factor left out of all rows.
#define ROWS ${states if one_pass else 1}
<% counts = erlang_pass.counts_record(states) %>\
enum { MOVES = ${counts.column("moves")}, FIRSTS = ${counts.column("firsts")}, TIMES = ${counts.column("times")} };
enum { FORWARD_VECTOR = SUMS, EXPONENT, ROW_VECTORS, LOG_FACTOR = ROWS * ROW_VECTORS };
#define STATE_VECTORS ${variants.state_vectors(states, states if one_pass else 1)}

// Take one step with the row whose vectors begin at `row`, and return the exponent factored out.
FUNCTION vreal cumulate_step(__global const Model *model, LocalMemory local_memory, const Tile *tile, int step, const Event *event,
                             const Vectors *state, int row)
{
    const bool may_restart = may_restart_at(event);
    const bool is_last = step == tile->steps - 1;
    vreal before[OWNED], a[OWNED], factor;
    load(before, state, row + FORWARD_VECTOR);
    copy(a, before);
    step_forward(model, local_memory, tile, is_last, event, may_restart, a);
    const vreal exponent = normalise(local_memory, a, &factor);
    store(a, state, row + FORWARD_VECTOR);

    for (int sum = 0; sum < SUMS; sum++) {
        vreal v[OWNED];
        load(v, state, row + sum);
        step_forward(model, local_memory, tile, is_last, event, may_restart, v);
        scale_by(v, factor);
        store(v, state, row + sum);
    }

    // The sample's terms for branch j go to entry j.
    const vmask idles = idles_at(tile, step);
    const vreal mass = total(local_memory, before);
    Whole all_before = whole(local_memory, before);
    EACH_OWNED(n) {
        const int j = STATE_OF(n);
        const vreal density = idles ? (vreal)0.0 : event->density[n] * factor;
        const vreal if_first = starts_a_trace(event) ? density : (vreal)0.0;
        for (int i = 0; i < STATES; i++)
            vector_at(state, row + MOVES + i * STATES + j)[n] += all_before[i] * (density - if_first);
        vector_at(state, row + FIRSTS + j)[n] += mass * if_first;
        vector_at(state, row + TIMES + j)[n] += idles ? (vreal)0.0 : a[n] * fabs(event->sample);
    }
    return exponent;
}

TEAM_KERNEL void cumulate(int count, int partitions, int tiles, __global const vreal *trace, __global const Model *model,
                          __global const real *boundaries, __global Vector *states, __global real *matrices)
{
    DECLARE_LOCAL_MEMORY(1);
    if (TEAM_INDEX >= tiles) return;
    const Tile tile = tile_of(TEAM_INDEX, count, partitions);
    const Vectors state = work_item_vectors(states, STATE_VECTORS, tiles);

    vreal v[OWNED];
    fill(v, 0.0);
    for (int index = 0; index < STATE_VECTORS; index++) store(v, &state, index);
    for (int row = 0; row < ROWS; row++) {
% if one_pass:
        EACH_OWNED(n) v[n] = STATE_OF(n) == row ? ONE : EMPTY_SUM;
% else:
        read_boundary(local_memory, boundaries, partitions, FORWARD, tile.partition, v);
% endif
        store(v, &state, row * ROW_VECTORS + FORWARD_VECTOR);
    }

    Sum log_factor = {0.0, 0.0};
    for (int step = 0; step < tile.steps; step++) {
        Event event;
        vreal log_scale = observe_step(model, local_memory, trace, &tile, step, &event);
        log_scale = idles_at(&tile, step) ? (vreal)0.0 : log_scale;
        // Keep the largest exponent at 0, so that their differences stay exact.
        vreal top = -INF;
        for (int row = 0; row < LOG_FACTOR; row += ROW_VECTORS) {
            __global vreal *exponent = vector_at(&state, row + EXPONENT);
            *exponent += cumulate_step(model, local_memory, &tile, step, &event, &state, row);
            top = larger(*exponent, top);
        }
        for (int row = 0; row < LOG_FACTOR; row += ROW_VECTORS) *vector_at(&state, row + EXPONENT) -= top;
        add_to(&log_factor, log_scale + top);
    }
    *vector_at(&state, LOG_FACTOR) = log_factor.sum;
% if one_pass:

    for (int row = 0; row < ROWS; row++) {  // the forward vectors are the rows of the partition's matrix
        load(v, &state, row * ROW_VECTORS + FORWARD_VECTOR);
        write_entries(&tile, row_of(tile.partition, row), v, matrices);
        if (IS_LEADER)
            write_exponent(&tile, row_of(tile.partition, row), *vector_at(&state, row * ROW_VECTORS + EXPONENT), matrices);
    }
% endif
}

// The weighted sum of vector `index` over all rows.
FUNCTION void mix_rows(const Vectors *state, const vreal *weights, int index, vreal *v)
{
    fill(v, 0.0);
    ${"UNROLL " * (profile == "gpu")}for (int row = 0; row < ROWS; row++)
        EACH_OWNED(n) v[n] += weights[row] * vector_at(state, row * ROW_VECTORS + index)[n];
}

// Equations 28 and 30: contract each partition's sums with the vectors at its ends.
TEAM_KERNEL void contract(int count, int partitions, int tiles, int report_size, __global const real *boundaries,
                          __global Vector *states, __global real *reports)
{
    DECLARE_LOCAL_MEMORY(1);
    if (TEAM_INDEX >= tiles) return;
    const Tile tile = tile_of(TEAM_INDEX, count, partitions);
    const Vectors state = work_item_vectors(states, STATE_VECTORS, tiles);
    __global real *report = reports + (size_t)TEAM_INDEX * report_size;
    clear_report(report, report_size);

    vreal weights[ROWS], top = 0.0;
% if one_pass:
    vreal a[OWNED];  // the weight of row i is entry i of the true forward vector
    read_boundary(local_memory, boundaries, partitions, FORWARD, tile.partition, a);
    EACH_OWNED(n) a[n] = to_log2(a[n]) + *vector_at(&state, STATE_OF(n) * ROW_VECTORS + EXPONENT);
    top = largest_entry(local_memory, a);
    Whole logs = whole(local_memory, a);
    EACH_STATE(row) weights[row] = from_log2(logs[row] - top);
% else:
    weights[0] = 1.0;
% endif

    vreal b[OWNED], v[OWNED];
    read_boundary(local_memory, boundaries, partitions, BACKWARD, tile.partition + 1, b);
    mix_rows(&state, weights, FORWARD_VECTOR, v);
    const vreal likelihood = dot_product(local_memory, v, b);
    write_loglik(&tile, *vector_at(&state, LOG_FACTOR) + top + to_log2(total(local_memory, v)), report);
    for (int sum = 0; sum < SUMS; sum++) {
        mix_rows(&state, weights, sum, v);
        const vreal expected = dot_product(local_memory, v, b) / likelihood;
        if (IS_LEADER) report[sum] = tile_sum(&tile, expected);
    }
}
% else:
// Equation 32: store the vectors before each step and after the last. The log-likelihood follows the forward vectors.
#define EXTRA_VECTORS ${variants.EXTRA_VECTORS}

// Write the log2 of the first tile's last vector, from which the serial method continues in the next shard.
FUNCTION void write_last(const vreal *v, __global real *last)
{
    if (TEAM_INDEX == 0) EACH_OWNED(n) last[STATE_OF(n)] = FIRST_LANE(to_log2(v[n]));
}

TEAM_KERNEL void forward_vectors(int count, int partitions, int tiles, __global const vreal *trace, __global const Model *model,
                                 __global const real *boundaries, __global Vector *vectors, __global real *last)
{
    DECLARE_LOCAL_MEMORY(1);
    if (TEAM_INDEX >= tiles) return;
    const Tile tile = tile_of(TEAM_INDEX, count, partitions);
    const Vectors forwards = work_item_vectors(vectors, tile.steps + EXTRA_VECTORS, tiles);

    vreal a[OWNED];
    read_boundary(local_memory, boundaries, partitions, FORWARD, tile.partition, a);
    Sum loglik = {0.0, 0.0};
    for (int step = 0; step < tile.steps; step++) {
        store(a, &forwards, step);
        Event event;
        vreal factor, log_scale = observe_step(model, local_memory, trace, &tile, step, &event);
        log_scale = idles_at(&tile, step) ? (vreal)0.0 : log_scale;
        step_forward(model, local_memory, &tile, step == tile.steps - 1, &event, may_restart_at(&event), a);
        add_to(&loglik, log_scale + normalise(local_memory, a, &factor));
    }
    store(a, &forwards, tile.steps);
    *vector_at(&forwards, tile.steps + 1) = loglik.sum + to_log2(total(local_memory, a));
    write_last(a, last);
}

TEAM_KERNEL void backward_vectors(int count, int partitions, int tiles, __global const vreal *trace, __global const Model *model,
                                  __global const real *boundaries, __global Vector *vectors, __global real *last)
{
    DECLARE_LOCAL_MEMORY(1);
    if (TEAM_INDEX >= tiles) return;
    const Tile tile = tile_of(TEAM_INDEX, count, partitions);
    const Vectors backwards = work_item_vectors(vectors, tile.steps + EXTRA_VECTORS, tiles);

    vreal b[OWNED];
    read_boundary(local_memory, boundaries, partitions, BACKWARD, tile.partition + 1, b);
    for (int step = tile.steps - 1; step >= 0; step--) {
        store(b, &backwards, step + 1);
        Event event;
        vreal factor;
        observe_step(model, local_memory, trace, &tile, step, &event);
        step_backward(model, local_memory, &tile, step == tile.steps - 1, &event, may_restart_at(&event), b);
        normalise(local_memory, b, &factor);
    }
    write_last(b, last);
}

// Equation 33. Terms are summed in an Accumulator for BLOCK steps, and only then added to the report. So no sum grows
// large enough to lose its next term to rounding.
#define BLOCK 256

TEAM_KERNEL void vector_sums(int count, int partitions, int tiles, int report_size, __global const vreal *trace,
                             __global const Model *model, __global Vector *all_forwards, __global Vector *all_backwards,
                             __global real *reports)
{
    DECLARE_LOCAL_MEMORY(1);
    if (TEAM_INDEX >= tiles) return;
    const Tile tile = tile_of(TEAM_INDEX, count, partitions);
    const Vectors forwards = work_item_vectors(all_forwards, tile.steps + EXTRA_VECTORS, tiles);
    const Vectors backwards = work_item_vectors(all_backwards, tile.steps + EXTRA_VECTORS, tiles);
    __global real *report = reports + (size_t)TEAM_INDEX * report_size;
    clear_report(report, report_size);

    Accumulator accumulator;
    open_accumulator(&accumulator, tile.is_real, report, 0, 0);
    for (int start = 0; start < tile.steps; start += BLOCK) {
        begin_counts(&accumulator);
        for (int step = start; step < min(start + BLOCK, tile.steps); step++) {
            Event event;
            observe_step(model, local_memory, trace, &tile, step, &event);
            const bool may_restart = may_restart_at(&event);
            vreal before[OWNED], posterior[OWNED], b[OWNED];
            load(before, &forwards, step);
            load(b, &backwards, step + 1);

            copy(posterior, before);
            forward(model, local_memory, &event, may_restart, posterior);
            const vreal likelihood = dot_product(local_memory, posterior, b);
            scale_by(b, idles_at(&tile, step) ? (vreal)0.0 : inverse(likelihood));
            EACH_OWNED(n) posterior[n] *= b[n];
            accumulate_step(model, local_memory, &event, may_restart, before, posterior, b, &accumulator);
        }
        flush_counts(&accumulator);
    }
    write_loglik(&tile, *vector_at(&forwards, tile.steps + 1), report);
}
% endif
