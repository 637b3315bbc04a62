<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/common/philox.cl"/>
// Independent runs of a regenerative process. Each step fires the clock that is due first, or makes the next observation.
//
// Time is a 64-bit count of ticks, so sums of constant delays are exact in any precision. Of the clocks that are due at
// the same tick, the one with the lowest rank fires first. A constant delay has a random rank below all others, and a
// random time is ranked by its logarithm, which orders the times that are shorter than a tick.
//
// Layout: the general transitions are the clocks 0 to clocks - 1, and the number `clocks` stands for all exponential
// transitions together. `progress` is (PROGRESS + clock, run), and ends with each clock's deadline. `ranks` is (clock,
// run), `seen` is (observation, run), `stays` is (run, observation, state) and `firings` is (run, state, clock).
// Who does what: a lane takes a run, and a launch continues it for `steps` steps.
#define IDLE 0UL  // the deadline of a clock that does not run; time starts at 1
#define NEVER (1UL << 62)
#define LOG_LONGEST 42.0  // of a duration in ticks: beyond every observation, and no overflow
#define RANK_OF_DELAYS (-1e20)

enum { NOW, STATE, OBSERVATION, PROGRESS };

#define ROW(array, row) (array + (size_t)(row) * runs + first)

FUNCTION vulong gather_ulong(__global const ulong *table, vulong at)
{
% if width > 1:
    return (vulong)(${", ".join(f"table[at.s{lane:x}]" for lane in range(width))});
% else:
    return table[at];
% endif
}

FUNCTION vulong to_ticks(vreal log_ticks) { return TO_VULONG(exp_clamped(smaller(log_ticks, LOG_LONGEST))); }

// Draw the log of a time from a table of log quantiles, whose levels have equally spaced log odds within +-`reach`.
FUNCTION vreal log_variate(__global const real *table, int levels, real reach, vulong bits)
{
    const vreal log_odds = log_positive(uniform_variate(bits) / uniform_variate(~bits));
    const vreal place = (smaller(larger(log_odds / reach, -1.0), 1.0) + 1.0) * (0.5 * (levels - 1));
    const vword below = min(floor_word(place), (vword)(levels - 2));
    const vreal low = gather(table, below);
    return low + (place - TO_VREAL(below)) * (gather(table, below + 1) - low);
}

// The choices of the pair (state, clock) begin at `firsts[pair]`, and its last threshold is above every random number.
FUNCTION ulong target_state(ulong pair, ulong bits, __global const int *firsts, __global const ulong *thresholds,
                            __global const int *targets)
{
    int low = firsts[pair], high = firsts[pair + 1] - 1;
    while (low < high) {
        const int middle = (low + high) / 2;
        if (thresholds[middle] <= bits >> 1) low = middle + 1;
        else high = middle;
    }
    return targets[low];
}

// `is_running` is (clock, state). Clocks with the same entry of `groups` restart together. A clock's entry of `delays`
// is 0 if its time is random. Without `stays`, only `seen` is recorded.
KERNEL void advance_runs(int runs, int steps, int states, int clocks, int observations, int levels, real reach,
                         __global const ulong *times, __global const real *log_sojourns, __global const ulong *is_running,
                         __global const ulong *groups, __global const ulong *delays, __global const real *log_quantiles,
                         __global const int *firsts, __global const ulong *thresholds, __global const int *targets,
                         __global ulong *progress, __global real *ranks, __global int *seen, __global ulong *stays,
                         __global ulong *firings, ulong key, ulong first_run, ulong first_step)
{
    const int first = get_global_id(0) * WIDTH;
    if (first >= runs) return;
    const vulong run = first_run + first + TO_VULONG(LANE);
    vulong now = LOAD(ROW(progress, NOW));
    vulong state = LOAD(ROW(progress, STATE));
    vulong observation = LOAD(ROW(progress, OBSERVATION));

    for (int step = 0; step < steps && ANY(TO_VWORD(observation < (ulong)observations)); step++) {
        // The exponential transitions have no memory, so their time is drawn anew at each step.
        const ulong draw = (first_step + step) * (clocks + 1);
        const Bits bits = philox(key, run, draw + clocks);
        vreal first_rank = log_positive(exponential_variate(bits.first)) + gather(log_sojourns, TO_VWORD(state));
        vulong due = now + to_ticks(first_rank);
        vulong fired = (ulong)clocks;

        for (int k = 0; k < clocks; k++) {
            const vulong runs_here = gather_ulong(is_running + (size_t)k * states, state);
            vulong deadline = runs_here != 0UL ? LOAD(ROW(progress, PROGRESS + k)) : (vulong)IDLE;
            vreal rank = LOAD(ROW(ranks, k));
            const vulong starts = deadline == IDLE ? runs_here : (vulong)0UL;
            if (ANY(TO_VWORD(starts))) {
                const vulong random = philox(key, run, draw + k).first;
                const vreal new_rank = delays[k] ? RANK_OF_DELAYS * (1.0 + uniform_variate(random))
                                                 : log_variate(log_quantiles + k * levels, levels, reach, random);
                const vulong duration = delays[k] ? (vulong)delays[k] : to_ticks(new_rank);
                deadline = starts != 0UL ? now + duration : deadline;
                rank = TO_VWORD(starts) != 0 ? new_rank : rank;
                STORE(rank, ROW(ranks, k));
            }
            STORE(deadline, ROW(progress, PROGRESS + k));
            deadline = deadline == IDLE ? (vulong)NEVER : deadline;
            const vulong wins_a_tie = TO_VULONG(rank < first_rank) & 1UL;
            const vulong is_first = deadline < due + wins_a_tie ? (vulong)1UL : (vulong)0UL;
            due = is_first != 0UL ? deadline : due;
            fired = is_first != 0UL ? (vulong)k : fired;
            first_rank = TO_VWORD(is_first) != 0 ? rank : first_rank;
        }

        // The rest differs from lane to lane. An observation sees the firings at its own tick.
        ulong nows[WIDTH], in_state[WIDTH], nexts[WIDTH], dues[WIDTH], winners[WIDTH], choices[WIDTH];
        STORE(now, nows);
        STORE(state, in_state);
        STORE(observation, nexts);
        STORE(due, dues);
        STORE(fired, winners);
        STORE(bits.second, choices);
        for (int lane = 0; lane < WIDTH; lane++) {
            const ulong next = nexts[lane], source = in_state[lane], own = first + lane;
            if (next == observations) continue;
            const ulong until = min(dues[lane], times[next]);
            if (stays) stays[(own * observations + next) * states + source] += until - nows[lane];
            nows[lane] = until;
            if (until < dues[lane]) {
                ROW(seen, next)[lane] = source;
                nexts[lane]++;
                continue;
            }
            const ulong winner = winners[lane];
            in_state[lane] = target_state(source * (clocks + 1) + winner, choices[lane], firsts, thresholds, targets);
            if (winner == clocks) continue;
            if (stays) firings[(own * states + source) * clocks + winner]++;
            for (int k = 0; k < clocks; k++)
                if (groups[k] == groups[winner]) ROW(progress, PROGRESS + k)[lane] = IDLE;
        }
        now = LOAD(nows);
        state = LOAD(in_state);
        observation = LOAD(nexts);
    }
    STORE(now, ROW(progress, NOW));
    STORE(state, ROW(progress, STATE));
    STORE(observation, ROW(progress, OBSERVATION));
}
