<%! from stoclib.hmm.family import FLOOR_EXPONENTS %>\
// Arithmetic on the non-negative vectors of a hidden chain, in one of two representations.
//
// Scaled: ordinary numbers, from which powers of two are factored out as they drift. Every sum starts at FLOOR instead
// of 0, so nothing underflows, and the error that FLOOR has added can be bounded afterwards.
//
// Logarithmic: every number is stored as its log2. This is many times slower but cannot go out of range. It takes over
// when the error bound is too large, as it can be for a reducible chain.
#define FLOOR_LOG (${float(FLOOR_EXPONENTS[real])})
#define FLOOR ${repr(2.0 ** FLOOR_EXPONENTS[real])}

FUNCTION vreal log2_of(vreal v) { return v > TINY ? log_positive(v) * LOG2E : (vreal)NO_LOG; }
FUNCTION vreal exp2_floored(vreal x) { return exp2_bounded(larger(x, FLOOR_LOG)); }

% if logarithmic:
#define EMPTY_SUM ((vreal)NO_LOG)
#define ZERO ((vreal)NO_LOG)
#define ONE ((vreal)0.0)
#define LARGEST_LOG 100.0  // far above any probability, and within the range of float32

FUNCTION vreal times(vreal a, vreal b) { return a + b; }
SUBROUTINE vreal plus(vreal a, vreal b) { return larger(a, b) + LOG2E * log1p_finite(exp2_floored(-fabs(a - b))); }
FUNCTION vreal inverse(vreal a) { return -a; }
FUNCTION vreal from_log2(vreal x) { return x; }
FUNCTION vreal to_log2(vreal v) { return v; }
FUNCTION vreal from_number(vreal x) { return log2_of(x); }
FUNCTION vreal to_number(vreal v) { return v > 2.0 - EXPONENT_BIAS ? exp2_bounded(smaller(v, LARGEST_LOG)) : (vreal)0.0; }
// The posterior weight of a step from a to b through the entry m of a matrix, as a plain number.
FUNCTION vreal weight_of(vreal a, vreal m, vreal b) { return to_number(a + m + b); }
% else:
#define EMPTY_SUM ((vreal)FLOOR)
#define ZERO ((vreal)0.0)
#define ONE ((vreal)1.0)

// These are macros so that the compiler sees a b + c in one expression, and emits a fused multiply-add.
#define times(a, b) ((a) * (b))
#define plus(a, b) ((a) + (b))
FUNCTION vreal inverse(vreal a) { return 1.0 / a; }
FUNCTION vreal from_log2(vreal x) { return exp2_floored(x); }
FUNCTION vreal to_log2(vreal v) { return log2_of(v); }
#define from_number(x) (x)
#define to_number(v) (v)
// The posterior weight of a step from a to b through the entry m of a matrix; the host supplies the factor m.
#define weight_of(a, m, b) ((a) * (b))
% endif

FUNCTION vreal total(LocalMemory local_memory, const vreal *v)
{
    Whole entries = whole(local_memory, v);
    vreal sum = entries[0];
    EACH_STATE(i) if (i) sum = plus(sum, entries[i]);
    return sum;
}

FUNCTION vreal dot_product(LocalMemory local_memory, const vreal *a, const vreal *b)
{
    vreal products[OWNED];
    EACH_OWNED(n) products[n] = times(a[n], b[n]);
    return total(local_memory, products);
}

FUNCTION void scale_by(vreal *v, vreal factor) { EACH_OWNED(n) v[n] = times(v[n], factor); }

// Scale v exactly, by a power of two, so that its total is near 1. Returns the integer exponent that was factored out.
FUNCTION vreal normalise(LocalMemory local_memory, vreal *v, vreal *factor)
{
% if logarithmic:
    vreal exponent = floor(largest_entry(local_memory, v));
    *factor = -exponent;
% else:
    vreal exponent = exponent_of(total(local_memory, v));
    *factor = times_power_of_two(ONE, ROUNDER - exponent);
% endif
    scale_by(v, *factor);
    return exponent;
}

// out = v M and out = M v, for a row-major matrix that all lanes share.
FUNCTION void row_times(Whole v, __global const real *m, vreal *out)
{
    fill(out, EMPTY_SUM);
    EACH_STATE(i) EACH_OWNED_INNER(n) out[n] = plus(out[n], times(v[i], m[i * STATES + STATE_OF(n)]));
}

FUNCTION void times_column(__global const real *m, Whole v, vreal *out)
{
    fill(out, EMPTY_SUM);
    EACH_STATE(j) EACH_OWNED_INNER(n) out[n] = plus(out[n], times(v[j], m[STATE_OF(n) * STATES + j]));
}

// Kahan's compensated sum.
typedef struct { vreal sum, compensation; } Sum;

FUNCTION void add_to(Sum *s, vreal term)
{
    vreal corrected = term - s->compensation;
    vreal sum = s->sum + corrected;
    s->compensation = (sum - s->sum) - corrected;
    s->sum = sum;
}
