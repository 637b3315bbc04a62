<%
    double = real == "double"
    unroll = "UNROLL " if states <= 6 and not logarithmic else ""
%>\
// Any chain whose events are a dwell and then a jump: M = exp(H t) J. That is a MAP, a BMAP and a bivariate
// chain. No exponential is computed here. Time is written in digits of a short step,
//
//     t = (low + radix_low (digit_1 + radix (digit_2 + ...)) + rest) step,
//
// the host tabulates the matrix of every digit, and a few Taylor terms of P = I + H / q cover the rest:
//
//     M = Taylor(rest) TABLE[digit_1] TABLE[digit_2] ... TABLE[low, J]
//
// The sums are the log-likelihood's derivatives by each table entry, which the host takes back to H.
#define COLUMNS 2  // the duration, and the label: observable state + 64 * kind of jump
#define CADENCE 1
#define SUMS ${"ROW" if single else "1"}  // with one observable state, those of P stay in their lanes for a block
#define TABLED_SUMS
#define STARTS(kept) (AS_VWORD((kept)[0]) < 0)
#define AREA (STATES * STATES)
#define ROW ((AREA + 15) / 16 * 16)
#define MOST_DIGITS 24
#define TERMS ${5 if double else 3}  // and STATES - 1 more where a dwell is too short for every hidden jump
#define EACH_CHUNK(c) ${unroll}for (int c = 0; c < AREA; c += WIDTH)
#define EACH_ENTRY(n, c) UNROLL for (int n = 0; n < WIDTH; n++) if (c + n < AREA)
#define EACH_ROW(i) ${unroll}for (int i = 0; i < STATES; i++)

// The model's head. Then come the matrices, and the log2 of the factor left out of each. They are the identity,
// for each observable state a restart and P, the tables of the high digits, and that of the low one.
enum { STEPS_PER_TIME, Q_STEP, OBSERVABLE, LOW_RADIX, RADIX, DIGITS, LOW_TABLE, ENTRIES, PER_LOW_RADIX, PER_RADIX, HEAD = 16 };
enum { REST = 1, STATE, LOW, HIGH, KEPT };

// Skipping work pays only if all lanes can. A GPU's neighbours would wait for each other anyway.
#define NEEDED(mask) ${"true" if profile == "gpu" else "ANY(mask)"}
#define preview(sample) ((vreal)0.0)
#define SHARE(a, m, b) ${"exp2_or_zero(a + m + b)" if logarithmic else "((a) * (b))"}

FUNCTION vword whole(vreal x) { return AS_VWORD(x + ROUNDER) - AS_VWORD((vreal)ROUNDER); }

// Split off the next high digit, and return its entry.
FUNCTION vword next_digit(__global const real *model, int place, vreal state, vreal *high)
{
    vreal above = floor(*high * model[PER_RADIX]), digit = *high - above * model[RADIX];
    *high = above;
    return whole(1.0 + 2.0 * model[OBSERVABLE] + (place * model[OBSERVABLE] + state) * model[RADIX] + digit);
}

FUNCTION vreal observe_with(__global const real *model, __global const vreal *sample, int stride, vreal unused, vreal *kept)
{
    __global const real *factors = model + HEAD + (int)model[ENTRIES] * ROW;
    vreal y = fabs(*sample) * model[STEPS_PER_TIME], steps = floor(y), kind = floor(sample[stride] * (1.0 / 64.0));
    vreal high = floor(steps * model[PER_LOW_RADIX]), rest = (y - steps) * model[Q_STEP];
    kept[0] = *sample;
    kept[REST] = rest;
    kept[STATE] = sample[stride] - 64.0 * kind;
    kept[LOW] = model[LOW_TABLE] + kind * model[LOW_RADIX] + (steps - high * model[LOW_RADIX]);
    kept[HIGH] = high;
    vreal factor = gather(factors, whole(kept[LOW])) - LOG2E * rest;
    for (int place = 0; place < (int)model[DIGITS]; place++) factor += gather(factors, next_digit(model, place, kept[STATE], &high));
    return factor;
}

// Entries c to c + WIDTH of each lane's own matrix.
FUNCTION void fetch(__global const real *model, const word *at, int c, vreal *m)
{
    UNROLL for (int lane = 0; lane < WIDTH; lane++) m[lane] = LOAD(model + HEAD + at[lane] * ROW + c);
    transpose(m);
}

FUNCTION void deposit(__global vreal *totals, int stride, const word *at, int c, vreal *shares)
{
    transpose(shares);
    UNROLL for (int lane = 0; lane < WIDTH; lane++) totals[(at[lane] * (ROW / WIDTH) + c / WIDTH) * stride] += shares[lane];
}

// v <- v M or v <- M v. With `totals`, the second also adds the products of `before` and v to them.
FUNCTION void apply(__global const real *model, vword entry, bool is_forward, vreal *v, const vreal *before,
                    __global vreal *totals, int stride, bool tallies)
{
    word at[WIDTH];
    vreal out[STATES], m[WIDTH], shares[WIDTH];
    STORE(entry, at);
    EACH(i) out[i] = ZERO;
    EACH_CHUNK(c) {
        fetch(model, at, c, m);
        UNROLL for (int n = 0; n < WIDTH; n++) shares[n] = 0.0;
        EACH_ENTRY(n, c) {
            int i = (c + n) / STATES, j = (c + n) % STATES;
            if (is_forward) out[j] = plus(out[j], times(v[i], m[n]));
            else out[i] = plus(out[i], times(m[n], v[j]));
            if (tallies) shares[n] = SHARE(before[i], m[n], v[j]);
        }
        if (tallies) deposit(totals, stride, at, c, shares);
    }
    EACH(i) v[i] = out[i];
}

