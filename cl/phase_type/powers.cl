<%! from stoclib.phase_type import general_layout as layout %>\
// The powers of one step's matrix, by repeated squaring, and the way back from derivatives by them.
//
//     A[0] = exp((P - I) STEP),        A[j + 1] = A[j] A[j]
//
// Every entry is a sum of non-negative terms, so each has full relative accuracy. The team shares each product.
#define STEP 0.25
#define FIRST_USED ${layout.FIRST_USED_POWER}  // the powers below it only lead up to it
#define HORNER_TERMS ${layout.HORNER_TERMS[real]}
#define DENSE_POWER 8  // whose band is past any model's size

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
        multiply(matrix(horner_at(job, m), size, DENSE), REPLACE, STEP / m, matrix(job->stochastic, size, job->band), inner, size, size);
        SYNC;
        add_identity(job, horner_at(job, m));
        SYNC;
    }
}

// Keep power j in range, given the exponent that the square it came from had. Returns the exponent that it has now.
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
        if (j > 0) multiply(matrix(power_at(job, j), job->size, DENSE), REPLACE, 1.0, power(job, j - 1), power(job, j - 1), job->size, job->size);
        SYNC;
        exponent = rescale(job, j, 2.0 * exponent);
    }
}

// From the derivative by power j to that by its root: by_root = factor (root by_power + by_power root), as all derivatives
// are transposed. Both products have the same blocks, so each member adds to what it wrote itself.
FUNCTION void undo_square(const Job *job, int j, Reals by_power, Reals by_root)
{
    const int size = job->size;
    const Matrix root = power(job, j - 1);
    const Matrix given = matrix(by_power, size, FLIPPED(band_of_power(job, j)));
    const Matrix wanted = matrix(by_root, size, FLIPPED(root.band));
    multiply(wanted, REPLACE, job->power_factors[j], root, given, size, size);
    multiply(wanted, ADD, job->power_factors[j], given, root, size, size);
}

// Add the derivative by P, from `by_outer`, which begins as that by A[0]. It and `spare` are overwritten.
FUNCTION void undo_exponential(const Job *job, Reals by_outer, Reals spare)
{
    const int size = job->size;
    const Matrix p = matrix(job->stochastic, size, job->band);
    for (int m = 1; m <= HORNER_TERMS; m++) {
        const real factor = STEP / m * (m == 1 ? exp((real)(-STEP)) : 1.0);
        const Matrix inner = matrix(horner_at(job, m + 1), size, band_of_horner(job, m + 1));
        const Matrix given = matrix(by_outer, size, FLIPPED(band_of_horner(job, m)));
        multiply(matrix(job->by_stochastic, size, FLIPPED(job->band)), ADD, factor, inner, given, size, size);
        multiply(matrix(spare, size, FLIPPED(inner.band)), REPLACE, factor, given, p, size, size);
        SYNC;
        Reals by_inner = spare;
        spare = by_outer;
        by_outer = by_inner;
    }
}
