<%! from stoclib.stable.table import PANEL %>\
<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="output.cl"/>
<%include file="panels.cl"/>
// Evaluate one stable law from its table: polynomials for the log of the density and of the smaller tail.
//
// Who does what: a work-item takes SPAN points, one in each lane.
${PANEL.declaration()}

FUNCTION vreal exp_of(vreal logarithm)
{
    if (ANY(fabs(logarithm) > EXP_LIMIT)) return exp(logarithm);
    return exp_clamped(logarithm);
}

// The quantity `what`, from the logarithm that the table has. `has_upper` says which tail that is.
FUNCTION vreal from_logarithm(int what, vreal logarithm, vreal has_upper)
{
    if (what == LOGPDF) return logarithm;
    const vreal value = exp_of(logarithm);
    if (what == PDF) return value;
    const vmask is_tabled = has_upper == (real)is_upper_tail(what);
    if (is_logarithm(what)) return is_tabled ? logarithm : log1p_finite(-smaller(value, 1.0 - EPSILON));
    return is_tabled ? value : 1.0 - value;
}

// Points that the table does not cover come out as NaN, and the host has them integrated.
% for outputs in (range(1), range(2)):
KERNEL void lookup_${len(outputs)}(int count, __global const real *x, long x_offset, real loc, real scale,
% for k in outputs:
                     int what${k}, __global real *out${k}, long out${k}_offset,
% endfor
                     real origin, real origin_low, real unit, int half_cells, __global const real *cells,
                     __global const Panel *panels)
{
    // Short loops over this work-item's span: in one long loop, each step would wait for the last.
    vreal t[SPAN / WIDTH], logarithm[SPAN / WIDTH];
    vword panel[SPAN / WIDTH];
    const real log_scale = log_one(scale);
    const real per_unit = 1.0 / unit;
    FOR_EACH_VECTOR(i, count) {  // t is y for now
        const vreal w = ((load_some(x + x_offset + i, count - i) - loc) / scale - origin) - origin_low;
        t[AT] = y_at(w, per_unit);
    }
    FOR_EACH_VECTOR(i, count) panel[AT] = panel_at(t[AT], cells, half_cells);
    FOR_EACH_VECTOR(i, count) t[AT] = (t[AT] - FIELD_OF(centre, panel[AT])) * FIELD_OF(per_radius, panel[AT]);
% for k in outputs:

    FOR_EACH_VECTOR(i, count) {
        logarithm[AT] = FIELD_OF(constant_term, panel[AT]);
        logarithm[AT] += polynomial(is_density(what${k}) ? panels->density : panels->tail, panel[AT], t[AT]);
        if (is_density(what${k})) logarithm[AT] -= log_scale;
    }
    FOR_EACH_VECTOR(i, count) {
        const vreal has_upper = is_density(what${k}) ? (vreal)0.0 : FIELD_OF(has_upper_tail, panel[AT]);
        const vreal result = from_logarithm(what${k}, logarithm[AT], has_upper);
        store_some(isnan(logarithm[AT]) ? logarithm[AT] : result, out${k} + out${k}_offset + i, count - i);
    }
% endfor
}

% endfor
