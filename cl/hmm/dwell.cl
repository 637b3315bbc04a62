<%!
    from stoclib.hmm import dwell_family
    from stoclib.hmm.family import slot_record
%>\
<%include file="lookups.cl"/>
// Any chain whose events are a dwell and then a jump: a MAP, a BMAP or a bivariate chain.
//
//     M = exp(H t) J,        with the rates H within the observable state, and the rates J of the jump
//
// No exponential is computed here. Time is written in digits of a short step,
//
//     t = (low + low_radix (digit_0 + radix (digit_1 + ...)) + fraction) step,
//
// the host tabulates the matrix of every digit, and a few Taylor terms of P = I + H / q cover the fraction:
//
//     M = e^-rest (sum over k of (rest P)^k / k!) TABLE[digit_0] TABLE[digit_1] ... TABLE[low, J],    rest = fraction q step
//
// Layout: a model is its header, its table, and the log2 of the factor left out of each entry. The entries are
//
//     | identity | a restart per state | P per state | per place, state and digit | per kind of jump and low digit |
//
// The sums are the gradient of the log-likelihood with respect to each entry, which the host propagates to H and J. An
// event is the duration, and a label if there is more than one kind: observable state + LABEL_BASE * kind.
#define COLUMNS ${2 if labelled else 1}
#define CADENCE 1
#define HAS_CHEAP_STEPS false
#define LABEL_BASE ${float(dwell_family.LABEL_BASE)}
#define TABLE_START ${dwell_family.TABLE_START}
// In a dwell of few steps, the smallest entries come from the series alone, so its terms must connect all states.
#define TERMS ${dwell_family.TAYLOR_TERMS[real]}
#define MAX_TERMS (TERMS + STATES - 1)
#define FEW_STEPS (32.0 * STATES)
#define HISTORY_LENGTH ${dwell_family.history_length(states)}

${dwell_family.HEAD.declaration()}

