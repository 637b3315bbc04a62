// The integrands. Each gives a density's and a tail probability's integrand at the nodes t.
typedef struct { vreal density, tail, level; } Sample;

#define T_LIMIT ${"400.0" if real == "double" else "50.0"}  // beyond it, the distance to an end would underflow when squared
#define LARGE_POWER 0.1  // of |alpha - 1|: below it, the power in V magnifies the rounding of its base
#define START_OF_LIGHT_TAIL ${"1e-4" if real == "double" else "3e-2"}  // an angle within which V is a parabola, to rounding
#define NEGLIGIBLE_H ${"200.0" if real == "double" else "40.0"}  // past it exp(-h) counts as 0: subnormal products would be slow

// Zolotarev's integrals run over an angle, and depend on g(theta; x) = exp(shift(x)) V(theta).
// The peak of g exp(-g) collapses onto an end of the range in the tails and near zeta, so the angle is
// a logistic function of t, oriented so that V grows with t, and both distances to the ends are kept.
// Returns log(V - min V), and sets `slope` to d theta / dt.
FUNCTION vreal level_at(const Side *s, vreal t, vreal *slope)
{
    vreal odds = exp_clamped(t);
    vreal to_large = s->length / (1.0 + odds);  // the distance to the end where V is largest
    vreal to_small = to_large * odds;
    *slope = to_small * to_large * (1.0 / s->length);
    vreal u = s->e < 0.0 ? to_small : to_large;  // theta + theta_0
    vreal v = s->e < 0.0 ? to_large : to_small;  // pi/2 - theta
    vreal au = s->alpha * u;
    vreal m = s->gap + fabs(s->e) * to_small;  // pi - alpha u - v
    // Each sine is taken of the angle or of its supplement, both sums of positive terms.
    vreal sin_v = sin_quadrant(smaller(v, s->below + u));
    vreal sin_au = sin_quadrant(smaller(au, s->beyond + s->alpha * v));
    vreal sin_m = sin_quadrant(smaller(m, au + v));
    // V = (sin v / sin au)^power sin m / (cosine sin v)
    vreal ratio = sin_v / sin_au;
    vreal log_ratio;
    if (fabs(s->e) < LARGE_POWER) {  // the ratio is near 1: form ratio - 1 as a product
        vreal excess = 2.0 * sin_quadrant(0.5 * m) * sin_quadrant(0.5 * (v - au)) / sin_au;
        vmask close = fabs(excess) < 0.5;
        ratio = close ? 1.0 + excess : ratio;
        log_ratio = log_positive(ratio) + (close ? (excess - (ratio - 1.0)) / ratio : (vreal)0.0);
    } else {
        log_ratio = log_positive(ratio);
    }
    vreal level = s->power * log_ratio + log_positive(sin_m / (s->cosine * sin_v));
    if (s->gap == 0.0) {  // a light tail, where V starts at min V (1 + alpha to_small^2 / 2)
        vmask start = to_small < START_OF_LIGHT_TAIL;
        vreal share = larger(-expm1_clamped(s->least - level), EPSILON);
        vreal logarithm = log_positive(start ? to_small * sqrt(0.5 * s->alpha) : share);
        level = start ? s->least + 2.0 * logarithm : level + logarithm;
    }
    return level;
}

// The part of log g that depends on the point: power * log(z cos(alpha theta_0)).
FUNCTION real shift_at(const Side *s, real x, real z)
{
    real excess = s->cosine * (x - 1.0 / (1.0 / s->cosine + fabs(s->zeta)));
    bool close = s->zeta < -1.0 && fabs(excess) < 0.5;
    return s->power * (close ? log1p_one(excess) : log_one(z * s->cosine));
}

// With h = g - min g: h exp(-h), and the lesser of exp(-h) and 1 - exp(-h) on this side of the peak.
BUILDER Sample sample_of(vreal h, vreal weight, bool is_rising)
{
    vreal minus_one;
    vreal decay = exp_both(-smaller(h, NEGLIGIBLE_H), &minus_one);
    decay = h < NEGLIGIBLE_H ? decay : (vreal)0.0;
    Sample sample = {h * decay * weight, (is_rising ? decay : -minus_one) * weight, h};
    return sample;
}

// Near alpha = 1, Zolotarev's integrand is a spike in the far tails and around the Cauchy distribution. There the
// characteristic function is inverted along a ray on which it does not oscillate; r = exp(t) measures
// the way along it. Both integrands are x times too large, and the density's once more.

// Far right tail, on the imaginary axis: exp(-r + A) sin B, whose factor 1 + beta is explicit.
BUILDER Sample laplace_sample(const Side *s, real x, vreal t)
{
    real sine = cos(0.5 * PI * s->e);  // of pi alpha / 2
    real cosine = -sin(0.5 * PI * s->e);
    vreal r = exp_clamped(t);
    vreal y = r / x;
    vreal growth = expm1_clamped(s->e * (t - log(x)));  // y^e - 1
    vreal y_alpha = y + y * growth;
    vreal a = -y_alpha * (cosine * (1.0 + s->beta * sine / (1.0 + sine))) - s->zeta * growth * y;
    vreal tail = exp_clamped(a - r) * sin((1.0 + s->beta) * sine * y_alpha) * x;
    Sample sample = {tail * r, tail, t};
    return sample;
}

// Around the Cauchy distribution, on the ray r / (1 + ix): the difference from the Cauchy integrand,
// exp(-r) (exp(d) - 1).
BUILDER Sample fourier_sample(const Side *s, real x, vreal t)
{
    real norm = 1.0 / (1.0 + x * x);
    vreal r = exp_clamped(t);
    // w = (r / (1 + ix))^e - 1, from the power's modulus 1 + growth and its angle.
    vreal growth = expm1_clamped(s->e * (t + 0.5 * log(norm)));
    real turn = -s->e * atan(x);
    real half_sine = sin(0.5 * turn);
    vreal w_re = growth * cos(turn) - 2.0 * half_sine * half_sine;
    vreal w_im = (1.0 + growth) * sin(turn);
    // d = -r c w, with c = (1 + i zeta) / (1 + ix).
    real c_re = (1.0 + s->zeta * x) * norm;
    real c_im = (s->zeta - x) * norm;
    vreal d_re = -r * (c_re * w_re - c_im * w_im);
    vreal d_im = -r * (c_re * w_im + c_im * w_re);
    // exp(d) - 1
    vreal minus_one;
    vreal modulus = exp_both(d_re, &minus_one);
    vreal half_angle = sin(0.5 * d_im);
    vreal re = minus_one - 2.0 * modulus * half_angle * half_angle;
    vreal im = modulus * sin(d_im);
    vreal decay = exp_clamped(-r);
    Sample sample = {decay * r * (re + x * im), decay * im, t};
    return sample;
}
