<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/fitting/lanes.cl"/>
<%include file="/fitting/exponential.cl"/>
// The E-step of MAPs, BMAPs and bivariate chains on one short trace, which all lanes share.
//
//     likelihood = (1, 0, ...) M[row 1] M[row 2] ... M[last row] (1, 1, ...)'
//
// Each row names a matrix: the start of a record (an opening), a jump, exp(H 2^digit), or the product of two earlier
// matrices. The host lists the products that the data need. As in reverse-mode differentiation this list is called the
// tape, and going through it backwards gives the derivatives.
//
// Layout: the table holds the three counts of the header, the two factors of each product, and the rows. A model is its
// initial vector, and the rate of each edge and of each jump. The report holds the gradient of the initial vector, the
// expected time in each state, and the gradient of the rates.
<%
    observable = len(set(graph.owners))
    hidden = graph.states // observable
%>\
enum { DIGITS, PRODUCTS, ROW_COUNT, HEADER };

#define OBSERVABLE ${observable}
#define HIDDEN ${hidden}
#define BLOCK (HIDDEN * HIDDEN)
#define KINDS ${graph.kinds}
#define FIRST_JUMP OBSERVABLE  // the matrices before it are the openings
#define FIRST_POWER (FIRST_JUMP + OBSERVABLE * KINDS)
#define EACH_HIDDEN(i) UNROLL for (int i = 0; i < HIDDEN; i++)
#define MATRIX(all, number) offset_by(all, (int)(number) * BLOCK)
#define ENTRY(matrix, i, j) GET(matrix, (i) * HIDDEN + (j))

// The largest power of two that does not exceed a positive normal number x, and the reciprocal of that power.
FUNCTION vreal octave_of(vreal x) { return AS_VREAL(AS_VWORD(x) & AS_VWORD((vreal)INF)); }
FUNCTION vreal inverse_octave_of(vreal x) { return AS_VREAL(2 * AS_VWORD((vreal)1.0) - AS_VWORD(octave_of(x))); }

// Return a uniformisation rate for all lanes. It is a power of two, so that the chain's powers match the bits of a
// time.
FUNCTION vreal common_rate(Vectors rates, vreal longest, int digits)
{
    const vreal one_digit_rate = CELL * inverse_octave_of(longest);
    const vreal needed = 2.0 * octave_of((vreal)lanes_max(smaller(uniformisation_rate(rates), 1.0 / NEGLIGIBLE)));
    const vreal least = one_digit_rate * (real)((word)1 << (digits - 1));
    const vreal most = one_digit_rate * (real)((word)1 << (MOST_POWERS - 1));
    return smaller(larger(needed, least), most);
}

// Copy each observable state's block of the last powers of the chain to the matrices. Backwards, add the gradients of
// the matrices to the gradients of the powers.
FUNCTION void exchange_powers(Vectors powers, Vectors matrices, int digits, bool is_backwards)
{
    for (int state = 0; state < OBSERVABLE; state++) {
        for (int digit = 0; digit < digits; digit++) {
            const Vectors block = offset_by(powers, digit * AREA + state * HIDDEN * (STATES + 1));
            const Vectors matrix = MATRIX(matrices, FIRST_POWER + state * digits + digit);
            for (int i = 0; i < HIDDEN; i++) EACH_HIDDEN(j) {
                if (is_backwards) ADD(block, i * STATES + j, ENTRY(matrix, i, j));
                else PUT(matrix, i * HIDDEN + j, GET(block, i * STATES + j));
            }
        }
    }
}

FUNCTION void multiply(Vectors left, Vectors right, Vectors product)
{
    for (int i = 0; i < HIDDEN; i++) {
        vreal row[HIDDEN];
        EACH_HIDDEN(j) row[j] = 0.0;
        EACH_HIDDEN(k) EACH_HIDDEN(j) row[j] += ENTRY(left, i, k) * ENTRY(right, k, j);
        EACH_HIDDEN(j) PUT(product, i * HIDDEN + j, flushed(row[j]));
    }
}

// The adjoint of (row vector v) times (matrix): add to the matrix's gradient, and turn `v_gradient` from the gradient
// of the product into the gradient of v.
FUNCTION void product_adjoint(Vectors v, Vectors matrix, Vectors matrix_gradient, vreal *v_gradient)
{
    vreal product_gradient[HIDDEN];
    EACH_HIDDEN(j) product_gradient[j] = v_gradient[j];
    EACH_HIDDEN(i) {
        const vreal entry = GET(v, i);
        v_gradient[i] = 0.0;
        EACH_HIDDEN(j) v_gradient[i] += ENTRY(matrix, i, j) * product_gradient[j];
        EACH_HIDDEN(j) ADD(matrix_gradient, i * HIDDEN + j, entry * product_gradient[j]);
    }
}

