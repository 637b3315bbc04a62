<%!
    from stoclib.fitting.em import acceleration, lanes, space
%>\
// The whole iteration of accelerated EM. The template that includes this file supplies the E-step, `expect`.
//
// The method is that of `fitting/em/acceleration.py`: quasi-Newton steps in the square roots of the parameters, where
// the EM step gives a diagonal first guess D at the inverse Hessian. After any number of BFGS updates, the inverse
// Hessian has the form A D A' + C. So D can change with each EM step, while A (CARRIED) and C (LEARNED) accumulate the
// updates.
//
// Layout: `states` is (column, run): the scalars of a run, and then its vectors and matrices in the order of the names
// below. `history` is (step, run), and holds NO_LOG for a step that did not raise the log-likelihood.
// Who does what: a worker copies WIDTH runs into its scratch buffer, and iterates them together until all have stopped.
#define WINDOW ${acceleration.WINDOW}
#define PROPOSALS ${float(acceleration.PROPOSALS)}
#define SHORTEST_BACKTRACK ${acceleration.SHORTEST_BACKTRACK}
#define LEAST_CURVATURE ${acceleration.LEAST_CURVATURE}
#define LARGEST_STRETCH ${acceleration.LARGEST_STRETCH}
#define SLACK ${acceleration.SLACK}
#define CAUTION ${acceleration.CAUTION}
#define SLOWEST_RATE ${space.SLOWEST_RATE}
#define TINY_EXPOSURE ${space.TINY_EXPOSURE if real == "double" else "TINY"}
#define DOUBTFUL_LIKELIHOOD ${lanes.DOUBTFUL_LIKELIHOODS[real]}
#define DOUBTFUL_SHARE ${lanes.DOUBTFUL_SHARE}
#define EACH_PARAMETER(i) _Pragma("nounroll") for (int i = 0; i < run->size; i++)
#define AS_FLAG(mask) ((mask) ? (vreal)1.0 : (vreal)0.0)

${lanes.TERM.declaration()}

// The sparse matrices of a `lanes.LaneLayout`, one after another.
enum { ENCODING, COUNTING, EXPOSING, MATRICES };
typedef struct {
    __global const Term *terms;
    __global const int *firsts, *distributions;
    __global const real *constants;
    int parameters;
} Layout;

// out += a matrix of the layout, times v.
FUNCTION void add_product(const Layout *layout, int matrix, Vectors v, Vectors out)
{
    for (int n = layout->firsts[matrix]; n < layout->firsts[matrix + 1]; n++) {
        const Term term = layout->terms[n];
        ADD(out, (int)term.row, term.factor * GET(v, (int)term.column));
    }
}

// A run in its worker's scratch buffer. Everything up to the end of its two matrices is kept between launches. The
// vectors after them are temporaries of one step.
typedef struct { Vectors numbers; int size; } Run;
enum { FASTEST, ROOT, PLAIN, GRADIENT, DIRECTION, KEPT };
enum { THETA = KEPT, NEW_ROOT, COUNTS, EXPOSURE, NEW_PLAIN, DIAGONAL, NEW_GRADIENT, MOVE, CHANGE, PRODUCT, VECTORS };

BUILDER Vectors vector_of(const Run *run, int name)
{
    const int matrices = name < KEPT ? 0 : 2 * run->size * run->size;
    return offset_by(run->numbers, NUMBERS + WINDOW + name * run->size + matrices);
}

#define OF(name) vector_of(run, name)
#define EARLIER offset_by(run->numbers, NUMBERS)  // the log-likelihoods of the last WINDOW iterations, oldest first
#define CARRIED offset_by(OF(DIRECTION), run->size)
#define LEARNED offset_by(CARRIED, run->size * run->size)
#define NUMBER(name) GET(run->numbers, name)
#define SET_WHERE(mask, vectors, i, value) PUT(vectors, i, (mask) ? (vreal)(value) : GET(vectors, i))

