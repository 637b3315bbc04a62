<%!
    from stoclib.phase_type import evaluation
    from stoclib.runtime.records import enumeration
%>\
<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
// The density and the log-odds of a phase-type distribution. With P = I + T / q and q x = n + r, the state distribution
// at x is
//
//     v = e^-r (sum over k of r^k alpha P^k / k!)  times  the power exp(T / q)^(2^j) for each bit j of n
//
// Nothing is subtracted, so both tails are accurate. A result that may have underflowed is NaN. The host then runs the
// kernel again with `logarithmic`, where every number is stored as its log2.
//
// Layout: `series` has `terms` rows alpha P^k / k!, and `ends` has the three columns by which v is finally multiplied.
// Rows have `size` entries, a multiple of COLUMNS. The powers have the lower bandwidth `below`.
//
// Work: each lane takes a point. `workers` work-items share the points, each with two vectors v in `scratch`.
#define COLUMNS ${evaluation.COLUMNS}  // the columns of a product that are computed together
${enumeration(evaluation.End)}
#define ENDS ${len(evaluation.End)}

% if logarithmic:
#define ZERO ((vreal)NO_LOG)
#define NEGLIGIBLE_LOG (-100.0)  // a term this far below the other changes no sum
FUNCTION vreal from_number(vreal x) { return x > 0.0 ? LOG2E * log(x) : ZERO; }
FUNCTION vreal add_product(vreal sum, vreal a, vreal b)
{
    return larger(sum, a + b) + LOG2E * log1p_finite(exp2_bounded(larger(-fabs(a + b - sum), NEGLIGIBLE_LOG)));
}
FUNCTION vreal log_of(vreal v) { return v > 0.5 * NO_LOG ? LN2 * v : (vreal)(-INF); }
% else:
#define ZERO ((vreal)0.0)
#define SMALLEST_ACCURATE ${"1e-280" if real == "double" else "1e-28"}  // underflowed terms cannot affect a larger sum
FUNCTION vreal from_number(vreal x) { return x; }
FUNCTION vreal add_product(vreal sum, vreal a, vreal b) { return sum + a * b; }
FUNCTION vreal log_of(vreal v) { return v > SMALLEST_ACCURATE ? log_positive(v) : (vreal)NAN; }
% endif

#define EACH_COLUMN(c) UNROLL for (int c = 0; c < COLUMNS; c++)

// v = sum over k of r^k series[k], by Horner's rule. The entries of v are `stride` apart.
FUNCTION void sum_series(__global vreal *v, int stride, vreal r, __global const real *series, int terms, int size)
{
    const vreal base = from_number(r);
    for (int j = 0; j < size; j += COLUMNS) {
        vreal sums[COLUMNS];
        EACH_COLUMN(c) sums[c] = ZERO;
        for (int k = terms - 1; k >= 0; k--) EACH_COLUMN(c) sums[c] = add_product((vreal)series[k * size + j + c], sums[c], base);
        EACH_COLUMN(c) v[(j + c) * stride] = sums[c];
    }
}

// next = v power in the lanes that have the bit, and v in the others.
FUNCTION void multiply(__global vreal *next, __global const vreal *v, int stride, vmask has_bit, __global const real *power,
                       int size, int below)
{
    for (int j = 0; j < size; j += COLUMNS) {
        vreal sums[COLUMNS];
        EACH_COLUMN(c) sums[c] = ZERO;
        for (int i = 0; i < min(j + COLUMNS + below, size); i++)
            EACH_COLUMN(c) sums[c] = add_product(sums[c], v[i * stride], (vreal)power[i * size + j + c]);
        EACH_COLUMN(c) next[(j + c) * stride] = has_bit ? sums[c] : v[(j + c) * stride];
    }
}

// `steps` is q x. A 0 marks a point that is not needed, whose results are meaningless.
KERNEL void evaluate(int count, __global const real *steps, long steps_offset, __global real *log_density,
                     long log_density_offset, __global real *log_odds, long log_odds_offset, int workers, int size, int below,
                     int terms, int power_count, __global const real *series, __global const real *ends,
                     __global const real *powers, __global vreal *scratch)
{
    const int worker = get_global_id(0);
    if (worker >= workers) return;
    const int stride = STRIDE_AMONG(workers);
    __global vreal *v = scratch + FIRST_OF(worker, 2 * size);
    __global vreal *next = v + (size_t)size * stride;

    for (int at = worker * WIDTH; at < count; at += workers * WIDTH) {
        const vreal y = load_some(steps + steps_offset + at, count - at);
        vreal n = floor(y), logs[ENDS];
        const vreal r = y - n;
        UNROLL for (int end = 0; end < ENDS; end++) logs[end] = 0.0;
        if (ANY(y > 0.0)) {
            sum_series(v, stride, r, series, terms, size);
            for (int j = 0; j < power_count && ANY(n > 0.0); j++) {
                const vreal higher_bits = floor(0.5 * n);
                const vmask has_bit = n != 2.0 * higher_bits;
                n = higher_bits;
                if (!ANY(has_bit)) continue;
                multiply(next, v, stride, has_bit, powers + (size_t)j * size * size, size, below);
                __global vreal *spare = v;
                v = next;
                next = spare;
            }
            UNROLL for (int end = 0; end < ENDS; end++) {
                vreal sum = ZERO;
                for (int i = 0; i < size; i++) sum = add_product(sum, v[i * stride], (vreal)ends[end * size + i]);
                logs[end] = n > 0.0 ? (vreal)NAN : log_of(sum);  // past the last power, everything has underflowed
            }
        }
        store_some(logs[EXITING] - r, log_density + log_density_offset + at, count - at);
        store_some(logs[ABSORBED] - logs[TRANSIENT], log_odds + log_odds_offset + at, count - at);
    }
}
