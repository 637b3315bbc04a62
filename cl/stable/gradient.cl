<%! from stoclib.stable.gradient_table import COLUMNS, PANEL %>\
<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="panels.cl"/>
// The gradient of one stable log-density, from polynomials for its derivatives with respect to y, alpha and beta.
//
//     d/dw = (d/dy) / (unit + |w|),        d/d parameter = the derivative at a constant w + (dw / d parameter) d/dw
//
// Layout: `out` is (point, COLUMNS): the derivatives with respect to x, alpha, beta, loc and scale.
// Who does what: a work-item takes SPAN points, one in each lane.
#define COLUMNS ${COLUMNS}

${PANEL.declaration()}

KERNEL void gradient(int count, __global const real *x, long x_offset, real loc, real scale, real origin, real origin_low,
                     real with_alpha, real with_beta, real with_log_scale, real per_scale,
                     real unit, int half_cells, __global const real *cells, __global const Panel *panels,
                     __global real *out, long out_offset)
{
    // Short loops over this work-item's span: in one long loop, each step would wait for the last.
    vreal value[SPAN / WIDTH], t[SPAN / WIDTH];
    vword panel[SPAN / WIDTH];
    FOR_EACH_VECTOR(i, count) {  // t is y for now
        value[AT] = (load_some(x + x_offset + i, count - i) - loc) / scale;
        t[AT] = y_at((value[AT] - origin) - origin_low, 1.0 / unit);
    }
    FOR_EACH_VECTOR(i, count) panel[AT] = panel_at(t[AT], cells, half_cells);
    FOR_EACH_VECTOR(i, count) t[AT] = (t[AT] - FIELD_OF(centre, panel[AT])) * FIELD_OF(per_radius, panel[AT]);

    FOR_EACH_VECTOR(i, count) {
        const vreal w = (value[AT] - origin) - origin_low;
        const vreal w_gradient = polynomial(panels->y_gradient, panel[AT], t[AT]) / (unit + fabs(w));
        real columns[COLUMNS][WIDTH];
        STORE(w_gradient * per_scale, columns[0]);
        STORE(polynomial(panels->alpha_gradient, panel[AT], t[AT]) + with_alpha * w_gradient, columns[1]);
        STORE(polynomial(panels->beta_gradient, panel[AT], t[AT]) + with_beta * w_gradient, columns[2]);
        STORE(-w_gradient * per_scale, columns[3]);
        STORE(((with_log_scale - value[AT]) * w_gradient - 1.0) * per_scale, columns[4]);

        __global real *rows = out + out_offset + (size_t)i * COLUMNS;
        UNROLL for (int lane = 0; lane < WIDTH; lane++)
            if (i + lane < count) {
                UNROLL for (int k = 0; k < COLUMNS; k++) rows[lane * COLUMNS + k] = columns[k][lane];
            }
    }
}
