<%! from stoclib.stable.panels import CELLS_PER_UNIT, TERMS %>\
// Piecewise polynomials for one stable law.
//
//     value = sum over k of c[k] t^k,        t = (y - centre) / radius,        y = sign(w) log(1 + |w| / unit)
//
// where w is the standard value minus the table's origin.
// Layout: the panels have various lengths in y. So y is also cut into equal cells, and `cells` holds the offset in
// `panels` of the panel that contains each cell.
#define TERMS ${TERMS}
#define CELLS_PER_UNIT ${float(CELLS_PER_UNIT)}
#define AT (i % SPAN / WIDTH)  // the index of vector i in a work-item's span

FUNCTION vreal y_at(vreal w, real per_unit)
{
    return copysign(log1p_finite(smaller(fabs(w) * per_unit, 0.25 / TINY)), w);
}

// The offset of the panel that contains y. The last cell on either side points to the panel that marks "not covered".
FUNCTION vword panel_at(vreal y, __global const real *cells, int half_cells)
{
    const vword cell = floor_word(smaller(fabs(y) * CELLS_PER_UNIT, half_cells - 1));
    return floor_word(gather(cells, y < 0.0 ? half_cells - 1 - cell : half_cells + cell));
}

// A field of each lane's panel.
#define FIELD_OF(field, panel) gather(&panels->field, panel)

// Each lane's polynomial is one wide load. Its terms are then added up four at a time.
FUNCTION vreal polynomial(__global const real *coefficients, vword panel, vreal t)
{
% if width == 1:
    real sum = 0.0;
    UNROLL for (int k = TERMS - 1; k >= 0; k--) sum = sum * t + coefficients[panel + k];
    return sum;
% else:
    const vreal t2 = t * t;
    const vreal t4 = t2 * t2;
% for lane in range(width):
<% s = f".s{lane:x}" %>\
    ${real}16 all${lane} = vload16(0, coefficients + panel${s});
    ${real}4 four${lane} = all${lane}.lo.lo + t4${s} * (all${lane}.lo.hi + t4${s} * (all${lane}.hi.lo + t4${s} * all${lane}.hi.hi));
% endfor
% for k in range(4):
    const vreal c${k} = (vreal)(${", ".join(f"four{lane}.s{k}" for lane in range(width))});
% endfor
    return (c0 + t * c1) + t2 * (c2 + t * c3);
% endif
}