// Store the forward vector before each row, and the power of two that rescales its product. Returns the sum of the last
// forward vector.
FUNCTION vreal pass_forward(__global const real *rows, int count, Vectors matrices, Vectors forward, Vectors report)
{
    vreal v[HIDDEN], next[HIDDEN], sum = 1.0, scale = 1.0, octaves = 0.0, least = 1.0;
    EACH_HIDDEN(i) v[i] = i == 0 ? 1.0 : 0.0;
    for (int row = 0; row < count; row++, forward = offset_by(forward, HIDDEN + 1)) {
        const Vectors matrix = MATRIX(matrices, rows[row]);
        EACH_HIDDEN(i) PUT(forward, i, v[i]);
        EACH_HIDDEN(j) next[j] = v[0] * ENTRY(matrix, 0, j);
        EACH_HIDDEN(i) if (i) EACH_HIDDEN(j) next[j] += v[i] * ENTRY(matrix, i, j);
        sum = NEGLIGIBLE;
        EACH_HIDDEN(j) sum += next[j];
        scale = inverse_octave_of(sum);
        EACH_HIDDEN(j) v[j] = flushed(next[j] * scale);
        PUT(forward, HIDDEN, scale);
        octaves += exponent_of(sum);
        least = smaller(least, sum);
    }
    sum *= scale;
    PUT(report, LOGLIK, least > NEGLIGIBLE / EPSILON ? octaves * LN2 + log_positive(sum) : (vreal)(-INF));
    PUT(report, LEAST_LIKELIHOOD, least);
    return sum;
}

FUNCTION void pass_backward(__global const real *rows, int count, vreal last_sum, Vectors matrices,
                            Vectors matrices_gradient, Vectors forward)
{
    vreal backward[HIDDEN];
    EACH_HIDDEN(i) backward[i] = 1.0 / last_sum;
    for (int row = count - 1; row >= 0; row--) {
        const Vectors before = offset_by(forward, row * (HIDDEN + 1));
        EACH_HIDDEN(i) backward[i] = smaller(flushed(backward[i] * GET(before, HIDDEN)), 1.0 / NEGLIGIBLE);
        product_adjoint(before, MATRIX(matrices, rows[row]), MATRIX(matrices_gradient, rows[row]), backward);
    }
}

FUNCTION void expect(const Source *source, Vectors run, Vectors initial, Vectors report, Vectors scratch)
{
    const int digits = source->table[DIGITS];
    const int products = source->table[PRODUCTS];
    const int row_count = source->table[ROW_COUNT];
    __global const real *factors = source->table + HEADER;
    __global const real *rows = factors + 2 * products;
    const int first_product = FIRST_POWER + OBSERVABLE * digits;
    const Vectors rates = offset_by(initial, SINK);
    const vreal longest = GET(run, LONGEST_TIME);

    Chain chain;
    const Vectors stored = open_chain(&chain, rates, common_rate(rates, longest, digits), longest, scratch);
    const Vectors matrices = offset_by(stored, STORED_SIZE);
    const Vectors matrices_gradient = MATRIX(matrices, first_product + products);
    const Vectors forward = MATRIX(matrices_gradient, first_product + products);
    const int first_digit = (chain.powers - digits) * AREA;

    // The matrices. Every row of an opening is the initial vector.
    for (int n = 0; n < FIRST_POWER * BLOCK; n++) PUT(matrices, n, (vreal)0.0);
    for (int n = 0; n < (first_product + products) * BLOCK; n++) PUT(matrices_gradient, n, (vreal)0.0);
    for (int i = 0; i < SINK; i += HIDDEN)
        for (int k = i; k < i + HIDDEN; k++) EACH_HIDDEN(j) PUT(matrices, k * HIDDEN + j, GET(initial, i + j));
<% places = [(observable + i // hidden * graph.kinds + kind) * hidden**2 + i % hidden * hidden + j % hidden for kind, i, j in graph.jumps] %>\
% for n, place in enumerate(places):
    PUT(matrices, ${place}, GET(rates, EDGES + ${n}));
% endfor
    exchange_powers(offset_by(chain.power, first_digit), matrices, digits, false);
    for (int n = 0; n < products; n++)
        multiply(MATRIX(matrices, factors[2 * n]), MATRIX(matrices, factors[2 * n + 1]), MATRIX(matrices, first_product + n));

    const vreal last_sum = pass_forward(rows, row_count, matrices, forward, report);
    pass_backward(rows, row_count, last_sum, matrices, matrices_gradient, forward);

    // Go through the tape backwards, one row of each product at a time.
    for (int n = products - 1; n >= 0; n--) {
        const int left = factors[2 * n];
        const int right = factors[2 * n + 1];
        for (int i = 0; i < HIDDEN; i++) {
            vreal row_gradient[HIDDEN];
            EACH_HIDDEN(j) row_gradient[j] = ENTRY(MATRIX(matrices_gradient, first_product + n), i, j);
            const Vectors left_row = offset_by(MATRIX(matrices, left), i * HIDDEN);
            product_adjoint(left_row, MATRIX(matrices, right), MATRIX(matrices_gradient, right), row_gradient);
            EACH_HIDDEN(j) ADD(MATRIX(matrices_gradient, left), i * HIDDEN + j, row_gradient[j]);
        }
    }
    exchange_powers(offset_by(chain.power_gradient, first_digit), matrices_gradient, digits, true);

    for (int state = 0; state < SINK; state++) {
        vreal initial_gradient = 0.0;
        EACH_HIDDEN(i) initial_gradient += ENTRY(MATRIX(matrices_gradient, state / HIDDEN), i, modulo(state, HIDDEN));
        PUT(report, FIRST_DERIVATIVE + state, initial_gradient);
    }
    const Vectors chain_report = offset_by(report, FIRST_DERIVATIVE + SINK);
    close_chain(&chain, chain_report, stored);
% for n, place in enumerate(places):
    PUT(chain_report, SINK + EDGES + ${n}, GET(matrices_gradient, ${place}));
% endfor
}

<%include file="/fitting/iterate.cl"/>
