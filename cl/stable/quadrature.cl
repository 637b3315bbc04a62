<%!
    from stoclib.numerics.kronrod import gauss_kronrod
%>\
<%
    nodes, kronrod, gauss = gauss_kronrod(order)
    step = 16 if shared else width  # shared nodes are laid out alike for every width
    padded = -(-order // step) * step
    def table(values, fill=0.0):
        return ", ".join(repr(float(v)) for v in [*values, *[fill] * (padded - order)])
%>\
// Adaptive Gauss-Kronrod quadrature of one point by one team, each member taking some of the nodes.
//
//     integral over a panel = its length * sum over the nodes of WEIGHT f(its start + its length * ABSCISSA)
//
//        falling  <--------------  peak, h = 1  -------------->  rising
//   ... |  panel 6  | panel 5 | 4 |             | 1 | panel 2 | panel 3 | ...      t
//
// Panels march away from the peak, growing while the error estimate allows. As h is monotone, its value
// at a panel's far edge bounds all that remains, which says when to stop.
#define NODES ${padded}
__constant real ABSCISSA[NODES] = {${table(0.5 + 0.5 * nodes, 0.5)}};
__constant real WEIGHT[NODES] = {${table(0.5 * kronrod)}};
__constant real ERROR_WEIGHT[NODES] = {${table(0.5 * (kronrod - gauss))}};  // Kronrod minus Gauss
#define LAST_NODE ${order - 1}
#define FOR_MY_NODES(node) FOR_MY_SHARE(node, NODES, WIDTH)

// Bounds the error of the embedded Gauss rule. The Kronrod rule's is about its 1.5th power.
#define TOLERANCE ${"1e-10" if real == "double" else "2e-5"}
#define WORST_TOLERANCE 1e-2
#define NEGLIGIBLE (4.0 * EPSILON)
#define MOST_PANELS 600

// The lengths of panels in t, for the quadrature rule with 31 nodes. They were found by trial, and affect only speed.
#define RULE_REACH ${min(order / 31, 1.25)}
#define LONGEST_FIRST_PANEL 3.0
#define FIRST_PANEL_IN_LEVELS 3.7   // the change of log h across it
#define FIRST_FALLING_PANEL 1.5     // times the first rising one: the integrand falls off more slowly there
#define LONGEST_PANEL 24.0
#define AMPLE 1e-3                  // of the error allowed: after a panel that good, the next is twice as long
#define USUAL_GROWTH 1.3

// The inversion integrals have the factor exp(-r), with r = e^t. They end where that, or r itself, is lost in rounding.
#define LAST_T 3.69
#define FURTHEST_T 3.9
#define FIRST_T (log(EPSILON) - 2.0)
#define FOURIER_SCALE 0.1  // that integral is only a correction to the Cauchy distribution's term, which is 1

// Rounding in h sets a floor under the error estimates.
FUNCTION real tolerance_of(const Point *p)
{
    return fmin(TOLERANCE + EPSILON * (4.0 * fabs(p->shift) + 256.0 * p->least), WORST_TOLERANCE);
}

#define MOST_CUTS 48
#define NARROW_BRACKET 2.0  // in t, and in log h
#define USUAL_PEAKS 16.0    // most peaks lie in a range of t this long, around 0
#define STEEPEST 1e5

// The t at which h is near 1, by cutting a bracket into WIDTH + 1 parts; also d log h / dt there.
FUNCTION real find_peak(const Side *s, real shift, real *steepness)
{
    real low = -T_LIMIT, high = T_LIMIT;
    real at_low = NO_LOG, at_high = -NO_LOG;
    for (int cut = 0; cut < MOST_CUTS && (high - low > NARROW_BRACKET || at_high - at_low > NARROW_BRACKET); cut++) {
        vreal t = low + (high - low) / (WIDTH + 1) * TO_VREAL(LANE + 1);
        if (cut == 0 && WIDTH > 2) t = (TO_VREAL(LANE) - 0.5 * (WIDTH - 1)) * (USUAL_PEAKS / WIDTH);
        vreal unused;
        const vreal level = shift + level_at(s, t, &unused);
        const vmask is_under = level < 0.0;
        low = lanes_max(is_under ? t : (vreal)low);
        at_low = lanes_max(is_under ? level : (vreal)at_low);
        high = lanes_min(is_under ? (vreal)high : t);
        at_high = lanes_min(is_under ? (vreal)at_high : level);
    }
    *steepness = fmin((at_high - at_low) / (high - low), STEEPEST);
    return low + (high - low) * at_low / (at_low - at_high);
}

// The sums over one panel. An error is the Kronrod sum minus the Gauss sum, and EDGE is h at the last node.
enum { DENSITY_SUM, DENSITY_ERROR, TAIL_SUM, TAIL_ERROR, EDGE, PANEL_SUMS };
#define MOST_SUMS 6  // the most values that a team adds up at once, here or for shared nodes

// The panel from t to t + step, which may be negative. Every member gets the same sums.
FUNCTION void sum_panel(const Point *p, LocalMemory local_memory, real t, real step, real *sums)
{
    vreal parts[PANEL_SUMS] = {0.0, 0.0, 0.0, 0.0, 0.0};
    FOR_MY_NODES(node) {
        const vreal at = t + step * LOAD(ABSCISSA + node);
        Sample f;
        if (p->method == ZOLOTAREV) {
            vreal slope;
            const vreal level = p->shift + level_at(p->side, at, &slope);
            f = sample_of(exp_clamped(level), slope, step > 0.0);
        } else {
            f = p->method == LAPLACE ? laplace_sample(p->side, p->x, at) : fourier_sample(p->side, p->x, at);
        }
        parts[DENSITY_SUM] += f.density * LOAD(WEIGHT + node);
        parts[DENSITY_ERROR] += f.density * LOAD(ERROR_WEIGHT + node);
        parts[TAIL_SUM] += f.tail * LOAD(WEIGHT + node);
        parts[TAIL_ERROR] += f.tail * LOAD(ERROR_WEIGHT + node);
        parts[EDGE] += LANE + node == LAST_NODE ? f.level : (vreal)0.0;
    }
    UNROLL for (int k = 0; k < PANEL_SUMS; k++) sums[k] = lanes_sum(parts[k]);
    team_sums(local_memory, sums, PANEL_SUMS);
}

// Whether all that lies beyond t is negligible beside `scale`, if h is `edge` there.
FUNCTION bool is_at_an_end(const Point *p, real t, bool is_rising, real edge, real scale)
{
    if (p->method != ZOLOTAREV) return is_rising ? t > LAST_T : t < FIRST_T;
    const real height = is_rising ? (edge + 1.0) * exp_one(-edge) : fmin(edge, 1.0);
    return height * p->side->length / (1.0 + exp_one(is_rising ? t : -t)) <= NEGLIGIBLE * scale;
}

SUBROUTINE Integrals integrate(const Point *p, LocalMemory local_memory)
{
    const real tolerance = tolerance_of(p);
    real peak = 0.0, steepness = 1.0;
    if (p->method == ZOLOTAREV) peak = find_peak(p->side, p->shift, &steepness);
    const real first_step = RULE_REACH * fmin(LONGEST_FIRST_PANEL, FIRST_PANEL_IN_LEVELS / steepness);
    Integrals in = {0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0};
    in.small_length = p->side->length / (1.0 + exp_one(-peak));
    in.large_length = p->side->length / (1.0 + exp_one(peak));

    real t = peak, step = first_step;
    bool is_done = p->method == CLOSED_FORM;
    for (int panels = 1; !is_done; panels++) {
        const bool is_rising = step > 0.0;
        const real length = fabs(step);
        real sums[PANEL_SUMS];
        sum_panel(p, local_memory, t, step, sums);
        const real density = in.density + length * sums[DENSITY_SUM];
        const real scale = p->method == FOURIER ? FOURIER_SCALE : fabs(density);
        const real error = length * fmax(fabs(sums[DENSITY_ERROR]), fabs(sums[TAIL_ERROR]));
        const real allowed = tolerance * scale;

        bool has_ended = false;
        if (error > allowed) {
            step *= 0.5;
        } else {
            in.density = density;
            in.large += is_rising ? length * sums[TAIL_SUM] : 0.0;
            in.small += is_rising ? 0.0 : length * sums[TAIL_SUM];
            in.density_error += length * fabs(sums[DENSITY_ERROR]);
            in.tail_error += length * fabs(sums[TAIL_ERROR]);
            t += step;
            step = copysign(fmin(length * (error < AMPLE * allowed ? 2.0 : USUAL_GROWTH), LONGEST_PANEL), step);
            if (is_rising && p->method != ZOLOTAREV) step = fmin(step, FURTHEST_T - t);
            has_ended = is_at_an_end(p, t, is_rising, sums[EDGE], scale);
        }
        if (has_ended && is_rising) {  // back to the peak, and down the other side
            t = peak;
            step = -FIRST_FALLING_PANEL * first_step;
        }
        const bool has_failed = panels == MOST_PANELS || isnan(error);
        if (has_failed) in.density = in.small = NAN;  // the host reports it
        is_done = has_failed || (has_ended && !is_rising);
    }
    return in;
}