FUNCTION vreal inner_product(const Run *run, Vectors a, Vectors b)
{
    vreal sum = 0.0;
    EACH_PARAMETER(i) sum += GET(a, i) * GET(b, i);
    return sum;
}

// Row i of a matrix times v; or column i, if it `is_transposed`.
FUNCTION vreal line_times(const Run *run, Vectors matrix, int i, bool is_transposed, Vectors v)
{
    const Vectors first = offset_by(matrix, is_transposed ? i : i * run->size);
    return inner_product(run, vectors_at(first.first, matrix.stride * (is_transposed ? run->size : 1)), v);
}

// Return the sum of v over the probability vector that begins at parameter `first`, and set `end` to its end.
FUNCTION vreal sum_of_distribution(const Run *run, const Layout *layout, Vectors v, int first, int *end)
{
    vreal sum = 0.0;
    for (*end = first; *end < run->size && layout->distributions[*end] == layout->distributions[first]; ++*end)
        sum += GET(v, *end);
    return sum;
}

// Make theta valid: probabilities that sum to one, and then rates within their bounds.
SUBROUTINE void project(const Run *run, const Layout *layout, Vectors theta)
{
    int i = 0, end;
    while (i < run->size && layout->distributions[i] >= 0) {
        const vreal sum = sum_of_distribution(run, layout, theta, i, &end);
        for (; i < end; i++) PUT(theta, i, GET(theta, i) / sum);
    }
    for (; i < run->size; i++) PUT(theta, i, smaller(GET(OF(FASTEST), i), larger(SLOWEST_RATE, GET(theta, i))));
}

// Set each lane's next theta: its quasi-Newton step, or the plain EM step. A run that is not yet evaluated does not
// move.
FUNCTION void propose(const Run *run, const Layout *layout, vmask is_fresh, vmask is_plain)
{
    EACH_PARAMETER(i) {
        const vreal step = is_fresh || is_plain ? (vreal)0.0 : NUMBER(LENGTH) * GET(OF(DIRECTION), i);
        const vreal root = GET(OF(ROOT), i) + step;
        PUT(OF(NEW_ROOT), i, root);
        PUT(OF(THETA), i, is_plain ? GET(OF(PLAIN), i) : root * root);
    }
    project(run, layout, OF(THETA));
    EACH_PARAMETER(i) PUT(OF(NEW_ROOT), i, copysign(sqrt(GET(OF(THETA), i)), GET(OF(NEW_ROOT), i)));
}

// Turn a report into counts and exposures. Returns the log-likelihood, or -INF if anything was out of range.
FUNCTION vreal decode(const Run *run, const Layout *layout, Vectors report, vmask *is_doubtful)
{
    EACH_PARAMETER(i) PUT(OF(COUNTS), i, (vreal)0.0);
    EACH_PARAMETER(i) PUT(OF(EXPOSURE), i, (vreal)0.0);
    add_product(layout, COUNTING, offset_by(report, FIRST_DERIVATIVE), OF(COUNTS));
    add_product(layout, EXPOSING, offset_by(report, FIRST_DERIVATIVE), OF(EXPOSURE));
    EACH_PARAMETER(i) PUT(OF(COUNTS), i, GET(OF(COUNTS), i) * GET(OF(THETA), i));
    int k = 0, end;
    while (k < run->size && layout->distributions[k] >= 0) {
        const vreal sum = sum_of_distribution(run, layout, OF(COUNTS), k, &end);
        for (; k < end; k++) ADD(OF(EXPOSURE), k, sum);
    }
    vreal all_rates = 0.0, all_sums = GET(report, LOGLIK);
    for (; k < run->size; k++) all_rates += GET(OF(THETA), k);
    EACH_PARAMETER(i) ADD(OF(EXPOSURE), i, GET(OF(COUNTS), i) > 0.0 ? (vreal)TINY_EXPOSURE : (vreal)0.0);
    EACH_PARAMETER(i) all_sums += GET(OF(EXPOSURE), i) + GET(OF(COUNTS), i);

    const vreal share_of_range = all_rates * NUMBER(PER_FASTEST);
    const vmask is_possible = fabs(all_sums) < INF && share_of_range < 1.0;
    *is_doubtful = !is_possible || share_of_range > DOUBTFUL_SHARE || GET(report, LEAST_LIKELIHOOD) < DOUBTFUL_LIKELIHOOD;
    return is_possible ? GET(report, LOGLIK) : (vreal)(-INF);
}

