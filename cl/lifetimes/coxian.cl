<%! from stoclib.lifetimes.likelihood import LEVELS, taylor_terms %>\
// A Coxian baseline: it starts in phase 0, and from each phase it either exits or moves on to the next.
//
//     (0) --> (1) --> (2)          parameters: the log of each phase's total rate,
//      |       |       |                       then the logit of each exit probability but the last
//      v       v       v
//
// The density and the survival function at the clock time u are sums over the phase that the chain is in. By Fisher's
// identity, their gradients follow from that phase and from the expected time in each phase. All these solve one linear
// differential equation in u, so a `State` holds them together.
//
// Time is counted in steps, in which the fastest phase has the rate 1/4. A Taylor series gives the state after the
// fraction of a step. A `Level` then advances it by 1, 2, 4, ... steps, for each binary digit of the whole steps. Those
// products subtract nothing, so equal rates and very different rates are both safe. Every state is multiplied by
// exp(slowest rate * time), so that it does not underflow.
//
// Layout: one `Table` holds WIDTH runs, a run in each lane. `tabulate_coxian` writes it, and `coxian_term` reads a lane.
#define TERMS ${taylor_terms(phases, real)}
#define LEVELS ${LEVELS}
#define LOG_FASTEST (-2.0 * LN2)
#define FARTHEST 16777216.0  // the tables reach to this cumulative hazard
#define EACH_PHASE(j) UNROLL for (int j = 0; j < PHASES; j++)
#define OF_RUN(field) (((__global const real *)&(field))[lane])

typedef struct {
    vreal phases[PHASES];       // the probability of being in each phase
    vreal if_alive[PHASES];     // E[rate * time in each phase; still alive]
    vreal if_failing[PHASES];   // the same, weighted by the rate of failing now
    vreal absorbed;             // the probability of having failed
} State;

typedef struct {
    State from[PHASES];  // the state after 2^level steps from each phase
    vreal growth;        // exp(slowest rate * 2^level)
} Level;

typedef struct {
    vreal log_step, slowest;
    vreal reach;  // the most steps that the levels cover
    vreal exit_rates[PHASES], exit_shares[PHASES];
    State terms[TERMS];  // the Taylor series from phase 0
    Level levels[LEVELS];
} Table;

// Fill in the Taylor series, and level 0. `rates` are the total rates for each step.
FUNCTION void tabulate_first_step(__global Table *table, const vreal *rates, const vreal *onward_rates)
{
    for (int start = 0; start < PHASES; start++) {
        State term, sum;
        EACH_PHASE(j) {
            term.phases[j] = sum.phases[j] = j == start ? 1.0 : 0.0;
            term.if_alive[j] = sum.if_alive[j] = term.if_failing[j] = sum.if_failing[j] = 0.0;
        }
        term.absorbed = sum.absorbed = 0.0;
        for (int n = 0; n < TERMS; n++) {
            if (start == 0) table->terms[n] = term;
            const real divisor = 1.0 / (n + 1);
            vreal alive = 0.0, failing = 0.0;  // in phase j or a later one
            UNROLL for (int j = PHASES - 1; j >= 0; j--) {
                const vreal decay = rates[j] - table->slowest;
                const vreal arriving = j ? onward_rates[max(j - 1, 0)] * term.phases[max(j - 1, 0)] : (vreal)0.0;
                alive += term.phases[j];
                failing += term.phases[j] * table->exit_rates[j];
                sum.if_alive[j] += term.if_alive[j] = (rates[j] * alive - decay * term.if_alive[j]) * divisor;
                sum.if_failing[j] += term.if_failing[j] = (rates[j] * failing - decay * term.if_failing[j]) * divisor;
                sum.phases[j] += term.phases[j] = (arriving - decay * term.phases[j]) * divisor;
            }
            sum.absorbed += term.absorbed = (failing + table->slowest * term.absorbed) * divisor;
        }
        table->levels[0].from[start] = sum;
    }
    table->levels[0].growth = exp_clamped(table->slowest);
}

// e^x for x <= 0, or 0 where products of it would be subnormal, and slow.
FUNCTION vreal exp_or_zero(vreal x) { return x > -0.45 * EXP_LIMIT ? exp_clamped(x) : (vreal)0.0; }

// Square the level `before`, to get the level of `steps` steps.
FUNCTION void tabulate_level(__global const Level *before, __global Level *level, real steps, const vreal *rates,
                             vreal slowest)
{
    for (int start = 0; start < PHASES; start++) {
        __global const State *first = before->from + start;
        State state;
        EACH_PHASE(j) {
            state.phases[j] = 0.0;
            state.if_alive[j] = first->if_alive[j] * before->from[j].phases[j];
            state.if_failing[j] = first->if_failing[j] * before->from[j].phases[j];
        }
        state.absorbed = first->absorbed * before->growth;
        for (int i = start; i < PHASES; i++) {
            EACH_PHASE(j) {
                state.phases[j] += first->phases[i] * before->from[i].phases[j];
                state.if_alive[j] += first->phases[i] * before->from[i].if_alive[j];
                state.if_failing[j] += first->phases[i] * before->from[i].if_failing[j];
            }
            state.absorbed += first->phases[i] * before->from[i].absorbed;
        }
        level->from[start] = state;
    }
    // Squaring would double the rounding errors of the plain exponentials at every level.
    EACH_PHASE(j) level->from[j].phases[j] = exp_or_zero((slowest - rates[j]) * steps);
    level->growth = exp_clamped(slowest * steps);
}

