<%! from stoclib.stable.shape import SMALL_ALPHA %>\
// Newton's method with a bisection safeguard, for the point with log cdf = target, where target <= log(1/2).
//
// The unknown is z for small alpha, whose density has structure at every scale around zeta, and x otherwise. Steps are
// taken in y = asinh(value / unit), in which a power tail's log cdf is a straight line; on a light tail log(-log cdf) is.
// A step that leaves the bracket becomes a bisection in y. All members of a team take the same steps.
#define SMALL_ALPHA ${SMALL_ALPHA}
#define LARGEST ${"1.7976931348623157e308" if real == "double" else "3.4028234e38"}
// From here on asinh and sinh are a logarithm and an exponential, to rounding.
#define LARGE_RATIO 1e9
#define LARGE_Y 21.0
#define UNIT_AT_AN_END ${"1e-40" if real == "double" else "1e-30"}  // below any quantile of a stable law whose support ends at zeta
// Rough first guesses: a shift that makes the tail's first term serve for the median too, and a point of a light tail.
#define SHIFT_OF_FIRST_GUESS 0.3
#define FIRST_GUESS_ON_A_LIGHT_TAIL (-0.5)
#define SHORT_STEP 1e-4  // in y; a shorter step is taken in the value itself, which keeps the value's digits
#define SMALL_RESIDUAL ${"1e-8" if real == "double" else "1e-4"}  // Newton doubles the correct digits, so the step after it needs no check
#define NEWTON_ONLY_STEPS 12  // after these, every other step is a bisection
#define MOST_STEPS 250

typedef struct {
    real value, low, high;  // the latest guess, and a bracket
    real target, unit;
    bool is_z, is_light, is_done;
    int steps;
} Search;

FUNCTION real to_y(const Search *s, real value)
{
    const real size = fabs(value);
    return copysign(size > LARGE_RATIO * s->unit ? log(size) - log(0.5 * s->unit) : asinh(size / s->unit), value);
}

FUNCTION real from_y(const Search *s, real y)
{
    const real size = fabs(y) > LARGE_Y ? exp(fabs(y) + log(0.5 * s->unit)) : s->unit * sinh(fabs(y));
    return copysign(fmin(size, LARGEST), y);
}

BUILDER Search begin_search(const Law *law, real target)
{
    const Side *side = &law->right;
    const real alpha = side->alpha;
    Search s = {0.0, -INF, INF, target, 1.0, alpha < SMALL_ALPHA, side->beta == 1.0 || alpha == 2.0, false, 0};
    if (s.is_z && s.is_light) {
        s.unit = alpha < SHARPEST_ALPHA ? NEXT_TO_ZETA : UNIT_AT_AN_END;
        s.low = 0.0;
        s.value = 1.0;
    } else if (s.is_light) {
        s.value = FIRST_GUESS_ON_A_LIGHT_TAIL;
    } else {  // from the tail's first term, cdf = mass |value|^-alpha
        const real mass = (1.0 - side->beta) * tgamma(alpha) * side->tangent * rsqrt(1.0 + side->tangent * side->tangent) / PI;
        s.value = -fmin(exp((log(mass) - target) / alpha), LARGEST);
        if (s.is_z) s.unit = clamp(exp(lgamma(2.0 + alpha) - lgamma(1.0 + 1.0 / alpha)), (real)NEXT_TO_ZETA, (real)1.0);  // the peak's width
        else s.value += SHIFT_OF_FIRST_GUESS;
    }
    s.is_done = !isfinite(target);
    if (s.is_done) s.value = target;
    return s;
}

FUNCTION bool is_inside(const Search *s, real value) { return s->low < value && value < s->high; }

// The middle of the bracket in y; while it is open on one side, ever further out.
FUNCTION real bisection(const Search *s)
{
    const real low = to_y(s, s->low), high = to_y(s, s->high);
    const real reach = 1.0 + s->steps * s->steps;
    real y = 0.5 * (low + high);
    if (isinf(high)) y = low + reach;
    if (isinf(low)) y = high - reach;
    const real middle = from_y(s, y);
    return is_inside(s, middle) ? middle : 0.5 * s->low + 0.5 * s->high;
}

// Take one step, given the logarithms at the latest guess.
FUNCTION void advance_search(Search *s, const Logs *at)
{
    const real value = s->value;
    const real residual = at->cdf - s->target;
    if (residual > 0.0) s->high = value;
    else s->low = value;

    const real stretch = hypot(value, s->unit);  // d value / dy
    const real change = s->is_light ? -at->cdf * log(s->target / at->cdf) : residual;
    const real dy = -change * exp(at->cdf - at->pdf - log(stretch));
    const bool is_short = fabs(dy) < SHORT_STEP;
    real next = is_short ? value + dy * (stretch + 0.5 * dy * value) : from_y(s, to_y(s, value) + dy);
    s->is_done = residual == 0.0 || (is_short && (next == value || fabs(residual) < SMALL_RESIDUAL));
    if (!s->is_done && (!is_inside(s, next) || (s->steps > NEWTON_ONLY_STEPS && s->steps % 2))) {
        next = bisection(s);
        s->is_done = !is_inside(s, next);  // neighbouring reals, or beyond the largest
    }
    s->value = residual == 0.0 ? value : next;

    s->steps++;
    if (isnan(residual) || s->steps == MOST_STEPS) {
        s->value = NAN;  // the host reports it
        s->is_done = true;
    }
}
