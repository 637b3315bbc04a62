// ER-CHMMs for `traces.cl`. An event is a sample of the current branch, and then a move to the next:
//
//     M = diag(f(x)) P,        f_i(x) = rate_i^order_i x^(order_i - 1) exp(-rate_i x) / (order_i - 1)!
//
// Layout: after its initial vector, a model has the rates, the orders, log (order - 1)! for each order, and P. The
// report holds the expected time in each branch, and then the gradients of the rates and of P.
enum { TIME, OPENING, LOG_TIME, COLUMNS };

#define HIDDEN ${graph.states}
#define EACH_HIDDEN(i) UNROLL for (int i = 0; i < HIDDEN; i++)
#define NEGLIGIBLE_LOG (-0.4 * EXP_LIMIT)  // relative to the largest density; smaller ones would give slow subnormals

typedef struct {
    vreal rate[HIDDEN], power[HIDDEN], log_constant[HIDDEN];
    vreal visits[HIDDEN], times[HIDDEN];
    Vectors move, move_gradient;
} Model;
typedef struct { vreal time, density[HIDDEN], weighted[HIDDEN]; } Event;

BUILDER Vectors open_model(Model *model, Vectors parameters, vreal longest, Vectors scratch)
{
    EACH_HIDDEN(i) {
        const vreal order = GET(parameters, HIDDEN + i);
        model->rate[i] = GET(parameters, i);
        model->power[i] = order - 1.0;
        model->log_constant[i] = order * log_positive(model->rate[i]) - GET(parameters, 2 * HIDDEN + i);
        model->visits[i] = model->times[i] = 0.0;
    }
    model->move = offset_by(parameters, 3 * HIDDEN);
    model->move_gradient = scratch;
    for (int n = 0; n < HIDDEN * HIDDEN; n++) PUT(model->move_gradient, n, (vreal)0.0);
    return offset_by(scratch, HIDDEN * HIDDEN);
}

// v = v M. Returns the log of a factor that was left out: the largest density.
FUNCTION vreal take_step(const Model *model, const Data *data, int row, vreal *v, Event *event)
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

// v_gradient = M v_gradient, for the event of the last `take_step`. Also adds to the gradient of the model.
FUNCTION void take_step_adjoint(Model *model, const Event *event, vreal *v_gradient)
{
    vreal weighted_gradient[HIDDEN];
    EACH_HIDDEN(i) {
        weighted_gradient[i] = 0.0;
        EACH_HIDDEN(j) weighted_gradient[i] += GET(model->move, i * HIDDEN + j) * v_gradient[j];
        EACH_HIDDEN(j) ADD(model->move_gradient, i * HIDDEN + j, event->weighted[i] * v_gradient[j]);
        const vreal posterior = event->weighted[i] * weighted_gradient[i];
        model->visits[i] += posterior;
        model->times[i] += posterior * event->time;
    }
    EACH_HIDDEN(i) v_gradient[i] = event->density[i] * weighted_gradient[i];
}

FUNCTION void close_model(Model *model, Vectors report)
{
    EACH_HIDDEN(i) PUT(report, i, model->times[i]);
    EACH_HIDDEN(i) PUT(report, HIDDEN + i, model->visits[i] * (model->power[i] + 1.0) / model->rate[i]);
    for (int n = 0; n < HIDDEN * HIDDEN; n++) PUT(report, 2 * HIDDEN + n, GET(model->move_gradient, n));
}
