<%! from stoclib.fitting.em import graphs %>\
// The distribution of a small Markov chain after some time, a chain in each lane, and the way back for the derivatives.
//
//     v exp(Q t) = v exp((P - I) rest) A[j1] A[j2] ...        P = I + Q / q,    A[j] = exp((P - I) CELL 2^j)
//
// where q t is a whole number of cells, with the binary digits j1, j2, ..., and a rest. Nothing is subtracted, so every
// entry has full relative accuracy. The last state is the SINK, which is never left. `by_x` is the log-likelihood's
// derivative by x. The chain's edges are known when this is compiled, so a product skips all zeros.
#define STATES ${graph.states + 1}
#define SINK ${graph.states}
#define AREA (STATES * STATES)
#define EDGES ${len(graph.edges)}
#define CELL ${graphs.CELL}
#define TERMS ${graph.terms(real)}
#define MOST_POWERS ${graphs.MOST_POWERS[real]}
#define TRAIL ((TERMS + MOST_POWERS) * STATES)  // the vectors that one `advance` leaves for the way back
#define RATE_MARGIN 1.0625  // keeps P's diagonal away from zero, where it would have no relative accuracy
#define EACH_STATE(i) UNROLL for (int i = 0; i < STATES; i++)

typedef struct {
    vreal q;
    vreal stay[STATES], by_stay[STATES];  // P's diagonal
    vreal move[EDGES], by_move[EDGES];    // and its other entries
    int powers;
    Vectors power, by_power;              // (power, state, state)
} Chain;

FUNCTION void save(Vectors to, int place, const vreal *v) { EACH_STATE(i) PUT(to, place * STATES + i, v[i]); }
FUNCTION void restore(vreal *v, Vectors from, int place) { EACH_STATE(i) v[i] = GET(from, place * STATES + i); }

FUNCTION vreal outside_the_sink(const vreal *v)
{
    vreal sum = 0.0;
    EACH_STATE(i) if (i != SINK) sum += v[i];
    return sum;
}

// v = v exp((P - I) rest), by the Poisson series. The trail gets its terms.
FUNCTION void apply_series(const Chain *chain, vreal *v, vreal rest, Vectors trail)
{
    vreal term[STATES], next[STATES];
    EACH_STATE(i) term[i] = v[i];
    for (int k = 1; k <= TERMS; k++) {
        save(trail, k - 1, term);
        EACH_STATE(i) next[i] = term[i] * chain->stay[i];
% for e, (i, j) in enumerate(graph.edges):
        next[${j}] += term[${i}] * chain->move[${e}];
% endfor
        const vreal factor = rest * (1.0 / k);
        EACH_STATE(i) term[i] = next[i] * factor;
        EACH_STATE(i) v[i] += term[i];
    }
    const vreal of_no_jump = exp_clamped(-rest);
    EACH_STATE(i) v[i] *= of_no_jump;
}

// Turn the derivative by the series' result into that by its start, and add those by P.
FUNCTION void undo_series(Chain *chain, vreal *by_v, vreal rest, Vectors trail)
{
    vreal by_sum[STATES], by_next[STATES], term[STATES];
    const vreal of_no_jump = exp_clamped(-rest);
    EACH_STATE(i) by_v[i] = by_sum[i] = by_v[i] * of_no_jump;
    for (int k = TERMS; k >= 1; k--) {
        restore(term, trail, k - 1);
        const vreal factor = rest * (1.0 / k);
        EACH_STATE(i) by_next[i] = by_v[i] * factor;
        EACH_STATE(i) chain->by_stay[i] += term[i] * by_next[i];
        EACH_STATE(i) by_v[i] = by_sum[i] + chain->stay[i] * by_next[i];
% for e, (i, j) in enumerate(graph.edges):
        chain->by_move[${e}] += term[${i}] * by_next[${j}];
        by_v[${i}] += chain->move[${e}] * by_next[${j}];
% endfor
    }
}

// Return the whole cells in a time. The host takes care that they have at most MOST_POWERS digits.
FUNCTION vword whole_cells(const Chain *chain, vreal time, vreal *rest)
{
    const vreal cells = smaller(chain->q * time * (1.0 / CELL), ${float(2 ** graphs.MOST_POWERS[real] - 1)});
    const vword whole = floor_word(cells);
    *rest = (cells - (AS_VREAL(whole + AS_VWORD((vreal)ROUNDER)) - ROUNDER)) * CELL;
    return whole;
}

// v = v exp(Q time).
FUNCTION void advance(const Chain *chain, vreal *v, vreal time, Vectors trail)
{
    vreal rest, next[STATES];
    const vword cells = whole_cells(chain, time, &rest);
    apply_series(chain, v, rest, trail);
    for (word digits = lanes_or(cells), j = 0; digits; digits >>= 1, j++) {
        const Vectors power = beyond(chain->power, j * AREA);
        save(trail, TERMS + j, v);
        EACH_STATE(i) next[i] = 0.0;
% for i, j in graph.paths:
        next[${j}] += v[${i}] * GET(power, ${i} * STATES + ${j});
% endfor
        EACH_STATE(i) v[i] = (cells >> j & 1) != 0 ? next[i] : v[i];
    }
}

