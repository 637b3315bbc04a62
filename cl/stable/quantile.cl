// Safeguarded Newton for the point with log cdf = target, where target <= log(1/2).
//
// The unknown is z for small alpha, whose density has structure at every scale around zeta, and x
// otherwise. Steps are taken in y = asinh(value / unit), in which a power tail's log cdf is a straight
// line; on a light tail log(-log cdf) is. A step that leaves the bracket becomes a bisection in y.
#define LARGEST ${"1.7976931348623157e308" if real == "double" else "3.4028234e38"}

typedef struct { real value, low, high, target, unit; bool is_z, light, done; int steps; } Search;

FUNCTION real to_y(const Search *s, real value)
{
    real size = fabs(value);
    return copysign(size > 1e9 * s->unit ? log(size) - log(0.5 * s->unit) : asinh(size / s->unit), value);
}

FUNCTION real from_y(const Search *s, real y)
{
    real size = fabs(y) > 21.0 ? exp(fabs(y) + log(0.5 * s->unit)) : s->unit * sinh(fabs(y));
    return copysign(fmin(size, LARGEST), y);
}

BUILDER Search begin_search(const Law *law, real target)
{
    const Side *side = &law->right;
    real alpha = side->alpha;
    Search s = {0.0, -INF, INF, target, 1.0, alpha < 0.75, side->beta == 1.0 || alpha == 2.0, false, 0};
    if (s.is_z) s.unit = s.light ? ${"1e-40" if real == "double" else "1e-30"} : fmin(1.0, exp(lgamma(2.0 + alpha) - lgamma(1.0 + 1.0 / alpha)));
    if (s.is_z && s.light) {
        s.low = 0.0;
        s.value = 1.0;
    } else {  // from the tail's first term, if that lies in the tail
        real mass = (1.0 - side->beta) * tgamma(alpha) * side->tangent * rsqrt(1.0 + side->tangent * side->tangent) / PI;
        real start = exp((log(mass) - s.target) / alpha);
        s.value = -fmin(start, LARGEST) + (s.is_z ? 0.0 : 0.3);
        if (s.light) s.value = -0.5;
    }
    s.done = !isfinite(target);
    if (s.done) s.value = target;
    return s;
}

FUNCTION void advance_search(Search *s, const Logs *at)
{
    real miss = at->cdf - s->target, value = s->value;
    if (miss > 0.0) s->high = value;
    else s->low = value;
    real stretch = hypot(value, s->unit), y = to_y(s, value);
    real change = s->light ? -at->cdf * log(s->target / at->cdf) : miss;
    real dy = -change * exp(at->cdf - at->pdf - log(stretch));
    bool small = fabs(dy) < 1e-4;
    real next = small ? value + dy * (stretch + 0.5 * dy * value) : from_y(s, y + dy);
    // Newton doubles the correct digits, so the step after a miss this small needs no check.
    s->done = small && (next == value || fabs(miss) < ${"1e-8" if real == "double" else "1e-4"}) || miss == 0.0;
    if (!s->done && (!(s->low < next && next < s->high) || (s->steps > 12 && s->steps % 2))) {
        real low = to_y(s, s->low), high = to_y(s, s->high), reach = 1.0 + s->steps * s->steps;
        next = from_y(s, isinf(low) ? high - reach : isinf(high) ? low + reach : 0.5 * (low + high));
        if (!(s->low < next && next < s->high)) next = 0.5 * s->low + 0.5 * s->high;
        s->done = !(s->low < next && next < s->high);  // neighbouring reals, or beyond the largest
    }
    s->value = miss == 0.0 ? value : next;
    if (isnan(miss) || ++s->steps == 250) {
        s->value = NAN;  // the host reports it
        s->done = true;
    }
}
