<%! from stoclib.runtime.plan.recurrence import SHORTEST_BLOCK %>\
<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/common/team.cl"/>
<%include file="/common/vectors.cl"/>
<%include file="arithmetic.cl"/>
<%include file="layout.cl"/>
<%include file="/${family}.cl"/>
<%include file="steps.cl"/>
<%include file="block.cl"/>
// The fused E-step: forward, backward and the expected counts, in one pass over each partition.
//
//     a[t + 1] = a[t] M[t],        b[t] = M[t] b[t + 1],        counts += a[t]' b[t + 1]' / (a[t] . b[t])
//
// A partition goes in blocks that stay in cache, and each needs the backward vector at its end.
//
//     forward  ------------------------------------------->
//              |  block 0  |  block 1  |  block 2  | ahead |
//     backward                         <-----------<........ from a guess
//
// A chain that mixes forgets its past: after `lookahead` steps, a vector no longer depends on its starting value. So
// the backward vector is computed from a guess `lookahead` steps further on, and `edges` does the same at the ends of
// each partition. Every guessed vector is later compared with the vector that the recursion delivers at that step. If
// all agree to rounding, the result is that of the serial algorithm. If not, the host looks further ahead, or runs
// `transfer`, after which the scan gives the exact vectors at the end of every block. A lookahead of 0 selects this.
//
// Layout: the trace is in tiles (`layout.cl`). Reports are (model, tile, report_size), and `reduce` adds them up.
// Work: a job is one tile under one model. On a CPU it goes to the lanes of one work-item. On a GPU it goes to one
// work-item too, or for a large model to a team with one member for each state (`common/vectors.cl`).
#define SHORTEST_BLOCK ${SHORTEST_BLOCK}
#define NEGLIGIBLE_SHARE ${"1e-80" if real == "double" else "1e-10"}  // the share below which an entry need not agree
// Flushing the counts to the report takes a sum over the lanes for each count, so a CPU does it rarely. But float32
// must keep its running sums short, and a GPU needs the registers between blocks.
#define BLOCKS_PER_FLUSH ${32 if profile == "cpu" and real == "double" else 1}

// A partition's matrix, assuming that it has rank one: the product of a column and a row. The row is the forward vector
// over the last `lookahead` steps, and the column is the backward vector over the first ones. A team takes one job.
TEAM_KERNEL void edges(int count, int partitions, int tiles, int model_count, int model_size, __global const int *lookaheads,
                       __global const vreal *trace, __global const real *models, __global real *matrices)
{
    DECLARE_LOCAL_MEMORY(1);
    const int index = TEAM_INDEX / tiles;
    if (index >= model_count) return;
    const Tile tile = tile_of(modulo(TEAM_INDEX, tiles), count, partitions);
    __global const Model *model = model_at(models, model_size, index);
    matrices += (size_t)index * partitions * STATES * LINK_LENGTH;

    vreal row[OWNED], column[OWNED];
    fill(row, ONE);
    fill(column, ONE);
    for (int left = lookaheads[index]; left > 0; left--) {
        Event event;
        vreal factor;
        observe_step(model, local_memory, trace, &tile, tile.steps - left, &event);
        step_forward(model, local_memory, &tile, left == 1, &event, may_restart_at(&event), row);
        normalise(local_memory, row, &factor);

        observe_step(model, local_memory, trace, &tile, left - 1, &event);
        backward(model, local_memory, &event, may_restart_at(&event), column);
        normalise(local_memory, column, &factor);
    }
    for (int i = 0; i < STATES; i++) write_entries(&tile, row_of(tile.partition, i), row, matrices);
    for (int n = 0; n < OWNED; n++) write_exponent(&tile, row_of(tile.partition, STATE_OF(n)), to_log2(column[n]), matrices);
}

// The largest relative difference between the entries of two vectors, once their totals are equal.
FUNCTION vreal disagreement(LocalMemory local_memory, const vreal *u, const vreal *v)
{
    const vreal u_factor = inverse(total(local_memory, u));
    const vreal v_factor = inverse(total(local_memory, v));
    vreal differences[OWNED];
    EACH_OWNED(n) {
        vreal p = u[n] * u_factor;
        vreal q = v[n] * v_factor;
        differences[n] = fabs(p - q) / (p + q + NEGLIGIBLE_SHARE);
    }
    return largest_entry(local_memory, differences);
}

// The steps of a block: see the diagram in `block.cl`.
typedef struct { int start, reached, stop, ahead; } Block;

// On entry `b` is the backward vector at `ahead`, and on return the one at `start`. `b_at_stop` gets the one at `stop`.
FUNCTION void run_block(const Job *job, const Block *block, bool may_restart, int last_step, vreal *b, vreal *b_at_stop,
                        Accumulator *accumulator, Progress *progress)
{
    run_forward(job, may_restart, last_step, block->reached, block->ahead, progress);
    run_backward(job, may_restart, last_step, block->stop, block->ahead, b);
    copy(b_at_stop, b);
    run_accumulation(job, may_restart, last_step, block->start, block->stop, b, accumulator, progress);
}

