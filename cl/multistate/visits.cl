<%include file="interval.cl"/>
// The likelihood of states that were seen at visits, with its gradient; and the Viterbi path.
//
//     likelihood of a segment = start . (P_1 E_1) (P_2 E_2) ... 1
//
// A segment is a run of one subject's intervals, between two rows at which the true state is known. P_k holds the
// transition probabilities of the k-th interval. E_k is diagonal, with the chance that each state looks like the row that
// ends the interval. If that row is an exactly timed entry, the matrix of the entering rates stands between the two.
//
// Layout: segments are sorted by falling length. Their first intervals come first, then their second ones, and so on:
//
//     place    | a1 b1 c1 d1 | a2 b2 .  .  | a3 .  .  .  |        `offsets` says where each step begins
//
// A dot is padding to a whole vector: an interval of length 0, whose code 0 allows every state. A row's code selects a row
// of `looks`, which is (code, N + 1): the diagonal of E, and then 1 for an exactly timed entry.
//
// Work: a lane takes a segment, and a work-item takes one set of parameters and one part of the segments.

<%def name="segment_arguments()" filter="trim">
    int segment_count, int first_part, int parts_at_once, int parts, int batch, int link_count, int feature_count,
    int places, int code_count, __global const int *links, __global const real *coefficients,
    __global const real *looks, __global const int *lengths, __global const int *offsets,
    __global const real *first_codes, __global const real *codes, __global const real *gaps,
    __global const real *features
</%def>\
#define BEGIN_JOB \
    const int entry = get_global_id(0) / parts_at_once; \
    const int part = first_part + modulo(get_global_id(0), parts_at_once); \
    if (entry >= batch) return; \
    looks += entry * code_count * (N + 1); \
    const Intervals all = {link_count, feature_count, places, links, \
                           coefficients + entry * link_count * (1 + feature_count), features, gaps}

// Set the diagonal of E, and return whether the row is an exactly timed entry.
FUNCTION vmask load_look(__global const real *looks, vreal code, vreal *look)
{
    const vword row = nearest_word(code) * (N + 1);
    EACH(i) look[i] = gather(looks + i, row);
    return gather(looks + N, row) > 0.0;
}

// In the lanes that are `timed`, multiply a vector by the entering rates: as a column, or else as a row.
SUBROUTINE void enter(const Intervals *all, const Interval *interval, vmask timed, bool is_column, vreal *vector)
{
    vreal product[N];
    EACH(i) product[i] = 0.0;
    EACH_LINK(link, from, to, kind, all) {
        if (kind == ORDINARY) continue;
        if (is_column) product[from] += interval->rates[from][to] * vector[to];
        else product[to] += interval->rates[from][to] * vector[from];
    }
    EACH(i) vector[i] = timed ? product[i] : vector[i];
}

// Carry a row vector over an interval and the row that ends it. Return the logarithm of the scale that was taken out.
SUBROUTINE vreal step_forward(const Intervals *all, const Interval *interval, const vreal *look, vmask timed,
                              vreal *vector)
{
    vreal end[N], ahead[N];
    EACH(i) end[i] = look[i];
    if (ANY(timed)) enter(all, interval, timed, true, end);
    vreal log_scale = traverse(interval, vector, end, ahead, false, 0, 0);
    if (ANY(timed)) enter(all, interval, timed, false, ahead);
    EACH(i) vector[i] = ahead[i] * look[i];
    return log_scale + log_or_none(normalise(vector));
}

#define ADD(value, sum) STORE(LOAD(sum) + (value), sum)

// Add `weight` times a posterior distribution to the sums of its code, if that is among the first `doubtful` codes.
FUNCTION void tally_readings(vreal code, const vreal *posterior, real weight, int doubtful, __global real *sums)
{
    for (int c = 0; c < doubtful; c++) {
        const vreal share = code == c + 1 ? (vreal)weight : (vreal)0.0;
        EACH(i) ADD(share * posterior[i], sums + (c * N + i) * WIDTH);
    }
}

