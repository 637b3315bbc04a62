<%!
    from stoclib.phase_type import general_layout as layout
    from stoclib.runtime.records import enumeration
%>\
// An observation refers to points: a value to one point, and an interval to two. The likelihood of
//
//     a VALUE is the density there, or for a narrow interval its mean over two points;
//     an INTERVAL is the difference of a tail probability at its ends.
//
// If some intervals are MISSING, the likelihood is conditional on the WINDOW that was observed. An ENTRY is the
// interval before a lifetime came under observation (left truncation). The likelihood is conditional on surviving it,
// and the lifetimes that ended within it count as missing data. Observations may share points, so the team's leader
// processes them alone.
${enumeration(layout.Kind)}
#define AT_INFINITY (${layout.AT_INFINITY})

${layout.OBSERVATION.declaration()}

enum { DENSITY, SURVIVAL, CDF };
${layout.POINT.declaration()}

#define LARGEST_EXPONENT 100.0  // of a ratio of two points' scales, which float32 must hold

// Compute a point's density, survival function and cdf from the state distribution v at that point.
FUNCTION void measure(__global Point *point, Reals v, Reals exits, int phases)
{
    vreal density = 0.0, survival = 0.0;
    for (int j = 0; j < phases; j += WIDTH) {
        density += LOAD(v + j) * LOAD(exits + j);
        survival += j + LANE < phases ? LOAD(v + j) : (vreal)0.0;
    }
    point->quantity[DENSITY] = lanes_sum(density);
    point->quantity[SURVIVAL] = lanes_sum(survival);
    point->quantity[CDF] = point->exponent < 0.0 ? 1.0 : v[phases];
    point->quantity_gradient[DENSITY] = point->quantity_gradient[SURVIVAL] = point->quantity_gradient[CDF] = 0.0;
}

FUNCTION real power_of_two(real exponent) { return exponent == 0.0 ? 1.0 : exp2(min(exponent, (real)LARGEST_EXPONENT)); }

// An observation's likelihood, in the scale of its low point, is
//
//     low_weight * (a quantity at the low point) + high_weight * (the same quantity at the high point)
typedef struct { int quantity; real low_weight, high_weight; } Combination;

FUNCTION void combine(int kind, __global const Point *low, __global const Point *high, bool is_unbounded, Combination *found)
{
    const real high_scale = is_unbounded ? 0.0 : power_of_two(high->exponent - low->exponent);
    if (kind == VALUE) {
        found->quantity = DENSITY;
        found->low_weight = 0.5;
        found->high_weight = 0.5 * high_scale;
    } else if (high_scale > 0.0 && high->quantity[CDF] < 0.5) {  // subtract whichever tail is smaller
        found->quantity = CDF;
        found->low_weight = -1.0;
        found->high_weight = high_scale;
    } else {
        found->quantity = SURVIVAL;
        found->low_weight = 1.0;
        found->high_weight = -high_scale;
    }
}

// Returns the log-likelihood, and fills in its gradient at each point. The window must come after all the observed
// rows, and the missing intervals last.
FUNCTION real loglik_and_gradient(int count, __global const Observation *observations, __global const real *weights,
                                  __global Point *points)
{
    real loglik = 0.0, compensation = 0.0;  // Kahan's sum
    real seen = 0.0, window_probability = 0.0;
    for (int n = 0; n < count; n++) {
        const int kind = observations[n].kind;
        const bool is_unbounded = observations[n].high == AT_INFINITY;
        __global Point *low = points + observations[n].low;
        __global Point *high = is_unbounded ? low : points + observations[n].high;
        Combination c;
        combine(kind, low, high, is_unbounded, &c);
        const real likelihood = c.low_weight * low->quantity[c.quantity] + c.high_weight * high->quantity[c.quantity];

        real likelihood_gradient = 0.0;
        if (kind == WINDOW) {
            window_probability += likelihood * power_of_two(low->exponent);
        } else if (kind == MISSING) {  // its expected count is seen * (its probability) / window_probability
            likelihood_gradient = seen / window_probability * power_of_two(low->exponent);
        } else {
            const bool is_entry = kind == ENTRY;
            const real probability = is_entry ? high->quantity[SURVIVAL] : likelihood;
            const real exponent = is_entry ? high->exponent : low->exponent;
            const real logarithm = log_one(probability) + LN2 * exponent;
            const real term = probability > NEGLIGIBLE ? weights[n] * (is_entry ? -logarithm : logarithm) - compensation : -INF;
            const real sum = loglik + term;
            compensation = (sum - loglik) - term;
            loglik = sum;
            seen += weights[n];
            likelihood_gradient = weights[n] / probability * power_of_two(low->exponent - exponent);
        }
        low->quantity_gradient[c.quantity] += likelihood_gradient * c.low_weight;
        high->quantity_gradient[c.quantity] += likelihood_gradient * c.high_weight;
    }
    return observations[count - 1].kind == MISSING ? loglik - seen * log_one(window_probability) : loglik;
}
