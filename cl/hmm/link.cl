<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
// Link the segments of a trace: from their matrices, the forward and backward vectors at every boundary. This is
// equation 29 of Brazenas, Horvath and Telek, as a scan.
//
//     a[k + 1] = a[k] M[k],        b[k] = M[k] b[k + 1]
//
// Layout: a vector is the log2 of each state's entry, followed by a common exponent. The exponent is an integer, so it
// stays exact however far a product drifts. A matrix is one such vector for each row. Only ratios matter, so each
// matrix is needed only up to a factor. The work is divided as in `common/scan.cl`.
typedef real Number;

#define NEGLIGIBLE_LOG (-100.0)  // a term this far below the largest changes no sum

FUNCTION void set_unit(__global real *vector, int row, int states)
{
    for (int i = 0; i < states; i++) vector[i] = i == row ? 0.0 : NO_LOG;
    vector[states] = 0.0;
}

// log2 of the term that state k adds to entry `state` of the product.
FUNCTION real term(__global const real *from, __global const real *matrix, int states, int state, int k, real top_exponent,
                   bool is_backward)
{
    __global const real *row = matrix + (is_backward ? state : k) * (states + 1);
    return from[k] + (row[is_backward ? k : state] + (row[states] - top_exponent));
}

FUNCTION void carry(__global const real *from, __global const real *matrix, __global real *to, int states, bool is_backward)
{
    real top_exponent = -INF;
    for (int row = 0; row < states; row++) top_exponent = larger(matrix[row * (states + 1) + states], top_exponent);

    real top = -INF;
    for (int state = 0; state < states; state++) {
        real peak = -INF;
        for (int k = 0; k < states; k++) peak = larger(term(from, matrix, states, state, k, top_exponent, is_backward), peak);
        real sum = 0.0;
        for (int k = 0; k < states; k++)
            sum += exp2_bounded(larger(term(from, matrix, states, state, k, top_exponent, is_backward) - peak, NEGLIGIBLE_LOG));
        to[state] = peak + LOG2E * log_positive(sum);
        top = larger(to[state], top);
    }

    real exponent = floor(top);
    for (int state = 0; state < states; state++) to[state] = larger(to[state] - exponent, NO_LOG);
    to[states] = larger(from[states] + exponent, NO_LOG);
}

<%include file="/common/scan.cl"/>
