<% double = real == "double" %>\
// The ladder: rung j is exp((P - I) STEP 2^j), the square of the rung below. Every entry is a sum of
// non-negative terms, so each has full relative accuracy. Derivatives (by_...) are stored transposed.
#define STEP 0.25
#define HIDDEN 4  // rungs below the first that points use
#define HORNER ${12 if double else 7}
#define TERMS ${32 if double else 20}
#define ROUND ${max(width, 4)}
#define NEGLIGIBLE ${"1e-140" if double else "1e-30"}  // flushed to zero: subnormal numbers are slow

FUNCTION vreal flushed(vreal v) { return fabs(v) > NEGLIGIBLE ? v : (vreal)0.0; }
FUNCTION real flushed_one(real v) { return v > NEGLIGIBLE ? v : 0.0; }
FUNCTION Band band_of(Band of_p, int rung) { return min(of_p * (HORNER << min(rung, 8)), DENSE); }

FUNCTION real largest_transient(Reals row, int phases)
{
    vreal top = 0.0;
    for (int j = 0; j < phases; j += WIDTH) top = j + LANE < phases ? larger(LOAD(row + j), top) : top;
    return lanes_max(top);
}

// The exponent to take out of values up to `largest`: none until nearly everything has been absorbed.
// Once scaled, they may also grow.
FUNCTION real shortfall(real largest) { return (largest < 1e-5 || largest > 4.0) && largest > TINY ? (real)ilogb(largest) : 0.0; }

// Scale the first `kept` entries of a row, and clear the others.
FUNCTION void scale_row(Reals to, Reals from, real factor, int kept, int size)
{
    for (int j = 0; j < size; j += WIDTH) STORE(j + LANE < kept ? flushed(factor * LOAD(from + j)) : (vreal)0.0, to + j);
}

// scales[2 j] is the exponent taken out of rung j, and scales[2 j + 1] the factor that its square got.
FUNCTION void build_ladder(Reals rungs, int top, Reals scales, Reals horner, Reals work, Reals p, Band band, int phases, int size)
{
    const int area = size * size, terms = top ? HORNER : 0;
    clear(horner + (HORNER - 1) * area, area);
    SYNC;
    for (int m = terms; m > 0; m--) {  // A_m = I + STEP / m P A_(m + 1)
        Reals inner = horner + (m - 1) * area;
        SHARED(i, phases + 1, 1) inner[i * size + i] += 1.0;
        SYNC;
        multiply(m > 1 ? inner - area : rungs, DENSE, size, size, size, p, size, 1, band, inner, band * (HORNER - m), STEP / m, false);
        SYNC;
    }
    SHARED(i, top ? phases + 1 : 0, 1) rungs[i * size + i] += 1.0;
    SYNC;
    real exponent = 0.0;
    for (int j = 0; j < top; j++) {
        Reals rung = rungs + j * area;
        Band lower = band_of(band, max(j - 1, 0));
        multiply(rung, DENSE, j ? size : 0, size, size, rung - (j ? area : 0), size, 1, lower, rung - (j ? area : 0), lower, 1.0, false);
        SYNC;
        SHARED(i, phases, 1) work[i] = largest_transient(rung + i * size, phases);
        SYNC;
        real taken = shortfall(largest_transient(work, phases)), factor = ldexp((real)1.0, -(int)taken);
        exponent = 2.0 * exponent + taken;
        if (LEADER) scales[2 * j] = exponent, scales[2 * j + 1] = factor;
        // Rows must sum to 1, or squaring would double the rounding error of a slow phase at every rung.
        SHARED(i, phases + 1, 1) {
            vreal sum = 0.0;
            for (int k = 0; k < size; k += WIDTH) sum += LOAD(rung + i * size + k);
            scale_row(rung + i * size, rung + i * size, exponent < 0.0 ? factor : 1.0 / lanes_sum(sum), exponent < 0.0 ? phases : size, size);
        }
        SYNC;
    }
}

// From the derivative by a rung to that by the rung below. Each member adds to what it wrote itself.
FUNCTION void descend(Reals by_lower, Reals by_rung, Reals rungs, int rung, Reals scales, Band band, int size)
{
    Reals lower = rungs + (rung - 1) * size * size;
    Band below = band_of(band, rung - 1), here = FLIPPED(band_of(band, rung));
    multiply(by_lower, FLIPPED(below), size, size, size, lower, size, 1, below, by_rung, here, scales[2 * rung + 1], false);
    multiply(by_lower, FLIPPED(below), size, size, size, by_rung, size, 1, here, lower, below, scales[2 * rung + 1], true);
}

// From the derivative by the lowest rung to that by P.
FUNCTION void descend_series(Reals by_p, Reals by_term, Reals spare, Reals horner, int top, Reals p, Band band, int size)
{
    for (int m = 1; m <= (top ? HORNER : 0); m++) {
        real factor = STEP / m * (m == 1 ? exp((real)(-STEP)) : 1.0);
        Band outer = FLIPPED(band * (HORNER - m + 1)), inner = band * (HORNER - m);
        multiply(by_p, FLIPPED(band), size, size, size, horner + (m - 1) * size * size, size, 1, inner, by_term, outer, factor, true);
        multiply(spare, FLIPPED(inner), size, size, size, by_term, size, 1, outer, p, band, factor, false);
        SYNC;
        Reals done = by_term;
        by_term = spare;
        spare = done;
    }
}
