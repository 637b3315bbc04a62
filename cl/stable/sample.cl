<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/common/philox.cl"/>
// Chambers, Mallows and Stuck, "A Method for Simulating Stable Random Variables". With e = alpha - 1,
// theta uniform on (-pi/2, pi/2) and W exponential,
//
//     z = (sin(alpha theta) - zeta cos(alpha theta)) / cos theta * R,
//     R = ((cos(e theta) + zeta sin(e theta)) / (W cos theta))^(-e / alpha).
//
// Near alpha = 1, zeta is huge and x = z + zeta cancels, so there x is formed from R - 1.
// A work-item takes SPAN variates, one in each lane. `out` begins at variate `first` of the whole random stream.
#define NEAR_ONE 0.25

FUNCTION vreal variate(Bits bits, vreal e, vreal zeta, vmask as_z)
{
    // One bit is theta's sign. The others give its distance from the nearer end, so that a small distance stays precise.
    const vreal margin = 0.5 * PI * uniform_variate(bits.first << 1);
    const vreal theta = (0.5 * PI - margin) * (1.0 - 2.0 * TO_VREAL(bits.first >> 63));
    const vreal sine = sin_quadrant(theta);
    const vreal cosine = sin_quadrant(margin);

    const vreal half_sine = sin_quadrant(0.5 * e * theta);
    const vreal half_cosine = sin_quadrant(0.5 * PI - fabs(0.5 * e * theta));
    const vreal sin_e = 2.0 * half_sine * half_cosine;
    const vreal versine_e = 2.0 * half_sine * half_sine;  // 1 - cos(e theta)
    const vreal cos_e = 1.0 - versine_e;
    const vreal sin_alpha = sine * cos_e + cosine * sin_e;
    const vreal cos_alpha = cosine * cos_e - sine * sin_e;

    const vreal base = larger(cos_e + zeta * sin_e, EPSILON * EPSILON) / (exponential_variate(bits.second) * cosine);
    const vreal log_r = -e / (1.0 + e) * log_positive(base);
    vreal r_minus_one;
    vreal r = exp_both(log_r, &r_minus_one);
    r = fabs(log_r) < EXP_LIMIT ? r : (log_r > 0.0 ? (vreal)INF : (vreal)0.0);

    const vreal factor = sin_alpha - zeta * cos_alpha;
    const vreal secant = 1.0 / cosine;
    const vreal z = factor * secant * r;
    const vreal x_near_one = (factor * r_minus_one + sin_alpha + zeta * (cosine * versine_e + sine * sin_e)) * secant;
    const vreal x = fabs(e) < NEAR_ONE ? x_near_one : z + zeta;
    return as_z ? z : x;
}

% if varying:
#define PER_LANE(parameter) load_some(parameter + i, count - i)
KERNEL void sample(int count, __global const real *e, __global const real *zeta, __global const real *as_z,
% else:
#define PER_LANE(parameter) ((vreal)parameter)
KERNEL void sample(int count, real e, real zeta, real as_z,
% endif
                   real loc, real scale, ulong key, ulong first, __global real *out, long out_offset)
{
    FOR_EACH_VECTOR(i, count) {
        const Bits bits = philox(key, first + i + TO_VULONG(LANE), 0);
        const vreal standard = variate(bits, PER_LANE(e), PER_LANE(zeta), PER_LANE(as_z) != 0.0);
        store_some(loc + scale * standard, out + out_offset + i, count - i);
    }
}
