<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/fitting/lanes.cl"/>
<%include file="${'dwells.cl' if family == 'hmm/dwell' else '/arrivals/branches.cl'}"/>
// The E-step of hidden chains on many short traces: Baum and Welch's forward-backward pass, as in a textbook. Each trace
// has a lane to itself, so nothing needs cutting into partitions.
//
//     forward[k + 1] = forward[k] M(event k) / its sum,        backward[k] = M(event k) backward[k + 1]
//
// The included family supplies a Model, which `step` takes through an event. A row's OPENING is the observable state in
// which it begins a record, or negative within one.
//
// Layout: a model begins with its initial vector, and so do the derivatives. The room ends with the forward vectors.
FUNCTION void expect(const Source *source, Vectors run, Vectors initial, Vectors report, Vectors room)
{
    const vreal own_rows = GET(run, ROWS);
    const int rows = lanes_max(own_rows);
    Data data;
    open_data(&data, source, GET(run, SET), COLUMNS);
    Model model;
    const Vectors forward = open_model(&model, beyond(initial, HIDDEN), GET(run, LONGEST_TIME), room);
    Loglik loglik;
    open_loglik(&loglik);

    vreal v[HIDDEN], sum;
    Event event;
    EACH_HIDDEN(i) v[i] = 0.0;
    for (int row = 0; row < rows; row++) {
        const vreal opening = cell(&data, row, OPENING);
% for i, owner in enumerate(graph.owners):
        v[${i}] = opening < 0.0 ? v[${i}] : opening == ${float(owner)} ? GET(initial, ${i}) : (vreal)0.0;
% endfor
        EACH_HIDDEN(i) PUT(forward, row * HIDDEN + i, v[i]);
        const vreal log_factor = step(&model, &data, row, v, &event);
        sum = 0.0;
        EACH_HIDDEN(i) sum += v[i];
        add_row(&loglik, (real)row < own_rows ? (vreal)1.0 : (vreal)0.0, sum, log_factor);
        const vreal per_sum = 1.0 / larger(sum, NEGLIGIBLE);
        EACH_HIDDEN(i) v[i] = flushed(v[i] * per_sum);
    }

    // The padding begins with an opening, so that a trace ends as any record does.
    vreal backward[HIDDEN], by_initial[HIDDEN];
    EACH_HIDDEN(i) backward[i] = 1.0;
    EACH_HIDDEN(i) by_initial[i] = 0.0;
    for (int row = rows - 1; row >= 0; row--) {
        EACH_HIDDEN(i) v[i] = GET(forward, row * HIDDEN + i);
        step(&model, &data, row, v, &event);
        sum = 0.0;
        EACH_HIDDEN(i) sum += v[i] * backward[i];
        const vreal per_sum = (real)row < own_rows ? 1.0 / larger(sum, TINY) : (vreal)0.0;
        EACH_HIDDEN(i) backward[i] = smaller(backward[i] * per_sum, 1.0 / NEGLIGIBLE);
        undo_step(&model, &event, backward);
        const vreal opening = cell(&data, row, OPENING);
% for i, owner in enumerate(graph.owners):
        by_initial[${i}] += opening == ${float(owner)} ? backward[${i}] : (vreal)0.0;
% endfor
        EACH_HIDDEN(i) backward[i] = opening < 0.0 ? backward[i] : (vreal)1.0;
    }

    report_loglik(&loglik, report);
    EACH_HIDDEN(i) PUT(report, FIRST_DERIVATIVE + i, by_initial[i]);
    close_model(&model, beyond(report, FIRST_DERIVATIVE + HIDDEN));
}

<%include file="/fitting/iterate.cl"/>