${slot_record(dwell_family.EVENT, states // members).declaration()}

// What `accumulate_step` stores for each factor of M as it goes forward.
${dwell_family.stage_record(states // members).declaration()}

FUNCTION __global const real *table_of(__global const Model *model) { return (__global const real *)model + TABLE_START; }
FUNCTION vmask starts_a_trace(const Event *event) { return AS_VWORD(event->sample) < 0; }

// ---- Entries of the table

#define IDENTITY_ENTRY 0.0
#define FIRST_RESTART_ENTRY 1.0

// At the start of a trace, a matrix whose rows are all the initial vector comes first.
FUNCTION vreal restart_entry(const Event *event)
{
    return starts_a_trace(event) ? FIRST_RESTART_ENTRY + event->state : (vreal)IDENTITY_ENTRY;
}

FUNCTION vreal stochastic_entry(__global const Model *model, vreal state) { return model->first_stochastic + state; }

// Split the lowest digit off `high`, and return its entry.
FUNCTION vreal next_digit(__global const Model *model, int place, vreal state, vreal *high)
{
    vreal above = floor(*high * model->per_radix);
    vreal digit = *high - above * model->radix;
    *high = above;
    return model->first_high + (place * model->observable_states + state) * model->radix + digit;
}

// A digit of 0 is the identity, so places above the highest digit can be skipped.
FUNCTION bool has_digit(__global const Model *model, int place, vreal high)
{
    return place < (int)model->places && IS_NEEDED(high > 0.0);
}

FUNCTION vreal preview(__global const vreal *sample) { return 0.0; }

FUNCTION vreal observe(__global const Model *model, LocalMemory local_memory, __global const vreal *sample, int stride, vreal previewed,
                       Event *event)
{
    const vreal label = ${"sample[stride]" if labelled else "0.0"};
    const vreal kind = floor(label * (1.0 / LABEL_BASE));
    const vreal duration = fabs(*sample) * model->steps_per_time;
    const vreal steps = floor(duration);
    event->sample = *sample;
    event->state = label - LABEL_BASE * kind;
    event->rest = (duration - steps) * model->rate_times_step;
    event->high = floor(steps * model->per_low_radix);
    event->low_entry = model->first_low + kind * model->low_radix + (steps - event->high * model->low_radix);

    __global const real *log_factors = table_of(model) + (int)model->entries * ROW;
    vreal log_factor = gather(log_factors, nearest_word(event->low_entry)) - LOG2E * event->rest;
    vreal high = event->high;
    for (int place = 0; place < (int)model->places; place++)
        log_factor += gather(log_factors, nearest_word(next_digit(model, place, event->state, &high)));
    return log_factor;
}

// ---- The Taylor series, by Horner's rule: u <- v + rest / k (u P), from the last k down to 1

% if single or width == 1:
typedef struct { __global const real *entries; } Stochastic;  // all lanes share one matrix

FUNCTION void look_up_stochastic(__global const Model *model, const Event *event, Stochastic *p)
{
    p->entries = table_of(model) + (int)FIRST_LANE(stochastic_entry(model, ${"0.0" if single else "event->state"})) * ROW;
}
% else:
typedef struct { vreal entries[ROW]; } Stochastic;

FUNCTION void look_up_stochastic(__global const Model *model, const Event *event, Stochastic *p)
{
    word entries[WIDTH];
    STORE(nearest_word(stochastic_entry(model, event->state)), entries);
    EACH_CHUNK(chunk) fetch(table_of(model), entries, chunk, p->entries + chunk);
}
% endif

// Entry (i, j) of P, or of its transpose.
FUNCTION vreal entry_of(const Stochastic *p, int i, int j, bool is_transposed)
{
    return p->entries[is_transposed ? j * STATES + i : i * STATES + j];
}

FUNCTION int terms_of(__global const Model *model, const Event *event)
{
% if context.get("approximate"):
    return 2;  // `rest` is below 1/256, so the next term is below 1e-8
% else:
    return IS_NEEDED(event->high * model->low_radix < FEW_STEPS) ? MAX_TERMS : TERMS;
% endif
}

__constant real RECIPROCAL[] = {0.0, ${", ".join(repr(1 / k) for k in range(1, dwell_family.TAYLOR_TERMS[real] + states))}};

FUNCTION vreal horner_factor(const Event *event, int k) { return from_number(event->rest * RECIPROCAL[k]); }

FUNCTION void horner_step(const Stochastic *p, bool is_transposed, LocalMemory local_memory, vreal factor, const vreal *v, vreal *u)
{
    Whole all_u = whole(local_memory, u);
    vreal product[OWNED];
    EACH_OWNED(n) product[n] = times(all_u[0], entry_of(p, 0, STATE_OF(n), is_transposed));
    UNROLL_IF_SMALL for (int i = 1; i < STATES; i++)
        EACH_OWNED(n) product[n] = plus(product[n], times(all_u[i], entry_of(p, i, STATE_OF(n), is_transposed)));
    EACH_OWNED(n) u[n] = plus(v[n], times(factor, product[n]));
}

// v <- v (series), or with the transpose v <- (series) v.
FUNCTION void apply_series(__global const Model *model, LocalMemory local_memory, const Event *event, bool is_transposed, vreal *v)
{
    Stochastic p;
    look_up_stochastic(model, event, &p);
    vreal u[OWNED];
    copy(u, v);
    for (int k = terms_of(model, event); k > 0; k--) horner_step(&p, is_transposed, local_memory, horner_factor(event, k), v, u);
    copy(v, u);
}

// ---- Whole steps. The digits' matrices are powers of one matrix, so their order does not matter.

FUNCTION void forward(__global const Model *model, LocalMemory local_memory, const Event *event, bool may_restart, vreal *a)
{
    __global const real *table = table_of(model);
    if (may_restart) push(table, local_memory, restart_entry(event), a);
    apply_series(model, local_memory, event, false, a);
    vreal high = event->high;
    for (int place = 0; has_digit(model, place, high); place++)
        push(table, local_memory, next_digit(model, place, event->state, &high), a);
    push(table, local_memory, event->low_entry, a);
}

FUNCTION void backward(__global const Model *model, LocalMemory local_memory, const Event *event, bool may_restart, vreal *b)
{
    __global const real *table = table_of(model);
    pull(table, local_memory, event->low_entry, b);
    vreal high = event->high;
    for (int place = 0; has_digit(model, place, high); place++)
        pull(table, local_memory, next_digit(model, place, event->state, &high), b);
    apply_series(model, local_memory, event, true, b);
    if (may_restart) pull(table, local_memory, restart_entry(event), b);
}

// ---- The gradient of a factor of M is the outer product of the forward vector before it and the backward one after it.

typedef struct {
    vmask is_real;
    __global real *sums;
    __global Stage *history;
    int stride;
    vreal stochastic_gradient[OWN_AREA];  // every term uses P, so its gradient is summed here first
} Accumulator;

FUNCTION void open_accumulator(Accumulator *accumulator, vmask is_real, __global real *sums, __global Stage *history, int stride)
{
    accumulator->is_real = is_real;
    accumulator->sums = sums;
    accumulator->history = history;
    accumulator->stride = stride;
}

FUNCTION void clear_stochastic(Accumulator *accumulator)
{
    UNROLL_IF_SMALL for (int at = 0; at < OWN_AREA; at++) accumulator->stochastic_gradient[at] = 0.0;
}

// With a single observable state there is a single P, whose gradient can be summed over a whole block.
#define HAS_ONE_STATE ${"true" if single else "false"}
#define ONLY_STOCHASTIC_ENTRY (FIRST_RESTART_ENTRY + 1.0)

FUNCTION void begin_counts(Accumulator *accumulator) { if (HAS_ONE_STATE) clear_stochastic(accumulator); }
FUNCTION void flush_counts(Accumulator *accumulator)
{
    if (HAS_ONE_STATE) add_rows(ONLY_STOCHASTIC_ENTRY, accumulator->stochastic_gradient, accumulator->sums);
}

FUNCTION __global Stage *stage_at(const Accumulator *accumulator, int index)
{
    return accumulator->history + index * accumulator->stride;
}

// b <- TABLE[entry] b, and add to the gradient of that entry.
FUNCTION void pull_and_accumulate(__global const real *table, LocalMemory local_memory, vreal entry, const vreal *before, vreal *b,
                                  Accumulator *accumulator)
{
    add_derivative(table, local_memory, entry, before, b, accumulator->sums);
    pull(table, local_memory, entry, b);
}

// b <- (series) b, and add to the gradient of P. Stage k - 1 holds the vector that Horner's step k multiplied by P.
FUNCTION void accumulate_series(const Stochastic *p, LocalMemory local_memory, const Event *event, int terms, vreal *b,
                                Accumulator *accumulator)
{
    vreal term[OWNED];  // (rest P)^k b / k!
    copy(term, b);
    for (int k = 1; k <= terms; k++) {
        vreal scaled[OWNED];
        copy(scaled, term);
        scale_by(scaled, horner_factor(event, k));
        Whole after = whole(local_memory, scaled);
        UNROLL_IF_SMALL for (int n = 0; n < OWNED; n++) {
            const vreal before = stage_at(accumulator, k - 1)->before[n];
            term[n] = ZERO;
            EACH_STATE(j) {
                const vreal entry = entry_of(p, STATE_OF(n), j, false);
                accumulator->stochastic_gradient[n * STATES + j] += weight_of(before, entry, after[j]);
                term[n] = plus(term[n], times(entry, after[j]));
            }
            b[n] = plus(b[n], term[n]);
        }
    }
}

// Go forward again, keeping the vector before each factor, and then back through the factors.
FUNCTION void accumulate_step(__global const Model *model, LocalMemory local_memory, const Event *event, bool may_restart, vreal *before,
                              const vreal *posterior, vreal *b, Accumulator *accumulator)
{
    __global const real *table = table_of(model);
    EACH_OWNED(n) before[n] = accumulator->is_real ? before[n] : ZERO;  // all lanes add to the same sums
    vreal a[OWNED];
    copy(a, before);
    if (may_restart) push(table, local_memory, restart_entry(event), a);

    Stochastic p;
    look_up_stochastic(model, event, &p);
    const int terms = terms_of(model, event);
    vreal u[OWNED];
    copy(u, a);
    for (int k = terms; k > 0; k--) {
        EACH_OWNED(n) stage_at(accumulator, k - 1)->before[n] = u[n];
        horner_step(&p, false, local_memory, horner_factor(event, k), a, u);
    }
    int places = 0;
    for (vreal high = event->high; has_digit(model, places, high); places++) {
        __global Stage *stage = stage_at(accumulator, terms + places);
        const vreal entry = next_digit(model, places, event->state, &high);
        stage->entry = entry;
        EACH_OWNED(n) stage->before[n] = u[n];
        push(table, local_memory, entry, u);
    }

    pull_and_accumulate(table, local_memory, event->low_entry, u, b, accumulator);
    for (int place = places - 1; place >= 0; place--) {
        __global const Stage *stage = stage_at(accumulator, terms + place);
        EACH_OWNED(n) u[n] = stage->before[n];
        pull_and_accumulate(table, local_memory, stage->entry, u, b, accumulator);
    }
    if (!HAS_ONE_STATE) clear_stochastic(accumulator);
    accumulate_series(&p, local_memory, event, terms, b, accumulator);
    if (!HAS_ONE_STATE) add_rows(stochastic_entry(model, event->state), accumulator->stochastic_gradient, accumulator->sums);
    if (may_restart) pull_and_accumulate(table, local_memory, restart_entry(event), before, b, accumulator);
}
