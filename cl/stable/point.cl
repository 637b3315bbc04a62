// One point of the standard law: choose the side and the method, and turn integrals into logarithms.
typedef struct { real pdf, cdf, sf, pdf_error, tail_error; } Logs;  // the errors are relative

enum { CLOSED_FORM, ZOLOTAREV, LAPLACE, FOURIER };

typedef struct {
    const Side *side;
    int method;
    bool mirrored;
    real x, z;
    real shift, least;  // log g - log V, and min g
} Point;

// The quadrature's results. The angles are split near the peak: `small` integrates 1 - exp(-h) over the
// `small_length` before it, and `large` integrates exp(-h) over the `large_length` after it.
typedef struct { real density, small, large, small_length, large_length, density_error, tail_error; } Integrals;

BUILDER Point locate(const Law *law, real value, bool is_z)
{
    real x = is_z ? to_x(&law->right, value) : value, z = is_z ? value : to_z(&law->right, value);
    real alpha = law->right.alpha, beta = law->right.beta;
    bool heavy = alpha < 2.0 && (x < 0.0 ? beta < 1.0 : beta > -1.0), near_one = fabs(law->right.e) < 0.02;
    Point p;
    p.method = ZOLOTAREV;
    if (near_one && heavy && fabs(x) > 30.0) p.method = LAPLACE;
    else if (near_one && fabs(beta) < 0.1) p.method = FOURIER;
    // This far out, the first term of the tail's series is exact to rounding.
    if (heavy && fabs(x) > 1e8 && fmin(alpha, 1.0) * log(fabs(x)) > ${"44.0" if real == "double" else "18.0"} || !isfinite(x)) p.method = CLOSED_FORM;

    p.mirrored = (p.method == ZOLOTAREV ? z : x) < 0.0;
    p.side = p.mirrored ? &law->left : &law->right;
    p.x = p.mirrored ? -x : x;
    p.z = p.mirrored ? -z : z;
    p.shift = p.least = 0.0;
    if (p.method == ZOLOTAREV) {
        bool light = p.side->gap == 0.0;
        // The density is flat this close to zeta, unless the support ends there.
        if (!(light && alpha < 1.0)) p.z = fmax(p.z, ${"1e-60" if real == "double" else "1e-12"});
        p.shift = shift_at(p.side, p.x, p.z);
        if (light) p.least = exp_one(p.shift + p.side->least);
        if (p.side->length == 0.0 || !isfinite(p.least)) p.method = CLOSED_FORM;
    }
    return p;
}

// Without `complete`, only the density is sure to be set.
BUILDER Logs conclude(const Point *p, const Integrals *in, bool complete)
{
    const Side *s = p->side;
    Logs out = {-INF, 0.0, -INF, 0.0, 0.0};
    real density = in->density, tail = in->small + in->large;
    if (p->method == ZOLOTAREV) {
        real survive = (in->small_length - in->small) + in->large;  // exp(min g) times the integral of exp(-g)
        real die = in->small + (in->large_length - in->large);      // the integral of 1 - exp(-g)
        if (p->least > 0.0) die = die * exp_one(-p->least) - s->length * expm1(-p->least);
        density += p->least * survive;
        real factor = fabs(s->power) / PI * (density / p->z);
        out.pdf = (isnormal(factor) ? log_one(factor) : log_one(fabs(s->power) / PI) + log_one(density) - log_one(p->z)) - p->least;
        if (!complete) return out;
        real lower = s->below + (s->e > 0.0 ? die : survive), upper = s->e > 0.0 ? survive : die;
        out.cdf = log_one(lower / PI) - (s->e > 0.0 ? 0.0 : p->least);
        out.sf = log_one(upper / PI) - (s->e > 0.0 ? p->least : 0.0);
        tail = out.cdf < out.sf ? lower : upper;
    } else if (p->method == LAPLACE) {
        out.pdf = log_one(density / PI) - 2.0 * log_one(p->x);
        out.sf = log_one(tail / PI) - log_one(p->x);
    } else if (p->method == FOURIER) {
        density += 1.0;
        tail += atan2((real)1.0, p->x);
        out.pdf = log_one(density / (PI * (1.0 + p->x * p->x)));
        out.sf = log_one(tail / PI);
    } else if (isnan(p->x)) {
        out.pdf = out.cdf = out.sf = p->x;
    } else if (p->side->gap == 0.0 && s->e < 0.0 && !isfinite(p->least)) {  // where the support starts
        out.cdf = -INF;
        out.sf = 0.0;
    } else if (p->x > 1e8 && s->beta > -1.0 && s->alpha < 2.0) {
        real sine = s->tangent / sqrt(1.0 + s->tangent * s->tangent);
        out.sf = log((1.0 + s->beta) * tgamma(s->alpha) * sine / PI) - s->alpha * log(p->x);
        out.pdf = out.sf + log_one(s->alpha) - log_one(p->x);
    }
    // The larger probability is the complement of the smaller, never the other way round.
    if (out.cdf < out.sf) out.sf = log1p_one(-exp_one(out.cdf));
    else out.cdf = log1p_one(-exp_one(out.sf));
    if (p->method != CLOSED_FORM) {
        out.pdf_error = in->density_error / density + 32.0 * EPSILON * (1.0 + fabs(out.pdf));
        out.tail_error = in->tail_error / tail + 32.0 * EPSILON * (1.0 - fmin(out.cdf, out.sf));
    }
    if (p->mirrored) {
        real cdf = out.sf;
        out.sf = out.cdf;
        out.cdf = cdf;
    }
    return out;
}
