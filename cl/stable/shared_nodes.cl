// Quadrature for many points of one stable law. The integrands depend on
//
//     h(theta; x) = exp(shift(x)) V(theta),
//
// and V does not depend on the point. So it is tabulated once, on panels across which log V grows by at most LEVEL_STEP.
// A node then costs a point one exponential.
//
// Panels where h is small need not be visited at all: there the integrands are power series in h, and each panel keeps the
// moments of V over everything before it. V is stored relative to the start of its panel, so nothing overflows.
//
// Layout: a stable law has two Nodes, for its right side and its left. Their panels ascend, and t = 0 is at panel REACH.
// Who does what: a team takes one side, or one point, and its members take the nodes of each panel.
#define REACH 96  // panels on each side of t = 0
#define LEVEL_STEP 3.0
#define MOMENTS ${6 if real == "double" else 3}
#define SMALL_LEVEL (-5.6)  // of log h: below it, MOMENTS terms of the series are exact to rounding
#define LARGE_H 30.0        // from here on, the rest of an integral may be negligible

typedef struct {
    real ratio[NODES];        // V / V at the start
    real weight[NODES];       // the quadrature weights times d theta
    real error_weight[NODES]; // the same for Kronrod minus Gauss
    real level;               // log V at the start
    real growth;              // V at the end / V at the start
    real before, after;       // the lengths of angle before the start and after the end
    real moments[MOMENTS];    // the integrals of (V / V at the start)^k before the start, k = 1, 2, ...
} Panel;

typedef struct {
    Side side;
    int first, end;           // the panels in use
    Panel panels[2 * REACH];
} Nodes;

// Return the change of log V from t to t + step (which may be negative). Fill the panel if that is small enough.
FUNCTION real fill_panel(const Side *s, real t, real step, __global Panel *panel)
{
    const real start = fmin(t, t + step), length = fabs(step);
    vreal slope;
    const real level = FIRST_LANE(level_at(s, (vreal)start, &slope));
    const real change = FIRST_LANE(level_at(s, (vreal)(start + length), &slope)) - level;
    if (change > LEVEL_STEP) return change;
    FOR_MY_NODES(node) {
        const vreal at_node = level_at(s, start + length * LOAD(ABSCISSA + node), &slope);
        STORE(exp_clamped(at_node - level), panel->ratio + node);
        STORE(length * slope * LOAD(WEIGHT + node), panel->weight + node);
        STORE(length * slope * LOAD(ERROR_WEIGHT + node), panel->error_weight + node);
    }
    if (IS_LEADER) {
        panel->level = level;
        panel->growth = exp_one(change);
        panel->before = s->length / (1.0 + exp_one(-start));
        panel->after = s->length / (1.0 + exp_one(start + length));
    }
    return change;
}

// Panels rise until the peaks of all but the most extreme points are passed. They fall until V d theta is lost in
// rounding, or the angle itself is.
#define HIGHEST_T 16.0
#define LOW_T (-12.0)
#define LOST_LEVELS 72.0
#define LOWEST_T ${"(-42.0)" if real == "double" else "(-22.0)"}
// The next panel aims a little under LEVEL_STEP, and its length changes within these bounds.
#define AIM (0.9 * LEVEL_STEP)
#define LEAST_CHANGE 1e-3
#define MOST_SHRINKING 0.1
#define MOST_GROWTH 2.0
#define LONGEST_SHARED_PANEL 3.0

// Place panels from t = 0 in one direction, and return how many.
FUNCTION int place_panels(const Side *s, bool is_rising, __global Panel *middle)
{
    int placed = 0;
    real t = 0.0, length = 1.0, levels = 0.0;
    for (int tries = 0; tries < 3 * REACH && placed < REACH && s->length > 0.0; tries++) {
        if (is_rising ? t > HIGHEST_T : (t < LOW_T && levels - t > LOST_LEVELS) || t < LOWEST_T) break;
        const real step = is_rising ? length : -length;
        const real change = fill_panel(s, t, step, is_rising ? middle + placed : middle - 1 - placed);
        if (change <= LEVEL_STEP) {
            t += step;
            levels += change;
            placed++;
        }
        length = fmin(LONGEST_SHARED_PANEL, length * clamp(AIM / fmax(change, LEAST_CHANGE), MOST_SHRINKING, MOST_GROWTH));
    }
    return placed;
}

// Store in each of these panels the moments of V over all the panels before it.
FUNCTION void accumulate_moments(LocalMemory local_memory, __global Panel *first, __global Panel *end)
{
    real moments[MOMENTS];
    UNROLL for (int k = 0; k < MOMENTS; k++) moments[k] = 0.0;
    for (__global Panel *panel = first; panel < end; panel++) {
        vreal parts[MOMENTS];
        UNROLL for (int k = 0; k < MOMENTS; k++) parts[k] = 0.0;
        FOR_MY_NODES(node) {
            vreal term = LOAD(panel->weight + node);
            UNROLL for (int k = 0; k < MOMENTS; k++) {
                term *= LOAD(panel->ratio + node);
                parts[k] += term;
            }
        }
        real of_panel[MOMENTS];
        UNROLL for (int k = 0; k < MOMENTS; k++) of_panel[k] = lanes_sum(parts[k]);
        team_sums(local_memory, of_panel, MOMENTS);

        const real fall = 1.0 / panel->growth;  // from this panel's V to the next one's
        real power = 1.0;
        UNROLL for (int k = 0; k < MOMENTS; k++) {
            if (IS_LEADER) panel->moments[k] = moments[k];
            power *= fall;
            moments[k] = (moments[k] + of_panel[k]) * power;
        }
    }
}

