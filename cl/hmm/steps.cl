<%! from stoclib.hmm.family import CHECKS %>\
// The steps that all passes share. A model family turns each event into a matrix M. Before this file, it must define:
//
//   Model, Event, Slot    records: the parameters, the output of `observe`, and what a sweep stores for each step
//   COLUMNS               the number of vectors per event in the trace
//   CADENCE               the number of steps between normalisations of a vector
//   preview               computes one vector from a sample without the model, such as its logarithm
//   observe               prepares the event's M, and returns the log2 of the factor left out of it
//   forward, backward     a <- a M, and b <- M b
//   accumulate_step       b <- M b again, adding the event's expected counts to an Accumulator
//   open_accumulator      points an Accumulator at a report, and at HISTORY_LENGTH Stages of scratch memory
//   begin_counts          starts a run of blocks, during which an Accumulator may keep its counts in registers
//   flush_counts          ends that run, and adds the counts to the report
//   HAS_CHEAP_STEPS       whether a step is so short that tests for rare cases slow it noticeably
//
// The sign bit of an Event's `sample` marks the start of a trace. `may_restart` is false only if no lane has that bit set.
#define ROWS_AT_ONCE ${rows_at_once}
#define LINK_LENGTH (STATES + 1)  // of a vector of `hmm/link.cl`: the entries, and their exponent

// A tile's report is its sums, followed by this record.
${CHECKS.declaration()}

FUNCTION __global const Model *model_at(__global const real *models, int model_size, int index)
{
    return (__global const Model *)(models + (size_t)index * model_size);
}

// Observe a tile's events of one step.
FUNCTION vreal observe_step(__global const Model *model, LocalMemory local_memory, __global const vreal *trace, const Tile *tile, int step,
                            Event *event)
{
    __global const vreal *sample = trace + place_of(tile, step, COLUMNS);
    return observe(model, local_memory, sample, tile->stride, preview(sample), event);
}

FUNCTION bool may_restart_at(const Event *event) { return IS_NEEDED(starts_a_trace(event)); }

// One forward or backward step. Short partitions idle in the last step.
FUNCTION void step_forward(__global const Model *model, LocalMemory local_memory, const Tile *tile, bool is_last, const Event *event,
                           bool may_restart, vreal *a)
{
    vreal old[OWNED];
    copy(old, a);
    forward(model, local_memory, event, may_restart, a);
    if (is_last) EACH_OWNED(n) a[n] = tile->is_short ? old[n] : a[n];
}

FUNCTION void step_backward(__global const Model *model, LocalMemory local_memory, const Tile *tile, bool is_last, const Event *event,
                            bool may_restart, vreal *b)
{
    vreal old[OWNED];
    copy(old, b);
    backward(model, local_memory, event, may_restart, b);
    if (is_last) EACH_OWNED(n) b[n] = tile->is_short ? old[n] : b[n];
}

// One model's vectors from `hmm/link.cl`, as (direction, segments + 1, LINK_LENGTH).
enum { FORWARD, BACKWARD, DIRECTIONS };

// Read the vector at each lane's boundary, and give it a total of 1.
FUNCTION void read_boundary(LocalMemory local_memory, __global const real *boundaries, int segments, int direction, vword boundary, vreal *v)
{
    boundaries += direction * (segments + 1) * LINK_LENGTH;
    EACH_OWNED(n) v[n] = from_log2(gather(boundaries + STATE_OF(n), boundary * LINK_LENGTH));
    scale_by(v, inverse(total(local_memory, v)));
}

// Where a row of each lane's segment begins, among one model's matrices.
FUNCTION vword row_of(vword segment, int row) { return (segment * STATES + row) * LINK_LENGTH; }

FUNCTION void write_entries(const Tile *tile, vword row, const vreal *v, __global real *matrices)
{
    for (int n = 0; n < OWNED; n++) scatter(to_log2(v[n]), matrices + STATE_OF(n), row, tile->is_real);
}

FUNCTION void write_exponent(const Tile *tile, vword row, vreal exponent, __global real *matrices)
{
    scatter(exponent, matrices + STATES, row, tile->is_real);
}

// The matrix pass: the product of each segment of `span` steps.
//
//     row i of the product = (unit vector i) M[first] M[first + 1] ... M[last]
//
// Each row has its own exponent. A team takes ROWS_AT_ONCE rows of one segment of one tile, for one model.
TEAM_KERNEL void transfer(int count, int partitions, int tiles, int span, int model_count, int model_size,
                          __global const vreal *trace, __global const real *models, __global real *matrices)
{
    DECLARE_LOCAL_MEMORY(1);
    const Tile tile = tile_of(modulo(TEAM_INDEX, tiles), count, partitions);
    const int spans = divided_up(tile.steps, span);
    const int row_groups = STATES / ROWS_AT_ONCE;
    const int span_index = modulo(TEAM_INDEX / tiles, spans);
    const int first_row = modulo(TEAM_INDEX / (tiles * spans), row_groups) * ROWS_AT_ONCE;
    const int index = TEAM_INDEX / (tiles * spans * row_groups);
    if (index >= model_count) return;
    __global const Model *model = model_at(models, model_size, index);
    matrices += (size_t)index * partitions * spans * STATES * LINK_LENGTH;

    vreal rows[ROWS_AT_ONCE][OWNED], exponents[ROWS_AT_ONCE];
    for (int r = 0; r < ROWS_AT_ONCE; r++) {
        exponents[r] = 0.0;
        EACH_OWNED(n) rows[r][n] = STATE_OF(n) == first_row + r ? ONE : EMPTY_SUM;
    }
    for (int step = span_index * span; step < min((span_index + 1) * span, tile.steps); step++) {
        Event event;
        observe_step(model, local_memory, trace, &tile, step, &event);
        const bool may_restart = may_restart_at(&event);
        for (int r = 0; r < ROWS_AT_ONCE; r++) {
            vreal factor;
            step_forward(model, local_memory, &tile, step == tile.steps - 1, &event, may_restart, rows[r]);
            if (step % CADENCE == 0) exponents[r] += normalise(local_memory, rows[r], &factor);
        }
    }
    for (int r = 0; r < ROWS_AT_ONCE; r++) {
        vword row = row_of(tile.partition * spans + span_index, first_row + r);
        write_entries(&tile, row, rows[r], matrices);
        if (IS_LEADER) write_exponent(&tile, row, exponents[r], matrices);
    }
}

// Clear a report of `size` reals, a multiple of WIDTH.
FUNCTION void clear_report(__global real *report, int size)
{
    FOR_MY_SHARE(at, size, WIDTH) STORE((vreal)0.0, report + at);
    SYNC;
}

// The sum over the lanes that have a partition.
FUNCTION real tile_sum(const Tile *tile, vreal v) { return lanes_sum(tile->is_real ? v : (vreal)0.0); }
