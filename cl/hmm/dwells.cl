<%include file="/fitting/exponential.cl"/>
// MAPs, BMAPs and bivariate chains for `traces.cl`. An event is a dwell and then a jump of some kind:
//
//     M = exp(H time) J[kind]
//
// The states are all pairs of an observable and a hidden one. During a dwell, any jump leads to the sink.
//
// Layout: after its initial vector, a model has the rate of each edge and of each jump. The derivatives are the time in
// each state, and then by those rates.
enum { TIME, OPENING, KIND, COLUMNS };  // the kind is negative for a dwell that ends without a jump

#define HIDDEN SINK
#define JUMPS ${len(graph.jumps)}
#define EACH_HIDDEN(i) UNROLL for (int i = 0; i < HIDDEN; i++)

typedef struct { Chain chain; Vectors jump, by_jump, trail; } Model;
typedef struct { vreal time, kind, after_dwell[STATES]; } Event;

BUILDER Vectors open_model(Model *model, Vectors rates, vreal longest, Vectors room)
{
    model->jump = beyond(rates, EDGES);
    model->by_jump = open_chain(&model->chain, rates, uniformisation_rate(rates), longest, room);
    model->trail = beyond(model->by_jump, JUMPS);
    for (int n = 0; n < JUMPS; n++) PUT(model->by_jump, n, (vreal)0.0);
    return beyond(model->trail, TRAIL);
}

// v = v M. Returns the log of a factor that was left out.
FUNCTION vreal step(const Model *model, const Data *data, int row, vreal *v, Event *event)
{
    vreal *after_dwell = event->after_dwell;
    event->time = cell(data, row, TIME);
    event->kind = cell(data, row, KIND);
    EACH_HIDDEN(i) after_dwell[i] = v[i];
    after_dwell[SINK] = 0.0;
    advance(&model->chain, after_dwell, event->time, model->trail);
    EACH_HIDDEN(i) v[i] = event->kind < 0.0 ? after_dwell[i] : (vreal)0.0;
% for n, (kind, i, j) in enumerate(graph.jumps):
    v[${j}] += event->kind == ${float(kind)} ? after_dwell[${i}] * GET(model->jump, ${n}) : (vreal)0.0;
% endfor
    return 0.0;
}

// by_v = M by_v, for the event of the last `step`, and add the derivatives by the model.
FUNCTION void undo_step(Model *model, const Event *event, vreal *by_v)
{
    vreal by_dwell[STATES], by_arrival;
    EACH_HIDDEN(i) by_dwell[i] = event->kind < 0.0 ? by_v[i] : (vreal)0.0;
    by_dwell[SINK] = 0.0;
% for n, (kind, i, j) in enumerate(graph.jumps):
    by_arrival = event->kind == ${float(kind)} ? by_v[${j}] : (vreal)0.0;
    ADD(model->by_jump, ${n}, event->after_dwell[${i}] * by_arrival);
    by_dwell[${i}] += GET(model->jump, ${n}) * by_arrival;
% endfor
    undo_advance(&model->chain, by_dwell, event->time, model->trail);
    EACH_HIDDEN(i) by_v[i] = by_dwell[i];
}

FUNCTION void close_model(Model *model, Vectors report)
{
    close_chain(&model->chain, report, model->trail);
    for (int n = 0; n < JUMPS; n++) PUT(report, HIDDEN + EDGES + n, GET(model->by_jump, n));
}
