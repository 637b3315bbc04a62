<%! from stoclib.phase_type import general_layout as layout %>\
<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/common/team.cl"/>
<%include file="/common/matrices.cl"/>
<%include file="job.cl"/>
<%include file="powers.cl"/>
<%include file="observations.cl"/>
<%include file="points.cl"/>
// The E-step of any phase-type structure. With the generator T, and P = I + T / q, the chain's distribution at x is
//
//     v(x) = alpha exp(T x) = alpha exp((P - I) q x)
//
// `powers.cl` reaches long times by repeated squaring, so the cost grows with log(q x), however stiff the model is.
// `points.cl` computes v at each point, and `observations.cl` the log-likelihood. An expected count is a parameter
// times the log-likelihood's derivative with respect to it. Those derivatives come from reverse-mode differentiation:
// the adjoint of each product, in reverse order.
//
// Layout: a model is its initial vector, and then the rate of each of its edges. Reports are (model, chunk, report_size):
//
//     | log-likelihood | expected starts in each phase | time in each phase | jumps along each edge | zeros |
//
// Work: a team takes one model and one chunk of the observations. On a GPU its members share every matrix product. Each
// team builds its own powers, which takes no longer than waiting for another team to build them.
#define RATE_MARGIN 1.0625  // keeps P's diagonal away from zero, where it would have no relative accuracy

${layout.EDGE.declaration()}

// Set q, P and the exit rates, and the first row of the series.
FUNCTION void uniformise(Job *job, __global const real *initial, int edge_count, __global const Edge *edges,
                         __global const real *rates)
{
    const int phases = job->phases, size = job->size;
    Reals p = job->stochastic, leaving = job->per_phase;
    clear(p, job->area);
    clear(job->exits, size);
    clear(job->series, size);
    clear(leaving, size);
    SYNC;
    FOR_MY_SHARE(e, edge_count, 1) p[edges[e].from * size + edges[e].to] = rates[e];
    SYNC;
    FOR_MY_SHARE(i, phases, 1) leaving[i] = row_sum(p + i * size, size);
    SYNC;
    const real q = job->q = max(RATE_MARGIN * largest_transient(leaving, phases), (real)TINY);
    FOR_MY_SHARE(e, edge_count, 1) p[edges[e].from * size + edges[e].to] = flushed_one(rates[e] / q);
    FOR_MY_SHARE(i, phases + 1, 1) p[i * size + i] = 1.0 - leaving[i] / q;
    FOR_MY_SHARE(i, phases, 1) job->series[i] = flushed_one(initial[i]);
    SYNC;
    FOR_MY_SHARE(i, phases, 1) job->exits[i] = q * p[i * size + phases];
}

// The number of powers up to the highest bit of the last point; 0 if the series alone reaches that point.
FUNCTION int powers_needed(real q, real last_point, int max_powers)
{
    const real steps = q * last_point * (1.0 + 4.0 * EPSILON);
    int count = FIRST_USED;
    for (real reach = CELL; reach <= steps && count < max_powers; reach *= 2.0) count++;
    return count > FIRST_USED ? count : 0;
}

// The adjoint of the powers, from the highest down, which adds to the gradient of P. `saved_end` is the result of
// `advance_points`.
FUNCTION void powers_adjoint(const Job *job, const Lists *lists, Reals saved_end)
{
    Reals power_gradient = job->power_gradient, root_gradient = job->root_gradient, before = saved_end;
    clear(power_gradient, job->area);
    for (int j = job->powers - 1; j > 0; j--) {
        before -= lists->counts[j] * job->size;
        advance_adjoint(job, lists, j, before, power_gradient);
        square_adjoint(job, j, power_gradient, root_gradient);
        SYNC;
        Reals spare = power_gradient;
        power_gradient = root_gradient;
        root_gradient = spare;
    }
    exponential_adjoint(job, power_gradient, root_gradient);
}

