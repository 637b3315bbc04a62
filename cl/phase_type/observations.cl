// Observations are made of points: a value of one, an interval of two. Each link is (kind, low, high), and
// high is -1 for infinity. Where intervals are MISSING, the likelihood is conditional on the WINDOW.
enum { VALUE, INTERVAL, WINDOW, MISSING };
// What is known of a point, without its EXPONENT, and the log-likelihood's derivatives by that.
enum { EXPONENT, DENSITY, SURVIVAL, CDF, BY_DENSITY, BY_SURVIVAL, BY_CDF, FIELDS };
#define AT(field, point) points[(field) * stride + (point)]

FUNCTION void measure(Reals points, int stride, Reals v, Reals exits, int phases)
{
    vreal density = 0.0, survival = 0.0;
    for (int j = 0; j < phases; j += WIDTH) {
        density += LOAD(v + j) * LOAD(exits + j);
        survival += j + LANE < phases ? LOAD(v + j) : (vreal)0.0;
    }
    AT(DENSITY, 0) = lanes_sum(density);
    AT(SURVIVAL, 0) = lanes_sum(survival);
    AT(CDF, 0) = AT(EXPONENT, 0) < 0.0 ? 1.0 : v[phases];
    AT(BY_DENSITY, 0) = AT(BY_SURVIVAL, 0) = AT(BY_CDF, 0) = 0.0;
}

FUNCTION real power_of_two(real exponent) { return exponent == 0.0 ? 1.0 : exp2(min(exponent, (real)100.0)); }

// Returns the log-likelihood, and fills in its derivatives. Missing intervals come last.
FUNCTION real weigh(int count, __global const int *links, __global const real *weights, Reals points, int stride)
{
    real loglik = 0.0, lost = 0.0, observed = 0.0, window = 0.0;
    for (int n = 0; n < count; n++) {
        int kind = links[3 * n], low = links[3 * n + 1], high = links[3 * n + 2] < 0 ? low : links[3 * n + 2];
        real exponent = AT(EXPONENT, low), ratio = links[3 * n + 2] < 0 ? 0.0 : power_of_two(AT(EXPONENT, high) - exponent);
        // An interval is a difference of whichever tail is smaller there.
        int field = kind == VALUE ? DENSITY : ratio > 0.0 && AT(CDF, high) < 0.5 ? CDF : SURVIVAL;
        real of_low = field == DENSITY ? 0.5 : field == CDF ? -1.0 : 1.0, of_high = (field == DENSITY ? 0.5 : -of_low) * ratio;
        real value = of_low * AT(field, low) + of_high * AT(field, high), share = 0.0;
        if (kind == WINDOW) {
            window += value * power_of_two(exponent);
        } else if (kind == MISSING) {
            share = observed / window * power_of_two(exponent);
        } else {
            real term = weights[n] * (value > NEGLIGIBLE ? log_one(value) + LN2 * exponent : -INF) - lost, sum = loglik + term;
            lost = (sum - loglik) - term;
            loglik = sum;
            observed += weights[n];
            share = weights[n] / value;
        }
        AT(field + BY_DENSITY - DENSITY, low) += share * of_low;
        AT(field + BY_DENSITY - DENSITY, high) += share * of_high;
    }
    return links[3 * count - 3] == MISSING ? loglik - observed * log_one(window) : loglik;
}
