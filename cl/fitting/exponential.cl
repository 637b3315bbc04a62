<%! from stoclib.fitting.em import graphs %>\
// The transient distribution of a small Markov chain, and its gradient by reverse-mode differentiation. Each vector
// lane has a chain of its own. The method is uniformisation with repeated squaring:
//
//     v exp(Q t) = v exp((P - I) rest) A[j1] A[j2] ...        P = I + Q / q,    A[j] = exp((P - I) CELL 2^j)
//
// Here q t is split into a whole number of cells, whose set bits are j1, j2, ..., and a remainder `rest`. Nothing is
// subtracted, so every entry has full relative accuracy. The last state is the absorbing SINK. `x_gradient` is the
// derivative of the log-likelihood with respect to x, and `f_adjoint` is the reverse pass of f. The edges of the chain
// are known at compile time, so products skip all zeros.
#define STATES ${graph.states + 1}
#define SINK ${graph.states}
#define AREA (STATES * STATES)
#define EDGES ${len(graph.edges)}
#define CELL ${graphs.CELL}
#define TERMS ${graph.terms(real)}
#define MOST_POWERS ${graphs.MOST_POWERS[real]}
#define STORED_SIZE ((TERMS + MOST_POWERS) * STATES)  // the vectors that one `advance` stores for its adjoint
#define RATE_MARGIN 1.0625  // keeps P's diagonal away from zero, where it would have no relative accuracy
#define EACH_STATE(i) UNROLL for (int i = 0; i < STATES; i++)

typedef struct {
    vreal q;
    vreal stay[STATES], stay_gradient[STATES];  // P's diagonal
    vreal move[EDGES], move_gradient[EDGES];    // and its other entries
    int powers;
    Vectors power, power_gradient;              // (power, state, state)
} Chain;

FUNCTION void save(Vectors to, int place, const vreal *v) { EACH_STATE(i) PUT(to, place * STATES + i, v[i]); }
FUNCTION void restore(vreal *v, Vectors from, int place) { EACH_STATE(i) v[i] = GET(from, place * STATES + i); }

FUNCTION vreal outside_the_sink(const vreal *v)
{
    vreal sum = 0.0;
    EACH_STATE(i) if (i != SINK) sum += v[i];
    return sum;
}

// v = v exp((P - I) rest), by the Poisson series. Its terms are saved in `stored`.
FUNCTION void apply_series(const Chain *chain, vreal *v, vreal rest, Vectors stored)
{
    vreal term[STATES], next[STATES];
    EACH_STATE(i) term[i] = v[i];
    for (int k = 1; k <= TERMS; k++) {
        save(stored, k - 1, term);
        EACH_STATE(i) next[i] = term[i] * chain->stay[i];
% for e, (i, j) in enumerate(graph.edges):
        next[${j}] += term[${i}] * chain->move[${e}];
% endfor
        const vreal factor = rest * (1.0 / k);
        EACH_STATE(i) term[i] = next[i] * factor;
        EACH_STATE(i) v[i] += term[i];
    }
    const vreal no_jump_probability = exp_clamped(-rest);
    EACH_STATE(i) v[i] *= no_jump_probability;
}

// Turn the gradient of the result of `apply_series` into the gradient of its input, and add to the gradient of P.
FUNCTION void series_adjoint(Chain *chain, vreal *v_gradient, vreal rest, Vectors stored)
{
    vreal sum_gradient[STATES], next_gradient[STATES], term[STATES];
    const vreal no_jump_probability = exp_clamped(-rest);
    EACH_STATE(i) v_gradient[i] = sum_gradient[i] = v_gradient[i] * no_jump_probability;
    for (int k = TERMS; k >= 1; k--) {
        restore(term, stored, k - 1);
        const vreal factor = rest * (1.0 / k);
        EACH_STATE(i) next_gradient[i] = v_gradient[i] * factor;
        EACH_STATE(i) chain->stay_gradient[i] += term[i] * next_gradient[i];
        EACH_STATE(i) v_gradient[i] = sum_gradient[i] + chain->stay[i] * next_gradient[i];
% for e, (i, j) in enumerate(graph.edges):
        chain->move_gradient[${e}] += term[${i}] * next_gradient[${j}];
        v_gradient[${i}] += chain->move[${e}] * next_gradient[${j}];
% endfor
    }
}

// Return the number of whole cells in a time. The host ensures that this number has at most MOST_POWERS bits.
FUNCTION vword whole_cells(const Chain *chain, vreal time, vreal *rest)
{
    const vreal cells = smaller(chain->q * time * (1.0 / CELL), ${float(2 ** graphs.MOST_POWERS[real] - 1)});
    const vword whole = floor_word(cells);
    *rest = (cells - (AS_VREAL(whole + AS_VWORD((vreal)ROUNDER)) - ROUNDER)) * CELL;
    return whole;
}

// v = v exp(Q time).
FUNCTION void advance(const Chain *chain, vreal *v, vreal time, Vectors stored)
{
    vreal rest, next[STATES];
    const vword cells = whole_cells(chain, time, &rest);
    apply_series(chain, v, rest, stored);
    for (word digits = lanes_or(cells), j = 0; digits; digits >>= 1, j++) {
        const Vectors power = offset_by(chain->power, j * AREA);
        save(stored, TERMS + j, v);
        EACH_STATE(i) next[i] = 0.0;
% for i, j in graph.paths:
        next[${j}] += v[${i}] * GET(power, ${i} * STATES + ${j});
% endfor
        EACH_STATE(i) v[i] = (cells >> j & 1) != 0 ? next[i] : v[i];
    }
}

