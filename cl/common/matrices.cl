// Small banded matrices in global memory, multiplied by a team.
//
//     c[i][j] = sum over k of a[i][k] b[k][j]
//
// Layout: rows are `size` apart, a multiple of WIDTH. The product goes in blocks of BLOCK_ROWS rows and one vector of
// columns, whose sums stay in registers. The members of a team take different blocks, side by side so that they read b
// together; on a CPU one work-item takes them all. No function here has a barrier: the caller synchronises.
#define BLOCK_ROWS ${4 if members > 1 else 8}

typedef __global real *Reals;

// How far non-zero entries lie below (x) and above (y) the diagonal.
typedef int2 Band;
#define DENSE ((Band)(1 << 20))
#define FLIPPED(band) ((band).yx)

// Entry (i, k) is entries[i * down + k * across], so a matrix can stand for its transpose.
typedef struct {
    Reals entries;
    int down, across;
    Band band;
} Matrix;

BUILDER Matrix matrix(Reals entries, int size, Band band)
{
    Matrix m = {entries, size, 1, band};
    return m;
}

BUILDER Matrix transposed(Reals entries, int size)
{
    Matrix m = {entries, 1, size, DENSE};
    return m;
}

enum { REPLACE, ADD };

// Compute the block of the product in `multiply` that starts at row i and column j.
FUNCTION void multiply_block(const Matrix *c, int mode, real factor, const Matrix *a, const Matrix *b, int rows, int inner,
                             int i, int j)
{
    // Only terms within both bands count, and only blocks within the band of c.
    const int from = max(max(i - a->band.x, j - b->band.y), 0);
    int to = min(min(i + BLOCK_ROWS + a->band.y, j + WIDTH + b->band.x), inner);
    if (j + WIDTH <= i - c->band.x || j >= i + BLOCK_ROWS + c->band.y) to = from;
    if (mode == ADD && from >= to) return;

    int row_starts[BLOCK_ROWS];  // rows past the end repeat the last row
    vreal sums[BLOCK_ROWS];
    UNROLL for (int r = 0; r < BLOCK_ROWS; r++) row_starts[r] = min(i + r, rows - 1) * a->down;
    UNROLL for (int r = 0; r < BLOCK_ROWS; r++) sums[r] = 0.0;
    for (int k = from; k < to; k++) {
        const vreal of_b = LOAD(b->entries + k * b->down + j);
        UNROLL for (int r = 0; r < BLOCK_ROWS; r++) sums[r] += a->entries[row_starts[r] + k * a->across] * of_b;
    }
    UNROLL for (int r = 0; r < BLOCK_ROWS; r++) if (i + r < rows) {
        Reals out = c->entries + (i + r) * c->down + j;
        STORE(mode == ADD ? LOAD(out) + factor * sums[r] : factor * sums[r], out);
    }
}

// c = factor a b, or c += factor a b, where a has the shape (rows, inner). Only a may be a transpose.
SUBROUTINE void multiply(Matrix c, int mode, real factor, Matrix a, Matrix b, int rows, int inner)
{
    const int size = c.down;
% if members > 1:
    FOR_MY_SHARE(block, divided_up(rows, BLOCK_ROWS) * size, 1)
        multiply_block(&c, mode, factor, &a, &b, rows, inner, block / size * BLOCK_ROWS, modulo(block, size));
% else:
    for (int i = 0; i < rows; i += BLOCK_ROWS)
        for (int j = 0; j < size; j += WIDTH) multiply_block(&c, mode, factor, &a, &b, rows, inner, i, j);
% endif
}

// out = v m, or out += v m.
FUNCTION void row_product(Reals out, int mode, Reals v, Reals m, Band band, int size)
{
    FOR_MY_SHARE(j, size, WIDTH) {
        vreal sum = mode == ADD ? LOAD(out + j) : (vreal)0.0;
        for (int k = max(j - band.y, 0); k < min(j + WIDTH + band.x, size); k++) sum += v[k] * LOAD(m + k * size + j);
        STORE(sum, out + j);
    }
}

FUNCTION void clear(Reals m, int count) { FOR_MY_SHARE(i, count, WIDTH) STORE((vreal)0.0, m + i); }

FUNCTION void transpose_into(Reals to, Reals from, int size)
{
    FOR_MY_SHARE(i, size, 1) for (int j = 0; j < size; j++) to[j * size + i] = from[i * size + j];
}

// In the next two functions, a single member of the team handles a whole row.
FUNCTION void copy_row(Reals to, Reals from, int size, real factor)
{
    for (int j = 0; j < size; j += WIDTH) STORE(factor * LOAD(from + j), to + j);
}

FUNCTION real row_sum(Reals row, int size)
{
    vreal sum = 0.0;
    for (int j = 0; j < size; j += WIDTH) sum += LOAD(row + j);
    return lanes_sum(sum);
}
