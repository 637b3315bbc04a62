<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
// The density and the log-odds of a phase-type distribution, a point in each lane. With P = I + T / q and
// q x = n + r, the state at x is e^-r sum_k r^k alpha P^k / k!, times the rung exp(T / q)^(2^j) for each bit of n.
// Nothing is subtracted, so both tails are accurate. A result that may have underflowed is NaN, and the host
// asks again with `logarithmic`, where every number is its log2.
#define NO_LOG (-1e30)
% if logarithmic:
#define ZERO ((vreal)NO_LOG)
FUNCTION vreal add_product(vreal sum, vreal a, vreal b)
{
    return larger(sum, a + b) + LOG2E * log1p_finite(exp2_bounded(larger(-fabs(a + b - sum), -100.0)));
}
FUNCTION vreal log_of(vreal v) { return v > 0.5 * NO_LOG ? LN2 * v : (vreal)(-INF); }
% else:
#define ZERO ((vreal)0.0)
FUNCTION vreal add_product(vreal sum, vreal a, vreal b) { return sum + a * b; }
FUNCTION vreal log_of(vreal v) { return v > ${"1e-280" if real == "double" else "1e-28"} ? log_positive(v) : (vreal)NAN; }
% endif
#define V(half, i) scratch[((size_t)(half) * size + (i)) * stride]

// `series` has `terms` rows alpha P^k / k!, and then the exits, the transient states and the absorbing one.
// Entries lie at most `below` under the diagonal, and `size` is a multiple of 4.
KERNEL void evaluate(int count, __global const real *steps, __global real *log_density, __global real *log_odds, int workers, int size,
                     int below, int terms, int top, __global const real *series, __global const real *rungs, __global vreal *scratch)
{
    int worker = get_global_id(0);
    if (worker >= workers) return;
    const int stride = ${"workers" if profile == "gpu" else "1"};
    scratch += ${"worker" if profile == "gpu" else "(size_t)worker * 2 * size"};
    for (int at = worker * WIDTH; at < count; at += workers * WIDTH) {
        vreal y = load_some(steps + at, count - at), n = floor(y), r = y - n, sums[4];
        vreal base = ${"r > 0.0 ? LOG2E * log(r) : ZERO" if logarithmic else "r"};
        for (int j = 0; j < size; j += 4) {
            UNROLL for (int c = 0; c < 4; c++) sums[c] = ZERO;
            for (int k = terms - 1; k >= 0; k--)
                UNROLL for (int c = 0; c < 4; c++) sums[c] = add_product((vreal)series[k * size + j + c], sums[c], base);
            UNROLL for (int c = 0; c < 4; c++) V(0, j + c) = sums[c];
        }
        int side = 0;
        for (int rung = 0; rung < top && ANY(n > 0.0); rung++) {
            vreal rest = floor(0.5 * n);
            vmask bit = n != 2.0 * rest;
            n = rest;
            if (!ANY(bit)) continue;
            __global const real *m = rungs + (size_t)rung * size * size;
            for (int j = 0; j < size; j += 4) {
                UNROLL for (int c = 0; c < 4; c++) sums[c] = ZERO;
                for (int i = 0; i < min(j + 4 + below, size); i++)
                    UNROLL for (int c = 0; c < 4; c++) sums[c] = add_product(sums[c], V(side, i), (vreal)m[i * size + j + c]);
                UNROLL for (int c = 0; c < 4; c++) V(1 - side, j + c) = bit ? sums[c] : V(side, j + c);
            }
            side = 1 - side;
        }
        UNROLL for (int c = 0; c < 3; c++) {
            sums[c] = ZERO;
            for (int i = 0; i < size; i++) sums[c] = add_product(sums[c], V(side, i), (vreal)series[(terms + c) * size + i]);
            sums[c] = n > 0.0 ? (vreal)NAN : log_of(sums[c]);  // past the ladder, everything has underflowed
        }
        store_some(sums[0] - r, log_density + at, count - at);
        store_some(sums[2] - sums[1], log_odds + at, count - at);
    }
}