% if "place_nodes" in wanted:
// `shapes` is (law, 2): alpha and beta.
TEAM_KERNEL void place_nodes(int laws, __global const real *shapes, __global Nodes *all_nodes)
{
    DECLARE_LOCAL_MEMORY(MOST_SUMS);
    if (TEAM_INDEX >= 2 * laws) return;
    shapes += 2 * (TEAM_INDEX / 2);
    const Law law = law_of(shapes[0], shapes[1]);
    const Side side = TEAM_INDEX % 2 ? law.left : law.right;
    __global Nodes *nodes = all_nodes + TEAM_INDEX;

    const int first = REACH - place_panels(&side, false, nodes->panels + REACH);
    const int end = REACH + place_panels(&side, true, nodes->panels + REACH);
    if (IS_LEADER) {
        nodes->side = side;
        nodes->first = first;
        nodes->end = end;
    }
    SYNC;
    accumulate_moments(local_memory, nodes->panels + first, nodes->panels + end);
}

// Only kernels read the nodes, so the host just asks how large they are.
KERNEL void nodes_size(__global real *bytes)
{
    if (get_global_id(0) == 0) *bytes = sizeof(Nodes);
}

% endif
// The last panel that starts with a small h, by bisection.
FUNCTION int last_small_panel(__global const Nodes *nodes, real shift)
{
    int at = nodes->first;
    for (int stride = 1 << (31 - clz(2 * REACH)); stride > 0; stride /= 2)
        if (at + stride < nodes->end && shift + nodes->panels[at + stride].level <= SMALL_LEVEL) at += stride;
    return at;
}

// Integrate a point on the shared nodes. Returns false if they do not cover it or do not resolve it.
FUNCTION bool integrate_shared(const Point *p, __global const Nodes *nodes, LocalMemory local_memory, Integrals *in)
{
    __global const Panel *first = nodes->panels + nodes->first, *end = nodes->panels + nodes->end;
    if (first == end || p->shift + first->level > SMALL_LEVEL) return false;
    __global const Panel *panel = nodes->panels + last_small_panel(nodes, p->shift);

    // Up to that panel, by the series of 1 - exp(-h) and of h exp(-h).
    real h = exp_one(p->shift + panel->level);
    real term = -1.0, density = 0.0, small = 0.0;
    UNROLL for (int k = 0; k < MOMENTS; k++) {
        term *= h * (-1.0 / (k + 1));
        small += term * panel->moments[k];
        density += term * (k + 1) * panel->moments[k];
    }
    const real before_the_first = exp_one(p->shift + first->level) * first->before;

    real after_the_last = INF;
    bool has_passed_the_peak = false;
    vreal densities = 0.0, smalls = 0.0, larges = 0.0, errors = 0.0;
    in->small_length = in->large_length = 0.0;
    for (; panel < end; panel++) {
        const bool is_rising = p->shift + panel->level > -0.5 * LEVEL_STEP;
        if (is_rising && !has_passed_the_peak) {
            in->small_length = panel->before;
            in->large_length = panel[-1].after;
            has_passed_the_peak = true;
        }
        vreal tails = 0.0;
        FOR_MY_NODES(node) {
            const Sample f = sample_of(h * LOAD(panel->ratio + node), 1.0, is_rising);
            densities += f.density * LOAD(panel->weight + node);
            errors += f.density * LOAD(panel->error_weight + node);
            tails += f.tail * LOAD(panel->weight + node);
        }
        if (is_rising) larges += tails;
        else smalls += tails;
        h *= panel->growth;
        if (h > LARGE_H) {
            after_the_last = (h + 1.0) * exp_one(-h) * panel->after;
            if (after_the_last <= NEGLIGIBLE * lanes_sum(team_sum(local_memory, densities))) break;
        }
    }

    enum { OF_DENSITY, OF_SMALL, OF_LARGE, OF_ERRORS, SUMS };
    real sums[SUMS] = {lanes_sum(densities), lanes_sum(smalls), lanes_sum(larges), lanes_sum(errors)};
    team_sums(local_memory, sums, SUMS);
    in->density = density + sums[OF_DENSITY];
    in->small = small + sums[OF_SMALL];
    in->large = sums[OF_LARGE];
    in->density_error = in->tail_error = fabs(sums[OF_ERRORS]);
    const bool is_covered = has_passed_the_peak && before_the_first + after_the_last <= 4.0 * NEGLIGIBLE * in->density;
    return is_covered && in->density_error <= tolerance_of(p) * in->density;
}
