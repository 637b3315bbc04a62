<%!
    from stoclib.phase_type import general_layout as layout
    from stoclib.runtime.records import enumeration
%>\
// Observations are made of points: a value of one, an interval of two. The likelihood of
//
//     a VALUE is the density there, or for a narrow interval its mean over two points;
//     an INTERVAL is the difference of a tail probability at its ends.
//
// Where some intervals are MISSING, the likelihood is conditional on the WINDOW that was watched. An ENTRY is the interval
// before a life came under observation: the likelihood is conditional on outlasting it, and the lives that did not are
// missing. Observations may share points, so the team's leader goes through them alone.
${enumeration(layout.Kind)}
#define AT_INFINITY (${layout.AT_INFINITY})

${layout.OBSERVATION.declaration()}

enum { DENSITY, SURVIVAL, CDF };
${layout.POINT.declaration()}

#define LARGEST_EXPONENT 100.0  // of a ratio of two points' scales, which float32 must hold

// Read a point's quantities off the chain's distribution there, v.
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
    point->by_quantity[DENSITY] = point->by_quantity[SURVIVAL] = point->by_quantity[CDF] = 0.0;
}

FUNCTION real power_of_two(real exponent) { return exponent == 0.0 ? 1.0 : exp2(min(exponent, (real)LARGEST_EXPONENT)); }

// An observation's likelihood, in the scale of its low point, is of_low * (a quantity there) + of_high * (that at the high).
typedef struct { int quantity; real of_low, of_high; } Combination;

FUNCTION void combine(int kind, __global const Point *low, __global const Point *high, bool is_unbounded, Combination *found)
{
    const real high_scale = is_unbounded ? 0.0 : power_of_two(high->exponent - low->exponent);
    if (kind == VALUE) {
        found->quantity = DENSITY;
        found->of_low = 0.5;
        found->of_high = 0.5 * high_scale;
    } else if (high_scale > 0.0 && high->quantity[CDF] < 0.5) {  // subtract whichever tail is smaller
        found->quantity = CDF;
        found->of_low = -1.0;
        found->of_high = high_scale;
    } else {
        found->quantity = SURVIVAL;
        found->of_low = 1.0;
        found->of_high = -high_scale;
    }
}

// Returns the log-likelihood, and fills in its derivatives. The window comes after all that was seen, and the missing
// intervals last.
FUNCTION real weigh(int count, __global const Observation *observations, __global const real *weights, __global Point *points)
{
    real loglik = 0.0, lost = 0.0;  // Kahan's sum
    real seen = 0.0, chance_of_window = 0.0;
    for (int n = 0; n < count; n++) {
        const int kind = observations[n].kind;
        const bool is_unbounded = observations[n].high == AT_INFINITY;
        __global Point *low = points + observations[n].low;
        __global Point *high = is_unbounded ? low : points + observations[n].high;
        Combination c;
        combine(kind, low, high, is_unbounded, &c);
        const real likelihood = c.of_low * low->quantity[c.quantity] + c.of_high * high->quantity[c.quantity];

        real by_likelihood = 0.0;
        if (kind == WINDOW) {
            chance_of_window += likelihood * power_of_two(low->exponent);
        } else if (kind == MISSING) {  // it is expected to hold seen * (its chance) / chance_of_window values
            by_likelihood = seen / chance_of_window * power_of_two(low->exponent);
        } else {
            const bool is_entry = kind == ENTRY;
            const real chance = is_entry ? high->quantity[SURVIVAL] : likelihood;
            const real exponent = is_entry ? high->exponent : low->exponent;
            const real logarithm = log_one(chance) + LN2 * exponent;
            const real term = chance > NEGLIGIBLE ? weights[n] * (is_entry ? -logarithm : logarithm) - lost : -INF;
            const real sum = loglik + term;
            lost = (sum - loglik) - term;
            loglik = sum;
            seen += weights[n];
            by_likelihood = weights[n] / chance * power_of_two(low->exponent - exponent);
        }
        low->by_quantity[c.quantity] += by_likelihood * c.of_low;
        high->by_quantity[c.quantity] += by_likelihood * c.of_high;
    }
    return observations[count - 1].kind == MISSING ? loglik - seen * log_one(chance_of_window) : loglik;
}
