<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/fitting/lanes.cl"/>
<%include file="/fitting/exponential.cl"/>
// The E-step of small phase-type models on many data sets. With v(t) = alpha exp(Q t), a row's likelihood is
//
//     an exact value             v(low) . exits
//     an interval                the mass of v(low) that enters the sink within `span`
//     a right-censored value     the mass of v(low) that is outside the sink
//
// An UNSEEN interval is a truncated one: lifetimes in it were never recorded. The likelihood is conditional on avoiding
// it. If its probability is p, it is expected to hold p / (1 - p) lifetimes for each lifetime that was recorded.
//
// Layout: a model is its initial vector and the rate of each edge. The report holds the gradient of the initial vector,
// the expected time in each phase, and the gradient of the rates.
enum { LOW, SPAN_OF_ROW, WEIGHT, UNSEEN, COLUMNS };  // the span is 0 if exact, and negative if right-censored

FUNCTION void expect(const Source *source, Vectors run, Vectors initial, Vectors report, Vectors scratch)
{
    const Vectors rates = offset_by(initial, SINK);
    Data data;
    open_data(&data, source, GET(run, SET), COLUMNS);
    Chain chain;
    const Vectors stored = open_chain(&chain, rates, uniformisation_rate(rates), GET(run, LONGEST_TIME), scratch);
    Loglik loglik;
    open_loglik(&loglik);

    vreal exits[STATES], exits_gradient[STATES], initial_gradient[STATES];
    EACH_STATE(i) exits[i] = exits_gradient[i] = initial_gradient[i] = 0.0;
% for e, i in graph.exits:
    exits[${i}] = GET(rates, ${e});
% endfor

    const int rows = lanes_max(GET(run, ROWS));
    for (int row = 0; row < rows; row++) {
        const vreal low = cell(&data, row, LOW);
        const vreal span = cell(&data, row, SPAN_OF_ROW);
        const vreal weight = cell(&data, row, WEIGHT);  // 0 in the padding
        const vmask is_unseen = cell(&data, row, UNSEEN) != 0.0;

        // Forward.
        vreal v[STATES], later[STATES], density = 0.0;
        EACH_STATE(i) v[i] = i != SINK ? GET(initial, i) : (vreal)0.0;
        advance(&chain, v, low, stored);
        EACH_STATE(i) density += v[i] * exits[i];
        EACH_STATE(i) later[i] = i != SINK ? v[i] : (vreal)0.0;
% if intervals:
        advance(&chain, later, larger(span, 0.0), offset_by(stored, STORED_SIZE));
% endif
        const vreal probability = span == 0.0 ? density : span > 0.0 ? later[SINK] : outside_the_sink(v);
        const vreal complement = v[SINK] + (span > 0.0 ? outside_the_sink(later) : (vreal)0.0);
        const vreal likelihood = is_unseen ? complement : probability;
        add_row(&loglik, is_unseen ? -weight : weight, likelihood, 0.0);

        // Backward.
        const vreal probability_gradient = weight / larger(likelihood, NEGLIGIBLE);
        const vreal density_gradient = span == 0.0 ? probability_gradient : (vreal)0.0;
        vreal v_gradient[STATES];
        EACH_STATE(i) v_gradient[i] = 0.0;
% if intervals:
        v_gradient[SINK] = span > 0.0 ? probability_gradient : (vreal)0.0;
        advance_adjoint(&chain, v_gradient, larger(span, 0.0), offset_by(stored, STORED_SIZE));
% endif
        EACH_STATE(i) v_gradient[i] += density_gradient * exits[i] + (span < 0.0 ? probability_gradient : (vreal)0.0);
        v_gradient[SINK] = 0.0;
        EACH_STATE(i) exits_gradient[i] += density_gradient * v[i];
        advance_adjoint(&chain, v_gradient, low, stored);
        EACH_STATE(i) initial_gradient[i] += v_gradient[i];
    }

    report_loglik(&loglik, report);
    EACH_STATE(i) if (i != SINK) PUT(report, FIRST_DERIVATIVE + i, initial_gradient[i]);
    const Vectors chain_report = offset_by(report, FIRST_DERIVATIVE + SINK);
    close_chain(&chain, chain_report, stored);
% for e, i in graph.exits:
    ADD(chain_report, SINK + ${e}, exits_gradient[${i}]);
% endfor
}

<%include file="/fitting/iterate.cl"/>
