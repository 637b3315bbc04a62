<%!
    from stoclib.bivariate import panel_family
    from stoclib.hmm.family import slot_record
%>\
<%include file="/hmm/lookups.cl"/>
// A chain of two observable states whose dwell times are not exponential, as when brief dwells are missed. An event's
// matrix is a polynomial in its time, on one of many panels:
//
//     M = 2^(log + slope x) (sum over k of x^k TABLE[panel + k]),        x in [-1, 1]
//
// A row of the table holds that matrix, and one more column that replaces the matrix for a censored dwell.
//
// The time u is measured in dead times; for a complete dwell it is the dwell's length minus 1. Each of the first
// `units` dead times is cut into octaves that shrink towards its start, and the tail is cut into octaves that grow.
// Every octave has `panels` panels.
//
//     u   0 | | |  |    |        1 | | |  |    |        2 ... units |        |                |
//
// Layout: a model is its header, its table, and a log and a slope for each panel. The entries are
//
//     | identity | a restart per state | per state, panel and power of x |
//
// The sums are the gradient of the log-likelihood with respect to each entry. An event is the duration and a label,
// which is its observable state, plus CUT_OFF if the dwell was censored.
#define COLUMNS 2
#define CADENCE 1
#define HAS_CHEAP_STEPS false
#define HISTORY_LENGTH 0
#define CUT_OFF ${float(panel_family.CUT_OFF)}
#define TABLE_START ${panel_family.TABLE_START}
#define FIRST_PANEL_ENTRY ${float(panel_family.FIRST_PANEL_ENTRY)}

${panel_family.HEAD.declaration()}

