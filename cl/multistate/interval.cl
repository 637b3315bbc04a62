<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
// The transition probabilities P = exp(Q t) over one interval, with a generator Q of its own in each lane.
//
// Let q be the highest rate of leaving a state. Then A = (Q + q I) t has no negative entry, and P = e^(-q t) exp(A).
// Nothing is subtracted, so even the smallest entry keeps its digits, and Q need not have distinct eigenvalues.
//
//     short interval, q t <= LONGEST_SERIES     the Taylor series of exp(A), applied to one vector
//     stiff interval                            the series for t / 2^s, as a matrix, which is then squared s times
//
// A link of the kind UNSEEN leads to a state whose entry would have been recorded. So it was not taken within the
// interval: it counts in the rate of leaving, but leads nowhere, and the rows of P sum to less than 1.
#define N ${states}
#define EACH(i) ${"UNROLL " if states <= 6 else ""}for (int i = 0; i < N; i++)
#define EACH_IN_TURN(i) _Pragma("unroll 1") for (int i = 0; i < N; i++)
// Where speed is no object, a loop keeps the code short. But a GPU holds an array in registers only if it is unrolled.
#define EACH_SLOWLY(i) ${"EACH_IN_TURN" if profile == "cpu" else "EACH"}(i)
#define LONGEST_SERIES 16.0
#define MOST_TERMS (64 + N)  // enough for a series of that length
#define LOG_RATE_LIMIT (0.5 * EXP_LIMIT)  // a lower rate is 0, and a higher one is out of reach

enum { ORDINARY, ENTRY, UNSEEN };  // the kinds of link; the last two enter an exactly timed state

typedef struct {
    int link_count, feature_count, stride;
    __global const int *links;  // (source, target, 2): the link's number, or -1 if there is none, and its kind
    __global const real *coefficients;  // (link, 1 + feature)
    __global const real *features;  // (feature, stride)
    __global const real *gaps;
} Intervals;

typedef struct {
    vreal rates[N][N];  // of every link
    vreal matrix[N][N];  // A
    vreal lost[N];  // the rates of the UNSEEN links out of each state, times t
    vreal gap, length;  // t, and q t
    vmask is_out_of_reach;
} Interval;

#define EACH_LINK(link, from, to, kind, all) \
    EACH_SLOWLY(from) EACH_SLOWLY(to) if (from != to) \
        for (int link = (all)->links[2 * (from * N + to)], kind = (all)->links[2 * (from * N + to) + 1]; link >= 0; link = -1)

FUNCTION vreal dot_of(const vreal *a, const vreal *b)
{
    vreal sum = 0.0;
    EACH(i) sum += a[i] * b[i];
    return sum;
}

// Scale a vector to a sum of 1, and return the sum that it had. A vector of zeros stays as it is.
FUNCTION vreal normalise(vreal *vector)
{
    vreal sum = 0.0;
    EACH(i) sum += vector[i];
    const vreal factor = sum >= TINY ? 1.0 / sum : (vreal)0.0;
    EACH(i) vector[i] *= factor;
    return sum;
}

FUNCTION vreal log_or_none(vreal x) { return x >= TINY ? log_positive(x) : (vreal)NO_LOG; }

// Fill in the interval at one place of the arrays.
SUBROUTINE void load_interval(const Intervals *all, int place, Interval *interval)
{
    const vreal gap = LOAD(all->gaps + place);
    vreal leaving[N], highest = -INF;
    EACH(i) {
        leaving[i] = interval->lost[i] = 0.0;
        EACH(j) interval->rates[i][j] = interval->matrix[i][j] = 0.0;
    }
    EACH_LINK(link, from, to, kind, all) {
        __global const real *coefficients = all->coefficients + link * (1 + all->feature_count);
        vreal log_rate = coefficients[0];
        for (int f = 0; f < all->feature_count; f++)
            log_rate += coefficients[1 + f] * LOAD(all->features + f * all->stride + place);
        highest = larger(log_rate, highest);
        const vreal rate = log_rate > -LOG_RATE_LIMIT ? exp_clamped(smaller(log_rate, LOG_RATE_LIMIT)) : (vreal)0.0;
        interval->rates[from][to] = rate;
        leaving[from] += rate * gap;
        if (kind == UNSEEN) interval->lost[from] += rate * gap;
        else interval->matrix[from][to] = rate * gap;
    }
    vreal length = 0.0;
    EACH(i) length = larger(leaving[i], length);
    EACH(i) interval->matrix[i][i] = length - leaving[i];
    interval->gap = gap;
    interval->length = length;
    interval->is_out_of_reach = highest > LOG_RATE_LIMIT || !(length < 1.0 / TINY);
}

// ---- The series

