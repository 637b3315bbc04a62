<% double = real == "double" %>\
// Arithmetic on the non-negative vectors of a hidden chain, in one of two representations.
//
// Scaled: plain numbers, with powers of two taken out as they drift. Every sum starts at FLOOR instead
// of 0, so nothing underflows, and what the floor has added can be bounded afterwards.
// Logarithmic: every number is its log2. It is many times slower but has no range to leave, and takes
// over when that bound fails, as it can on a reducible chain.
#define STATES ${states}
#define NO_LOG (-1e30)  // stands for log 0
#define FLOOR_LOG ${"(-450.0)" if double else "(-62.0)"}
#define FLOOR ${repr(2.0 ** (-450 if double else -62))}
#define EACH(i) ${"UNROLL " if states <= 10 and not logarithmic else ""}for (int i = 0; i < STATES; i++)
#define EACH_INNER(i) ${"" if logarithmic else "UNROLL "}for (int i = 0; i < STATES; i++)

FUNCTION vreal log2_of(vreal v) { return v > TINY ? log_positive(v) * LOG2E : (vreal)NO_LOG; }
FUNCTION vreal exp2_floored(vreal x) { return exp2_bounded(larger(x, FLOOR_LOG)); }

% if logarithmic:
#define ZERO ((vreal)NO_LOG)
#define NOTHING ZERO
#define ONE ((vreal)0.0)
FUNCTION vreal exp2_or_zero(vreal x) { return x > 2.0 - EXPONENT_BIAS ? exp2_bounded(smaller(x, 100.0)) : (vreal)0.0; }
FUNCTION vreal times(vreal a, vreal b) { return a + b; }
static vreal plus(vreal a, vreal b) { return larger(a, b) + LOG2E * log1p_finite(exp2_floored(-fabs(a - b))); }
FUNCTION vreal inverse(vreal a) { return -a; }
FUNCTION vreal from_log2(vreal x) { return x; }
FUNCTION vreal to_log2(vreal v) { return v; }
FUNCTION vreal to_number(vreal v) { return exp2_or_zero(v); }
// The posterior weight of a step from a to b through the entry m of a matrix.
FUNCTION vreal weight_of(vreal a, real m, vreal b) { return exp2_or_zero(a + m + b); }
% else:
#define ZERO ((vreal)FLOOR)
#define NOTHING ((vreal)0.0)
#define ONE ((vreal)1.0)
#define times(a, b) ((a) * (b))
#define plus(a, b) ((a) + (b))
FUNCTION vreal inverse(vreal a) { return 1.0 / a; }
FUNCTION vreal from_log2(vreal x) { return exp2_floored(x); }
FUNCTION vreal to_log2(vreal v) { return log2_of(v); }
#define to_number(v) (v)
// The posterior weight of a step from a to b through the entry m of a matrix; the host supplies the factor m.
#define weight_of(a, m, b) ((a) * (b))
% endif

FUNCTION vreal total(const vreal *v)
{
    vreal sum = v[0];
    EACH(i) if (i) sum = plus(sum, v[i]);
    return sum;
}

FUNCTION vreal dot_product(const vreal *a, const vreal *b)
{
    vreal sum = times(a[0], b[0]);
    EACH(i) if (i) sum = plus(sum, times(a[i], b[i]));
    return sum;
}

FUNCTION void scale_by(vreal *v, vreal factor) { EACH(i) v[i] = times(v[i], factor); }

// Bring the total of v near 1 by a power of two, exactly. Returns the exponent taken out.
FUNCTION vreal normalise(vreal *v, vreal *factor)
{
% if logarithmic:
    vreal exponent = v[0];
    EACH(i) exponent = larger(exponent, v[i]);
    *factor = -exponent;
% else:
    vreal exponent = exponent_of(total(v));
    *factor = times_power_of_two(ONE, ROUNDER - exponent);
% endif
    scale_by(v, *factor);
    return exponent;
}

// out = v M and out = M v, for a row-major matrix that all lanes share.
FUNCTION void row_times(const vreal *v, __global const real *m, vreal *out)
{
    EACH(j) out[j] = ZERO;
    EACH(i) EACH_INNER(j) out[j] = plus(out[j], times(v[i], m[i * STATES + j]));
}

FUNCTION void times_column(__global const real *m, const vreal *v, vreal *out)
{
    EACH(i) out[i] = ZERO;
    EACH(j) EACH_INNER(i) out[i] = plus(out[i], times(v[j], m[i * STATES + j]));
}

// Kahan's compensated sum.
typedef struct { vreal sum, lost; } Sum;

FUNCTION void add_to(Sum *s, vreal term)
{
    vreal corrected = term - s->lost, sum = s->sum + corrected;
    s->lost = (sum - s->sum) - corrected;
    s->sum = sum;
}
