<%include file="/common/types.cl"/>
// The empirical characteristic function: the sums of cos and sin of t (x - loc) over pieces of a sample.
typedef struct { int start, count, unused, setting; } Piece;

KERNEL void characteristic(int count, __global const Piece *pieces, __global const real *x,
                           __global const real *settings, __global real *sums)
{
    int item = get_global_id(0);
    if (item >= count) return;
    Piece piece = pieces[item];
    real loc = settings[2 * piece.setting], t = settings[2 * piece.setting + 1];
    vreal cosines = 0.0, sines = 0.0;
    for (int i = 0; i < piece.count; i += WIDTH) {
        vreal angle = t * (load_some(x + piece.start + i, piece.count - i) - loc);
        vmask counts = LANE + i < piece.count && isfinite(angle);
        cosines += counts ? cos(angle) : (vreal)0.0;
        sines += counts ? sin(angle) : (vreal)0.0;
    }
    sums[2 * item] = lanes_sum(cosines);
    sums[2 * item + 1] = lanes_sum(sines);
}