// The terms that make every entry exact to rounding. A path through all states begins only at term N - 1.
FUNCTION int terms_for(real length)
{
    int terms = 0;
    real power = 1.0, allowed = 4.0 * EPSILON * exp_one(length);  // length^k, and k! times the error allowed
    while ((terms < length || power > allowed) && terms < MOST_TERMS - N) {
        power *= length / LONGEST_SERIES;  // dividing both keeps them within the range of float32
        allowed *= ++terms / LONGEST_SERIES;
    }
    return terms + N - 1;
}

// Replace a row vector by its product with A, times `factor`.
FUNCTION void next_term(const Interval *interval, real factor, vreal *term)
{
    vreal next[N];
    EACH(j) next[j] = term[0] * interval->matrix[0][j];
    EACH(i) if (i) EACH(j) next[j] += term[i] * interval->matrix[i][j];
    EACH(j) term[j] = next[j] * factor;
}

// Set ahead = start exp(step A). Return what the UNSEEN links would have led to, as if to one more state.
SUBROUTINE vreal series(const Interval *interval, real step, int count, const vreal *start, vreal *ahead)
{
    vreal term[N], sum[N], lost_term = 0.0, lost = 0.0;
    EACH(i) sum[i] = term[i] = start[i];
    for (int k = 1; k <= count; k++) {
        lost_term = (dot_of(term, interval->lost) + lost_term * interval->length) * (step / k);
        lost += lost_term;
        next_term(interval, step / k, term);
        EACH(i) sum[i] += term[i];
    }
    EACH(i) ahead[i] = sum[i];
    return lost;
}

// The same `ahead`, and pulled = exp(step A) end by Horner's rule: one loop does both, so that their latencies overlap.
// The gradient of start . pulled by (step A) is added to `gradient`. It is a sum of outer products of their terms. A CPU
// stores the terms. A GPU has no room for them, so it differentiates Horner's rule, at a matrix product for each term.
SUBROUTINE void series_with_gradient(const Interval *interval, real step, int count, const vreal *start,
                                     const vreal *end, vreal *ahead, vreal *pulled, vreal (*gradient)[N])
{
% if profile == "cpu":
    vreal terms[MOST_TERMS][N], shares[MOST_TERMS][N], term[N], partial[N];
    EACH(i) term[i] = start[i], partial[i] = end[i];
    for (int k = 0; k < count; k++) {
        const int back = count - 1 - k;
        EACH(i) terms[k][i] = term[i];
        next_term(interval, step / (k + 1), term);
        vreal share[N];
        EACH(j) shares[back][j] = share[j] = partial[j] * ((real)1.0 / (back + 1));
        EACH(i) partial[i] = end[i] + step * dot_of(interval->matrix[i], share);
    }
    EACH(i) {
        vreal row[N], sum = term[i];
        EACH(j) row[j] = gradient[i][j];
        for (int k = 0; k < count; k++) {
            sum += terms[k][i];
            EACH(j) row[j] += terms[k][i] * shares[k][j];
        }
        EACH(j) gradient[i][j] = row[j];
        ahead[i] = sum;
        pulled[i] = partial[i];
    }
% else:
    vreal columns[N][N], forward[N], partial[N];  // `columns` is the transpose of the gradient so far
    EACH(i) {
        forward[i] = start[i];
        partial[i] = end[i];
        EACH(j) columns[i][j] = 0.0;
    }
    for (int k = count; k > 0; k--) {
        vreal share[N];
        next_term(interval, step / k, forward);
        EACH(j) {
            forward[j] += start[j];
            share[j] = partial[j] * ((real)1.0 / k);
            next_term(interval, step / k, columns[j]);
            EACH(i) columns[j][i] += start[i] * share[j];
        }
        EACH(i) partial[i] = end[i] + step * dot_of(interval->matrix[i], share);
    }
    EACH(i) {
        EACH(j) gradient[i][j] += columns[j][i];
        ahead[i] = forward[i];
        pulled[i] = partial[i];
    }
% endif
}

// ---- Stiff intervals

// Mark with 1 the states on some path from the states of `start` to those of `end`.
SUBROUTINE void states_between(const Interval *interval, const vreal *start, const vreal *end, vreal *is_between)
{
    vmask is_reached[N], is_reaching[N];
    EACH(i) {
        is_reached[i] = start[i] > 0.0;
        is_reaching[i] = end[i] > 0.0;
    }
    EACH_IN_TURN(sweep) EACH_SLOWLY(i) EACH(j) {
        is_reached[j] |= is_reached[i] & (interval->matrix[i][j] > 0.0);
        is_reaching[i] |= is_reaching[j] & (interval->matrix[i][j] > 0.0);
    }
    EACH(i) is_between[i] = (is_reached[i] & is_reaching[i]) ? (vreal)1.0 : (vreal)0.0;
}

// Set `power` to P over a `step` of the interval, among the states `is_between`, and `lost` to what its rows lack.
SUBROUTINE void first_power(const Interval *interval, real step, int count, const vreal *is_between,
                            vreal (*power)[N], vreal *lost)
{
    const vreal shrinking = exp_clamped(-step * interval->length);
    EACH_SLOWLY(i) {
        vreal start[N];
        EACH(j) start[j] = i == j ? shrinking : (vreal)0.0;
        lost[i] = series(interval, step, count, start, power[i]);
        EACH(j) {
            lost[i] += power[i][j] * (1.0 - is_between[i] * is_between[j]);
            power[i][j] *= is_between[i] * is_between[j];
        }
    }
}

