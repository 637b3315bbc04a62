<%!
    from math import factorial, log
    from numpy.polynomial import Chebyshev, Polynomial

    def horner(x, series, degree, low, high):
        """A Taylor series, economised to `degree` on [low, high], in Horner's form."""
        chebyshev = Polynomial(series).convert(kind=Chebyshev, domain=[low, high])
        dropped = (chebyshev - chebyshev.truncate(degree + 1)).convert(kind=Polynomial)
        terms = (Polynomial(series) - dropped).coef[: degree + 1]
        text = repr(float(terms[-1]))
        for term in terms[-2::-1]:
            text = f"({float(term)!r} + {x} * {text})"
        return text
%>\
<% double = real == "double" %>\
// Elementary functions on narrow domains, accurate to a few units in the last place. They inline into
// branch-free vector code, whereas a runtime's built-in functions may be calls that spill every register.

// Adding this rounds to an integer, which then sits in the low bits.
#define ROUNDER ${"6755399441055744.0" if double else "12582912.0"}
#define EXP_LIMIT ${"708.0" if double else "87.0"}  // e^x is a normal number for |x| up to this
// log 2 in two parts. The first has so few bits that its product with an exponent is exact (Cody and Waite).
#define LN2_HIGH ${"0.6931471803691238" if double else "0.693359375"}
#define LN2_LOW ${"1.9082149292705877e-10" if double else "(-2.12194440e-4)"}
#define SQRT2 1.4142135623730951

// v 2^n, where `rounded` is n + ROUNDER: add n to the bits of the exponent.
FUNCTION vreal times_power_of_two(vreal v, vreal rounded)
{
    return AS_VREAL(AS_VWORD(v) + (AS_VWORD(rounded) << MANTISSA_BITS));
}

// The integer nearest to a small x, and the integer part of an x that is not negative. The built-in conversions of some
// runtimes are slow, as they go lane by lane.
FUNCTION vword nearest_word(vreal x) { return AS_VWORD(x + ROUNDER) - AS_VWORD((vreal)ROUNDER); }

FUNCTION vword floor_word(vreal x)
{
    vreal rounded = x + ROUNDER;
    return AS_VWORD(rounded - ROUNDER > x ? rounded - 1.0 : rounded) - AS_VWORD((vreal)ROUNDER);
}

// 2^x, for x within the normal exponents.
FUNCTION vreal exp2_bounded(vreal x)
{
    vreal rounded = x + ROUNDER;
    vreal r = x - (rounded - ROUNDER);
    return times_power_of_two(${horner("r", [log(2) ** k / factorial(k) for k in range(18)], 10 if double else 5, -0.5, 0.5)}, rounded);
}

// e^x and e^x - 1, with x clamped to +-EXP_LIMIT.
FUNCTION vreal exp_both(vreal x, vreal *minus_one)
{
    x = smaller(larger(x, -EXP_LIMIT), EXP_LIMIT);
    vreal rounded = x * LOG2E + ROUNDER;
    vreal n = rounded - ROUNDER;
    vreal r = (x - n * LN2_HIGH) - n * LN2_LOW;  // x = n log 2 + r
    vreal excess = r + r * r * ${horner("r", [1 / factorial(k + 2) for k in range(18)], 9 if double else 4, -0.35, 0.35)};
    vreal power = times_power_of_two((vreal)1.0, rounded);
    *minus_one = excess * power + (power - 1.0);
    return excess * power + power;
}

FUNCTION vreal exp_clamped(vreal x)
{
    vreal unused;
    return exp_both(x, &unused);
}

FUNCTION vreal expm1_clamped(vreal x)
{
    vreal result;
    exp_both(x, &result);
    return result;
}

// The exponent of a positive x, rounded down, as a real.
FUNCTION vreal exponent_of(vreal x)
{
    return AS_VREAL((AS_VWORD(x) >> MANTISSA_BITS) + AS_VWORD((vreal)ROUNDER)) - (ROUNDER + EXPONENT_BIAS);
}

// log x, for a positive normal x: the series of 2 atanh s on the mantissa.
FUNCTION vreal log_positive(vreal x)
{
    vreal exponent = exponent_of(x * SQRT2);
    vreal m = times_power_of_two(x, ROUNDER - exponent);
    vreal s = (m - 1.0) / (m + 1.0);
    vreal z = s * s;
    return exponent * LN2 + s * (2.0 + z * ${horner("z", [2 / (2 * k + 3) for k in range(16)], 6 if double else 2, 0, 0.0295)});
}

// log(1 + x), for x > -1.
FUNCTION vreal log1p_finite(vreal x)
{
    vreal sum = 1.0 + x;
    return log_positive(sum) + (x - (sum - 1.0)) / sum;
}

// exp, log and log1p of a single value, by the vector code above: a runtime's scalar functions are several times slower.
#define ONE_LANE(function, x) FIRST_LANE(function((vreal)(x)))
FUNCTION real exp_one(real x) { return fabs(x) < EXP_LIMIT ? ONE_LANE(exp_clamped, x) : exp(x); }
FUNCTION real log_one(real x) { return x >= TINY && x < 0.25 / TINY ? ONE_LANE(log_positive, x) : log(x); }
FUNCTION real log1p_one(real x) { return x > -1.0 && x < 0.25 / TINY ? ONE_LANE(log1p_finite, x) : log1p(x); }

// sin x, for |x| <= pi / 2.
FUNCTION vreal sin_quadrant(vreal x)
{
    vreal z = x * x;
    return x + x * z * ${horner("z", [(-1) ** (k + 1) / factorial(2 * k + 3) for k in range(14)], 7 if double else 4, 0, 2.47)};
}
