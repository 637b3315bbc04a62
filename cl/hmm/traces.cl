<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/fitting/lanes.cl"/>
<%include file="${'dwells.cl' if family == 'hmm/dwell' else '/arrivals/branches.cl'}"/>
// The E-step of hidden Markov chains on many short traces, by the textbook forward-backward algorithm of Baum and
// Welch. Each trace has its own vector lane, so no trace is cut into partitions.
//
//     forward[k + 1] = forward[k] M(event k) / its sum,        backward[k] = M(event k) backward[k + 1]
//
// The included family supplies a Model, and `take_step`, which multiplies a vector by the matrix of one event. The OPENING
// of a row is the observable state in which a record begins there, and is negative in the other rows.
//
// Layout: a model begins with its initial vector, and the derivatives begin with that vector's gradient. The forward
// vectors are stored at the end of the scratch buffer.
FUNCTION void expect(const Source *source, Vectors run, Vectors initial, Vectors report, Vectors scratch)
{
    const vreal lane_rows = GET(run, ROWS);
    const int rows = lanes_max(lane_rows);
    Data data;
    open_data(&data, source, GET(run, SET), COLUMNS);
    Model model;
    const Vectors forward = open_model(&model, offset_by(initial, HIDDEN), GET(run, LONGEST_TIME), scratch);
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
        const vreal log_factor = take_step(&model, &data, row, v, &event);
        sum = 0.0;
        EACH_HIDDEN(i) sum += v[i];
        add_row(&loglik, (real)row < lane_rows ? (vreal)1.0 : (vreal)0.0, sum, log_factor);
        const vreal inverse_sum = 1.0 / larger(sum, NEGLIGIBLE);
        EACH_HIDDEN(i) v[i] = flushed(v[i] * inverse_sum);
    }

    // The padding begins with an opening, so that a trace ends as any record does.
    vreal backward[HIDDEN], initial_gradient[HIDDEN];
    EACH_HIDDEN(i) backward[i] = 1.0;
    EACH_HIDDEN(i) initial_gradient[i] = 0.0;
    for (int row = rows - 1; row >= 0; row--) {
        EACH_HIDDEN(i) v[i] = GET(forward, row * HIDDEN + i);
        take_step(&model, &data, row, v, &event);
        sum = 0.0;
        EACH_HIDDEN(i) sum += v[i] * backward[i];
        const vreal inverse_sum = (real)row < lane_rows ? 1.0 / larger(sum, TINY) : (vreal)0.0;
        EACH_HIDDEN(i) backward[i] = smaller(backward[i] * inverse_sum, 1.0 / NEGLIGIBLE);
        take_step_adjoint(&model, &event, backward);
        const vreal opening = cell(&data, row, OPENING);
% for i, owner in enumerate(graph.owners):
        initial_gradient[${i}] += opening == ${float(owner)} ? backward[${i}] : (vreal)0.0;
% endfor
        EACH_HIDDEN(i) backward[i] = opening < 0.0 ? backward[i] : (vreal)1.0;
    }

    report_loglik(&loglik, report);
    EACH_HIDDEN(i) PUT(report, FIRST_DERIVATIVE + i, initial_gradient[i]);
    close_model(&model, offset_by(report, FIRST_DERIVATIVE + HIDDEN));
}

<%include file="/fitting/iterate.cl"/>
