// The baselines that have closed forms, as distributions of the log clock time v: one phase, the normal and the
// logistic distribution. Their one parameter is added to v.
#define LOG_SQRT_2PI 0.9189385332046728
#define FAR_NORMAL 12.0  // beyond this, erfc underflows in float32, and ten terms of a continued fraction are exact

// Return the log of the normal survival function, and set its hazard.
FUNCTION vreal normal_log_survival(vreal v, vreal log_density, vreal *hazard)
{
    const vreal smaller_tail = 0.5 * erfc(fabs(v) * (0.5 * SQRT2));
    vreal result = v < 0.0 ? log1p_finite(-smaller_tail) : log_positive(smaller_tail);
    *hazard = exp_clamped(log_density - result);
    if (ANY(v > FAR_NORMAL)) {
        vreal far_hazard = v;
        UNROLL for (int n = 10; n > 0; n--) far_hazard = v + (real)n / far_hazard;  // Laplace's continued fraction
        *hazard = v > FAR_NORMAL ? far_hazard : *hazard;
        result = v > FAR_NORMAL ? log_density - log_positive(far_hazard) : result;
    }
    return result;
}

BUILDER Term classic_term(int transform, real location, vreal v, vmask is_exact, vmask is_used)
{
    v = is_used ? v + location : (vreal)0.0;
    Term term;
    if (transform == LOGNORMAL) {
        term.value = -0.5 * v * v - LOG_SQRT_2PI;
        term.slope = -v;
        if (ANY(!is_exact)) {
            vreal hazard;
            term.value = is_exact ? term.value : normal_log_survival(v, term.value, &hazard);
            term.slope = is_exact ? term.slope : -hazard;
        }
    } else if (transform == LOGLOGISTIC) {
        const vreal smaller_odds = exp_clamped(-fabs(v));
        const vreal log_survival = -larger(v, (vreal)0.0) - log1p_finite(smaller_odds);
        const vreal failed = (v > 0.0 ? (vreal)1.0 : smaller_odds) / (1.0 + smaller_odds);
        term.value = is_exact ? v + 2.0 * log_survival : log_survival;
        term.slope = is_exact ? 1.0 - 2.0 * failed : -failed;
    } else {
        // With late entry, two cumulative hazards are subtracted. If they are too large, no digit is left.
        const vreal cumulative_hazard = v < ${"25.0" if real == "double" else "17.0"} ? exp_clamped(v) : (vreal)NAN;
        term.value = (is_exact ? v : (vreal)0.0) - cumulative_hazard;
        term.slope = (is_exact ? (vreal)1.0 : (vreal)0.0) - cumulative_hazard;
    }
    term.gradient[FIRST_OF_BASELINE] = term.slope;
    return term;
}
