// Small banded matrices in global memory, multiplied by a team: a work-group on a GPU, whose members take
// different columns, and one work-item on a CPU, whose lanes do. Rows are `size` apart, a multiple of WIDTH.
% if cooperative:
#define TEAM_INDEX ((int)get_group_id(0))
#define LEADER (get_local_id(0) == 0)
#define SHARED(i, count, step) for (int i = get_local_id(0) * (step); i < (count); i += get_local_size(0) * (step))
#define SYNC barrier(CLK_GLOBAL_MEM_FENCE)
% else:
#define TEAM_INDEX ((int)get_global_id(0))
#define LEADER true
#define SHARED(i, count, step) for (int i = 0; i < (count); i += (step))
#define SYNC
% endif
#define ROWS 8  // that one member keeps in registers

typedef __global real *Reals;
// How far non-zero entries lie below (x) and above (y) the diagonal.
typedef int2 Band;
#define DENSE ((Band)(1 << 20))
#define FLIPPED(band) ((band).yx)

// c = factor a b, or with `add` c += factor a b, within the band `wanted`. Entry (i, k) of a is
// a[i * down + k * across], so a may be a transpose. The caller synchronises.
static void multiply(Reals c, Band wanted, int rows, int inner, int size, Reals a, int down, int across, Band of_a,
                     Reals b, Band of_b, real factor, int add)
{
    for (int i = 0; i < rows; i += ROWS) {
        int at[ROWS];
        UNROLL for (int r = 0; r < ROWS; r++) at[r] = min(i + r, rows - 1) * down;
        SHARED(j, size, WIDTH) {
            int from = max(max(i - of_a.x, j - of_b.y), 0), to = min(min(i + ROWS + of_a.y, j + WIDTH + of_b.x), inner);
            if (j + WIDTH <= i - wanted.x || j >= i + ROWS + wanted.y) to = from;
            if (add && from >= to) continue;
            vreal sums[ROWS];
            UNROLL for (int r = 0; r < ROWS; r++) sums[r] = 0.0;
            for (int k = from; k < to; k++) {
                vreal row = LOAD(b + k * size + j);
                UNROLL for (int r = 0; r < ROWS; r++) sums[r] += a[at[r] + k * across] * row;
            }
            UNROLL for (int r = 0; r < ROWS; r++) if (i + r < rows) {
                Reals out = c + (i + r) * size + j;
                STORE(add ? LOAD(out) + factor * sums[r] : factor * sums[r], out);
            }
        }
    }
}

// out = v m, or with `add` out += v m.
FUNCTION void row_product(Reals out, Reals v, Reals m, Band band, int size, bool add)
{
    SHARED(j, size, WIDTH) {
        vreal sum = add ? LOAD(out + j) : (vreal)0.0;
        for (int k = max(j - band.y, 0); k < min(j + WIDTH + band.x, size); k++) sum += v[k] * LOAD(m + k * size + j);
        STORE(sum, out + j);
    }
}

FUNCTION void clear(Reals m, int count) { SHARED(i, count, WIDTH) STORE((vreal)0.0, m + i); }

FUNCTION void copy_row(Reals to, Reals from, int size, real factor)
{
    for (int j = 0; j < size; j += WIDTH) STORE(factor * LOAD(from + j), to + j);
}

FUNCTION void transpose_into(Reals to, Reals from, int size)
{
    SHARED(i, size, 1) for (int j = 0; j < size; j++) to[i * size + j] = from[j * size + i];
}
