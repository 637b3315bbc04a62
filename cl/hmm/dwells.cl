<%include file="/fitting/exponential.cl"/>
// MAPs, BMAPs and bivariate chains for `traces.cl`. An event is a dwell and then a jump of some kind:
//
//     M = exp(H time) J[kind]
//
// The states are all pairs of an observable and a hidden one. During a dwell, any jump leads to the sink.
//
// Layout: after its initial vector, a model has the rate of each edge and of each jump. The report holds the expected
// time in each state, and then the gradient of these rates.
enum { TIME, OPENING, KIND, COLUMNS };  // the kind is negative for a dwell that ends without a jump

#define HIDDEN SINK
#define JUMPS ${len(graph.jumps)}
#define EACH_HIDDEN(i) UNROLL for (int i = 0; i < HIDDEN; i++)

typedef struct { Chain chain; Vectors jump, jump_gradient, stored; } Model;
typedef struct { vreal time, kind, after_dwell[STATES]; } Event;

BUILDER Vectors open_model(Model *model, Vectors rates, vreal longest, Vectors scratch)
{
    model->jump = offset_by(rates, EDGES);
    model->jump_gradient = open_chain(&model->chain, rates, uniformisation_rate(rates), longest, scratch);
    model->stored = offset_by(model->jump_gradient, JUMPS);
    for (int n = 0; n < JUMPS; n++) PUT(model->jump_gradient, n, (vreal)0.0);
    return offset_by(model->stored, STORED_SIZE);
}

// v = v M. Returns the log of a factor that was left out.
FUNCTION vreal take_step(const Model *model, const Data *data, int row, vreal *v, Event *event)
{
    vreal *after_dwell = event->after_dwell;
    event->time = cell(data, row, TIME);
    event->kind = cell(data, row, KIND);
    EACH_HIDDEN(i) after_dwell[i] = v[i];
    after_dwell[SINK] = 0.0;
    advance(&model->chain, after_dwell, event->time, model->stored);
    EACH_HIDDEN(i) v[i] = event->kind < 0.0 ? after_dwell[i] : (vreal)0.0;
% for n, (kind, i, j) in enumerate(graph.jumps):
    v[${j}] += event->kind == ${float(kind)} ? after_dwell[${i}] * GET(model->jump, ${n}) : (vreal)0.0;
% endfor
    return 0.0;
}

// v_gradient = M v_gradient, for the event of the last `take_step`. Also adds to the gradient of the model.
FUNCTION void take_step_adjoint(Model *model, const Event *event, vreal *v_gradient)
{
    vreal dwell_gradient[STATES], arrival_gradient;
    EACH_HIDDEN(i) dwell_gradient[i] = event->kind < 0.0 ? v_gradient[i] : (vreal)0.0;
    dwell_gradient[SINK] = 0.0;
% for n, (kind, i, j) in enumerate(graph.jumps):
    arrival_gradient = event->kind == ${float(kind)} ? v_gradient[${j}] : (vreal)0.0;
    ADD(model->jump_gradient, ${n}, event->after_dwell[${i}] * arrival_gradient);
    dwell_gradient[${i}] += GET(model->jump, ${n}) * arrival_gradient;
% endfor
    advance_adjoint(&model->chain, dwell_gradient, event->time, model->stored);
    EACH_HIDDEN(i) v_gradient[i] = dwell_gradient[i];
}

FUNCTION void close_model(Model *model, Vectors report)
{
    close_chain(&model->chain, report, model->stored);
    for (int n = 0; n < JUMPS; n++) PUT(report, HIDDEN + EDGES + n, GET(model->jump_gradient, n));
}
