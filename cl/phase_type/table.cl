<%! from stoclib.phase_type.table import OCTAVE, PIECE %>\
<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
// A function of x > 0 as polynomials on pieces, so that the work per value does not depend on the phases.
//
//     f(x) = sum over k of coefficients[piece][k] T_k(t),        with t from -1 to 1 across the piece
//
// Layout: each octave of x is cut evenly, as finely as it needs. A work-item takes SPAN values, one in each lane.
#define TERMS ${terms}
#define MAX_STEPS 64  // enough for bisection alone to converge
#define STEP_TOLERANCE (1000.0 * EPSILON)  // a Newton step this short leaves an error of its square

${OCTAVE.declaration()}

${PIECE.declaration()}

// Gather one field from the record that each lane indexes.
#define FIELD_OF(records, field, index) gather(&(records)->field, (index) * (word)(sizeof(*(records)) / sizeof(real)))

FUNCTION void load_coefficients(vreal *c, __global const real *coefficients, vword piece)
{
    UNROLL for (int k = 0; k < TERMS; k++) c[k] = gather(coefficients + k, piece * TERMS);
}

// Clenshaw's sum of Chebyshev polynomials at t, and its derivative.
FUNCTION vreal polynomial(const vreal *c, vreal t, vreal *slope)
{
    vreal b1 = 0.0, b2 = 0.0;  // the last two values of the recurrence
    vreal d1 = 0.0, d2 = 0.0;  // and their derivatives
    UNROLL for (int k = TERMS - 1; k > 0; k--) {
        const vreal b = c[k] + 2.0 * t * b1 - b2;
        const vreal d = 2.0 * b1 + 2.0 * t * d1 - d2;
        b2 = b1;
        b1 = b;
        d2 = d1;
        d1 = d;
    }
    *slope = b1 + t * d1 - d2;
    return c[0] + t * b1 - b2;
}

// log(1 / (1 + e^-odds)): the log of a probability, from its log-odds.
FUNCTION vreal log_probability(vreal odds)
{
    const vreal correction = fabs(odds) < EXP_LIMIT ? log1p_finite(exp_clamped(-fabs(odds))) : (vreal)0.0;
    return smaller(odds, 0.0) - correction;
}

// `sign` 0 returns the function at `scale` times each value. For a table of log-odds, 1 returns the log of the cdf and -1
// the log of the sf. Values outside the octaves from `lowest` to `highest` give NaN.
KERNEL void look_up(int count, __global const real *values, long values_offset, __global real *out, long out_offset, real scale,
                    int lowest, int highest, real sign, __global const Octave *octaves, __global const real *coefficients)
{
    const real least = ldexp((real)1.0, lowest);
    const real bound = ldexp((real)2.0, highest);
    FOR_EACH_VECTOR(i, count) {
        vreal x = load_some(values + values_offset + i, count - i) * scale;
        const vmask is_inside = x >= least && x < bound;
        x = is_inside ? x : (vreal)least;
        const vreal exponent = exponent_of(x);
        const vreal mantissa = times_power_of_two(x, ROUNDER - exponent);
        const vword octave = floor_word(exponent - (real)lowest);
        const vreal in_pieces = (mantissa - 1.0) * FIELD_OF(octaves, pieces, octave);
        const vreal whole_pieces = floor(in_pieces);

        vreal c[TERMS], unused;
        load_coefficients(c, coefficients, floor_word(FIELD_OF(octaves, first_piece, octave) + whole_pieces));
        vreal found = polynomial(c, 2.0 * (in_pieces - whole_pieces) - 1.0, &unused);
        if (sign != 0.0) found = log_probability(sign * found);
        store_some(is_inside ? found : (vreal)NAN, out + out_offset + i, count - i);
    }
}

// Solve table(x) = log-odds for an increasing table of `size` pieces: bisect the pieces, then take safeguarded
// Newton steps.
KERNEL void invert(int count, __global const real *log_odds, long log_odds_offset, __global real *out, long out_offset, int size,
                   __global const Piece *pieces, __global const real *coefficients)
{
    FOR_EACH_VECTOR(i, count) {
        const vreal target = load_some(log_odds + log_odds_offset + i, count - i);
        vword piece = 0;
        for (int stride = 1 << (31 - clz(size)); stride > 0; stride /= 2) {
            const vword later = min(piece + stride, (vword)(size - 1));
            piece = FIELD_OF(pieces, value_at_left, later) <= target ? later : piece;
        }
        vreal c[TERMS];
        load_coefficients(c, coefficients, piece);

        vreal t = 0.0, low = -1.0, high = 1.0;
        for (int step = 0; step < MAX_STEPS; step++) {
            vreal slope;
            const vreal excess = polynomial(c, t, &slope) - target;
            low = excess < 0.0 ? t : low;
            high = excess < 0.0 ? high : t;
            vreal next = t - excess / slope;
            next = next >= low && next <= high ? next : 0.5 * (low + high);
            const vmask is_moving = fabs(next - t) > STEP_TOLERANCE;
            t = next;
            if (!ANY(is_moving)) break;
        }
        const vreal x = FIELD_OF(pieces, left, piece) + 0.5 * (t + 1.0) * FIELD_OF(pieces, width, piece);
        store_some(x, out + out_offset + i, count - i);
    }
}
