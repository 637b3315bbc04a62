<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="output.cl"/>
// Evaluate one law from its table: Chebyshev series of log pdf and of the log of the lesser tail, on
// panels of y = sign(w) log(1 + |w| / unit). Equal cells of y point to their panels.
#define TERMS ${terms}
enum { CENTRE, INVERSE_RADIUS, UPPER, CONSTANT, DENSITY, TAIL = DENSITY + TERMS };  // a panel's fields

FUNCTION vreal clenshaw(__global const real *series, vword panel, vreal t)
{
    vreal next = 0.0, after = 0.0;
    for (int k = TERMS - 1; k > 0; k--) {
        vreal current = gather(series + k, panel) - after + 2.0 * t * next;
        after = next;
        next = current;
    }
    return gather(series, panel) - after + t * next;
}

FUNCTION vreal exp_of(vreal logarithm)
{
    return ANY(fabs(logarithm) > EXP_LIMIT) ? exp(logarithm) : exp_clamped(logarithm);
}

// Points that the table does not cover come out as NaN, and the host has them integrated.
% for outputs in (range(1), range(2)):
KERNEL void lookup_${len(outputs)}(int count, __global const real *x, ${"".join(f"__global real *out{k}, " for k in outputs)}
                     ${"".join(f"int what{k}, " for k in outputs)}real loc, real scale, real origin, real origin_low, real unit,
                     int half_cells, real cells_per_unit, __global const real *cells, __global const real *panels)
{
    real log_scale = log(scale);
    FOR_EACH_VECTOR(i, count) {
        vreal w = ((load_some(x + i, count - i) - loc) / scale - origin) - origin_low;
        vreal size = log1p_finite(smaller(fabs(w) / unit, 0.25 / TINY)), y = w < 0.0 ? -size : size;
        vword cell = TO_VWORD(smaller(size * cells_per_unit, half_cells - 1));  // the outermost is uncovered
        vword panel = TO_VWORD(gather(cells, w < 0.0 ? half_cells - 1 - cell : half_cells + cell));
        vreal t = (y - gather(panels + CENTRE, panel)) * gather(panels + INVERSE_RADIUS, panel);
        vreal constant_part = gather(panels + CONSTANT, panel);  // 0; -inf off the support; NaN if uncovered
% for k in outputs:
        {
            vreal logarithm = constant_part + clenshaw(panels + (what${k} <= LOGPDF ? DENSITY : TAIL), panel, t);
            if (what${k} <= LOGPDF) {
                logarithm -= log_scale;
            } else {
                vmask direct = gather(panels + UPPER, panel) == (real)(what${k} >= SF);
                vreal complement = log1p_finite(-smaller(exp_of(logarithm), 1.0 - EPSILON));
                logarithm = direct ? logarithm : complement;
            }
            vreal result = what${k} % 2 ? logarithm : exp_of(logarithm);
            store_some(isnan(constant_part) ? constant_part : result, out${k} + i, count - i);
        }
% endfor
    }
}

% endfor
