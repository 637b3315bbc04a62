// One point of the standard stable law: choose the side and the method, and turn integrals into logarithms.
typedef struct { real pdf, cdf, sf, pdf_error, tail_error; } Logs;  // the errors are relative

enum { CLOSED_FORM, ZOLOTAREV, LAPLACE, FOURIER };

// Zolotarev's integrand is a spike if alpha is near 1, and either x is far out or the distribution is nearly Cauchy.
#define NEAR_ONE 0.02
#define FAR_OUT 30.0
#define NEARLY_SYMMETRIC 0.1
// Past both of these, the first term of a heavy tail's series is exact to rounding.
#define VERY_FAR_OUT 1e8
#define LOG_OF_ROUNDING ${"44.0" if real == "double" else "18.0"}
#define FLAT_ZONE ${"1e-60" if real == "double" else "1e-12"}  // the density is flat this close to zeta
#define SHARPEST_ALPHA 0.1  // except below this alpha, whose peak may be narrower than any real
#define NEXT_TO_ZETA (1e8 * TINY)
#define ROUNDING (32.0 * EPSILON)  // of a logarithm, beside the quadrature's own error

typedef struct {
    const Side *side;
    int method;
    bool is_mirrored;  // whether `side` is the left one, and x and z have changed sign
    real x, z;
    real shift;        // log g - log V
    real least;        // min g
} Point;

// The quadrature's results. The angles are split near the peak: `small` integrates 1 - exp(-h) over the
// `small_length` before it, and `large` integrates exp(-h) over the `large_length` after it.
typedef struct { real density, small, large, small_length, large_length, density_error, tail_error; } Integrals;

FUNCTION int method_for(const Side *s, real x)
{
    const bool is_heavy = s->alpha < 2.0 && (x < 0.0 ? s->beta < 1.0 : s->beta > -1.0);
    const bool is_near_one = fabs(s->e) < NEAR_ONE;
    if (!isfinite(x)) return CLOSED_FORM;
    if (is_heavy && fabs(x) > VERY_FAR_OUT && fmin(s->alpha, 1.0) * log(fabs(x)) > LOG_OF_ROUNDING) return CLOSED_FORM;
    if (is_near_one && is_heavy && fabs(x) > FAR_OUT) return LAPLACE;
    if (is_near_one && fabs(s->beta) < NEARLY_SYMMETRIC) return FOURIER;
    return ZOLOTAREV;
}

BUILDER Point locate(const Law *law, real value, bool is_z)
{
    const real x = is_z ? to_x(&law->right, value) : value;
    const real z = is_z ? value : to_z(&law->right, value);
    Point p;
    p.method = method_for(&law->right, x);
    p.is_mirrored = (p.method == ZOLOTAREV ? z : x) < 0.0;
    p.side = p.is_mirrored ? &law->left : &law->right;
    p.x = p.is_mirrored ? -x : x;
    p.z = p.is_mirrored ? -z : z;
    p.shift = p.least = 0.0;
    if (p.method == ZOLOTAREV) {
        const bool is_light = p.side->gap == 0.0;
        const bool support_ends_at_zeta = is_light && p.side->alpha < 1.0;
        const bool is_sharp = p.side->alpha < SHARPEST_ALPHA;
        if (is_sharp && p.z == 0.0 && fabs(p.side->beta) < 1.0) {
            p.method = CLOSED_FORM;
            return p;
        }
        if (!support_ends_at_zeta) p.z = fmax(p.z, is_sharp ? NEXT_TO_ZETA : FLAT_ZONE);
        p.shift = shift_at(p.side, p.x, p.z);
        if (is_light) p.least = exp_one(p.shift + p.side->least);
        if (p.side->length == 0.0 || !isfinite(p.least)) p.method = CLOSED_FORM;
    }
    return p;
}

// exp(min g) times the integral of exp(-g).
FUNCTION real integral_of_decay(const Integrals *in) { return (in->small_length - in->small) + in->large; }

