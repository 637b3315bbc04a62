<%! from stoclib.arrivals import erlang_cells %>\
// The Erlang branches' chances of a sample that was rounded to a grid, in place of their densities.
//
// The sample stands for a cell that begins at `start`. By then a branch of order r has passed some number j < r of its
// phases, which is Poisson, and the other r - j must end within the cell:
//
//     chance = sum over j of e^(-rate start) (rate start)^j / j! w[r - j]
//     mean   = start + the mean of those phases' time, averaged over the terms
//
// The host finds w, which is the same for every whole cell (`fitting/rounding/cells.py`).
// Layout: behind the Model comes a Grid, and then `terms` Terms for each branch, of which the last may be empty.
${erlang_cells.grid_record(states).declaration()}

${erlang_cells.TERM.declaration()}

#define LEAST_LOG (-100.0)  // a term this far below the largest changes no sum

// The log2 of a branch's chance of a whole cell, over the step. `mean` gets the sample's mean in that branch.
FUNCTION vreal whole_cell(__global const Term *terms, int count, real rate, vreal start, vreal log_start, vreal *mean)
{
    vreal top = terms[0].log_factor;
    for (int j = 1; j < count; j++) top = larger(terms[j].log_factor + (real)j * log_start, top);
    vreal chance = 0.0, within = 0.0;
    for (int j = 0; j < count; j++) {
        const vreal term = exp2_bounded(larger(terms[j].log_factor + (real)j * log_start - top, LEAST_LOG));
        chance += term;
        within += term * terms[j].mean;
    }
    *mean = start + within / larger(chance, TINY);
    return top + log2_of(chance) - rate * start;
}

FUNCTION vreal densities(__global const Model *model, Board board, vreal sample, Event *event)
{
    __global const Grid *grid = (__global const Grid *)(model + 1);
    __global const Term *terms = (__global const Term *)(grid + 1);
    const vmask is_zero = fabs(sample) < grid->zero_below;
    const vreal start = larger(fabs(sample) - grid->below, 0.0);
    const vreal log_start = log2_of(start);

    vreal logs[OWNED];
    EACH_OWN_INNER(n) {
        const int j = STATE_OF(n);
        vreal mean;
        const vreal log_chance = whole_cell(terms + j * (int)grid->terms, (int)grid->order[j], model->rate[j], start, log_start, &mean);
        logs[n] = is_zero ? (vreal)grid->log_chance_of_zero[j] : log_chance;
        event->mean[n] = is_zero ? (vreal)grid->mean_of_zero[j] : mean;
    }
    const vreal top = largest_entry(board, logs);
    event->sample = sample;
    EACH_OWN_INNER(n) event->density[n] = from_log2(logs[n] - top);
    return top;
}