// Sweep one job in blocks of `length` steps, and add to its cleared report. A partition has `spans` segments.
FUNCTION void sweep_job(const Job *job, int length, int lookahead, __global const real *boundaries, int partitions, int spans,
                        Accumulator *accumulator, __global Checks *checks)
{
    const Tile *tile = &job->tile;
    const int segments = partitions * spans;
    const vword first_segment = tile->partition * spans;
    Progress progress;
    progress.largest_factor = progress.largest_b = 1.0;
    read_boundary(job->local_memory, boundaries, segments, FORWARD, first_segment, progress.a);
    vreal guess[OWNED];  // the guessed backward vector at the block's start
    read_boundary(job->local_memory, boundaries, segments, BACKWARD, first_segment, guess);
    Sum loglik = {0.0, 0.0};
    vreal mismatch = 0.0;
    int restarts_until = 0;

    Block block = {0, 0, 0, 0};
    for (int number = 0; block.stop < tile->steps; number++) {
        block.start = block.stop;
        block.reached = block.ahead;
        block.stop = min(block.start + length, tile->steps);
        block.ahead = min(block.stop + lookahead, tile->steps);

        progress.log2_scale = 0.0;
        if (observe_all(job, block.reached, block.ahead, &progress)) restarts_until = block.ahead;
        const bool may_restart = block.start < restarts_until;
        const bool reaches_the_end = block.ahead == tile->steps;

        vreal b[OWNED], b_at_stop[OWNED];
        if (lookahead && !reaches_the_end) fill(b, ONE);
        else read_boundary(job->local_memory, boundaries, segments, BACKWARD, first_segment + (lookahead ? 1 : number + 1), b);

        if (number % BLOCKS_PER_FLUSH == 0) begin_counts(accumulator);
        // Most blocks hold neither a trace's start nor the last step, and get a copy of the code without those tests.
        if (HAS_CHEAP_STEPS && !may_restart && !reaches_the_end)
            run_block(job, &block, false, NO_STEP, b, b_at_stop, accumulator, &progress);
        else
            run_block(job, &block, may_restart, tile->steps - 1, b, b_at_stop, accumulator, &progress);
        if ((number + 1) % BLOCKS_PER_FLUSH == 0 || block.stop == tile->steps) flush_counts(accumulator);
        add_to(&loglik, progress.log2_scale);

        if (lookahead) mismatch = larger(disagreement(job->local_memory, b, guess), mismatch);
        copy(guess, b_at_stop);
    }

    if (lookahead) {  // the next partition began from a guess of this partition's last forward vector
        read_boundary(job->local_memory, boundaries, segments, FORWARD, first_segment + 1, guess);
        mismatch = larger(disagreement(job->local_memory, progress.a, guess), mismatch);
    }
    add_to(&loglik, to_log2(total(job->local_memory, progress.a)));
    if (IS_LEADER) {
        checks->loglik = tile_sum(tile, loglik.sum);
        checks->floor_share = ${"0.0" if logarithmic else "tile_sum(tile, progress.largest_factor * FLOOR * progress.largest_b)"};
        checks->mismatch = lanes_max(mismatch);
    }
}

// `workers` teams share the jobs of `tiles` tiles from `first_tile` on. Each member has a ring buffer of `slots` slots,
// and HISTORY_LENGTH stages of history. `block` counts steps, or lookaheads if there is a lookahead.
TEAM_KERNEL void sweep(int count, int partitions, int first_tile, int tiles, int model_count, int model_size, int block,
                       int workers, int slots, int sums, int report_size, __global const int *lookaheads,
                       __global const vreal *restrict trace, __global const real *restrict models,
                       __global const real *restrict boundaries, __global Slot *restrict rings,
                       __global Stage *restrict histories, __global real *restrict reports, __global real *restrict recorded)
{
    DECLARE_LOCAL_MEMORY(1);
    if (TEAM_INDEX >= workers) return;
    const int stride = STRIDE_AMONG(workers * MEMBERS);

    for (int number = TEAM_INDEX; number < model_count * tiles; number += workers) {
        const int index = number / tiles;
        const int lookahead = lookaheads[index];
        const int length = lookahead ? min(max(block * lookahead, SHORTEST_BLOCK), slots - 1 - lookahead) : block;

        Job job;
        job.tile = tile_of(first_tile + modulo(number, tiles), count, partitions);
        job.trace = trace;
        job.model = model_at(models, model_size, index);
        job.local_memory = local_memory;
        job.ring = rings + FIRST_OF(get_global_id(0), slots);
        job.ring_stride = stride;
        job.ring_length = length + lookahead + 1;
        job.recorded = recorded;

        __global real *report = reports + (size_t)number * report_size;
        clear_report(report, report_size);
        Accumulator accumulator;
        open_accumulator(&accumulator, job.tile.is_real, report, histories + FIRST_OF(get_global_id(0), HISTORY_LENGTH), stride);

        const int spans = lookahead ? 1 : divided_up(job.tile.steps, block);
        __global const real *model_boundaries = boundaries + (size_t)index * DIRECTIONS * (partitions * spans + 1) * LINK_LENGTH;
        sweep_job(&job, length, lookahead, model_boundaries, partitions, spans, &accumulator, (__global Checks *)(report + sums));
    }
}
