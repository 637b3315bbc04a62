<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
// A function of x > 0 as polynomials on pieces: each octave is cut evenly, as finely as it needs. `octaves`
// has the first piece of each and how many it has. The work per value does not depend on the phases.
#define TERMS ${terms}

// Clenshaw's sum of Chebyshev polynomials at t in [-1, 1], and its derivative.
FUNCTION vreal polynomial(const vreal *c, vreal t, vreal *slope)
{
    vreal b1 = 0.0, b2 = 0.0, d1 = 0.0, d2 = 0.0;
    UNROLL for (int k = TERMS - 1; k > 0; k--) {
        vreal b = c[k] + 2.0 * t * b1 - b2, d = 2.0 * b1 + 2.0 * t * d1 - d2;
        b2 = b1; b1 = b; d2 = d1; d1 = d;
    }
    *slope = b1 + t * d1 - d2;
    return c[0] + t * b1 - b2;
}

// `sign` 0 returns the function. For a table of log-odds, 1 returns the log of the cdf and -1 that of the sf.
// Values outside the table give NaN.
KERNEL void look_up(int count, __global const real *values, __global real *out, real scale, int lowest, int highest, real sign,
                    __global const real *octaves, __global const real *coefficients)
{
    FOR_EACH_VECTOR(i, count) {
        vreal x = load_some(values + i, count - i) * scale, c[TERMS], unused;
        vmask inside = x >= ldexp((real)1.0, lowest) && x < ldexp((real)2.0, highest);
        x = inside ? x : (vreal)ldexp((real)1.0, lowest);
        vreal exponent = exponent_of(x);
        vword octave = 2 * floor_word(exponent - (real)lowest);
        vreal along = (times_power_of_two(x, ROUNDER - exponent) - 1.0) * gather(octaves + 1, octave), whole = floor(along);
        vword piece = floor_word(gather(octaves, octave) + whole) * TERMS;
        UNROLL for (int k = 0; k < TERMS; k++) c[k] = gather(coefficients + k, piece);
        vreal found = polynomial(c, 2.0 * (along - whole) - 1.0, &unused);
        if (sign != 0.0) found = smaller(sign * found, 0.0) - (fabs(found) < EXP_LIMIT ? log1p_finite(exp_clamped(-fabs(found))) : (vreal)0.0);
        store_some(inside ? found : (vreal)NAN, out + i, count - i);
    }
}

// Solve table(x) = log-odds for a rising table: bisect the pieces, then take safeguarded Newton steps.
// `pieces` has the value at the left end of each, that end, and the width.
KERNEL void invert(int count, __global const real *log_odds, __global real *out, int size, __global const real *pieces,
                   __global const real *coefficients)
{
    FOR_EACH_VECTOR(i, count) {
        vreal goal = load_some(log_odds + i, count - i), c[TERMS], low = -1.0, high = 1.0, t = 0.0, slope;
        vword piece = 0;
        for (int stride = 1 << (31 - clz(size)); stride > 0; stride /= 2) {
            vword next = min(piece + stride, (vword)(size - 1));
            piece = gather(pieces, 3 * next) <= goal ? next : piece;
        }
        UNROLL for (int k = 0; k < TERMS; k++) c[k] = gather(coefficients + k, piece * TERMS);
        for (int step = 0; step < 64; step++) {
            vreal excess = polynomial(c, t, &slope) - goal, next = t - excess / slope;
            low = excess < 0.0 ? t : low;
            high = excess < 0.0 ? high : t;
            next = next >= low && next <= high ? next : 0.5 * (low + high);
            vmask moving = fabs(next - t) > 1000.0 * EPSILON;
            t = next;
            if (!ANY(moving)) break;
        }
        store_some(gather(pieces + 1, 3 * piece) + 0.5 * (t + 1.0) * gather(pieces + 2, 3 * piece), out + i, count - i);
    }
}
