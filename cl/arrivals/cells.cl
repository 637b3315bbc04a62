<%! from stoclib.arrivals import erlang_cells %>\
// For a sample that was rounded to a grid, each Erlang branch has the probability of a cell instead of a density.
//
// The sample stands for a cell that begins at `start`. By then a branch of order r has passed some number j < r of its
// phases, which is Poisson, and the other r - j must end within the cell:
//
//     probability = sum over j of e^(-rate start) (rate start)^j / j! w[r - j]
//     mean        = start + the mean time of the remaining phases, averaged over the terms
//
// The host finds w, which is the same for every whole cell (`fitting/rounding/cells.py`).
// Layout: the Model is followed by a Grid, and then by `terms` Terms for each branch. A branch of lower order leaves
// the last ones unused.
${erlang_cells.grid_record(states).declaration()}

${erlang_cells.TERM.declaration()}

#define NEGLIGIBLE_LOG (-100.0)  // a term this far below the largest changes no sum

// The log2 of (a branch's probability of a whole cell / step). `mean` gets the mean of the true value in that branch.
FUNCTION vreal whole_cell(__global const Term *terms, int count, real rate, vreal start, vreal log_start, vreal *mean)
{
    vreal top = terms[0].log_factor;
    for (int j = 1; j < count; j++) top = larger(terms[j].log_factor + (real)j * log_start, top);
    vreal probability = 0.0, within = 0.0;
    for (int j = 0; j < count; j++) {
        const vreal term = exp2_bounded(larger(terms[j].log_factor + (real)j * log_start - top, NEGLIGIBLE_LOG));
        probability += term;
        within += term * terms[j].mean;
    }
    *mean = start + within / larger(probability, TINY);
    return top + log2_of(probability) - rate * start;
}

FUNCTION vreal densities(__global const Model *model, LocalMemory local_memory, vreal sample, Event *event)
{
    __global const Grid *grid = (__global const Grid *)(model + 1);
    __global const Term *terms = (__global const Term *)(grid + 1);
    const vmask is_zero = fabs(sample) < grid->zero_below;
    const vreal start = larger(fabs(sample) - grid->below, 0.0);
    const vreal log_start = log2_of(start);

    vreal logs[OWNED];
    EACH_OWNED_INNER(n) {
        const int j = STATE_OF(n);
        vreal mean;
        const vreal log_probability = whole_cell(terms + j * (int)grid->terms, (int)grid->order[j], model->rate[j],
                                                 start, log_start, &mean);
        logs[n] = is_zero ? (vreal)grid->log_zero_probability[j] : log_probability;
        event->mean[n] = is_zero ? (vreal)grid->mean_of_zero[j] : mean;
    }
    const vreal top = largest_entry(local_memory, logs);
    event->sample = sample;
    EACH_OWNED_INNER(n) event->density[n] = from_log2(logs[n] - top);
    return top;
}
