// One block of the fused pass: observe its events, go forward, and then go back, adding up the expected counts.
//
//     steps      start . . . . . . . . stop . . . . ahead
//     forward             (reached) ------------------->      keeps a Slot for each step
//     backward                          <------------        from a known vector, or from a guess
//     accumulate   <--------------------
//
// The slots form a ring buffer, so that the slots from `stop` on are reused by the next block.

// What one team works on: a tile of the trace, under one model.
typedef struct {
    Tile tile;
    __global const vreal *trace;
    __global const Model *model;
    LocalMemory local_memory;
    __global Slot *ring;
    int ring_stride;
    int ring_length;
    __global real *recorded;  // a vector for each event of the shard, if the host asked for them
} Job;

// The state that a job carries from block to block.
typedef struct {
    vreal a[OWNED];        // the forward vector at the step reached
    vreal log2_scale;      // the log2 of everything factored out of `a` in this block
    vreal largest_factor;  // the largest scaling factor and the largest backward total:
    vreal largest_b;       // together they bound the error that FLOOR has added
} Progress;

#define NO_STEP (-1)

FUNCTION __global Slot *slot_at(const Job *job, int position) { return job->ring + position * job->ring_stride; }
FUNCTION int next_position(const Job *job, int position) { return position + 1 == job->ring_length ? 0 : position + 1; }
FUNCTION int previous_position(const Job *job, int position) { return (position == 0 ? job->ring_length : position) - 1; }

// Visit steps `from` to `to` - 1, each with its position in the ring.
#define UPWARD(step, position) \
    for (int step = from, position = step % job->ring_length; step < to; step++, position = next_position(job, position))
#define DOWNWARD(step, position) \
    for (int step = to - 1, position = step % job->ring_length; step >= from; step--, position = previous_position(job, position))

// Do the part of each event's work that depends on no other event. Returns whether a trace may start among them.
FUNCTION bool observe_all(const Job *job, int from, int to, Progress *progress)
{
    const Tile *tile = &job->tile;
    // Two short loops pipeline better than one long one. A slot's `factor` is still free, and holds the preview.
    UPWARD(step, position) slot_at(job, position)->factor = preview(job->trace + place_of(tile, step, COLUMNS));

    vword signs = 0;
    vreal log_scale = 0.0;
    UPWARD(step, position) {
        __global Slot *slot = slot_at(job, position);
        Event event;
        progress->log2_scale += log_scale;  // from the previous step, because the last step is a special case
        log_scale = observe(job->model, job->local_memory, job->trace + place_of(tile, step, COLUMNS), tile->stride,
                            slot->factor, &event);
        signs |= AS_VWORD(event.sample);
        slot->event = event;
    }
    if (to == tile->steps) log_scale = tile->is_short ? (vreal)0.0 : log_scale;
    progress->log2_scale += log_scale;
    return IS_NEEDED(signs < 0);
}

// In the next three passes, short partitions idle at `last_step`, which may be NO_STEP.
FUNCTION void run_forward(const Job *job, bool may_restart, int last_step, int from, int to, Progress *progress)
{
    vreal *a = progress->a;
    UPWARD(step, position) {
        __global Slot *slot = slot_at(job, position);
        const Event event = slot->event;
        EACH_OWNED(n) slot->before[n] = a[n];
        step_forward(job->model, job->local_memory, &job->tile, last_step != NO_STEP && step == last_step, &event, may_restart, a);
        if (step % CADENCE == 0) {
            vreal factor;
            progress->log2_scale += normalise(job->local_memory, a, &factor);
            slot->factor = factor;
            progress->largest_factor = larger(factor, progress->largest_factor);
        }
    }
    EACH_OWNED(n) slot_at(job, to % job->ring_length)->before[n] = a[n];
}

FUNCTION void run_backward(const Job *job, bool may_restart, int last_step, int from, int to, vreal *b)
{
    DOWNWARD(step, position) {
        const Event event = slot_at(job, position)->event;
        step_backward(job->model, job->local_memory, &job->tile, last_step != NO_STEP && step == last_step, &event, may_restart, b);
        vreal factor;
        if (step % CADENCE == 0) normalise(job->local_memory, b, &factor);
    }
    // From here on a . b = 1, so that products are posterior probabilities.
    vreal a[OWNED];
    EACH_OWNED(n) a[n] = slot_at(job, from % job->ring_length)->before[n];
    scale_by(b, inverse(dot_product(job->local_memory, a, b)));
}

% if record:
// Write the ${record} vector after one step, given the forward vector there and the posterior one.
FUNCTION void record_step(const Job *job, int step, bool is_last, const vreal *after, const vreal *posterior)
{
    const Tile *tile = &job->tile;
    vreal wanted[OWNED];
% if record == "posterior":
    copy(wanted, posterior);
% else:
    vreal factor = inverse(total(job->local_memory, after));
    EACH_OWNED(n) wanted[n] = to_number(times(after[n], factor));
% endif
    vmask exists = is_last ? tile->is_real && !tile->is_short : tile->is_real;
    EACH_OWNED(n) scatter(wanted[n], job->recorded + STATE_OF(n), (tile->first + step) * STATES, exists);
}
% endif

// Go backward again, adding up the counts. Reusing the forward pass's scaling factors keeps a . b at 1.
FUNCTION void run_accumulation(const Job *job, bool may_restart, int last_step, int from, int to, vreal *b,
                               Accumulator *accumulator, Progress *progress)
{
    const vmask is_short = job->tile.is_short;
    DOWNWARD(step, position) {
        const bool is_last = last_step != NO_STEP && step == last_step;
        __global const Slot *slot = slot_at(job, position);
        const Event event = slot->event;

        vreal after[OWNED], posterior[OWNED];
        EACH_OWNED(n) after[n] = slot_at(job, next_position(job, position))->before[n];
        EACH_OWNED(n) posterior[n] = to_number(times(after[n], b[n]));
% if record:
        record_step(job, step, is_last, after, posterior);
% endif
        if (step % CADENCE == 0) {
            scale_by(b, slot->factor);
            progress->largest_b = larger(total(job->local_memory, b), progress->largest_b);
        }

        vreal before[OWNED], old_b[OWNED];
        EACH_OWNED(n) before[n] = slot->before[n];
        copy(old_b, b);
        if (is_last) {  // an idle lane adds nothing
            EACH_OWNED(n) before[n] = is_short ? ZERO : before[n];
            EACH_OWNED(n) posterior[n] = is_short ? (vreal)0.0 : posterior[n];
        }
        accumulate_step(job->model, job->local_memory, &event, may_restart, before, posterior, b, accumulator);
        if (is_last) EACH_OWNED(n) b[n] = is_short ? old_b[n] : b[n];
    }
}
