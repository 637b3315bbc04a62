<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/fitting/lanes.cl"/>
<%include file="/fitting/exponential.cl"/>
// The E-step of small phase-type models on many data sets. With v(t) = alpha exp(Q t), a row's likelihood is
//
//     a value                    v(low) . exits
//     an interval                what of v(low) enters the sink within `span`
//     an interval without end    what of v(low) is outside the sink
//
// An UNSEEN interval is one whose lives were never recorded. The likelihood is conditional on avoiding it, and for each
// life that did, it is expected to hold (its chance) / (1 - its chance) others.
//
// Layout: a model is its initial vector and the rate of each edge. The derivatives are by the initial vector, the time in
// each phase, and by each rate.
enum { LOW, SPAN_OF_ROW, WEIGHT, UNSEEN, COLUMNS };  // the span is 0 for a value, and negative for no end

FUNCTION void expect(const Source *source, Vectors run, Vectors initial, Vectors report, Vectors room)
{
    const Vectors rates = beyond(initial, SINK);
    Data data;
    open_data(&data, source, GET(run, SET), COLUMNS);
    Chain chain;
    const Vectors trail = open_chain(&chain, rates, uniformisation_rate(rates), GET(run, LONGEST_TIME), room);
    Loglik loglik;
    open_loglik(&loglik);

    vreal exits[STATES], by_exits[STATES], by_initial[STATES];
    EACH_STATE(i) exits[i] = by_exits[i] = by_initial[i] = 0.0;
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
        advance(&chain, v, low, trail);
        EACH_STATE(i) density += v[i] * exits[i];
        EACH_STATE(i) later[i] = i != SINK ? v[i] : (vreal)0.0;
% if intervals:
        advance(&chain, later, larger(span, 0.0), beyond(trail, TRAIL));
% endif
        const vreal chance = span == 0.0 ? density : span > 0.0 ? later[SINK] : outside_the_sink(v);
        const vreal complement = v[SINK] + (span > 0.0 ? outside_the_sink(later) : (vreal)0.0);
        const vreal likelihood = is_unseen ? complement : chance;
        add_row(&loglik, is_unseen ? -weight : weight, likelihood, 0.0);

        // Backward.
        const vreal by_chance = weight / larger(likelihood, NEGLIGIBLE);
        const vreal by_density = span == 0.0 ? by_chance : (vreal)0.0;
        vreal by_v[STATES];
        EACH_STATE(i) by_v[i] = 0.0;
% if intervals:
        by_v[SINK] = span > 0.0 ? by_chance : (vreal)0.0;
        undo_advance(&chain, by_v, larger(span, 0.0), beyond(trail, TRAIL));
% endif
        EACH_STATE(i) by_v[i] += by_density * exits[i] + (span < 0.0 ? by_chance : (vreal)0.0);
        by_v[SINK] = 0.0;
        EACH_STATE(i) by_exits[i] += by_density * v[i];
        undo_advance(&chain, by_v, low, trail);
        EACH_STATE(i) by_initial[i] += by_v[i];
    }

    report_loglik(&loglik, report);
    EACH_STATE(i) if (i != SINK) PUT(report, FIRST_DERIVATIVE + i, by_initial[i]);
    const Vectors of_chain = beyond(report, FIRST_DERIVATIVE + SINK);
    close_chain(&chain, of_chain, trail);
% for e, i in graph.exits:
    ADD(of_chain, SINK + ${e}, by_exits[${i}]);
% endfor
}

<%include file="/fitting/iterate.cl"/>
