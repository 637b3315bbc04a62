<%! from stoclib.stable.shape import SMALL_ALPHA %>\
// The constants of a standard stable law, in the notation of Nolan, "Numerical Calculation of Stable
// Densities and Distribution Functions". A point is known both as x (S0) and as z = x - zeta (S1).

// The formulas below are continuous in e = alpha - 1, so alpha = 1 is e far below the rounding error.
#define E_AT_ONE ${"1e-20" if real == "double" else "1e-9"}

#define FRACTION_DEPTH ${14 if real == "double" else 8}  // of Lambert's continued fraction, for twice the precision up to pi/4
#define ERROR_OF_ZETA (64.0 * EPSILON * EPSILON)  // relative

// A Pair is the unevaluated sum of two reals. Near zeta the density changes on scales far below the
// rounding error of zeta, so zeta is carried with twice the precision.
typedef struct { real high, low; } Pair;

BUILDER Pair pair(real high, real low)
{
    Pair p = {high + low, 0.0};
    p.low = low - (p.high - high);
    return p;
}

BUILDER Pair pair_product(Pair a, Pair b)
{
    real high = a.high * b.high;
    return pair(high, fma(a.high, b.high, -high) + (a.high * b.low + a.low * b.high));
}

BUILDER Pair pair_difference(Pair a, Pair b)
{
    real high = a.high - b.high;
    real moved = high - a.high;
    real rounding = (a.high - (high - moved)) - (b.high + moved);  // Knuth's two-sum
    return pair(high, rounding + (a.low - b.low));
}

// |tan(pi alpha / 2)|, by Lambert's continued fraction on an angle reduced to [0, pi/4].
BUILDER Pair absolute_tangent(real alpha, real e)
{
    const Pair half_pi = {1.5707963267948966, ${"6.123233995736766e-17" if real == "double" else "-4.37113883e-8"}};
    bool is_inverse = fabs(e) < 0.5;  // near alpha = 1, it is one over the tangent of the reduced angle
    Pair angle = pair_product(half_pi, pair(is_inverse ? fabs(e) : fmin(alpha, 2.0 - alpha), 0.0));
    Pair square = pair_product(angle, angle);
    // tan = angle / (1 - angle^2 / (3 - angle^2 / (5 - ...))). From the inside out, the part so far is p / q.
    Pair p = {1.0, 0.0}, q = {0.0, 0.0};
    for (int k = FRACTION_DEPTH; k >= 0; k--) {
        Pair next = pair_difference(pair_product(pair(2 * k + 1, 0.0), p), pair_product(square, q));
        q = p;
        p = next;
    }
    q = pair_product(angle, q);
    Pair numerator = is_inverse ? p : q;
    Pair denominator = is_inverse ? q : p;
    real quotient = numerator.high / denominator.high;
    Pair left_over = pair_difference(numerator, pair_product(pair(quotient, 0.0), denominator));
    return pair(quotient, left_over.high / denominator.high);
}

// The constants for the points on one side of zeta. The left side is the right side of the stable law with -beta.
typedef struct {
    real alpha, beta, e;
    real power;           // alpha / (alpha - 1)
    real tangent;         // |tan(pi alpha / 2)|
    real zeta, zeta_low;
    real cosine;          // cos(alpha theta_0)
    real length;          // of the range of theta: pi/2 + theta_0
    real below, beyond;   // pi - length, and pi - alpha length
    real gap;             // `below` or `beyond`, whichever is at the end where g is least; 0 on a light tail
    real least;           // on a light tail, the least log V
} Side;

BUILDER Side side_of(real alpha, real beta, Pair tangent)
{
    Side s;
    s.alpha = alpha;
    s.beta = beta;
    s.e = alpha == 1.0 ? E_AT_ONE : alpha - 1.0;
    s.power = alpha / s.e;
    real t = s.tangent = tangent.high;
    Pair zeta = pair_product(pair(s.e > 0.0 ? beta : -beta, 0.0), tangent);
    s.zeta = zeta.high;
    s.zeta_low = zeta.low;
    s.cosine = 1.0 / sqrt(1.0 + s.zeta * s.zeta);
    // Sums of arctangents as single angles, so that a small one keeps its relative precision.
    real y = t * (1.0 + beta);
    real x = beta * t * t - 1.0;
    if (s.e > 0.0) x = -x;
    s.beyond = atan2(y, x);
    s.length = atan2(y, -x) / alpha;
    s.below = s.e > 0.0 ? (PI * s.e + s.beyond) / alpha : atan2(t * (1.0 - beta), 1.0 + beta * t * t) / alpha;
    s.gap = s.e > 0.0 ? s.beyond : s.below;
    s.least = log(fabs(s.e) / s.cosine) - s.power * log1p(s.e);
    return s;
}

typedef struct { Side right, left; } Law;

BUILDER Law law_of(real alpha, real beta)
{
    Pair tangent = absolute_tangent(alpha, alpha == 1.0 ? E_AT_ONE : alpha - 1.0);
    Law law = {side_of(alpha, beta, tangent), side_of(alpha, -beta, tangent)};
    return law;
}

// Whether S1 values are given as z. At alpha = 1 there is no z; near it, float32 cannot hold one.
FUNCTION bool has_z(const Law *law) { return law->right.alpha ${"!= 1.0" if real == "double" else f"< {SMALL_ALPHA}"}; }

// z from x, and x from z. A difference within the error of zeta itself is zero.
FUNCTION real to_z(const Side *s, real x)
{
    real z = (x - s->zeta) - s->zeta_low;
    return fabs(z) < ERROR_OF_ZETA * fabs(s->zeta) ? 0.0 : z;
}

FUNCTION real to_x(const Side *s, real z)
{
    Pair zeta = {s->zeta, s->zeta_low}, minus_z = {-z, 0.0};
    return isinf(z) ? z : pair_difference(zeta, minus_z).high;
}