// The M-step, and the gradient that it implies: the EM step of the square roots is `diagonal` times the gradient.
FUNCTION void maximise(const Run *run, const Layout *layout)
{
    EACH_PARAMETER(i) {
        const vmask is_free = GET(OF(THETA), i) > 0.0 && GET(OF(EXPOSURE), i) > 0.0;
        PUT(OF(NEW_PLAIN), i, is_free ? GET(OF(COUNTS), i) / GET(OF(EXPOSURE), i) : GET(OF(THETA), i));
    }
    project(run, layout, OF(NEW_PLAIN));
    EACH_PARAMETER(i) {
        const vreal root = GET(OF(NEW_ROOT), i);
        const vreal plain_root = copysign(sqrt(GET(OF(NEW_PLAIN), i)), root);
        const vreal diagonal = root / (2.0 * GET(OF(EXPOSURE), i) * (plain_root + root));
        const vmask is_free = diagonal > 0.0 && diagonal < INF;
        PUT(OF(DIAGONAL), i, is_free ? diagonal : (vreal)0.0);
        PUT(OF(NEW_GRADIENT), i, is_free ? (plain_root - root) / diagonal : (vreal)0.0);
    }
}

// Reset the BFGS matrices of the lanes in which the quasi-Newton steps have failed.
FUNCTION void reset_bfgs(const Run *run, vmask is_reset)
{
    if (!ANY(is_reset)) return;
    EACH_PARAMETER(i) EACH_PARAMETER(j) {
        SET_WHERE(is_reset, CARRIED, i * run->size + j, i == j ? 1.0 : 0.0);
        SET_WHERE(is_reset, LEARNED, i * run->size + j, 0.0);
    }
}

// The BFGS update for the move to the new root, with Powell's damping.
FUNCTION void update_bfgs(const Run *run, vmask has_risen)
{
    EACH_PARAMETER(i) PUT(OF(MOVE), i, GET(OF(NEW_ROOT), i) - GET(OF(ROOT), i));
    EACH_PARAMETER(i) PUT(OF(CHANGE), i, GET(OF(GRADIENT), i) - GET(OF(NEW_GRADIENT), i));
    const vreal predicted = inner_product(run, OF(GRADIENT), OF(MOVE));
    const vreal shortfall = larger(LEAST_CURVATURE * predicted - inner_product(run, OF(CHANGE), OF(MOVE)), 0.0);
    EACH_PARAMETER(i) ADD(OF(CHANGE), i, predicted > 0.0 ? shortfall / predicted * GET(OF(GRADIENT), i) : (vreal)0.0);
    const vreal curvature = inner_product(run, OF(CHANGE), OF(MOVE));
    const vmask is_updated = has_risen && curvature > TINY && curvature < INF;

    vreal guessed_curvature = TINY;
    EACH_PARAMETER(i) {
        const vreal change = is_updated ? GET(OF(CHANGE), i) : (vreal)0.0;
        PUT(OF(CHANGE), i, change);
        PUT(OF(MOVE), i, is_updated ? GET(OF(MOVE), i) / curvature : (vreal)0.0);
        guessed_curvature += change * change * GET(OF(DIAGONAL), i);
    }
    SET_WHERE(is_updated, run->numbers, STRETCH, smaller(larger(curvature / guessed_curvature, 1.0), LARGEST_STRETCH));

    EACH_PARAMETER(j) PUT(OF(PRODUCT), j, line_times(run, CARRIED, j, true, OF(CHANGE)));
    EACH_PARAMETER(i) EACH_PARAMETER(j) ADD(CARRIED, i * run->size + j, -GET(OF(MOVE), i) * GET(OF(PRODUCT), j));

    EACH_PARAMETER(i) PUT(OF(PRODUCT), i, line_times(run, LEARNED, i, false, OF(CHANGE)));
    const vreal weight = is_updated ? inner_product(run, OF(CHANGE), OF(PRODUCT)) + curvature : (vreal)0.0;
    EACH_PARAMETER(i) PUT(OF(PRODUCT), i, 0.5 * weight * GET(OF(MOVE), i) - GET(OF(PRODUCT), i));
    EACH_PARAMETER(i) EACH_PARAMETER(j) {
        const vreal correction = GET(OF(MOVE), i) * GET(OF(PRODUCT), j) + GET(OF(PRODUCT), i) * GET(OF(MOVE), j);
        ADD(LEARNED, i * run->size + j, correction);
    }
}