// `reports` is (batch, part, column, lane), with these columns:
//
//     | log-likelihood | gradient by the coefficients | expected rows in each state, for each code that may be misread |
//
// `forward` gets the distribution at the start of each interval given the rows so far, as (batch, N, places). For a batch
// of one, `posteriors` gets the distribution at each interval's end given all rows, and then that at each segment's start,
// as (N, places + segments). Both may be null, but segments of several intervals need `forward`.
KERNEL void likelihood(${segment_arguments()}, int doubtful, __global real *forward, __global real *posteriors,
                       __global real *reports)
{
    BEGIN_JOB;
    const int columns = 1 + link_count * (1 + feature_count) + doubtful * N;
    reports += (size_t)get_global_id(0) * columns * WIDTH;
    __global real *readings = reports + (columns - doubtful * N) * WIDTH;
    if (forward) forward += (size_t)entry * N * places;
    for (int column = 0; column < columns; column++) STORE((vreal)0.0, reports + column * WIDTH);
    if (part >= parts) return;

    vreal loglik = 0.0;
    FOR_EACH_OF_PART(segment, part, parts, segment_count, WIDTH) {
        const int last = lengths[segment] - 1;
        const vreal first_code = LOAD(first_codes + segment);
        Interval interval;
        vreal start[N], look[N], behind[N], posterior[N];

        load_look(looks, first_code, start);
        normalise(start);
        for (int step = 0; step <= last; step++) {
            const int place = offsets[step] + segment;
            if (forward) EACH(i) STORE(start[i], forward + i * places + place);
            if (step == last) break;
            load_interval(&all, place, &interval);
            const vmask timed = load_look(looks, LOAD(codes + place), look);
            step_forward(&all, &interval, look, timed, start);
        }

        EACH(i) behind[i] = 1.0;  // the chance of the later rows from each state, scaled
        for (int step = last; step >= 0; step--) {
            const int place = offsets[step] + segment;
            const vreal code = LOAD(codes + place);
            if (step < last) EACH(i) start[i] = LOAD(forward + i * places + place);
            load_interval(&all, place, &interval);
            const vmask timed = load_look(looks, code, look);
            const bool has_timed = ANY(timed);
            vreal end[N], ahead[N], by_matrix[N][N];
            EACH(i) end[i] = look[i] *= behind[i];
            if (has_timed) enter(&all, &interval, timed, true, end);
            loglik += traverse(&interval, start, end, ahead, true, behind, by_matrix);
            const vreal chance = dot_of(start, behind);
            const vreal per_chance = chance >= TINY ? 1.0 / chance : (vreal)0.0;
            if (step) loglik += log_or_none(normalise(behind));
            else loglik += log_or_none(chance);

            // By a log-rate: the expected jumps along the link, less the rate times the expected time at its source.
            EACH_LINK(link, from, to, kind, &all) {
                vreal slope = ((kind == UNSEEN ? (vreal)0.0 : by_matrix[from][to]) - by_matrix[from][from]) * interval.gap;
                if (kind != ORDINARY) slope += timed ? ahead[from] * look[to] : (vreal)0.0;
                slope *= interval.rates[from][to] * per_chance;
                __global real *sums = reports + (1 + link * (1 + feature_count)) * WIDTH;
                ADD(slope, sums);
                for (int f = 0; f < feature_count; f++)
                    ADD(slope * LOAD(features + f * places + place), sums + (1 + f) * WIDTH);
            }

            if (!doubtful && !posteriors) continue;
            if (has_timed) enter(&all, &interval, timed, false, ahead);
            EACH(i) posterior[i] = ahead[i] * look[i] * per_chance;
            tally_readings(code, posterior, 1.0, doubtful, readings);
            if (posteriors) EACH(i) STORE(posterior[i], posteriors + i * (places + segment_count) + place);
        }

        if (!doubtful && !posteriors) continue;
        EACH(i) posterior[i] = start[i] * behind[i];
        normalise(posterior);
        tally_readings(first_code, posterior, 1.0, doubtful, readings);
        tally_readings(first_code, start, -1.0, doubtful, readings);  // the likelihood is conditional on this row
        if (posteriors) EACH(i) STORE(posterior[i], posteriors + i * (places + segment_count) + places + segment);
    }
    STORE(loglik, reports);
}

// `path` gets the state at each interval's end, and then that at each segment's start. `sources` is scratch, (N, places).
KERNEL void viterbi(${segment_arguments()}, __global real *sources, __global real *path)
{
    BEGIN_JOB;
    if (part >= parts) return;
    FOR_EACH_OF_PART(segment, part, parts, segment_count, WIDTH) {
        const int last = lengths[segment] - 1;
        vreal best[N], look[N];  // `best` is the log-probability of the best path to each state, less that of the best
        load_look(looks, LOAD(first_codes + segment), best);
        EACH_SLOWLY(i) best[i] = log_or_none(best[i]);

        for (int step = 0; step <= last; step++) {
            const int place = offsets[step] + segment;
            Interval interval;
            load_interval(&all, place, &interval);
            const vmask timed = load_look(looks, LOAD(codes + place), look);
            vreal next[N], source[N], top = NO_LOG;
            EACH(j) next[j] = NO_LOG, source[j] = 0.0;
            EACH_IN_TURN(i) {
                vreal row[N];
                EACH(j) row[j] = i == j ? 1.0 : 0.0;
                vreal so_far = dot_of(row, best);
                so_far += step_forward(&all, &interval, look, timed, row);
                EACH_SLOWLY(j) {
                    const vreal candidate = so_far + log_or_none(row[j]);
                    source[j] = candidate > next[j] ? (vreal)i : source[j];
                    next[j] = larger(candidate, next[j]);
                    top = larger(next[j], top);
                }
            }
            EACH(j) {
                best[j] = next[j] - top;
                STORE(source[j], sources + j * places + place);
            }
        }

        vreal state = 0.0;
        EACH(j) state = best[j] == 0.0 ? (vreal)j : state;
        for (int step = last; step >= 0; step--) {
            const int place = offsets[step] + segment;
            const vreal later = state;
            STORE(later, path + place);
            EACH(j) state = later == j ? LOAD(sources + j * places + place) : state;
        }
        STORE(state, path + places + segment);
    }
}

// Replace each of `vectors`, which is (N, places), by its product with the P of its interval.
KERNEL void advance(int places, int link_count, int feature_count, int parts, __global const int *links,
                    __global const real *coefficients, __global const real *gaps, __global const real *features,
                    __global real *vectors)
{
    const Intervals all = {link_count, feature_count, places, links, coefficients, features, gaps};
    if (get_global_id(0) >= parts) return;
    FOR_EACH_OF_PART(place, get_global_id(0), parts, places, WIDTH) {
        Interval interval;
        vreal start[N], anywhere[N], ahead[N];
        load_interval(&all, place, &interval);
        EACH(i) start[i] = LOAD(vectors + i * places + place), anywhere[i] = 1.0;
        const vreal log_scale = traverse(&interval, start, anywhere, ahead, false, 0, 0);
        const vreal scale = log_scale > -EXP_LIMIT ? exp_clamped(log_scale) : (vreal)0.0;
        EACH(i) STORE(ahead[i] * scale, vectors + i * places + place);
    }
}
