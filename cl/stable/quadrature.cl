<%!
    from stoclib.stable.kronrod import gauss_kronrod
%>\
<%
    nodes, kronrod, gauss = gauss_kronrod(order)
    padded = -(-order // width) * width
    def table(values, fill=0.0):
        return ", ".join(repr(float(v)) for v in [*values, *[fill] * (padded - order)])
%>\
// Adaptive Gauss-Kronrod quadrature of one point by one team, each member taking some of the nodes.
//
//        falling  <--------------  peak, h = 1  -------------->  rising
//   ... |  panel 6  | panel 5 | 4 |             | 1 | panel 2 | panel 3 | ...      t
//
// Panels march away from the peak, growing while the error estimate allows. As h is monotone, its value
// at a panel's far edge bounds all that remains, which says when to stop.
#define NODES ${padded}
__constant real ABSCISSA[NODES] = {${table(0.5 + 0.5 * nodes, 0.5)}};
__constant real WEIGHT[NODES] = {${table(0.5 * kronrod)}};
__constant real WEIGHT_GAP[NODES] = {${table(0.5 * (kronrod - gauss))}};  // Kronrod's less Gauss's
#define LAST_NODE ${order - 1}

// Bounds the error of the embedded Gauss rule. The Kronrod rule's is about its 1.5th power.
#define TOLERANCE ${"1e-10" if real == "double" else "2e-5"}
#define NEGLIGIBLE (4.0 * EPSILON)
#define MAX_PANELS 600

// Rounding in h sets a floor under the error estimates.
FUNCTION real tolerance_of(const Point *p)
{
    return fmin(TOLERANCE + EPSILON * (4.0 * fabs(p->shift) + 256.0 * p->least), 1e-2);
}

// The t at which h is near 1, by cutting a bracket into WIDTH + 1 parts; also d log h / dt there.
FUNCTION real find_peak(const Side *s, real shift, real *steepness)
{
    real low = -T_LIMIT, high = T_LIMIT, at_low = -1e30, at_high = 1e30;
    for (int round = 0; round < 48 && (high - low > 2.0 || at_high - at_low > 2.0); round++) {
        vreal unused, t = low + (high - low) / (WIDTH + 1) * TO_VREAL(LANE + 1);
        if (round == 0 && WIDTH > 2) t = (TO_VREAL(LANE) - 0.5 * (WIDTH - 1)) * (16.0 / WIDTH);  // most peaks are here
        vreal level = shift + level_at(s, t, &unused);
        vmask under = level < 0.0;
        low = lanes_max(under ? t : (vreal)low);
        at_low = lanes_max(under ? level : (vreal)at_low);
        high = lanes_min(under ? (vreal)high : t);
        at_high = lanes_min(under ? (vreal)at_high : level);
    }
    *steepness = fmin((at_high - at_low) / (high - low), 1e5);
    return low + (high - low) * at_low / (at_low - at_high);
}

static Integrals integrate(const Point *p, Scratch scratch)
{
    const Side *s = p->side;
    const bool angular = p->method == ZOLOTAREV;
    Integrals in = {0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0};
    real peak = 0.0, steepness = 1.0, tolerance = tolerance_of(p);
    if (angular) peak = find_peak(s, p->shift, &steepness);
    in.small_length = s->length / (1.0 + exp_one(-peak));
    in.large_length = s->length / (1.0 + exp_one(peak));
    const real first_step = ${min(order / 31, 1.25)} * fmin(3.0, 3.7 / steepness);

    real t = peak, step = first_step;
    int panels = 0;
    bool done = p->method == CLOSED_FORM;
    while (!done) {
        bool rising = step > 0.0;
        vreal parts[SUMS] = {0.0, 0.0, 0.0, 0.0, 0.0};
        for (int node = TEAM_RANK * WIDTH; node < NODES; node += TEAM_SIZE * WIDTH) {
            vreal at = t + step * LOAD(ABSCISSA + node), slope;
            Sample f;
            if (angular) {
                vreal level = p->shift + level_at(s, at, &slope);
                f = sample_of(exp_clamped(level), slope, rising);
            } else {
                f = p->method == LAPLACE ? laplace_sample(s, p->x, at) : fourier_sample(s, p->x, at);
            }
            parts[0] += f.density * LOAD(WEIGHT + node);
            parts[1] += f.density * LOAD(WEIGHT_GAP + node);
            parts[2] += f.tail * LOAD(WEIGHT + node);
            parts[3] += f.tail * LOAD(WEIGHT_GAP + node);
            parts[4] += LANE + node == LAST_NODE ? f.level : (vreal)0.0;
        }
        real sums[SUMS], size = fabs(step), edge;
        team_sums(parts, sums, scratch);

        real density = in.density + size * sums[0], scale = p->method == FOURIER ? 0.1 : fabs(density);
        real error = size * fmax(fabs(sums[1]), fabs(sums[3])), allowed = tolerance * scale;
        bool finished = false;
        if (error > allowed) {
            step *= 0.5;
        } else {
            in.density = density;
            in.large += rising ? size * sums[2] : 0.0;
            in.small += rising ? 0.0 : size * sums[2];
            in.density_error += size * fabs(sums[1]);
            in.tail_error += size * fabs(sums[3]);
            t += step;
            step = copysign(fmin(size * (error < 1e-3 * allowed ? 2.0 : 1.3), 24.0), step);
            edge = sums[4];
            if (angular) {
                real height = rising ? (edge + 1.0) * exp_one(-edge) : fmin(edge, 1.0);
                finished = height * s->length / (1.0 + exp_one(rising ? t : -t)) <= NEGLIGIBLE * scale;
            } else {
                finished = rising ? t > 3.69 : t < log(EPSILON) - 2.0;
                if (rising) step = fmin(step, 3.9 - t);
            }
        }
        if (finished && rising) {
            t = peak;
            step = -1.5 * first_step;
        }
        bool exhausted = ++panels == MAX_PANELS || isnan(error);
        if (exhausted) in.density = in.small = NAN;  // the host reports it
        done = exhausted || (finished && !rising);
    }
    return in;
}
