// Quadrature for many points of one law. V does not depend on the point, so it is tabulated once, on
// panels across which log V grows by at most LEVEL_STEP; a node then costs a point one exponential.
//
// Panels where h is small need not be visited at all: there the integrands are power series in h, and
// each panel keeps the moments of V over everything before it. V is stored relative to the start of
// its panel, so nothing overflows.
#define REACH 96          // panels on each side of t = 0
#define LEVEL_STEP 3.0
#define MOMENTS ${6 if real == "double" else 3}
#define SMALL_LEVEL (-5.6)  // below it, MOMENTS terms of the series are exact to rounding

typedef struct {
    real ratio[NODES], weight[NODES], weight_gap[NODES];  // V / V at the start; the rule times d theta
    real level, end_level;    // log V at the start and at the end
    real growth;              // V at the end / V at the start
    real before, after;       // the lengths of angle before the start and after the end
    real moments[MOMENTS];    // the integrals of (V / V at the start)^k before the start, k = 1, 2, ...
} Panel;

typedef struct {
    Side side;
    int first, end;           // the panels in use
    Panel panels[2 * REACH];
} Nodes;

// Fill the panel from t to t + step (which may be negative), and return the change of log V across it.
FUNCTION real fill_panel(const Side *s, real t, real step, __global Panel *panel)
{
    real start = fmin(t, t + step), size = fabs(step);
    vreal slope;
    real level = FIRST_LANE(level_at(s, (vreal)start, &slope));
    real end_level = FIRST_LANE(level_at(s, (vreal)(start + size), &slope));
    if (end_level - level > LEVEL_STEP) return end_level - level;
    for (int node = 0; node < NODES; node += WIDTH) {
        vreal at = level_at(s, start + size * LOAD(ABSCISSA + node), &slope);
        STORE(exp_clamped(at - level), panel->ratio + node);
        STORE(size * slope * LOAD(WEIGHT + node), panel->weight + node);
        STORE(size * slope * LOAD(WEIGHT_GAP + node), panel->weight_gap + node);
    }
    panel->level = level;
    panel->end_level = end_level;
    panel->growth = exp_one(end_level - level);
    panel->before = s->length / (1.0 + exp_one(-start));
    panel->after = s->length / (1.0 + exp_one(start + size));
    return end_level - level;
}

// One work-item per side of each law.
KERNEL void place_nodes(int sides, __global const real *shapes, __global Nodes *all)
{
    int index = get_global_id(0);
    if (index >= sides) return;
    Law law = law_of(shapes[index & ~1], shapes[index | 1]);
    Side s = index % 2 ? law.left : law.right;
    __global Nodes *nodes = all + index;
    int placed[2] = {0, 0};
    for (int rising = 0; rising < 2 && s.length > 0.0; rising++) {
        // Rising, until the peaks of the most extreme points are passed; falling, until V d theta is lost.
        real t = 0.0, size = 1.0, fallen = 0.0;
        for (int tries = 0; tries < 3 * REACH && placed[rising] < REACH; tries++) {
            if (rising ? t > 16.0 : t < -12.0 && fallen - t > 72.0 || t < ${"-42.0" if real == "double" else "-22.0"}) break;
            real step = rising ? size : -size;
            real change = fill_panel(&s, t, step, nodes->panels + (rising ? REACH + placed[1] : REACH - 1 - placed[0]));
            if (change <= LEVEL_STEP) {
                t += step;
                fallen += change;
                placed[rising]++;
            }
            size = fmin(3.0, size * clamp(0.9 * LEVEL_STEP / fmax(change, 1e-3), 0.1, 2.0));
        }
    }
    nodes->side = s;
    nodes->first = REACH - placed[0];
    nodes->end = REACH + placed[1];

    real moments[MOMENTS];
    for (int k = 0; k < MOMENTS; k++) moments[k] = 0.0;
    for (int at = REACH - placed[0]; at < REACH + placed[1]; at++) {
        __global Panel *panel = nodes->panels + at;
        vreal own[MOMENTS];
        UNROLL for (int k = 0; k < MOMENTS; k++) own[k] = 0.0;
        for (int node = 0; node < NODES; node += WIDTH) {
            vreal term = LOAD(panel->weight + node);
            UNROLL for (int k = 0; k < MOMENTS; k++) own[k] += term *= LOAD(panel->ratio + node);
        }
        real fall = 1.0 / panel->growth, power = 1.0;
        UNROLL for (int k = 0; k < MOMENTS; k++) {
            panel->moments[k] = moments[k];
            moments[k] = (moments[k] + lanes_sum(own[k])) * (power *= fall);
        }
    }
}

// Integrate a point on the shared nodes. Returns false if they do not cover it or do not resolve it.
FUNCTION bool integrate_shared(const Point *p, __global const Nodes *nodes, Integrals *in)
{
    int first = nodes->first, end = nodes->end, at = first;
    if (first == end || p->shift + nodes->panels[first].level > SMALL_LEVEL) return false;
    for (int stride = 128; stride > 0; stride /= 2)  // the last panel that starts with a small h
        if (at + stride < end && p->shift + nodes->panels[at + stride].level <= SMALL_LEVEL) at += stride;

    __global const Panel *panel = nodes->panels + at;
    real h = exp_one(p->shift + panel->level), term = -1.0, density = 0.0, small = 0.0;
    UNROLL for (int k = 0; k < MOMENTS; k++) {
        term *= h * (-1.0 / (k + 1));
        small += term * panel->moments[k];
        density += term * (k + 1) * panel->moments[k];
    }
    in->small_length = panel->before;
    in->large_length = -1.0;
    real missed = exp_one(p->shift + nodes->panels[first].level) * nodes->panels[first].before, remainder = INF;
    vreal densities = 0.0, smalls = 0.0, larges = 0.0, errors = 0.0;
    for (; at < end; at++, panel++) {
        real level = p->shift + panel->level;
        bool rising = level > -0.5 * LEVEL_STEP;
        if (rising && in->large_length < 0.0) {
            in->small_length = panel->before;
            in->large_length = panel[-1].after;
        }
        vreal tails = 0.0;
        for (int node = 0; node < NODES; node += WIDTH) {
            Sample f = sample_of(h * LOAD(panel->ratio + node), 1.0, rising);
            densities += f.density * LOAD(panel->weight + node);
            errors += f.density * LOAD(panel->weight_gap + node);
            tails += f.tail * LOAD(panel->weight + node);
        }
        if (rising) larges += tails;
        else smalls += tails;
        h *= panel->growth;
        if (h > 30.0) {
            remainder = (h + 1.0) * exp_one(-h) * panel->after;
            if (remainder <= NEGLIGIBLE * lanes_sum(densities)) break;
        }
    }
    in->density = density + lanes_sum(densities);
    in->small = small + lanes_sum(smalls);
    in->large = lanes_sum(larges);
    in->density_error = in->tail_error = fabs(lanes_sum(errors));
    return in->large_length >= 0.0 && missed + remainder <= 4.0 * NEGLIGIBLE * in->density
        && in->density_error <= tolerance_of(p) * in->density;
}