// Replace G by (G P' + P' G) factor, where P' is the transpose: the adjoint of squaring P.
SUBROUTINE void square_adjoint(vreal (*power)[N], vreal factor, vreal (*gradient)[N])
{
    vreal next[N][N];
    EACH_SLOWLY(i) EACH(j) {
        next[i][j] = dot_of(gradient[i], power[j]);
        EACH(k) next[i][j] += power[k][i] * gradient[k][j];
    }
    EACH_SLOWLY(i) EACH(j) gradient[i][j] = next[i][j] * factor;
}

// Set `power` to P / e^log_scale on the paths from `start` to `end`, and return log_scale. With a `gradient`, also set
// that to the gradient of start . power . end by A.
//
// Leaving out the other states lets the scale follow the probability that is wanted, however small it is. Each row and
// its loss are kept at a sum of 1, since a squaring would otherwise double their rounding error. The adjoints of the
// squarings and of the series all commute, so they can be applied first to last, and no power has to be stored.
SUBROUTINE vreal stiff_power(const Interval *interval, const vreal *start, const vreal *end, vreal (*power)[N],
                             bool wants_gradient, vreal (*gradient)[N])
{
    const real longest = lanes_max(interval->is_out_of_reach ? (vreal)1.0 : interval->length);
    const int squarings = max(ilogb(longest) + 1, 0);
    const real step = ldexp((real)1.0, -squarings);
    const int count = terms_for(longest * step);
    vreal is_between[N], lost[N], by_power[N][N], log_scale = 0.0;
    states_between(interval, start, end, is_between);
    first_power(interval, step, count, is_between, power, lost);
    EACH_SLOWLY(i) EACH(j) by_power[i][j] = start[i] * is_between[i] * end[j] * is_between[j];

    for (int squaring = 0; squaring < squarings; squaring++) {
        const vreal scale = log_scale > -LOG_RATE_LIMIT ? exp_clamped(log_scale) : (vreal)0.0;
        vreal square[N][N], now_lost[N], top = TINY;
        EACH_SLOWLY(i) {
            vreal kept = 0.0;
            EACH(j) square[i][j] = 0.0;
            EACH(k) EACH(j) square[i][j] += power[i][k] * power[k][j];
            EACH(j) kept += square[i][j];
            now_lost[i] = lost[i] + scale * dot_of(power[i], lost);
            const vreal correction = 1.0 / (scale * scale * kept + now_lost[i]);
            now_lost[i] *= correction;
            EACH(j) top = larger(square[i][j] *= correction, top);
        }
        const vreal factor = 1.0 / top;
        if (wants_gradient) square_adjoint(power, 0.5 * factor, by_power);  // the halves make up `step`
        EACH_SLOWLY(i) {
            lost[i] = now_lost[i];
            EACH(j) power[i][j] = square[i][j] > TINY ? square[i][j] * factor : (vreal)0.0;
        }
        log_scale = 2.0 * log_scale + log_positive(top);
    }

    if (wants_gradient) EACH_SLOWLY(i) {
        vreal row[N], unused[N];
        EACH(j) row[j] = i == j ? exp_clamped(-step * interval->length) : (vreal)0.0;
        series_with_gradient(interval, step, count, row, by_power[i], unused, unused, gradient);
    }
    return larger(log_scale, NO_LOG);
}

// ---- Any interval

// Set ahead = start P / e^log_scale, and return log_scale. Only the entries where `end` is positive can be relied on.
// With `wants_gradient`, also set pulled = P end, and the gradient of ahead . end by A, on the same scale.
SUBROUTINE vreal traverse(const Interval *interval, const vreal *start, const vreal *end, vreal *ahead,
                          bool wants_gradient, vreal *pulled, vreal (*gradient)[N])
{
    vreal log_scale = -interval->length;
    if (wants_gradient) EACH(i) EACH(j) gradient[i][j] = 0.0;
    const real longest = lanes_max(interval->length);
    if (longest <= LONGEST_SERIES) {
        const int count = terms_for(longest);
        if (wants_gradient) series_with_gradient(interval, 1.0, count, start, end, ahead, pulled, gradient);
        else series(interval, 1.0, count, start, ahead);
    } else {
        vreal power[N][N];
        log_scale = stiff_power(interval, start, end, power, wants_gradient, gradient);
        EACH(j) ahead[j] = 0.0;
        EACH_SLOWLY(i) {
            EACH(j) ahead[j] += start[i] * power[i][j];
            if (wants_gradient) pulled[i] = dot_of(power[i], end);
        }
    }
    return interval->is_out_of_reach ? (vreal)NO_LOG : log_scale;
}
