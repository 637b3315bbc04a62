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
// `powers.cl` squares its way up to long times, so the cost grows with log(q x), however stiff the model. `points.cl` finds
// v at each point, and `observations.cl` the log-likelihood. An expected count is a parameter times the log-likelihood's
// derivative by it, and those derivatives come from going through the same products backward.
//
// Layout: a model is its initial vector, and then the rate of each of its edges. Reports are (model, chunk, report_size):
//
//     | log-likelihood | expected starts in each phase | time in each phase | jumps along each edge | zeros |
//
// Who does what: a team takes one model and one chunk of the observations. On a GPU its members share every product of
// matrices. Each team builds the powers for itself, which takes no longer than waiting for another to build them.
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

// The powers up to the highest bit of the last point; none if the series alone reaches it.
FUNCTION int powers_needed(real q, real last_point, int most_powers)
{
    const real steps = q * last_point * (1.0 + 4.0 * EPSILON);
    int count = FIRST_USED;
    for (real reach = CELL; reach <= steps && count < most_powers; reach *= 2.0) count++;
    return count > FIRST_USED ? count : 0;
}

// Go back through the powers, from the highest, and add the derivative by P. `saved_end` is what `advance_points` returned.
FUNCTION void undo_powers(const Job *job, const Lists *lists, Reals saved_end)
{
    Reals by_power = job->by_power, by_root = job->by_root, before = saved_end;
    clear(by_power, job->area);
    for (int j = job->powers - 1; j > 0; j--) {
        before -= lists->counts[j] * job->size;
        undo_advance(job, lists, j, before, by_power);
        undo_square(job, j, by_power, by_root);
        SYNC;
        Reals spare = by_power;
        by_power = by_root;
        by_root = spare;
    }
    undo_exponential(job, by_power, by_root);
}

// A path that is censored counts until it is absorbed. So turn `unfinished` into the steps that remain in each phase:
// multiply it by (I - P)^-1, by an elimination without subtraction. That destroys P. A member takes a row.
FUNCTION void finish_paths(const Job *job)
{
    const int phases = job->phases, size = job->size;
    const int below = job->band.x, above = job->band.y;
    Reals p = job->stochastic, steps = job->unfinished;
    for (int k = 0; k < phases; k++) {
        const int last_column = min(k + above, phases);
        real leaving = TINY;
        for (int j = k + 1; j <= last_column; j++) leaving += p[k * size + j];
        FOR_MY_SHARE(n, min(below, phases - 1 - k), 1) {  // who went to phase k now goes where k leads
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
                           __global const real *rates, Reals counts, int room_for_counts)
{
    const int phases = job->phases, size = job->size;
    FOR_MY_SHARE(i, phases, 1) {
        counts[i] = initial[i] * job->by_rows[i];
        counts[phases + i] = (job->by_stochastic[i * size + i] + job->unfinished[i]) / job->q;
    }
    Reals jumps = counts + 2 * phases;
    FOR_MY_SHARE(e, edge_count, 1) {
        const int from = edges[e].from, to = edges[e].to;
        const real on_the_way = (job->by_stochastic[to * size + from] + job->unfinished[from]) / job->q;
        jumps[e] = rates[e] * (on_the_way + (to == phases ? job->by_exits[from] : 0.0));
    }
    FOR_MY_SHARE(n, room_for_counts - 2 * phases - edge_count, 1) jumps[edge_count + n] = 0.0;
}

// Every model of `shapes` meets `chunk_count` chunks from `first_chunk` on. A team has `room_size` reals of `scratch`, and
// `list_size` integers of `all_lists`.
TEAM_KERNEL void expect(int model_count, int first_chunk, int chunk_count, int most_powers, int room_size, int list_size,
                        int report_size, __global const Shape *shapes, __global const Edge *all_edges,
                        __global const real *models, __global const Chunk *chunks, __global const real *all_x,
                        __global const Observation *observations, __global const real *weights, __global const Room *room,
                        __global real *scratch, __global int *all_lists, __global real *reports)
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
    open_job(&job, shape, chunk->points, scratch + (size_t)TEAM_INDEX * room_size, room);
    Lists lists;
    lists.counts = all_lists + (size_t)TEAM_INDEX * list_size;
    lists.members = lists.counts + most_powers;

    // Forward.
    uniformise(&job, initial, shape->edges, edges, rates);
    job.powers = powers_needed(job.q, x[job.points - 1], most_powers);
    if (job.powers) build_powers(&job);
    start_points(&job, x);
    list_points(&job, &lists);
    SYNC;
    Reals saved_end = advance_points(&job, &lists);
    FOR_MY_SHARE(i, job.points, 1) measure(point_at(&job, i), job.vectors + i * job.size, job.exits, job.phases);
    SYNC;
    const int first = chunk->first_observation;
    if (IS_LEADER) report[0] = weigh(chunk->observations, observations + first, weights + first, point_at(&job, 0));
    SYNC;

    // Backward.
    turn_around(&job);
    clear(job.by_stochastic, job.area);
    SYNC;
    if (job.powers) undo_powers(&job, &lists, saved_end);
    undo_start(&job);
    finish_paths(&job);
    write_counts(&job, initial, shape->edges, edges, rates, report + 1, report_size - 1);
}
