<%include file="types.cl"/>
// Reduction: add up the rows of a table, column by column, without losing digits.
//
//     total[c] = sum over r of table[r][c]
//
// Layout: `table` is (batch, rows, columns). A work-item takes one vector of columns, and a run of rows. It writes two
// rows: the rounded sum (s), and the rounding error (e). The next launch adds those up like any other rows, so a float32
// total has twice the digits of a float32, however many rows there were.
//
//     rows   | r r r r | r r r r | r r r r |
//                 \/        \/        \/         first launch
//            |   s e   |   s e   |   s e   |
//                           \/                   second launch
//                          s e
//
// Columns from `first_maximum` on get their largest entry instead, in both rows.

// Knuth's two-sum: returns a + b as rounded, and adds the exact error of that to `lost`.
FUNCTION vreal sum_with_error(vreal a, vreal b, vreal *lost)
{
    vreal sum = a + b;
    vreal b_taken = sum - a;
    vreal a_taken = sum - b_taken;
    *lost += (a - a_taken) + (b - b_taken);
    return sum;
}

// `pairs` is (batch, runs, 2, columns). With `accumulates`, its present contents are included in the sum.
KERNEL void reduce(int batch, int rows, int run, int columns, int first_maximum, int accumulates,
                   __global const real *table, __global real *pairs)
{
    const int vectors = divided_up(columns, WIDTH);
    const int runs = divided_up(rows, run);
    const int column = modulo(get_global_id(0), vectors) * WIDTH;
    const int pair = get_global_id(0) / vectors;
    if (pair >= batch * runs) return;
    const int first_row = modulo(pair, runs) * run;
    const int left = columns - column;
    table += (size_t)(pair / runs) * rows * columns + column;
    pairs += (size_t)pair * 2 * columns + column;

    vreal sum = 0.0, lost = 0.0, top = -INF;
    if (accumulates) {
        sum = top = load_some(pairs, left);
        lost = load_some(pairs + columns, left);
    }
    for (int row = first_row; row < min(first_row + run, rows); row++) {
        vreal term = load_some(table + (size_t)row * columns, left);
        sum = sum_with_error(sum, term, &lost);
        top = larger(term, top);
    }
    lost = isfinite(sum) ? lost : (vreal)0.0;  // an infinite sum has no error, rather than NaN

    vmask is_maximum = column + LANE >= first_maximum;
    store_some(is_maximum ? top : sum, pairs, left);
    store_some(is_maximum ? top : lost, pairs + columns, left);
}
