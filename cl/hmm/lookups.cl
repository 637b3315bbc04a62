// Products with matrices that each lane looks up in a table, and the gradients with respect to those matrices.
//
//     push   v <- v TABLE[entry]        pull   v <- TABLE[entry] v        add_derivative   sums[entry] += before' after'
//
// Layout: a table's matrices are row-major and ROW reals apart, and `sums` is laid out like the table.
#define AREA (STATES * STATES)
#define ROW ${row}
// A dense step has STATES^2 terms in several places, so it is unrolled only for small models.
<% unrolls = members > 1 or (states <= 6 and (profile == "gpu" or not logarithmic)) %>\
#define UNROLL_IF_SMALL ${"UNROLL" * unrolls}

% if width > 1:
// A lane's matrix is contiguous. So load WIDTH entries of each lane's matrix and transpose them, after which each
// vector holds one entry for all lanes.
#define EACH_CHUNK(chunk) UNROLL_IF_SMALL for (int chunk = 0; chunk < AREA; chunk += WIDTH)
#define EACH_IN_CHUNK(n, chunk) UNROLL for (int n = 0; n < WIDTH; n++) if (chunk + n < AREA)

FUNCTION void fetch(__global const real *table, const word *entries, int chunk, vreal *m)
{
    UNROLL for (int lane = 0; lane < WIDTH; lane++) m[lane] = LOAD(table + entries[lane] * ROW + chunk);
    transpose(m);
}

// The adjoint of `fetch`. Lanes add one after another, because two of them may use the same entry.
FUNCTION void deposit(__global real *sums, const word *entries, int chunk, vreal *weights)
{
    transpose(weights);
    UNROLL for (int lane = 0; lane < WIDTH; lane++) {
        __global real *sum = sums + entries[lane] * ROW + chunk;
        STORE(LOAD(sum) + weights[lane], sum);
    }
}

FUNCTION void multiply_by_entry(__global const real *table, LocalMemory local_memory, vreal entry, bool is_forward, vreal *v)
{
    word entries[WIDTH];
    STORE(nearest_word(entry), entries);
    vreal out[STATES];
    fill(out, EMPTY_SUM);
    EACH_CHUNK(chunk) {
        vreal m[WIDTH];
        fetch(table, entries, chunk, m);
        EACH_IN_CHUNK(n, chunk) {
            const int i = (chunk + n) / STATES;
            const int j = (chunk + n) % STATES;
            if (is_forward) out[j] = plus(out[j], times(v[i], m[n]));
            else out[i] = plus(out[i], times(m[n], v[j]));
        }
    }
    copy(v, out);
}

FUNCTION void add_derivative(__global const real *table, LocalMemory local_memory, vreal entry, const vreal *before, const vreal *after,
                             __global real *sums)
{
    word entries[WIDTH];
    STORE(nearest_word(entry), entries);
    EACH_CHUNK(chunk) {
        vreal m[WIDTH], weights[WIDTH];
% if logarithmic:
        fetch(table, entries, chunk, m);
% endif
        UNROLL for (int n = 0; n < WIDTH; n++) weights[n] = 0.0;
        EACH_IN_CHUNK(n, chunk) weights[n] = weight_of(before[(chunk + n) / STATES], m[n], after[(chunk + n) % STATES]);
        deposit(sums, entries, chunk, weights);
    }
}

// sums[entry] += rows, which are a work-item's rows of a matrix, padded to whole vectors.
#define OWN_AREA ROW

FUNCTION void add_rows(vreal entry, vreal *rows, __global real *sums)
{
    word entries[WIDTH];
    STORE(nearest_word(entry), entries);
    EACH_CHUNK(chunk) deposit(sums, entries, chunk, rows + chunk);
}
% else:
// With one lane, a matrix is simply indexed. Each member of a team takes a column, so that they read side by side.
FUNCTION void multiply_by_entry(__global const real *table, LocalMemory local_memory, real entry, bool is_forward, real *v)
{
    __global const real *matrix = table + (int)entry * ROW;
    real out[OWNED];
    if (is_forward) row_times(whole(local_memory, v), matrix, out);
    else times_column(matrix, whole(local_memory, v), out);
    copy(v, out);
}

FUNCTION void add_derivative(__global const real *table, LocalMemory local_memory, real entry, const real *before, const real *after,
                             __global real *sums)
{
    Whole all_before = whole(local_memory, before);
    EACH_STATE(i) EACH_OWNED_INNER(n) {
        const int at = (int)entry * ROW + i * STATES + STATE_OF(n);
        sums[at] += weight_of(all_before[i], table[at], after[n]);
    }
}

// sums[entry] += rows, which are a work-item's rows of a matrix.
#define OWN_AREA (OWNED * STATES)

FUNCTION void add_rows(real entry, real *rows, __global real *sums)
{
    EACH_OWNED(n) EACH_STATE(j) sums[(int)entry * ROW + STATE_OF(n) * STATES + j] += rows[n * STATES + j];
}
% endif

FUNCTION void push(__global const real *table, LocalMemory local_memory, vreal entry, vreal *v)
{
    multiply_by_entry(table, local_memory, entry, true, v);
}
FUNCTION void pull(__global const real *table, LocalMemory local_memory, vreal entry, vreal *v)
{
    multiply_by_entry(table, local_memory, entry, false, v);
}