// `points` is (run, size). A work-item fills one table.
KERNEL void tabulate_coxian(int run_count, int size, __global const real *points, __global Table *tables)
{
    const int first_run = get_global_id(0) * WIDTH;
    if (first_run >= run_count) return;
    __global Table *table = tables + get_global_id(0);
    const vword runs = min(first_run + LANE, (vword)(run_count - 1));
    const vword baseline = runs * size + FIRST_OF_BASELINE;

    vreal rates[PHASES], onward_rates[PHASES], log_fastest = -INF, slowest = INF;
    EACH_PHASE(j) log_fastest = larger(gather(points, baseline + j), log_fastest);
    table->log_step = LOG_FASTEST - log_fastest;
    EACH_PHASE(j) {
        rates[j] = exp_clamped(gather(points, baseline + j) + table->log_step);
        slowest = smaller(rates[j], slowest);
        const vreal odds_onward = j < PHASES - 1 ? exp_clamped(-gather(points, baseline + PHASES + j)) : (vreal)0.0;
        table->exit_shares[j] = 1.0 / (1.0 + odds_onward);
        table->exit_rates[j] = rates[j] * table->exit_shares[j];
        onward_rates[j] = table->exit_rates[j] * odds_onward;
    }
    table->slowest = slowest;
    table->reach = smaller(FARTHEST / slowest, (vreal)${2.0 ** (LEVELS - 1)});

    tabulate_first_step(table, rates, onward_rates);
    const real reach = lanes_max(table->reach);
    real steps = 2.0;
    for (int level = 1; steps <= reach; level++, steps *= 2.0)
        tabulate_level(table->levels + level - 1, table->levels + level, steps, rates, slowest);
}

// Return the baseline's term at the log clock time `v`, for the run in lane `lane` of `table`.
BUILDER Term coxian_term(__global const Table *table, int lane, vreal v, vmask is_exact, vmask is_used)
{
    const vreal log_steps = is_used ? v - OF_RUN(table->log_step) : (vreal)0.0;
    vreal steps = exp_clamped(log_steps);
    const vmask is_covered = steps <= OF_RUN(table->reach);
    steps = is_covered ? steps : (vreal)0.0;
    vreal whole_steps = floor(steps);

    // The fraction of a step, by Horner's rule. `times` is `if_failing` in the lanes that are exact, or else `if_alive`.
    const vreal fraction = steps - whole_steps;
    vreal phases[PHASES], times[PHASES], absorbed = 0.0;
    EACH_PHASE(j) phases[j] = times[j] = 0.0;
#define TIME_OF(state, j) (is_exact ? (vreal)OF_RUN((state).if_failing[j]) : (vreal)OF_RUN((state).if_alive[j]))
    for (int n = TERMS - 1; n >= 0; n--) {
        EACH_PHASE(j) {
            phases[j] = phases[j] * fraction + OF_RUN(table->terms[n].phases[j]);
            times[j] = times[j] * fraction + TIME_OF(table->terms[n], j);
        }
        absorbed = absorbed * fraction + OF_RUN(table->terms[n].absorbed);
    }

    // The whole steps, one binary digit at a time.
    __global const Level *level = table->levels;
    for (real most = lanes_max(whole_steps); most >= 1.0; most *= 0.5, level++) {
        const vreal halved = floor(0.5 * whole_steps);
        const vmask has_digit = whole_steps > 2.0 * halved;
        whole_steps = halved;
        vreal sum = absorbed * OF_RUN(level->growth);
        EACH_PHASE(i) sum += phases[i] * OF_RUN(level->from[i].absorbed);
        absorbed = has_digit ? sum : absorbed;
        EACH_PHASE(j) {
            sum = times[j] * OF_RUN(level->from[j].phases[j]);
            EACH_PHASE(i) sum += phases[i] * TIME_OF(level->from[i], j);
            times[j] = has_digit ? sum : times[j];
        }
        UNROLL for (int j = PHASES - 1; j >= 0; j--) {  // backwards, as phase j needs the old values of those before it
            sum = 0.0;
            EACH_PHASE(i) if (i <= j) sum += phases[i] * OF_RUN(level->from[i].phases[j]);
            phases[j] = has_digit ? sum : phases[j];
        }
    }

    vreal total = 0.0;
    EACH_PHASE(j) {
        phases[j] *= is_exact ? (vreal)OF_RUN(table->exit_rates[j]) : (vreal)1.0;
        total += phases[j];
    }
    const vreal per_total = 1.0 / total;
    const vreal log_growth = OF_RUN(table->slowest) * steps;
    // Near 1, the survival function is known more precisely from the probability of having failed.
    const vmask is_early = !is_exact && log_growth < 1.0 && absorbed < total;
    const vreal odds = absorbed * per_total;
    const vreal logarithm = log_positive(is_early ? 1.0 + odds : total);
    const vreal early = -logarithm - (odds - ((1.0 + odds) - 1.0)) / (1.0 + odds);  // -log1p(odds)

    Term term;
    term.value = is_early ? early : logarithm - log_growth + (is_exact ? log_steps : (vreal)0.0);
    term.value = is_covered && total > TINY ? term.value : (vreal)NAN;
    term.slope = 0.0;
    vreal moved_on = 0.0;  // the probability of having moved on from phase j, given the observation
    UNROLL for (int j = PHASES - 1; j >= 0; j--) {
        const vreal exited = is_exact ? phases[j] * per_total : (vreal)0.0;
        const vreal left = moved_on + exited;
        term.slope += term.gradient[FIRST_OF_BASELINE + j] = left - times[j] * per_total;
        if (j < PHASES - 1) term.gradient[FIRST_OF_BASELINE + PHASES + j] = exited - OF_RUN(table->exit_shares[j]) * left;
        moved_on += phases[j] * per_total;
    }
    return term;
}
