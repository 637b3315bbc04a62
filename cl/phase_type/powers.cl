<%! from stoclib.phase_type import general_layout as layout %>\
// The powers of one step's matrix, by repeated squaring, and their adjoints.
//
//     A[0] = exp((P - I) STEP),        A[j + 1] = A[j] A[j]
//
// Every entry is a sum of non-negative terms, so each has full relative accuracy. The team shares each product.
#define STEP 0.25
#define FIRST_USED ${layout.FIRST_USED_POWER}  // lower powers are only needed to compute this one
#define HORNER_TERMS ${layout.HORNER_TERMS[real]}
#define DENSE_POWER 8  // from here on, the bandwidth exceeds any model's size

FUNCTION Reals power_at(const Job *job, int j) { return job->all_powers + j * job->area; }
FUNCTION Band band_of_power(const Job *job, int j) { return min(job->band * (HORNER_TERMS << min(j, DENSE_POWER)), DENSE); }
BUILDER Matrix power(const Job *job, int j) { return matrix(power_at(job, j), job->size, band_of_power(job, j)); }

// Horner's rule: H[m] = I + STEP / m P H[m + 1], from H[HORNER_TERMS + 1] = I down to H[1] = exp(STEP P).
FUNCTION Reals horner_at(const Job *job, int m) { return m == 1 ? power_at(job, 0) : job->horner + (m - 2) * job->area; }
FUNCTION Band band_of_horner(const Job *job, int m) { return job->band * (HORNER_TERMS + 1 - m); }

FUNCTION void add_identity(const Job *job, Reals m) { FOR_MY_SHARE(i, job->phases + 1, 1) m[i * job->size + i] += 1.0; }

FUNCTION void exponentiate(const Job *job)
{
    const int size = job->size;
    clear(horner_at(job, HORNER_TERMS + 1), job->area);
    SYNC;
    add_identity(job, horner_at(job, HORNER_TERMS + 1));
    SYNC;
    for (int m = HORNER_TERMS; m > 0; m--) {
        const Matrix inner = matrix(horner_at(job, m + 1), size, band_of_horner(job, m + 1));
        multiply(matrix(horner_at(job, m), size, DENSE), REPLACE, STEP / m, matrix(job->stochastic, size, job->band),
                 inner, size, size);
        SYNC;
        add_identity(job, horner_at(job, m));
        SYNC;
    }
}

// Scale power j into range, given the exponent that it had after squaring. Returns its new exponent.
FUNCTION real rescale(const Job *job, int j, real exponent)
{
    const int phases = job->phases, size = job->size;
    Reals a = power_at(job, j);
    FOR_MY_SHARE(i, phases, 1) job->per_phase[i] = largest_transient(a + i * size, phases);
    SYNC;
    const real taken = exponent_to_take(largest_transient(job->per_phase, phases));
    const real factor = ldexp((real)1.0, -(int)taken);
    exponent += taken;
    if (IS_LEADER) job->power_exponents[j] = exponent;
    if (IS_LEADER) job->power_factors[j] = factor;
    FOR_MY_SHARE(i, phases + 1, 1) {
        Reals row = a + i * size;
        // Rows must sum to 1, or each squaring would double the rounding error of a slow phase. Once nearly everything has
        // been absorbed, only the phases matter.
        if (exponent < 0.0) scale_row(row, row, factor, phases, size);
        else scale_row(row, row, 1.0 / row_sum(row, size), size, size);
    }
    SYNC;
    return exponent;
}

FUNCTION void build_powers(const Job *job)
{
    exponentiate(job);  // `rescale` supplies its factor e^-STEP
    real exponent = 0.0;
    for (int j = 0; j < job->powers; j++) {
        if (j > 0)
            multiply(matrix(power_at(job, j), job->size, DENSE), REPLACE, 1.0, power(job, j - 1), power(job, j - 1),
                     job->size, job->size);
        SYNC;
        exponent = rescale(job, j, 2.0 * exponent);
    }
}

// The adjoint of squaring. Since all gradients are stored transposed,
//
//     root_gradient = factor (root power_gradient + power_gradient root)
//
// Both products are split into the same blocks, so each member adds only to what it wrote itself.
FUNCTION void square_adjoint(const Job *job, int j, Reals power_gradient, Reals root_gradient)
{
    const int size = job->size;
    const Matrix root = power(job, j - 1);
    const Matrix given = matrix(power_gradient, size, FLIPPED(band_of_power(job, j)));
    const Matrix wanted = matrix(root_gradient, size, FLIPPED(root.band));
    multiply(wanted, REPLACE, job->power_factors[j], root, given, size, size);
    multiply(wanted, ADD, job->power_factors[j], given, root, size, size);
}

// The adjoint of `exponentiate`, which adds to the gradient of P. `outer_gradient` starts as the gradient of A[0]. Both it
// and `spare` are overwritten.
FUNCTION void exponential_adjoint(const Job *job, Reals outer_gradient, Reals spare)
{
    const int size = job->size;
    const Matrix p = matrix(job->stochastic, size, job->band);
    for (int m = 1; m <= HORNER_TERMS; m++) {
        const real factor = STEP / m * (m == 1 ? exp((real)(-STEP)) : 1.0);
        const Matrix inner = matrix(horner_at(job, m + 1), size, band_of_horner(job, m + 1));
        const Matrix given = matrix(outer_gradient, size, FLIPPED(band_of_horner(job, m)));
        multiply(matrix(job->stochastic_gradient, size, FLIPPED(job->band)), ADD, factor, inner, given, size, size);
        multiply(matrix(spare, size, FLIPPED(inner.band)), REPLACE, factor, given, p, size, size);
        SYNC;
        Reals inner_gradient = spare;
        spare = outer_gradient;
        outer_gradient = inner_gradient;
    }
}
