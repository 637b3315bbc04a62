<%!
    from stoclib.lifetimes.likelihood import RUN
    from stoclib.lifetimes.transforms import Code
    from stoclib.runtime.records import enumeration
%>\
<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
// The log-likelihood of lifetimes with covariates, and its gradient, for many runs of a search at once.
//
// A unit with covariates z has the log clock time v = z . effects + log g(t) - log g(1) at the time t. The baseline is
// the distribution of v at the failure, with the density f and the survival function S. A row contributes
//
//     exact at t        log f(v) + log (dv / d log t)
//     from t to t'      log (S(v) - S(v'))           t may be 0, and t' infinite
//     entered at t      - log S(v)                   in addition
//
// Layout: the rows hold log t. `covariates` is (term, row). A run's point and its report are
//
//     point                     | log shape | the baseline's 2 PHASES - 1 parameters | effects |
//     report   | log-likelihood |              the gradient, in the same order                 |
//
// Work: a work-item takes one run and one part of that run's rows, with a row in each lane.
#define PHASES ${phases}
#define LOG_SHAPE 0
#define FIRST_OF_BASELINE 1
#define FIRST_EFFECT (2 * PHASES)
#define EACH_PARAMETER(k) UNROLL for (int k = 0; k < FIRST_EFFECT; k++)

${enumeration(Code)}
${RUN.declaration()}

// One logarithm in the likelihood.
typedef struct {
    vreal value;
    vreal slope;                   // its derivative in v
    vreal gradient[FIRST_EFFECT];  // its derivatives in the log shape and in the baseline's parameters
} Term;

<%include file="${'coxian.cl' if phases > 1 else 'classic.cl'}"/>
% if phases == 1:
typedef real Table;  // none is needed
% endif

// log g(t) up to a constant, the log of its derivative in log t, and the derivatives of both in the log shape.
typedef struct { vreal value, value_gradient, log_slope, log_slope_gradient; } Clock;

BUILDER Clock clock_at(int transform, real log_shape, real shape, vreal log_time)
{
    Clock clock;
    if (transform == PARETO) {  // g = log(1 + x), with x = t / shape
        const vreal x = exp_clamped(log_time - log_shape);
        const vreal g = log1p_finite(x);
        const vreal slope = x / (1.0 + x) / g;
        clock.value = log_positive(g);
        clock.value_gradient = -slope;
        clock.log_slope = log_positive(slope);
        clock.log_slope_gradient = slope - 1.0 / (1.0 + x);
    } else if (transform == GOMPERTZ) {  // g = e^x (1 - e^-x), with x = shape t
        const vreal x = exp_clamped(log_time + log_shape);
        const vreal share = -expm1_clamped(-x);
        const vreal log_share = log_positive(share);
        clock.value = x + log_share;
        clock.value_gradient = x / share;
        clock.log_slope = log_time + log_shape - log_share;
        clock.log_slope_gradient = 1.0 - clock.value_gradient * (1.0 - share);
    } else {  // g = t^shape; the identity's shape stays at 1
        const real is_fitted = transform != IDENTITY;
        clock.value = shape * log_time;
        clock.value_gradient = is_fitted * clock.value;
        clock.log_slope = log_shape;
        clock.log_slope_gradient = is_fitted;
    }
    return clock;
}

// What is the same in all rows of a run.
typedef struct {
    int transform, lane;
    real log_shape, shape, location;
    real clock_at_one, gradient_at_one;
} Constants;

// Return the log-density where `is_exact`, and elsewhere the log of the survival function. Where the time is 0 or
// infinite, the result is finite but meaningless.
${"SUBROUTINE" if phases > 1 else "BUILDER"} Term term_at(Constants run, __global const Table *table, vreal log_speed, vreal log_time, vmask is_exact)
{
    const vmask is_used = fabs(log_time) < INF;
    const Clock clock = clock_at(run.transform, run.log_shape, run.shape, is_used ? log_time : (vreal)0.0);
    const vreal v = log_speed + (clock.value - run.clock_at_one);
% if phases > 1:
    Term term = coxian_term(table, run.lane, v, is_exact, is_used);
% else:
    Term term = classic_term(run.transform, run.location, v, is_exact, is_used);
% endif
    term.value += is_exact ? clock.log_slope : (vreal)0.0;
    term.gradient[LOG_SHAPE] = term.slope * (clock.value_gradient - run.gradient_at_one);
    term.gradient[LOG_SHAPE] += is_exact ? clock.log_slope_gradient : (vreal)0.0;
    return term;
}

// Add the derivatives of a term to `sums`, and return its share of the derivative in v.
FUNCTION vreal add_gradient(vreal *sums, Term term, vreal weight)
{
    EACH_PARAMETER(k) sums[k] += weight * term.gradient[k];
    return weight * term.slope;
}

