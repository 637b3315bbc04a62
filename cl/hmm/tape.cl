<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/fitting/lanes.cl"/>
<%include file="/fitting/exponential.cl"/>
// The E-step of MAPs, BMAPs and bivariate chains on one short trace, which all lanes share.
//
//     likelihood = (1, 0, ...) M[row 1] M[row 2] ... M[last row] (1, 1, ...)'
//
// A row names a matrix: the opening of a record, a jump, exp(H 2^digit), or a product of two earlier ones. The host has
// written down which products the data need: the tape. Playing it backwards gives the derivatives.
//
// Layout: the table is the counts of the header, two factors for each product, and the rows. A model is its initial
// vector, and the rate of each edge and of each jump. The derivatives are by the initial vector, the time in each state,
// and by those rates.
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
#define MATRIX(all, number) beyond(all, (int)(number) * BLOCK)
#define ENTRY(matrix, i, j) GET(matrix, (i) * HIDDEN + (j))

// The power of two that is at most x, for a positive normal x; and its inverse.
FUNCTION vreal octave_of(vreal x) { return AS_VREAL(AS_VWORD(x) & AS_VWORD((vreal)INF)); }
FUNCTION vreal inverse_octave_of(vreal x) { return AS_VREAL(2 * AS_VWORD((vreal)1.0) - AS_VWORD(octave_of(x))); }

// One power of two for all lanes, so that the chain's powers are those of the digits of a time.
FUNCTION vreal common_rate(Vectors rates, vreal longest, int digits)
{
    const vreal of_one_digit = CELL * inverse_octave_of(longest);
    const vreal needed = 2.0 * octave_of((vreal)lanes_max(smaller(uniformisation_rate(rates), 1.0 / NEGLIGIBLE)));
    const vreal least = of_one_digit * (real)((word)1 << (digits - 1));
    const vreal most = of_one_digit * (real)((word)1 << (MOST_POWERS - 1));
    return smaller(larger(needed, least), most);
}