// Move some lanes to the new root, and set their next direction: (A D A' + C) times the gradient, limited in length.
FUNCTION void accept_step(const Run *run, vmask is_moving)
{
    EACH_PARAMETER(j) {
        const vreal first_guess = NUMBER(STRETCH) * GET(OF(DIAGONAL), j);
        PUT(OF(PRODUCT), j, first_guess * line_times(run, CARRIED, j, true, OF(NEW_GRADIENT)));
    }
    vreal relative_length = 0.0;
    EACH_PARAMETER(i) {
        vreal step = line_times(run, CARRIED, i, false, OF(PRODUCT));
        step += line_times(run, LEARNED, i, false, OF(NEW_GRADIENT));
        step = GET(OF(DIAGONAL), i) > 0.0 ? step : (vreal)0.0;
        PUT(OF(MOVE), i, step);
        relative_length = larger(fabs(step) / (fabs(GET(OF(NEW_ROOT), i)) + SLACK), relative_length);
    }
    const vreal shortening = 1.0 / larger(CAUTION * relative_length, 1.0);
    EACH_PARAMETER(i) {
        SET_WHERE(is_moving, OF(DIRECTION), i, shortening * GET(OF(MOVE), i));
        SET_WHERE(is_moving, OF(ROOT), i, GET(OF(NEW_ROOT), i));
        SET_WHERE(is_moving, OF(PLAIN), i, GET(OF(NEW_PLAIN), i));
        SET_WHERE(is_moving, OF(GRADIENT), i, GET(OF(NEW_GRADIENT), i));
    }
    const vmask is_uphill = inner_product(run, OF(GRADIENT), OF(DIRECTION)) > 0.0;
    SET_WHERE(is_moving, run->numbers, LENGTH, 1.0);
    SET_WHERE(is_moving, run->numbers, FAILURES, is_uphill ? (vreal)0.0 : (vreal)PROPOSALS);
}

// Shorten a failed step to the maximum of the parabola that matches the slope at 0 and the log-likelihood at the end.
FUNCTION void backtrack(const Run *run, vmask has_failed, vreal loglik)
{
    const vreal predicted = inner_product(run, OF(GRADIENT), OF(DIRECTION)) * NUMBER(LENGTH);
    const vreal vertex = predicted / (2.0 * (predicted + NUMBER(CURRENT_LOGLIK) - loglik));
    const vreal shortening = larger(vertex, SHORTEST_BACKTRACK);
    SET_WHERE(has_failed, run->numbers, LENGTH, NUMBER(LENGTH) * shortening);
    ADD(run->numbers, FAILURES, AS_FLAG(has_failed));
}