// The buffers hold the `count` rows from `first_row` on. `entries` and `weights` may be null. `effect_sums` is scratch
// memory, with `terms` vectors for each work-item.
KERNEL void lifetimes_gradient(int run_count, int parts, int terms, int first_row, int count,
                               __global const Run *runs, __global const real *points, __global const Table *tables,
                               __global const real *lows, __global const real *highs, __global const real *entries,
                               __global const real *weights, __global const real *covariates,
                               __global vreal *effect_sums, __global real *reports)
{
    const int job = get_global_id(0), jobs = run_count * parts;
    if (job >= jobs) return;
    const int index = job / parts;
    const int first = clamp(runs[index].first_row - first_row, 0, count);
    const int rows = clamp(runs[index].last_row + 1 - first_row, 0, count) - first;
    __global const real *point = points + (size_t)index * (FIRST_EFFECT + terms);
    __global const Table *table = ${"tables + index / WIDTH" if phases > 1 else "tables"};

    Constants run;
    run.transform = runs[index].transform;
    run.lane = modulo(index, WIDTH);
    run.log_shape = run.transform == IDENTITY ? 0.0 : point[LOG_SHAPE];
    run.shape = exp_one(run.log_shape);
    run.location = point[FIRST_OF_BASELINE];
    const Clock at_one = clock_at(run.transform, run.log_shape, run.shape, (vreal)0.0);
    run.clock_at_one = FIRST_LANE(at_one.value);
    run.gradient_at_one = FIRST_LANE(at_one.value_gradient);

    effect_sums += FIRST_OF(job, terms);
    for (int k = 0; k < terms; k++) effect_sums[k * STRIDE_AMONG(jobs)] = 0.0;
    vreal loglik = 0.0, lost = 0.0, sums[FIRST_EFFECT];
    EACH_PARAMETER(k) sums[k] = 0.0;

    FOR_EACH_OF_PART(i, modulo(job, parts), parts, rows, WIDTH) {
        const int row = first + i, left = rows - i;
        const vreal low = load_some(lows + row, left), high = load_some(highs + row, left);
        vreal weight = weights ? load_some(weights + row, left) : (vreal)1.0;
        weight = LANE < left ? weight : (vreal)0.0;
        vreal log_speed = 0.0;
        for (int k = 0; k < terms; k++) log_speed += point[FIRST_EFFECT + k] * load_some(covariates + k * count + row, left);

        const Term at_low = term_at(run, table, log_speed, low, low == high);
        vreal value = low > -INF ? at_low.value : (vreal)0.0;
        vreal low_weight = low > -INF ? weight : (vreal)0.0;
        vreal slope = 0.0;
        const vmask is_interval = low < high && high < INF;
        if (ANY(is_interval)) {
            const Term at_high = term_at(run, table, log_speed, is_interval ? high : (vreal)INF, (vmask)0);
            vreal change;  // S(v') / S(v) - 1
            const vreal ratio = exp_both(at_high.value - value, &change);
            const vmask is_possible = at_high.value < value && change < -TINY;
            const vreal log_share = is_possible ? log_positive(-change) : (vreal)NAN;
            value += is_interval ? log_share : (vreal)0.0;
            low_weight /= is_interval ? -change : (vreal)1.0;
            slope += add_gradient(sums, at_high, is_interval ? weight * ratio / change : (vreal)0.0);
        }
        slope += add_gradient(sums, at_low, low_weight);
        const vreal entry = entries ? load_some(entries + row, left) : (vreal)(-INF);
        if (ANY(entry > -INF)) {
            const Term at_entry = term_at(run, table, log_speed, entry, (vmask)0);
            value -= entry > -INF ? at_entry.value : (vreal)0.0;
            slope += add_gradient(sums, at_entry, entry > -INF ? -weight : (vreal)0.0);
        }

        // The search compares log-likelihoods that differ in their last digits, so this sum is compensated (Kahan).
        const vreal addend = weight * value - lost, total = loglik + addend;
        lost = (total - loglik) - addend;
        loglik = total;
        for (int k = 0; k < terms; k++)
            effect_sums[k * STRIDE_AMONG(jobs)] += slope * load_some(covariates + k * count + row, left);
    }

    __global real *report = reports + (size_t)job * (1 + FIRST_EFFECT + terms);
    report[0] = lanes_sum(loglik);
    EACH_PARAMETER(k) report[1 + k] = lanes_sum(sums[k]);
    for (int k = 0; k < terms; k++) report[1 + FIRST_EFFECT + k] = lanes_sum(effect_sums[k * STRIDE_AMONG(jobs)]);
}
