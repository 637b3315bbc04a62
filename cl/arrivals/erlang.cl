<%!
    from stoclib.arrivals import erlang_pass
    from stoclib.hmm.family import slot_record
%>\
<% owned = states // members %>\
// The ER-CHMM as a hidden chain, with transitions P and the branches' Erlang densities f.
//
//     M = P diag(f(x)),        log2 f_j(x) = log_constant_j + power_j log x - rate_j x
//
// At the start of a trace, every row of P is the initial vector instead. An event is one sample.
#define CADENCE ${4 if real == "double" and not logarithmic else 1}
#define HAS_CHEAP_STEPS ${"false" if logarithmic or rounded else "true"}

${erlang_pass.model_record(states).declaration()}

${erlang_pass.counts_record(states).declaration()}

${slot_record(erlang_pass.event_record(owned, rounded), owned).declaration()}

FUNCTION vmask starts_a_trace(const Event *event) { return AS_VWORD(event->sample) < 0; }

% if rounded:
<%include file="cells.cl"/>
#define COLUMNS 1
#define TIME_IN_BRANCH(event, n) ((event)->mean[n])

FUNCTION vreal preview(__global const vreal *sample) { return 0.0; }

FUNCTION vreal observe(__global const Model *model, LocalMemory local_memory, __global const vreal *sample, int stride, vreal previewed,
                       Event *event)
{
    return densities(model, local_memory, *sample, event);
}
% else:
#define TIME_IN_BRANCH(event, n) fabs((event)->sample)

FUNCTION vreal log_of_sample(vreal sample) { return fabs(sample) > TINY ? log_positive(fabs(sample)) : (vreal)NO_LOG; }

// The densities relative to the largest, whose log2 is returned: otherwise one long gap would underflow every branch.
FUNCTION vreal densities(__global const Model *model, LocalMemory local_memory, vreal sample, vreal log_x, Event *event)
{
    const vreal x = fabs(sample);
    vreal logs[OWNED];
    EACH_OWNED_INNER(n) {
        const int j = STATE_OF(n);
        logs[n] = (model->log_constant[j] - model->rate[j] * x) + model->power[j] * log_x;
    }
    const vreal top = largest_entry(local_memory, logs);
    event->sample = sample;
    EACH_OWNED_INNER(n) event->density[n] = from_log2(logs[n] - top);
    return top;
}

// An event's values in a row: the sample, the densities, and the log2 of the factor left out.
enum { SAMPLE_AT, DENSITY_AT, FACTOR_AT = DENSITY_AT + STATES, ROW_LENGTH };

% if stored == "by value":
// Clock readings repeat a few thousand values. Each distinct value then has such a row after the model, padded to whole
// vectors, and the trace holds the row's index. Lanes load their rows and transpose them. Teams never use this path.
#define COLUMNS 1
#define PADDED_ROW ${erlang_pass.tie_row_size(states, width)}
#define FIRST_ROW ${erlang_pass.tie_table_start(states)}
#define NUMBER_BITS 0xFFFF

// Copy each model, and fill its rows. A work-item takes SPAN of the `count` values, which are whole vectors.
KERNEL void tabulate(int count, int model_count, int model_size, __global const real *values, __global const Model *given,
                     __global real *models)
{
    DECLARE_LOCAL_MEMORY(1);
    const int items = divided_up(count, SPAN);
    const int index = get_global_id(0) / items;
    const int first = modulo(get_global_id(0), items) * SPAN;
    if (index >= model_count) return;
    models += (size_t)index * model_size;
    if (first == 0) *(__global Model *)models = given[index];

    for (int at = first; at < min(first + SPAN, count); at += WIDTH) {
        Event event;
        vreal row[PADDED_ROW];
        row[SAMPLE_AT] = LOAD(values + at);
        row[FACTOR_AT] = densities(given + index, local_memory, row[SAMPLE_AT], log_of_sample(row[SAMPLE_AT]), &event);
        EACH_OWNED_INNER(n) row[DENSITY_AT + n] = event.density[n];
        UNROLL for (int n = ROW_LENGTH; n < PADDED_ROW; n++) row[n] = 0.0;
        UNROLL for (int n = 0; n < PADDED_ROW; n += WIDTH) {
            transpose(row + n);
            UNROLL for (int lane = 0; lane < WIDTH; lane++)
                STORE(row[n + lane], models + FIRST_ROW + (at + lane) * PADDED_ROW + n);
        }
    }
}

FUNCTION vreal preview(__global const vreal *sample) { return 0.0; }

FUNCTION vreal observe(__global const Model *model, LocalMemory local_memory, __global const vreal *sample, int stride, vreal previewed,
                       Event *event)
{
    __global const real *rows = (__global const real *)model + FIRST_ROW;
    __global const word *numbers = (__global const word *)sample;
    vreal row[PADDED_ROW];
    UNROLL for (int n = 0; n < PADDED_ROW; n += WIDTH) {
        UNROLL for (int lane = 0; lane < WIDTH; lane++)
            row[n + lane] = LOAD(rows + (numbers[lane] & NUMBER_BITS) * PADDED_ROW + n);
        transpose(row + n);
    }
    event->sample = copysign(row[SAMPLE_AT], *sample);
    EACH_OWNED_INNER(n) event->density[n] = row[DENSITY_AT + n];
    return row[FACTOR_AT];
}
% elif stored:
#define COLUMNS ROW_LENGTH  // the trace holds such a row for each event