// Turn the derivative by the result of `advance` into that by its start, and add those by P and its powers.
FUNCTION void undo_advance(Chain *chain, vreal *by_v, vreal time, Vectors trail)
{
    vreal rest, before[STATES], by_product[STATES];
    const vword cells = whole_cells(chain, time, &rest);
    for (word j = 8 * (word)sizeof(word) - 1 - clz(lanes_or(cells)); j >= 0; j--) {
        const Vectors power = beyond(chain->power, j * AREA);
        const Vectors by_power = beyond(chain->by_power, j * AREA);
        const vmask has_digit = (cells >> j & 1) != 0;
        restore(before, trail, TERMS + j);
        EACH_STATE(i) by_product[i] = has_digit ? by_v[i] : (vreal)0.0;
        EACH_STATE(i) by_v[i] = has_digit ? (vreal)0.0 : by_v[i];
% for i, j in graph.paths:
        ADD(by_power, ${i} * STATES + ${j}, before[${i}] * by_product[${j}]);
        by_v[${i}] += GET(power, ${i} * STATES + ${j}) * by_product[${j}];
% endfor
    }
    undo_series(chain, by_v, rest, trail);
}

// Row i of A[0].
FUNCTION void first_power(const Chain *chain, int i, vreal *row, Vectors trail)
{
    EACH_STATE(j) row[j] = j == i ? 1.0 : 0.0;
    apply_series(chain, row, (vreal)CELL, trail);
}

// Row i of the square of a matrix. Rows must sum to 1, or each squaring would double the error of a slow state.
FUNCTION void square(Vectors root, int i, vreal *row)
{
    EACH_STATE(j) row[j] = 0.0;
    for (int k = 0; k < STATES; k++) EACH_STATE(j) row[j] += GET(root, i * STATES + k) * GET(root, k * STATES + j);
    const vreal per_sum = 1.0 / (outside_the_sink(row) + row[SINK]);
    EACH_STATE(j) row[j] = flushed(row[j] * per_sum);
}

FUNCTION void rates_of_leaving(Vectors rates, vreal *leaving)
{
    EACH_STATE(i) leaving[i] = 0.0;
% for e, (i, j) in enumerate(graph.edges):
    leaving[${i}] += GET(rates, ${e});
% endfor
}

// The least q for a chain with these `rates` of its edges.
FUNCTION vreal uniformisation_rate(Vectors rates)
{
    vreal leaving[STATES], fastest = TINY;
    rates_of_leaving(rates, leaving);
    EACH_STATE(i) fastest = larger(leaving[i], fastest);
    return RATE_MARGIN * fastest;
}

// Set up the chain, for times up to the `longest`. Returns the room that it leaves.
BUILDER Vectors open_chain(Chain *chain, Vectors rates, vreal q, vreal longest, Vectors room)
{
    vreal leaving[STATES], unused;
    rates_of_leaving(rates, leaving);
    chain->q = q;
    EACH_STATE(i) chain->stay[i] = 1.0 - leaving[i] / chain->q;
    EACH_STATE(i) chain->by_stay[i] = 0.0;
    UNROLL for (int e = 0; e < EDGES; e++) chain->move[e] = GET(rates, e) / chain->q;
    UNROLL for (int e = 0; e < EDGES; e++) chain->by_move[e] = 0.0;

    chain->powers = 8 * sizeof(word) - clz(lanes_or(whole_cells(chain, longest, &unused)) | 1);
    chain->power = room;
    chain->by_power = beyond(room, MOST_POWERS * AREA);
    const Vectors rest_of_room = beyond(room, 2 * MOST_POWERS * AREA);
    for (int j = 0; j < chain->powers; j++) {
        for (int i = 0; i < STATES; i++) {
            vreal row[STATES];
            if (j == 0) first_power(chain, i, row, rest_of_room);
            else square(beyond(chain->power, (j - 1) * AREA), i, row);
            save(chain->power, j * STATES + i, row);
            EACH_STATE(k) PUT(chain->by_power, j * AREA + i * STATES + k, (vreal)0.0);
        }
    }
    return rest_of_room;
}

// Go back through the powers. Report the expected time in each state, and then the derivative by each edge's rate.
FUNCTION void close_chain(Chain *chain, Vectors report, Vectors trail)
{
    for (int j = chain->powers - 1; j > 0; j--) {
        const Vectors root = beyond(chain->power, (j - 1) * AREA);
        const Vectors by_root = beyond(chain->by_power, (j - 1) * AREA);
        const Vectors by_square = beyond(chain->by_power, j * AREA);
        for (int i = 0; i < STATES; i++) {
            for (int k = 0; k < STATES; k++) {
                vreal sum = 0.0;
                EACH_STATE(n) sum += GET(by_square, i * STATES + n) * GET(root, k * STATES + n);
                EACH_STATE(n) sum += GET(root, n * STATES + i) * GET(by_square, n * STATES + k);
                ADD(by_root, i * STATES + k, sum);
            }
        }
    }
    for (int i = 0; i < SINK; i++) {
        vreal row[STATES];
        first_power(chain, i, row, trail);
        restore(row, chain->by_power, i);
        undo_series(chain, row, (vreal)CELL, trail);
    }
    EACH_STATE(i) if (i != SINK) PUT(report, i, chain->by_stay[i] / chain->q);
    UNROLL for (int e = 0; e < EDGES; e++) PUT(report, SINK + e, chain->by_move[e] / chain->q);
}
