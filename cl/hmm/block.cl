// One block of the fused pass: observe its events, go forward, and then go back, adding up the expected counts.
//
//     steps      start . . . . . . . . stop . . . . ahead
//     forward             (reached) ------------------->      keeps a Slot for each step
//     backward                          <------------        from a known vector, or from a guess
//     tally        <--------------------
//
// The slots form a ring, so that those from `stop` on serve the next block too.

// What one team works on: a tile of the trace, under one model.
typedef struct {
    Tile tile;
    __global const vreal *trace;
    __global const Model *model;
    Board board;
    __global Slot *ring;
    int ring_stride;
    int ring_length;
    __global real *recorded;  // a vector for each event of the shard, where one is asked for
} Job;

// What a job carries from block to block.
typedef struct {
    vreal a[OWNED];        // the forward vector at the step reached
    vreal logs;            // the log2 of all that was taken out of it in this block
    vreal largest_factor;  // by which it was scaled, and the largest backward vector: they bound what FLOOR has added
    vreal largest_b;
} Progress;

#define NO_STEP (-1)

FUNCTION __global Slot *slot_at(const Job *job, int place) { return job->ring + place * job->ring_stride; }
FUNCTION int place_after(const Job *job, int place) { return place + 1 == job->ring_length ? 0 : place + 1; }
FUNCTION int place_before(const Job *job, int place) { return (place == 0 ? job->ring_length : place) - 1; }

// Visit steps `from` to `to` - 1, each with its place in the ring.
#define UPWARD(step, place) \
    for (int step = from, place = step % job->ring_length; step < to; step++, place = place_after(job, place))
#define DOWNWARD(step, place) \
    for (int step = to - 1, place = step % job->ring_length; step >= from; step--, place = place_before(job, place))

// The events' own work, which depends on no other event. Returns whether a trace may start among them.
FUNCTION bool observe_all(const Job *job, int from, int to, Progress *progress)
{
    const Tile *tile = &job->tile;
    // Two short loops overlap their iterations better than one long one. A slot's factor is not needed yet.
    UPWARD(step, place) slot_at(job, place)->factor = preview(job->trace + place_of(tile, step, COLUMNS));

    vword signs = 0;
    vreal taken_out = 0.0;
    UPWARD(step, place) {
        __global Slot *slot = slot_at(job, place);
        Event event;
        progress->logs += taken_out;  // of the step before, as the last step needs more care
        taken_out = observe(job->model, job->board, job->trace + place_of(tile, step, COLUMNS), tile->stride, slot->factor, &event);
        signs |= AS_VWORD(event.sample);
        slot->event = event;
    }
    if (to == tile->steps) taken_out = tile->is_short ? (vreal)0.0 : taken_out;
    progress->logs += taken_out;
    return IS_NEEDED(signs < 0);
}

// In these three, short partitions idle at `last_step`, which may be NO_STEP.
FUNCTION void run_forward(const Job *job, bool marked, int last_step, int from, int to, Progress *progress)
{
    vreal *a = progress->a;
    UPWARD(step, place) {
        __global Slot *slot = slot_at(job, place);
        const Event event = slot->event;
        EACH_OWN(n) slot->before[n] = a[n];
        step_forward(job->model, job->board, &job->tile, last_step != NO_STEP && step == last_step, &event, marked, a);
        if (step % CADENCE == 0) {
            vreal factor;
            progress->logs += normalise(job->board, a, &factor);
            slot->factor = factor;
            progress->largest_factor = larger(factor, progress->largest_factor);
        }
    }
    EACH_OWN(n) slot_at(job, to % job->ring_length)->before[n] = a[n];
}

FUNCTION void run_backward(const Job *job, bool marked, int last_step, int from, int to, vreal *b)
{
    DOWNWARD(step, place) {
        const Event event = slot_at(job, place)->event;
        step_backward(job->model, job->board, &job->tile, last_step != NO_STEP && step == last_step, &event, marked, b);
        vreal factor;
        if (step % CADENCE == 0) normalise(job->board, b, &factor);
    }
    // From here on a . b = 1, so that products are posterior probabilities.
    vreal a[OWNED];
    EACH_OWN(n) a[n] = slot_at(job, from % job->ring_length)->before[n];
    scale_by(b, inverse(dot_product(job->board, a, b)));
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
    vreal factor = inverse(total(job->board, after));
    EACH_OWN(n) wanted[n] = to_number(times(after[n], factor));
% endif
    vmask exists = is_last ? tile->is_real && !tile->is_short : tile->is_real;
    EACH_OWN(n) scatter(wanted[n], job->recorded + STATE_OF(n), (tile->first + step) * STATES, exists);
}
% endif

// Backward again, now with the forward pass's own factors, which keep a . b at 1.
FUNCTION void run_tally(const Job *job, bool marked, int last_step, int from, int to, vreal *b, Tally *tally, Progress *progress)
{
    const vmask is_short = job->tile.is_short;
    DOWNWARD(step, place) {
        const bool is_last = last_step != NO_STEP && step == last_step;
        __global const Slot *slot = slot_at(job, place);
        const Event event = slot->event;

        vreal after[OWNED], posterior[OWNED];
        EACH_OWN(n) after[n] = slot_at(job, place_after(job, place))->before[n];
        EACH_OWN(n) posterior[n] = to_number(times(after[n], b[n]));
% if record:
        record_step(job, step, is_last, after, posterior);
% endif
        if (step % CADENCE == 0) {
            scale_by(b, slot->factor);
            progress->largest_b = larger(total(job->board, b), progress->largest_b);
        }

        vreal before[OWNED], old_b[OWNED];
        EACH_OWN(n) before[n] = slot->before[n];
        copy(old_b, b);
        if (is_last) {  // an idle lane adds nothing
            EACH_OWN(n) before[n] = is_short ? ZERO : before[n];
            EACH_OWN(n) posterior[n] = is_short ? (vreal)0.0 : posterior[n];
        }
        tally_step(job->model, job->board, &event, marked, before, posterior, b, tally);
        if (is_last) EACH_OWN(n) b[n] = is_short ? old_b[n] : b[n];
    }
}