FUNCTION vreal preview(__global const vreal *sample) { return 0.0; }

FUNCTION vreal observe(__global const Model *model, LocalMemory local_memory, __global const vreal *row, int stride, vreal previewed,
                       Event *event)
{
    event->sample = row[SAMPLE_AT * stride];
    EACH_OWNED_INNER(n) event->density[n] = row[(DENSITY_AT + STATE_OF(n)) * stride];
    return row[FACTOR_AT * stride];
}
% else:
#define COLUMNS 1

FUNCTION vreal preview(__global const vreal *sample) { return log_of_sample(*sample); }

FUNCTION vreal observe(__global const Model *model, LocalMemory local_memory, __global const vreal *sample, int stride, vreal log_x,
                       Event *event)
{
    return densities(model, local_memory, *sample, log_x, event);
}
% endif
% endif

FUNCTION void forward(__global const Model *model, LocalMemory local_memory, const Event *event, bool may_restart, vreal *a)
{
    vreal next[OWNED];
    row_times(whole(local_memory, a), model->transitions, next);
    if (may_restart) {
        const vreal mass = total(local_memory, a);
        EACH_OWNED(n) next[n] = starts_a_trace(event) ? plus(EMPTY_SUM, times(mass, model->initial[STATE_OF(n)])) : next[n];
    }
    EACH_OWNED(n) a[n] = times(next[n], event->density[n]);
}

// b <- P w, where w = diag(f) b.
FUNCTION void transit_back(__global const Model *model, const Event *event, bool may_restart, Whole w, vreal *b)
{
    times_column(model->transitions, w, b);
    if (may_restart) {
        vreal restart = EMPTY_SUM;
        EACH_STATE(j) restart = plus(restart, times(w[j], model->initial[j]));
        EACH_OWNED(n) b[n] = starts_a_trace(event) ? restart : b[n];
    }
}

FUNCTION void backward(__global const Model *model, LocalMemory local_memory, const Event *event, bool may_restart, vreal *b)
{
    vreal w[OWNED];
    EACH_OWNED(n) w[n] = times(b[n], event->density[n]);
    transit_back(model, event, may_restart, whole(local_memory, w), b);
}

// A block's counts stay in registers. A work-item holds the transitions out of the states that it owns.
typedef struct {
    vmask is_real;
    __global Counts *counts;
    vreal moves_into[STATES][OWNED];
    vreal firsts[OWNED];
    vreal times[OWNED];
} Accumulator;

typedef real Stage;
#define HISTORY_LENGTH 0  // a step is a single product, so it needs no history
// Past a few states a CPU keeps the counts in memory anyway.
#define EACH_DESTINATION(j) ${"UNROLL " * (members > 1 or states <= 6)}for (int j = 0; j < STATES; j++)

FUNCTION void open_accumulator(Accumulator *accumulator, vmask is_real, __global real *sums, __global Stage *history, int stride)
{
    accumulator->is_real = is_real;
    accumulator->counts = (__global Counts *)sums;
}

FUNCTION void begin_counts(Accumulator *accumulator)
{
    EACH_DESTINATION(j) fill(accumulator->moves_into[j], 0.0);
    fill(accumulator->firsts, 0.0);
    fill(accumulator->times, 0.0);
}

FUNCTION real over_lanes(const Accumulator *accumulator, vreal count)
{
    return lanes_sum(accumulator->is_real ? count : (vreal)0.0);
}

FUNCTION void flush_counts(Accumulator *accumulator)
{
    __global Counts *counts = accumulator->counts;
    EACH_DESTINATION(j) EACH_OWNED(n) counts->moves[STATE_OF(n) * STATES + j] += over_lanes(accumulator,
                                                                                          accumulator->moves_into[j][n]);
    EACH_OWNED(n) counts->firsts[STATE_OF(n)] += over_lanes(accumulator, accumulator->firsts[n]);
    EACH_OWNED(n) counts->times[STATE_OF(n)] += over_lanes(accumulator, accumulator->times[n]);
}

// `before` is the forward vector before this sample, and `posterior` is the posterior distribution of its branch.
FUNCTION void accumulate_step(__global const Model *model, LocalMemory local_memory, const Event *event, bool may_restart, vreal *before,
                              const vreal *posterior, vreal *b, Accumulator *accumulator)
{
    vreal w[OWNED];
    EACH_OWNED(n) w[n] = times(b[n], event->density[n]);
    EACH_OWNED(n) accumulator->times[n] += posterior[n] * TIME_IN_BRANCH(event, n);
    if (may_restart) {  // the first sample of a trace comes from the initial vector, and from no branch
        const vmask is_first = starts_a_trace(event);
        const vreal mass = total(local_memory, before);
        EACH_OWNED(n) accumulator->firsts[n] += is_first ? weight_of(mass, model->initial[STATE_OF(n)], w[n]) : (vreal)0.0;
        EACH_OWNED(n) before[n] = is_first ? ZERO : before[n];
    }
    Whole all_w = whole(local_memory, w);
    transit_back(model, event, may_restart, all_w, b);
    EACH_STATE(j) EACH_OWNED_INNER(n)
        accumulator->moves_into[j][n] += weight_of(before[n], model->transitions[STATE_OF(n) * STATES + j], all_w[j]);
}
