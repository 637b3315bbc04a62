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
FUNCTION vreal variate(Bits bits, vreal e, vreal zeta, vmask as_z)
{
    vreal margin = 0.5 * PI * uniform(bits.first << 1);  // pi/2 - |theta|
    vreal theta = (0.5 * PI - margin) * (1.0 - 2.0 * TO_VREAL(bits.first >> 63));
    vreal sine = sin_quadrant(theta), cosine = sin_quadrant(margin);
    vreal half_sine = sin_quadrant(0.5 * e * theta), half_cosine = sin_quadrant(0.5 * PI - fabs(0.5 * e * theta));
    vreal sin_e = 2.0 * half_sine * half_cosine, versine_e = 2.0 * half_sine * half_sine, cos_e = 1.0 - versine_e;
    vreal sin_alpha = sine * cos_e + cosine * sin_e, cos_alpha = cosine * cos_e - sine * sin_e;

    vreal base = larger(cos_e + zeta * sin_e, EPSILON * EPSILON) / (exponential(bits.second) * cosine);
    vreal logarithm = -e / (1.0 + e) * log_positive(base), excess, r = exp_both(logarithm, &excess);
    r = fabs(logarithm) < EXP_LIMIT ? r : logarithm > 0.0 ? (vreal)INF : (vreal)0.0;
    vreal factor = sin_alpha - zeta * cos_alpha, secant = 1.0 / cosine, z = factor * secant * r;
    vreal x = (factor * excess + sin_alpha + zeta * (cosine * versine_e + sine * sin_e)) * secant;
    x = fabs(e) < 0.25 ? x : z + zeta;
    return as_z ? z : x;
}

% if varying:
KERNEL void sample(int count, __global const real *e, __global const real *zeta, __global const real *as_z, __global real *out,
% else:
KERNEL void sample(int count, __global real *out, real e, real zeta, real as_z,
% endif
                   real loc, real scale, ulong key, ulong first)
{
    FOR_EACH_VECTOR(i, count) {
        Bits bits = philox(key, first + i + TO_VULONG(LANE), 0);
% if varying:
        vreal value = variate(bits, load_some(e + i, count - i), load_some(zeta + i, count - i), load_some(as_z + i, count - i) != 0.0);
% else:
        vreal value = variate(bits, e, zeta, (vreal)as_z != 0.0);
% endif
        store_some(loc + scale * value, out + i, count - i);
    }
}