// Copy each observable state's block of the chain's last powers to the matrices; or add the derivatives by those back.
FUNCTION void exchange_powers(Vectors powers, Vectors matrices, int digits, bool is_backwards)
{
    for (int state = 0; state < OBSERVABLE; state++) {
        for (int digit = 0; digit < digits; digit++) {
            const Vectors block = beyond(powers, digit * AREA + state * HIDDEN * (STATES + 1));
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

// For a row vector v and its product with a matrix: add the derivatives by the matrix, and turn `by_v` into that by v.
FUNCTION void undo_product(Vectors v, Vectors matrix, Vectors by_matrix, vreal *by_v)
{
    vreal by_product[HIDDEN];
    EACH_HIDDEN(j) by_product[j] = by_v[j];
    EACH_HIDDEN(i) {
        const vreal entry = GET(v, i);
        by_v[i] = 0.0;
        EACH_HIDDEN(j) by_v[i] += ENTRY(matrix, i, j) * by_product[j];
        EACH_HIDDEN(j) ADD(by_matrix, i * HIDDEN + j, entry * by_product[j]);
    }
}

// Keep the vector before each row, and the power of two that rescales its product. Returns the sum of the last vector.
FUNCTION vreal pass_forward(__global const real *rows, int count, Vectors matrices, Vectors forward, Vectors report)
{
    vreal v[HIDDEN], next[HIDDEN], sum = 1.0, per_octave = 1.0, octaves = 0.0, least = 1.0;
    EACH_HIDDEN(i) v[i] = i == 0 ? 1.0 : 0.0;
    for (int row = 0; row < count; row++, forward = beyond(forward, HIDDEN + 1)) {
        const Vectors matrix = MATRIX(matrices, rows[row]);
        EACH_HIDDEN(i) PUT(forward, i, v[i]);
        EACH_HIDDEN(j) next[j] = v[0] * ENTRY(matrix, 0, j);
        EACH_HIDDEN(i) if (i) EACH_HIDDEN(j) next[j] += v[i] * ENTRY(matrix, i, j);
        sum = NEGLIGIBLE;
        EACH_HIDDEN(j) sum += next[j];
        per_octave = inverse_octave_of(sum);
        EACH_HIDDEN(j) v[j] = flushed(next[j] * per_octave);
        PUT(forward, HIDDEN, per_octave);
        octaves += exponent_of(sum);
        least = smaller(least, sum);
    }
    sum *= per_octave;
    PUT(report, LOGLIK, least > NEGLIGIBLE / EPSILON ? octaves * LN2 + log_positive(sum) : (vreal)(-INF));
    PUT(report, LEAST_LIKELIHOOD, least);
    return sum;
}

FUNCTION void pass_backward(__global const real *rows, int count, vreal last_sum, Vectors matrices, Vectors by_matrices,
                            Vectors forward)
{
    vreal backward[HIDDEN];
    EACH_HIDDEN(i) backward[i] = 1.0 / last_sum;
    for (int row = count - 1; row >= 0; row--) {
        const Vectors before = beyond(forward, row * (HIDDEN + 1));
        EACH_HIDDEN(i) backward[i] = smaller(flushed(backward[i] * GET(before, HIDDEN)), 1.0 / NEGLIGIBLE);
        undo_product(before, MATRIX(matrices, rows[row]), MATRIX(by_matrices, rows[row]), backward);
    }
}

FUNCTION void expect(const Source *source, Vectors run, Vectors initial, Vectors report, Vectors room)
{
    const int digits = source->table[DIGITS];
    const int products = source->table[PRODUCTS];
    const int row_count = source->table[ROW_COUNT];
    __global const real *factors = source->table + HEADER;
    __global const real *rows = factors + 2 * products;
    const int first_product = FIRST_POWER + OBSERVABLE * digits;
    const Vectors rates = beyond(initial, SINK);
    const vreal longest = GET(run, LONGEST_TIME);

    Chain chain;
    const Vectors trail = open_chain(&chain, rates, common_rate(rates, longest, digits), longest, room);
    const Vectors matrices = beyond(trail, TRAIL);
    const Vectors by_matrices = MATRIX(matrices, first_product + products);
    const Vectors forward = MATRIX(by_matrices, first_product + products);
    const int first_digit = (chain.powers - digits) * AREA;

    // The matrices. Every row of an opening is the initial vector.
    for (int n = 0; n < FIRST_POWER * BLOCK; n++) PUT(matrices, n, (vreal)0.0);
    for (int n = 0; n < (first_product + products) * BLOCK; n++) PUT(by_matrices, n, (vreal)0.0);
    for (int i = 0; i < SINK; i += HIDDEN)
        for (int k = i; k < i + HIDDEN; k++) EACH_HIDDEN(j) PUT(matrices, k * HIDDEN + j, GET(initial, i + j));
<% places = [(observable + i // hidden * graph.kinds + kind) * hidden**2 + i % hidden * hidden + j % hidden for kind, i, j in graph.jumps] %>\
% for n, place in enumerate(places):
    PUT(matrices, ${place}, GET(rates, EDGES + ${n}));
% endfor
    exchange_powers(beyond(chain.power, first_digit), matrices, digits, false);
    for (int n = 0; n < products; n++)
        multiply(MATRIX(matrices, factors[2 * n]), MATRIX(matrices, factors[2 * n + 1]), MATRIX(matrices, first_product + n));

    const vreal last_sum = pass_forward(rows, row_count, matrices, forward, report);
    pass_backward(rows, row_count, last_sum, matrices, by_matrices, forward);

    // Back along the tape, a row of each product at a time.
    for (int n = products - 1; n >= 0; n--) {
        const int left = factors[2 * n];
        const int right = factors[2 * n + 1];
        for (int i = 0; i < HIDDEN; i++) {
            vreal by_row[HIDDEN];
            EACH_HIDDEN(j) by_row[j] = ENTRY(MATRIX(by_matrices, first_product + n), i, j);
            undo_product(beyond(MATRIX(matrices, left), i * HIDDEN), MATRIX(matrices, right), MATRIX(by_matrices, right), by_row);
            EACH_HIDDEN(j) ADD(MATRIX(by_matrices, left), i * HIDDEN + j, by_row[j]);
        }
    }
    exchange_powers(beyond(chain.by_power, first_digit), by_matrices, digits, true);

    for (int state = 0; state < SINK; state++) {
        vreal by_initial = 0.0;
        EACH_HIDDEN(i) by_initial += ENTRY(MATRIX(by_matrices, state / HIDDEN), i, modulo(state, HIDDEN));
        PUT(report, FIRST_DERIVATIVE + state, by_initial);
    }
    const Vectors of_chain = beyond(report, FIRST_DERIVATIVE + SINK);
    close_chain(&chain, of_chain, trail);
% for n, place in enumerate(places):
    PUT(of_chain, SINK + EDGES + ${n}, GET(by_matrices, ${place}));
% endfor
}

<%include file="/fitting/iterate.cl"/>
