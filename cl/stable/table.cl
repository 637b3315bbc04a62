<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="output.cl"/>
// Evaluate one law from its table: polynomials for log pdf and of the log of the lesser tail, on
// panels of y = sign(w) log(1 + |w| / unit). Equal cells of y point to their panels.
#define TERMS 16
enum { CENTRE, INVERSE_RADIUS, UPPER, CONSTANT, DENSITY, TAIL = DENSITY + TERMS };  // a panel's fields

// Each lane's polynomial is one wide load. Its terms are then added up four at a time.
FUNCTION vreal polynomial(__global const real *coefficients, vword panel, vreal t)
{
% if width == 1:
    real sum = 0.0;
    UNROLL for (int k = TERMS - 1; k >= 0; k--) sum = sum * t + coefficients[panel + k];
    return sum;
% else:
    vreal t2 = t * t, t4 = t2 * t2;
% for lane in range(width):
<% s = f".s{lane:x}" %>\
    ${real}16 all${lane} = vload16(0, coefficients + panel${s});
    ${real}4 four${lane} = all${lane}.lo.lo + t4${s} * (all${lane}.lo.hi + t4${s} * (all${lane}.hi.lo + t4${s} * all${lane}.hi.hi));
% endfor
% for k in range(4):
    vreal c${k} = (vreal)(${", ".join(f"four{lane}.s{k}" for lane in range(width))});
% endfor
    return (c0 + t * c1) + t2 * (c2 + t * c3);
% endif
}

FUNCTION vreal exp_of(vreal logarithm)
{
    if (ANY(fabs(logarithm) > EXP_LIMIT)) return exp(logarithm);
    return exp_clamped(logarithm);
}

// Points that the table does not cover come out as NaN, and the host has them integrated.
% for outputs in (range(1), range(2)):
KERNEL void lookup_${len(outputs)}(int count, __global const real *x, ${"".join(f"__global real *out{k}, " for k in outputs)}
                     ${"".join(f"int what{k}, " for k in outputs)}real loc, real scale, real origin, real origin_low, real unit,
                     int half_cells, real cells_per_unit, __global const real *cells, __global const real *panels)
{
    // Short loops over this work-item's span: in one long loop, each step would wait for the last.
    vreal t[SPAN / WIDTH], logarithm[SPAN / WIDTH];
    vword panel[SPAN / WIDTH];
    real log_scale = log_one(scale), inverse_unit = 1.0 / unit;
#define AT (i % SPAN / WIDTH)
    FOR_EACH_VECTOR(i, count) {
        vreal w = ((load_some(x + i, count - i) - loc) / scale - origin) - origin_low;
        t[AT] = copysign(log1p_finite(smaller(fabs(w) * inverse_unit, 0.25 / TINY)), w);
    }
    FOR_EACH_VECTOR(i, count) {
        vword cell = floor_word(smaller(fabs(t[AT]) * cells_per_unit, half_cells - 1));  // the last is uncovered
        panel[AT] = floor_word(gather(cells, t[AT] < 0.0 ? half_cells - 1 - cell : half_cells + cell));
    }
    FOR_EACH_VECTOR(i, count)
        t[AT] = (t[AT] - gather(panels + CENTRE, panel[AT])) * gather(panels + INVERSE_RADIUS, panel[AT]);
% for k in outputs:
    FOR_EACH_VECTOR(i, count) {
        logarithm[AT] = gather(panels + CONSTANT, panel[AT]);  // 0; -inf off the support; NaN if uncovered
        logarithm[AT] += polynomial(panels + (what${k} <= LOGPDF ? DENSITY : TAIL), panel[AT], t[AT]);
        if (what${k} <= LOGPDF) logarithm[AT] -= log_scale;
    }
    FOR_EACH_VECTOR(i, count) {
        vreal result = logarithm[AT];
        if (what${k} != LOGPDF) result = exp_of(result);
        if (what${k} > LOGPDF) {
            vmask direct = gather(panels + UPPER, panel[AT]) == (real)(what${k} >= SF);
            if (what${k} % 2) result = direct ? logarithm[AT] : log1p_finite(-smaller(result, 1.0 - EPSILON));
            else result = direct ? result : 1.0 - result;
        }
        store_some(isnan(logarithm[AT]) ? logarithm[AT] : result, out${k} + i, count - i);
    }
% endfor
}

% endfor