// Try one step in each lane that `is_going`. Returns the lanes whose log-likelihood has risen.
FUNCTION vmask try_a_step(const Run *run, const Layout *layout, const Source *source, vmask is_going, Vectors parameters,
                          Vectors report, Vectors scratch)
{
    const vmask is_fresh = NUMBER(IS_FRESH) != 0.0;
    const vmask is_plain = !is_fresh && NUMBER(FAILURES) >= PROPOSALS;
    propose(run, layout, is_fresh, is_plain);
    for (int n = 0; n < layout->parameters; n++) PUT(parameters, n, (vreal)layout->constants[n]);
    add_product(layout, ENCODING, OF(THETA), parameters);

    expect(source, run->numbers, parameters, report, scratch);
    vmask is_doubtful;
    const vreal loglik = decode(run, layout, report, &is_doubtful);
    maximise(run, layout);

    const vmask has_risen = is_going && !is_fresh && loglik > NUMBER(CURRENT_LOGLIK);
    const vmask is_moving = is_fresh || has_risen;
    const vmask has_failed = is_going && !is_moving;
    backtrack(run, has_failed, loglik);
    reset_bfgs(run, has_risen && is_plain);
    update_bfgs(run, has_risen);
    accept_step(run, is_moving);

    for (int k = 0; k + 1 < WINDOW; k++) SET_WHERE(has_risen, EARLIER, k, GET(EARLIER, k + 1));
    SET_WHERE(has_risen, EARLIER, WINDOW - 1, NUMBER(CURRENT_LOGLIK));
    SET_WHERE(is_moving, run->numbers, CURRENT_LOGLIK, loglik);
    SET_WHERE(is_moving, run->numbers, IS_DOUBTFUL, AS_FLAG(is_doubtful));
    SET_WHERE((has_failed && is_plain) || (is_fresh && loglik == -INF), run->numbers, IS_STUCK, 1.0);
    ADD(run->numbers, ITERATIONS, AS_FLAG(has_risen));
    PUT(run->numbers, IS_FRESH, (vreal)0.0);
    return has_risen;
}

// Advance each run towards iteration `until`, with at most `steps` trial steps.
KERNEL void iterate(int run_count, int workers, int scratch_size, int set_stride, int stride, __global const real *table,
                  int size, int parameter_count, int report_size, __global const Term *terms, __global const int *firsts,
                  __global const int *distributions, __global const real *constants, int until, int steps,
                  __global real *states, __global real *scratch, __global real *history)
{
    const Source source = {table, set_stride, stride};
    const Layout layout = {terms, firsts, distributions, constants, parameter_count};
    const int state_size = NUMBERS + WINDOW + KEPT * size + 2 * size * size;
    const Run this_run = {scratch_of_worker(scratch, scratch_size), size}, *run = &this_run;
    const Vectors parameters = OF(VECTORS);
    const Vectors report = offset_by(parameters, parameter_count);
    const Vectors free_scratch = offset_by(report, report_size);

    FOR_EACH_TILE(first, run_count, workers) {
        const Vectors state = vectors_at(states + first, run_count);
        const Vectors logliks = vectors_at(history + first, run_count);
        for (int n = 0; n < state_size; n++) PUT(run->numbers, n, GET(state, n));
        int step = 0;
        for (; step < steps; step++) {
            const vmask has_converged = NUMBER(CURRENT_LOGLIK) - GET(EARLIER, 0) < NUMBER(LEAST_GAIN);
            const vmask may_iterate = NUMBER(IS_STUCK) == 0.0 && !has_converged && NUMBER(ITERATIONS) < (real)until;
            const vmask is_going = NUMBER(IS_FRESH) != 0.0 || may_iterate;
            if (!ANY(is_going)) break;
            const vmask has_risen = try_a_step(run, &layout, &source, is_going, parameters, report, free_scratch);
            PUT(logliks, step, has_risen ? NUMBER(CURRENT_LOGLIK) : (vreal)NO_LOG);
        }
        for (; step < steps; step++) PUT(logliks, step, (vreal)NO_LOG);
        for (int n = 0; n < state_size; n++) PUT(state, n, GET(run->numbers, n));
    }
}