#define PUSH(entry, a) apply(model, entry, true, a, a, 0, 0, false)
#define PULL(entry, b) apply(model, entry, false, b, b, 0, 0, false)
#define RESTART (STARTS(kept) ? whole(1.0 + kept[STATE]) : (vword)0)
#define P_ENTRY whole(1.0 + model[OBSERVABLE] + kept[STATE])
% if single:
#define FETCH_P __global const real *p = model + HEAD + 2 * ROW
% else:
#define FETCH_P vreal p[ROW]; { word at[WIDTH]; STORE(P_ENTRY, at); EACH_CHUNK(c) fetch(model, at, c, p + c); }
% endif
#define P(i, j) ((vreal)p[(i) * STATES + (j)])
#define TERMS_OF(kept) (NEEDED(kept[HIGH] * model[LOW_RADIX] < 32.0 * STATES) ? TERMS + STATES - 1 : TERMS)
__constant real RECIPROCAL[] = {0.0, ${", ".join(repr(1 / k) for k in range(1, states + 6))}};
#define REST_OVER(k) to_representation(kept[REST] * RECIPROCAL[k])
#define to_representation(x) ${"log2_of(x)" if logarithmic else "(x)"}
// One step of Horner's rule, u <- v + rest / k (u P) or (P u).
#define HORNER(u, v, k, ENTRY) { \
    vreal next[STATES], factor = REST_OVER(k); \
    EACH(j) next[j] = times(u[0], ENTRY(0, j)); \
    EACH_ROW(i) if (i) EACH(j) next[j] = plus(next[j], times(u[i], ENTRY(i, j))); \
    EACH(j) u[j] = plus(v[j], times(factor, next[j])); }
#define P_TRANSPOSED(i, j) P(j, i)

FUNCTION void forward(__global const real *model, const vreal *kept, bool marked, vreal *a)
{
    if (marked) PUSH(RESTART, a);
    FETCH_P;
    vreal u[STATES], high = kept[HIGH];
    EACH(i) u[i] = a[i];
    for (int k = TERMS_OF(kept); k > 0; k--) HORNER(u, a, k, P);
    for (int place = 0; place < (int)model[DIGITS] && NEEDED(high > 0.0); place++) PUSH(next_digit(model, place, kept[STATE], &high), u);
    PUSH(whole(kept[LOW]), u);
    EACH(i) a[i] = u[i];
}

FUNCTION void backward(__global const real *model, const vreal *kept, bool marked, vreal *b)
{
    vreal u[STATES], high = kept[HIGH];
    PULL(whole(kept[LOW]), b);
    for (int place = 0; place < (int)model[DIGITS] && NEEDED(high > 0.0); place++) PULL(next_digit(model, place, kept[STATE], &high), b);
    FETCH_P;
    EACH(i) u[i] = b[i];
    for (int k = TERMS_OF(kept); k > 0; k--) HORNER(u, b, k, P_TRANSPOSED);
    EACH(i) b[i] = u[i];
    if (marked) PULL(RESTART, b);
}

// Go forward again, keeping the vector before each factor, and then back through the factors.
FUNCTION void tally(__global const real *model, const vreal *kept, bool marked, vreal *before, const vreal *posterior,
                    vreal *b, vreal *sums, __global vreal *totals, int stride)
{
    vreal a[STATES], u[STATES], horner[TERMS + STATES][STATES], ahead[MOST_DIGITS][STATES], high = kept[HIGH];
    vword entries[MOST_DIGITS];
    EACH(i) a[i] = before[i];
    if (marked) PUSH(RESTART, a);
    FETCH_P;
    int terms = TERMS_OF(kept), places = 0;
    EACH(i) u[i] = a[i];
    for (int k = terms; k > 0; k--) {
        EACH(i) horner[k][i] = u[i];
        HORNER(u, a, k, P);
    }
    for (; places < (int)model[DIGITS] && NEEDED(high > 0.0); places++) {
        EACH(i) ahead[places][i] = u[i];
        entries[places] = next_digit(model, places, kept[STATE], &high);
        PUSH(entries[places], u);
    }
    apply(model, whole(kept[LOW]), false, b, u, totals, stride, true);
    while (places--) apply(model, entries[places], false, b, ahead[places], totals, stride, true);

% if single:
    vreal *by_p = sums;
% else:
    vreal by_p[ROW];
    EACH_CHUNK(c) UNROLL for (int n = 0; n < WIDTH; n++) by_p[c + n] = 0.0;
% endif
    EACH(i) u[i] = b[i];
    for (int k = 1; k <= terms; k++) {
        vreal scaled[STATES], factor = REST_OVER(k);
        EACH(j) scaled[j] = times(factor, u[j]);
        EACH_ROW(i) {
            u[i] = NOTHING;
            EACH(j) {
                by_p[i * STATES + j] += SHARE(horner[k][i], P(i, j), scaled[j]);
                u[i] = plus(u[i], times(P(i, j), scaled[j]));
            }
            b[i] = plus(b[i], u[i]);
        }
    }
% if not single:
    word at[WIDTH];
    STORE(P_ENTRY, at);
    EACH_CHUNK(c) deposit(totals, stride, at, c, by_p + c);
% endif
    if (marked) apply(model, RESTART, false, b, before, totals, stride, true);
}

FUNCTION void bank(vreal *sums, __global vreal *totals, int stride)
{
% if single:
    word at[WIDTH];
    STORE((vword)2, at);
    EACH_CHUNK(c) deposit(totals, stride, at, c, sums + c);
% endif
}