${slot_record(panel_family.event_record(states, width > 1), states // members).declaration()}

FUNCTION __global const real *table_of(__global const Model *model) { return (__global const real *)model + TABLE_START; }
FUNCTION vmask starts_a_trace(const Event *event) { return AS_VWORD(event->sample) < 0; }
FUNCTION vmask is_cut_off(const Event *event) { return event->label >= CUT_OFF; }
FUNCTION vreal state_of(const Event *event) { return is_cut_off(event) ? event->label - CUT_OFF : event->label; }
FUNCTION vreal restart_entry(const Event *event) { return starts_a_trace(event) ? 1.0 + state_of(event) : (vreal)0.0; }

// The position of y on a scale of octaves: y itself up to 2, and then one more for each doubling.
FUNCTION vreal in_octaves(vreal y)
{
    const vreal exponent = exponent_of(larger(y, 1.0));
    return exponent + times_power_of_two(larger(y, TINY), ROUNDER - exponent);
}

// The index of entry (i, j) of an event's matrix within a row. A censored dwell's matrix has only its first column.
#define OF_MATRIX(i, j) ((i) * (STATES + 1) + (j))
#define OF_COLUMN(i) OF_MATRIX(i, STATES)

// A polynomial whose true value is 0 may come out slightly negative.
FUNCTION vreal as_entry(vreal polynomial) { return from_number(larger(polynomial, 0.0)); }

% if width > 1:
// Each lane evaluates its polynomials in chunks of WIDTH entries, and each square of chunks is then transposed.
#define EACH_CHUNK_OF_A_ROW(chunk) UNROLL_IF_SMALL for (int chunk = 0; chunk < ROW; chunk += WIDTH)
#define EACH_LANE(lane) UNROLL for (int lane = 0; lane < WIDTH; lane++)

FUNCTION void look_up(__global const Model *model, Event *event)
{
    vreal row[ROW];
    word entries[WIDTH];
    real x[WIDTH];
    STORE(nearest_word(event->entry) * ROW, entries);
    STORE(event->x, x);
    EACH_CHUNK_OF_A_ROW(chunk) EACH_LANE(lane) row[chunk + lane] = 0.0;
    for (int k = (int)model->terms - 1; k >= 0; k--) EACH_LANE(lane) {
        __global const real *coefficients = table_of(model) + k * ROW + entries[lane];
        EACH_CHUNK_OF_A_ROW(chunk) row[chunk + lane] = row[chunk + lane] * x[lane] + LOAD(coefficients + chunk);
    }
    EACH_CHUNK_OF_A_ROW(chunk) transpose(row + chunk);
    EACH_STATE(i) EACH_STATE(j) {
        const vreal if_cut_off = j == 0 ? row[OF_COLUMN(i)] : (vreal)0.0;
        event->matrix[i][j] = as_entry(is_cut_off(event) ? if_cut_off : row[OF_MATRIX(i, j)]);
    }
}

FUNCTION vreal entry_at(__global const Model *model, const Event *event, int i, int j) { return event->matrix[i][j]; }

FUNCTION void add_derivatives(__global const Model *model, LocalMemory local_memory, const Event *event, const vreal *before,
                              const vreal *after, __global real *sums)
{
    vreal weights[ROW];
    UNROLL_IF_SMALL for (int n = 0; n < ROW; n++) weights[n] = 0.0;
    EACH_STATE(i) {
        EACH_STATE(j) weights[OF_MATRIX(i, j)] = is_cut_off(event) ? (vreal)0.0 : weight_of(before[i], ONE, after[j]);
        weights[OF_COLUMN(i)] = is_cut_off(event) ? weight_of(before[i], ONE, after[0]) : (vreal)0.0;
    }
    word entries[WIDTH];
    real x[WIDTH];
    STORE(nearest_word(event->entry) * ROW, entries);
    STORE(event->x, x);
    EACH_CHUNK_OF_A_ROW(chunk) {
        transpose(weights + chunk);
        for (int k = 0; k < (int)model->terms; k++) EACH_LANE(lane) {
            __global real *sum = sums + k * ROW + chunk + entries[lane];
            STORE(LOAD(sum) + weights[chunk + lane], sum);
            weights[chunk + lane] *= x[lane];
        }
    }
}
% else:
// With one lane, each polynomial is evaluated where it is needed.
FUNCTION void look_up(__global const Model *model, Event *event) {}

FUNCTION int row_index(const Event *event, int i, int j) { return is_cut_off(event) ? OF_COLUMN(i) : OF_MATRIX(i, j); }

FUNCTION real entry_at(__global const Model *model, const Event *event, int i, int j)
{
    __global const real *coefficients = table_of(model) + (int)event->entry * ROW + row_index(event, i, j);
    real sum = 0.0;
    for (int k = (int)model->terms - 1; k >= 0; k--) sum = sum * event->x + coefficients[k * ROW];
    return as_entry(is_cut_off(event) && j ? 0.0 : sum);
}

FUNCTION void add_derivatives(__global const Model *model, LocalMemory local_memory, const Event *event, const real *before,
                              const real *after, __global real *sums)
{
    Whole all_after = whole(local_memory, after);
    EACH_OWNED(n) for (int j = 0; j < (is_cut_off(event) ? 1 : STATES); j++) {
        __global real *sum = sums + (int)event->entry * ROW + row_index(event, STATE_OF(n), j);
        real weight = weight_of(before[n], ONE, all_after[j]);
        for (int k = 0; k < (int)model->terms; k++, weight *= event->x) sum[k * ROW] += weight;
    }
}
% endif

FUNCTION vreal preview(__global const vreal *sample) { return 0.0; }

FUNCTION vreal observe(__global const Model *model, LocalMemory local_memory, __global const vreal *sample, int stride, vreal previewed,
                       Event *event)
{
    event->sample = *sample;
    event->label = sample[stride];
    const vreal u = larger(fabs(*sample) * model->per_dead_time - (is_cut_off(event) ? (vreal)0.0 : (vreal)1.0), 0.0);
    const vreal unit = floor(u);
    const vreal units = state_of(event) == 0.0 ? (vreal)model->units[0] : (vreal)model->units[1];
    const vmask is_in_the_tail = unit >= units;
    const vreal octaves_before = is_in_the_tail ? units * model->octaves_per_unit - 1.0 : unit * model->octaves_per_unit;
    const vreal place = model->panels * in_octaves(is_in_the_tail ? u / units : (u - unit) * model->per_first_octave);
    const vreal panel = state_of(event) * model->first_panels + octaves_before * model->panels + floor(place);
    event->x = 2.0 * (place - floor(place)) - 1.0;
    event->entry = FIRST_PANEL_ENTRY + panel * model->terms;
    look_up(model, event);

    __global const real *logs = table_of(model) + (int)model->entries * ROW;
    const vword at = 2 * nearest_word(panel);
    return gather(logs, at) + gather(logs + 1, at) * event->x;
}

// v <- v M, or v <- M v.
FUNCTION void multiply(__global const Model *model, LocalMemory local_memory, const Event *event, bool is_forward, vreal *v)
{
    Whole all_v = whole(local_memory, v);
    vreal out[OWNED];
    fill(out, EMPTY_SUM);
    EACH_STATE(k) EACH_OWNED_INNER(n) {
        const vreal entry = is_forward ? entry_at(model, event, k, STATE_OF(n)) : entry_at(model, event, STATE_OF(n), k);
        out[n] = plus(out[n], times(all_v[k], entry));
    }
    copy(v, out);
}

FUNCTION void forward(__global const Model *model, LocalMemory local_memory, const Event *event, bool may_restart, vreal *a)
{
    if (may_restart) push(table_of(model), local_memory, restart_entry(event), a);
    multiply(model, local_memory, event, true, a);
}

FUNCTION void backward(__global const Model *model, LocalMemory local_memory, const Event *event, bool may_restart, vreal *b)
{
    multiply(model, local_memory, event, false, b);
    if (may_restart) pull(table_of(model), local_memory, restart_entry(event), b);
}

typedef struct { vmask is_real; __global real *sums; } Accumulator;
typedef real Stage;

FUNCTION void open_accumulator(Accumulator *accumulator, vmask is_real, __global real *sums, __global Stage *history, int stride)
{
    accumulator->is_real = is_real;
    accumulator->sums = sums;
}

FUNCTION void begin_counts(Accumulator *accumulator) {}
FUNCTION void flush_counts(Accumulator *accumulator) {}

FUNCTION void accumulate_step(__global const Model *model, LocalMemory local_memory, const Event *event, bool may_restart, vreal *before,
                              const vreal *posterior, vreal *b, Accumulator *accumulator)
{
    if (model->wants_sums == 0.0) {
        backward(model, local_memory, event, may_restart, b);
        return;
    }
    __global const real *table = table_of(model);
    EACH_OWNED(n) before[n] = accumulator->is_real ? before[n] : ZERO;  // all lanes add to the same sums
    vreal a[OWNED];
    copy(a, before);
    if (may_restart) push(table, local_memory, restart_entry(event), a);
    add_derivatives(model, local_memory, event, a, b, accumulator->sums);
    multiply(model, local_memory, event, false, b);
    if (may_restart) {
        add_derivative(table, local_memory, restart_entry(event), before, b, accumulator->sums);
        pull(table, local_memory, restart_entry(event), b);
    }
}