// A censored path counts until it is absorbed. So convert `unfinished` to the expected remaining steps in each phase,
// by multiplying it by (I - P)^-1. The elimination subtracts nothing, and overwrites P. A member takes a row.
FUNCTION void finish_paths(const Job *job)
{
    const int phases = job->phases, size = job->size;
    const int below = job->band.x, above = job->band.y;
    Reals p = job->stochastic, steps = job->unfinished;
    for (int k = 0; k < phases; k++) {
        const int last_column = min(k + above, phases);
        real leaving = TINY;
        for (int j = k + 1; j <= last_column; j++) leaving += p[k * size + j];
        FOR_MY_SHARE(n, min(below, phases - 1 - k), 1) {  // redirect the jumps into phase k to its successors
            Reals row = p + (k + 1 + n) * size;
            row[k] /= leaving;
            for (int j = k + 1; j <= last_column; j++) row[j] += row[k] * p[k * size + j];
        }
        if (IS_LEADER) {
            steps[k] /= leaving;
            for (int j = k + 1; j <= last_column; j++) steps[j] += steps[k] * p[k * size + j];
        }
        SYNC;
    }
    for (int i = phases - 1; i > 0; i--) {
        FOR_MY_SHARE(n, min(below, i), 1) steps[i - 1 - n] += steps[i] * p[i * size + i - 1 - n];
        SYNC;
    }
}

FUNCTION void write_counts(const Job *job, __global const real *initial, int edge_count, __global const Edge *edges,
                           __global const real *rates, Reals counts, int count_capacity)
{
    const int phases = job->phases, size = job->size;
    FOR_MY_SHARE(i, phases, 1) {
        counts[i] = initial[i] * job->rows_gradient[i];
        counts[phases + i] = (job->stochastic_gradient[i * size + i] + job->unfinished[i]) / job->q;
    }
    Reals jumps = counts + 2 * phases;
    FOR_MY_SHARE(e, edge_count, 1) {
        const int from = edges[e].from, to = edges[e].to;
        const real on_the_way = (job->stochastic_gradient[to * size + from] + job->unfinished[from]) / job->q;
        jumps[e] = rates[e] * (on_the_way + (to == phases ? job->exits_gradient[from] : 0.0));
    }
    FOR_MY_SHARE(n, count_capacity - 2 * phases - edge_count, 1) jumps[edge_count + n] = 0.0;
}

// Run every model of `shapes` on `chunk_count` chunks from `first_chunk` on. A team has `scratch_size` reals of `scratch`,
// and `list_size` integers of `all_lists`.
TEAM_KERNEL void expect(int model_count, int first_chunk, int chunk_count, int max_powers, int scratch_size, int list_size,
                        int report_size, __global const Shape *shapes, __global const Edge *all_edges,
                        __global const real *models, __global const Chunk *chunks, __global const real *all_x,
                        __global const Observation *observations, __global const real *weights,
                        __global const ScratchLayout *offsets, __global real *scratch, __global int *all_lists,
                        __global real *reports)
{
    if (TEAM_INDEX >= model_count * chunk_count) return;
    __global const Shape *shape = shapes + TEAM_INDEX / chunk_count;
    __global const Chunk *chunk = chunks + first_chunk + modulo(TEAM_INDEX, chunk_count);
    __global const Edge *edges = all_edges + shape->first_edge;
    __global const real *initial = models + shape->first_parameter;
    __global const real *rates = initial + shape->phases;
    __global const real *x = all_x + chunk->first_point;
    Reals report = reports + (size_t)TEAM_INDEX * report_size;
    Job job;
    open_job(&job, shape, chunk->points, scratch + (size_t)TEAM_INDEX * scratch_size, offsets);
    Lists lists;
    lists.counts = all_lists + (size_t)TEAM_INDEX * list_size;
    lists.members = lists.counts + max_powers;

    // Forward.
    uniformise(&job, initial, shape->edges, edges, rates);
    job.powers = powers_needed(job.q, x[job.points - 1], max_powers);
    if (job.powers) build_powers(&job);
    start_points(&job, x);
    list_points(&job, &lists);
    SYNC;
    Reals saved_end = advance_points(&job, &lists);
    FOR_MY_SHARE(i, job.points, 1) measure(point_at(&job, i), job.vectors + i * job.size, job.exits, job.phases);
    SYNC;
    const int first = chunk->first_observation;
    if (IS_LEADER) report[0] = loglik_and_gradient(chunk->observations, observations + first, weights + first, point_at(&job, 0));
    SYNC;

    // Backward.
    seed_gradients(&job);
    clear(job.stochastic_gradient, job.area);
    SYNC;
    if (job.powers) powers_adjoint(&job, &lists, saved_end);
    start_adjoint(&job);
    finish_paths(&job);
    write_counts(&job, initial, shape->edges, edges, rates, report + 1, report_size - 1);
}
