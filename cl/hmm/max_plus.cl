<%include file="/common/types.cl"/>
// Viterbi's recursion as a scan: the log-probability of the best path to each state, at every step.
//
//     best[k + 1][j] = max over i of (best[k][i] + M[k][i][j])
//
// Layout: a vector is the logarithm of each state's entry less that of the largest, followed by that of the largest. So
// the entries keep their digits however far a product drifts. A matrix is one such vector for each row. Each matrix is
// needed only up to a common term. The work is divided as in `common/scan.cl`.
typedef real Number;

FUNCTION void set_unit(__global real *vector, int row, int states)
{
    for (int i = 0; i < states; i++) vector[i] = i == row ? 0.0 : NO_LOG;
    vector[states] = 0.0;
}

FUNCTION void carry(__global const real *from, __global const real *matrix, __global real *to, int states, bool is_backward)
{
    real top_offset = -INF;
    for (int i = 0; i < states; i++) top_offset = larger(matrix[i * (states + 1) + states], top_offset);

    real top = -INF;
    for (int j = 0; j < states; j++) {
        real best = -INF;
        for (int i = 0; i < states; i++) {
            __global const real *row = matrix + i * (states + 1);
            best = larger(from[i] + (row[j] + (row[states] - top_offset)), best);
        }
        to[j] = best;
        top = larger(best, top);
    }

    for (int j = 0; j < states; j++) to[j] = larger(to[j] - top, NO_LOG);
    to[states] = larger(from[states] + top, NO_LOG);
}

<%include file="/common/scan.cl"/>