// Turn the gradient of the result of `advance` into the gradient of its input, and add to the gradients of P and A[j].
FUNCTION void advance_adjoint(Chain *chain, vreal *v_gradient, vreal time, Vectors stored)
{
    vreal rest, before[STATES], product_gradient[STATES];
    const vword cells = whole_cells(chain, time, &rest);
    for (word j = 8 * (word)sizeof(word) - 1 - clz(lanes_or(cells)); j >= 0; j--) {
        const Vectors power = offset_by(chain->power, j * AREA);
        const Vectors power_gradient = offset_by(chain->power_gradient, j * AREA);
        const vmask has_digit = (cells >> j & 1) != 0;
        restore(before, stored, TERMS + j);
        EACH_STATE(i) product_gradient[i] = has_digit ? v_gradient[i] : (vreal)0.0;
        EACH_STATE(i) v_gradient[i] = has_digit ? (vreal)0.0 : v_gradient[i];
% for i, j in graph.paths:
        ADD(power_gradient, ${i} * STATES + ${j}, before[${i}] * product_gradient[${j}]);
        v_gradient[${i}] += GET(power, ${i} * STATES + ${j}) * product_gradient[${j}];
% endfor
    }
    series_adjoint(chain, v_gradient, rest, stored);
}

// Row i of A[0].
FUNCTION void first_power(const Chain *chain, int i, vreal *row, Vectors stored)
{
    EACH_STATE(j) row[j] = j == i ? 1.0 : 0.0;
    apply_series(chain, row, (vreal)CELL, stored);
}

// Row i of the square of a matrix, normalised to sum to 1. Otherwise each squaring would double the error of a slow
// state.
FUNCTION void square(Vectors root, int i, vreal *row)
{
    EACH_STATE(j) row[j] = 0.0;
    for (int k = 0; k < STATES; k++) EACH_STATE(j) row[j] += GET(root, i * STATES + k) * GET(root, k * STATES + j);
    const vreal inverse_sum = 1.0 / (outside_the_sink(row) + row[SINK]);
    EACH_STATE(j) row[j] = flushed(row[j] * inverse_sum);
}

FUNCTION void rates_of_leaving(Vectors rates, vreal *leaving)
{
    EACH_STATE(i) leaving[i] = 0.0;
% for e, (i, j) in enumerate(graph.edges):
    leaving[${i}] += GET(rates, ${e});
% endfor
}

// Return the smallest uniformisation rate q for a chain whose edges have these `rates`.
FUNCTION vreal uniformisation_rate(Vectors rates)
{
    vreal leaving[STATES], fastest = TINY;
    rates_of_leaving(rates, leaving);
    EACH_STATE(i) fastest = larger(leaving[i], fastest);
    return RATE_MARGIN * fastest;
}

// Compute P and the powers A[j] for times up to `longest`. Returns the part of the scratch buffer that is still free.
BUILDER Vectors open_chain(Chain *chain, Vectors rates, vreal q, vreal longest, Vectors scratch)
{
    vreal leaving[STATES], unused;
    rates_of_leaving(rates, leaving);
    chain->q = q;
    EACH_STATE(i) chain->stay[i] = 1.0 - leaving[i] / chain->q;
    EACH_STATE(i) chain->stay_gradient[i] = 0.0;
    UNROLL for (int e = 0; e < EDGES; e++) chain->move[e] = GET(rates, e) / chain->q;
    UNROLL for (int e = 0; e < EDGES; e++) chain->move_gradient[e] = 0.0;

    chain->powers = 8 * sizeof(word) - clz(lanes_or(whole_cells(chain, longest, &unused)) | 1);
    chain->power = scratch;
    chain->power_gradient = offset_by(scratch, MOST_POWERS * AREA);
    const Vectors free_scratch = offset_by(scratch, 2 * MOST_POWERS * AREA);
    for (int j = 0; j < chain->powers; j++) {
        for (int i = 0; i < STATES; i++) {
            vreal row[STATES];
            if (j == 0) first_power(chain, i, row, free_scratch);
            else square(offset_by(chain->power, (j - 1) * AREA), i, row);
            save(chain->power, j * STATES + i, row);
            EACH_STATE(k) PUT(chain->power_gradient, j * AREA + i * STATES + k, (vreal)0.0);
        }
    }
    return free_scratch;
}

// Propagate the gradient back through the squarings. Report the expected time in each state, and then the derivative
// with respect to the rate of each edge.
FUNCTION void close_chain(Chain *chain, Vectors report, Vectors stored)
{
    for (int j = chain->powers - 1; j > 0; j--) {
        const Vectors root = offset_by(chain->power, (j - 1) * AREA);
        const Vectors root_gradient = offset_by(chain->power_gradient, (j - 1) * AREA);
        const Vectors square_gradient = offset_by(chain->power_gradient, j * AREA);
        for (int i = 0; i < STATES; i++) {
            for (int k = 0; k < STATES; k++) {
                vreal sum = 0.0;
                EACH_STATE(n) sum += GET(square_gradient, i * STATES + n) * GET(root, k * STATES + n);
                EACH_STATE(n) sum += GET(root, n * STATES + i) * GET(square_gradient, n * STATES + k);
                ADD(root_gradient, i * STATES + k, sum);
            }
        }
    }
    for (int i = 0; i < SINK; i++) {
        vreal row[STATES];
        first_power(chain, i, row, stored);
        restore(row, chain->power_gradient, i);
        series_adjoint(chain, row, (vreal)CELL, stored);
    }
    EACH_STATE(i) if (i != SINK) PUT(report, i, chain->stay_gradient[i] / chain->q);
    UNROLL for (int e = 0; e < EDGES; e++) PUT(report, SINK + e, chain->move_gradient[e] / chain->q);
}