// Set both tails from Zolotarev's integrals, and return the integral that gave the smaller tail.
FUNCTION real zolotarev_tails(const Point *p, const Integrals *in, Logs *out)
{
    const Side *s = p->side;
    const bool is_above_one = s->e > 0.0;
    real complement = in->small + (in->large_length - in->large);  // the integral of 1 - exp(-g)
    if (p->least > 0.0) complement = complement * exp_one(-p->least) - s->length * expm1(-p->least);
    const real lower = s->below + (is_above_one ? complement : integral_of_decay(in));
    const real upper = is_above_one ? integral_of_decay(in) : complement;
    out->cdf = log_one(lower / PI) - (is_above_one ? 0.0 : p->least);
    out->sf = log_one(upper / PI) - (is_above_one ? p->least : 0.0);
    return out->cdf < out->sf ? lower : upper;
}

// Stirling's series, for n of 10 or more. Some GPUs' lgamma keeps its tables on the stack.
FUNCTION real log_factorial(real n)
{
    const real t = 1.0 / (n * n);
    const real series = 1.0 / 12 - t * (1.0 / 360 - t * (1.0 / 1260 - t * (1.0 / 1680 - t * (1.0 / 1188))));
    return n * (log(n) - 1.0) + 0.5 * log(2.0 * PI * n) + series / n;
}

// On entry, `out` holds the values for a point past the upper end of the support.
FUNCTION void closed_form(const Point *p, Logs *out)
{
    const Side *s = p->side;
    if (isnan(p->x)) {
        out->pdf = out->cdf = out->sf = p->x;
    } else if (s->gap == 0.0 && s->e < 0.0 && !isfinite(p->least)) {  // where the support starts
        out->cdf = -INF;
        out->sf = 0.0;
    } else if (p->z == 0.0 && fabs(s->beta) < 1.0) {
        const real skew = s->beta * s->tangent;
        out->pdf = log_factorial(1.0 / s->alpha) + log(sin(s->length) / PI) - 0.5 * log1p(skew * skew) / s->alpha;
        out->sf = log(s->length / PI);
    } else if (p->x > VERY_FAR_OUT && s->beta > -1.0 && s->alpha < 2.0) {
        const real sine = s->tangent / sqrt(1.0 + s->tangent * s->tangent);
        out->sf = log((1.0 + s->beta) * tgamma(s->alpha) * sine / PI) - s->alpha * log(p->x);
        out->pdf = out->sf + log_one(s->alpha) - log_one(p->x);
    }
}

// Without `with_tails`, only the density is sure to be set.
BUILDER Logs conclude(const Point *p, const Integrals *in, bool with_tails)
{
    Logs out = {-INF, 0.0, -INF, 0.0, 0.0};
    real density = in->density;
    real tail = in->small + in->large;
    if (p->method == ZOLOTAREV) {
        density += p->least * integral_of_decay(in);
        const real constant_factor = fabs(p->side->power) / PI;
        const real product = constant_factor * (density / p->z);
        out.pdf = isnormal(product) ? log_one(product) : log_one(constant_factor) + log_one(density) - log_one(p->z);
        out.pdf -= p->least;
        if (!with_tails) return out;
        tail = zolotarev_tails(p, in, &out);
    } else if (p->method == LAPLACE) {
        out.pdf = log_one(density / PI) - 2.0 * log_one(p->x);
        out.sf = log_one(tail / PI) - log_one(p->x);
    } else if (p->method == FOURIER) {  // add the Cauchy distribution's density and tail
        density += 1.0;
        tail += atan2((real)1.0, p->x);
        out.pdf = log_one(density / (PI * (1.0 + p->x * p->x)));
        out.sf = log_one(tail / PI);
    } else {
        closed_form(p, &out);
    }

    // The larger probability is the complement of the smaller, never the other way round.
    if (out.cdf < out.sf) out.sf = log1p_one(-exp_one(out.cdf));
    else out.cdf = log1p_one(-exp_one(out.sf));
    if (p->method != CLOSED_FORM) {
        out.pdf_error = in->density_error / density + ROUNDING * (1.0 + fabs(out.pdf));
        out.tail_error = in->tail_error / tail + ROUNDING * (1.0 - fmin(out.cdf, out.sf));
    }
    if (p->is_mirrored) {
        const real cdf = out.sf;
        out.sf = out.cdf;
        out.cdf = cdf;
    }
    return out;
}
