// ER-CHMMs for `traces.cl`. An event is a sample of the current branch, and then a move to the next:
//
//     M = diag(f(x)) P,        f_i(x) = rate_i^order_i x^(order_i - 1) exp(-rate_i x) / (order_i - 1)!
//
// Layout: after its initial vector, a model has the rates, the orders, the logs of their factorials, and P. The
// derivatives are the time in each branch, and then by the rates and by P.
enum { TIME, OPENING, LOG_TIME, COLUMNS };

#define HIDDEN ${graph.states}
#define EACH_HIDDEN(i) UNROLL for (int i = 0; i < HIDDEN; i++)
#define NEGLIGIBLE_LOG (-0.4 * EXP_LIMIT)  // of a density beside the largest: products of smaller ones would be slow

typedef struct {
    vreal rate[HIDDEN], power[HIDDEN], log_constant[HIDDEN];
    vreal visits[HIDDEN], times[HIDDEN];
    Vectors move, by_move;
} Model;
typedef struct { vreal time, density[HIDDEN], weighted[HIDDEN]; } Event;

BUILDER Vectors open_model(Model *model, Vectors parameters, vreal longest, Vectors room)
{
    EACH_HIDDEN(i) {
        const vreal order = GET(parameters, HIDDEN + i);
        model->rate[i] = GET(parameters, i);
        model->power[i] = order - 1.0;
        model->log_constant[i] = order * log_positive(model->rate[i]) - GET(parameters, 2 * HIDDEN + i);
        model->visits[i] = model->times[i] = 0.0;
    }
    model->move = beyond(parameters, 3 * HIDDEN);
    model->by_move = room;
    for (int n = 0; n < HIDDEN * HIDDEN; n++) PUT(model->by_move, n, (vreal)0.0);
    return beyond(room, HIDDEN * HIDDEN);
}

// v = v M. Returns the log of a factor that was left out: the largest density.
FUNCTION vreal step(const Model *model, const Data *data, int row, vreal *v, Event *event)
{
    const vreal log_time = cell(data, row, LOG_TIME);
    event->time = cell(data, row, TIME);
    vreal logs[HIDDEN], top = -INF;
    EACH_HIDDEN(i) logs[i] = model->log_constant[i] + model->power[i] * log_time - model->rate[i] * event->time;
    EACH_HIDDEN(i) top = larger(logs[i], top);
    EACH_HIDDEN(i) event->density[i] = logs[i] - top > NEGLIGIBLE_LOG ? exp_clamped(logs[i] - top) : (vreal)0.0;
    EACH_HIDDEN(i) event->weighted[i] = v[i] * event->density[i];
    EACH_HIDDEN(j) v[j] = 0.0;
    EACH_HIDDEN(i) EACH_HIDDEN(j) v[j] += event->weighted[i] * GET(model->move, i * HIDDEN + j);
    return top;
}

// by_v = M by_v, for the event of the last `step`, and add the derivatives by the model.
FUNCTION void undo_step(Model *model, const Event *event, vreal *by_v)
{
    vreal by_weighted[HIDDEN];
    EACH_HIDDEN(i) {
        by_weighted[i] = 0.0;
        EACH_HIDDEN(j) by_weighted[i] += GET(model->move, i * HIDDEN + j) * by_v[j];
        EACH_HIDDEN(j) ADD(model->by_move, i * HIDDEN + j, event->weighted[i] * by_v[j]);
        const vreal posterior = event->weighted[i] * by_weighted[i];
        model->visits[i] += posterior;
        model->times[i] += posterior * event->time;
    }
    EACH_HIDDEN(i) by_v[i] = event->density[i] * by_weighted[i];
}

FUNCTION void close_model(Model *model, Vectors report)
{
    EACH_HIDDEN(i) PUT(report, i, model->times[i]);
    EACH_HIDDEN(i) PUT(report, HIDDEN + i, model->visits[i] * (model->power[i] + 1.0) / model->rate[i]);
    for (int n = 0; n < HIDDEN * HIDDEN; n++) PUT(report, 2 * HIDDEN + n, GET(model->by_move, n));
}
