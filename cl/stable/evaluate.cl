<%! from stoclib.stable.samples import JOB, STANDARDISATION %>\
<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/common/team.cl"/>
<%include file="law.cl"/>
<%include file="integrand.cl"/>
<%include file="point.cl"/>
<%include file="quadrature.cl"/>
<%include file="quantile.cl"/>
<%include file="output.cl"/>
% if shared:
<%include file="shared_nodes.cl"/>
% endif
// Densities, probabilities and quantiles of stable laws, by Zolotarev's integrals over an angle:
//
//     pdf(x) = constant * integral of g exp(-g) d theta,        one tail = constant + integral of exp(-g) d theta / pi
//
// Layout: flat arrays with an element for each point. With `shared`, all points have one stable law, whose `nodes` are
// tabulated. Otherwise each point has its own `alpha` and `beta`.
// Who does what: a team takes one point, and its members (on a CPU: the lanes of one work-item) take the nodes.
<%
    law_parameters = "__global const Nodes *nodes" if shared else "__global const real *alpha, __global const real *beta"
%>\
% if shared:
#define LAW_OF(i) {nodes[0].side, nodes[1].side}
% else:
#define LAW_OF(i) law_of(alpha[i], beta[i])
typedef int Nodes;
% endif

// The logarithms of the density and of both tails at `value`. If `is_flipped`, then `law` is that of -X, while `sides`
// still has the nodes of X. Without `with_tails`, only the density is sure to be set.
SUBROUTINE Logs logs_at(const Law *law, __global const Nodes *sides, LocalMemory local_memory, real value, bool is_z, bool is_flipped,
                        bool with_tails)
{
    Point point = locate(law, value, is_z);
    Integrals integrals;
% if shared:
    const bool is_done = point.method == ZOLOTAREV
        && integrate_shared(&point, sides + (point.is_mirrored != is_flipped), local_memory, &integrals);
    if (!is_done) integrals = integrate(&point, local_memory);
% else:
    integrals = integrate(&point, local_memory);
% endif
    return conclude(&point, &integrals, with_tails);
}

// `what` is a quantity, or its complement ~quantity for the absolute error of that quantity.
FUNCTION real quantity(const Logs *logs, int what, real log_scale)
{
    const int which = what < 0 ? ~what : what;
    real logarithm = is_upper_tail(which) ? logs->sf : logs->cdf;
    if (is_density(which)) logarithm = logs->pdf - log_scale;
    if (what >= 0) return is_logarithm(which) ? logarithm : exp_one(logarithm);

    real relative_error = logs->pdf_error;
    if (!is_density(which) && logarithm > -INF)  // the larger tail has the absolute error of the smaller
        relative_error = logs->tail_error * exp_one(fmin(logs->cdf, logs->sf) - logarithm) + EPSILON;
    return is_logarithm(which) ? relative_error : relative_error * exp_one(logarithm);
}

// A program has only the kernels that are `wanted`, as each takes long to compile.
% for outputs in [range(count) for count in (1, 2, 3) if f"evaluate_{count}" in wanted]:
TEAM_KERNEL void evaluate_${len(outputs)}(int count, __global const real *x, long x_offset, real loc, real scale, int is_z,
% for k in outputs:
                            int what${k}, __global real *out${k}, long out${k}_offset,
% endfor
                            ${law_parameters})
{
    DECLARE_LOCAL_MEMORY(MOST_SUMS);
    const int i = TEAM_INDEX;
    if (i >= count) return;
    const Law law = LAW_OF(i);
    const bool with_tails = ${" || ".join(f"!is_density(what{k})" for k in outputs)};
    const real value = (x[x_offset + i] - loc) / scale;
    const Logs logs = logs_at(&law, ${"nodes" if shared else "0"}, local_memory, value, is_z && has_z(&law), false, with_tails);
% for k in outputs:
    if (IS_LEADER) out${k}[out${k}_offset + i] = quantity(&logs, what${k}, log_one(scale));
% endfor
}

% endfor
% if "quantile" in wanted:
// A standard quantile, as z if `is_z` and else as x. `tail` is log cdf, or -log sf where the upper tail is the smaller.
TEAM_KERNEL void quantile(int count, __global const real *tail, long tail_offset, int is_z, __global real *out, long out_offset,
                          ${law_parameters})
{
    DECLARE_LOCAL_MEMORY(MOST_SUMS);
    const int i = TEAM_INDEX;
    if (i >= count) return;
    const bool is_flipped = tail[tail_offset + i] > 0.0;  // an upper tail is the lower tail of -X
    const Law given = LAW_OF(i);
    const Law law = {is_flipped ? given.left : given.right, is_flipped ? given.right : given.left};

    Search search = begin_search(&law, -fabs(tail[tail_offset + i]));
    while (!search.is_done) {
        const Logs logs = logs_at(&law, ${"nodes" if shared else "0"}, local_memory, search.value, search.is_z, is_flipped, true);
        advance_search(&search, &logs);
    }
    real value = search.value;
    const bool wants_z = is_z && has_z(&law);
    if (search.is_z != wants_z) value = wants_z ? to_z(&law.right, value) : to_x(&law.right, value);
    if (IS_LEADER) out[out_offset + i] = is_flipped ? -value : value;
}

% endif
% if shared and "likelihood" in wanted:
${JOB.declaration()}

${STANDARDISATION.declaration()}

// Log-likelihoods, with `weights` if any. A job is a slice of `x`, with one of the stable laws in `all_nodes`, and a
// location and scale in `settings`. A team takes one part of one job. `sums` is (job, part), and `reduce` adds the parts.
TEAM_KERNEL void likelihood(int job_count, int parts, __global const Job *jobs, __global const Standardisation *settings,
                            __global const real *x, __global const real *weights, __global const Nodes *all_nodes,
                            __global real *sums)
{
    DECLARE_LOCAL_MEMORY(MOST_SUMS);
    if (TEAM_INDEX >= job_count * parts) return;
    const Job job = jobs[TEAM_INDEX / parts];
    const Standardisation setting = settings[TEAM_INDEX / parts];
    __global const Nodes *nodes = all_nodes + 2 * job.law;
    const Law law = LAW_OF(0);

    real sum = 0.0, lost = 0.0;  // Kahan's sum, since a search takes differences of these
    FOR_EACH_OF_PART(i, modulo(TEAM_INDEX, parts), parts, job.count, 1) {
        const real value = (x[job.start + i] - setting.loc) * setting.per_scale;
        const real log_density = logs_at(&law, nodes, local_memory, value, setting.is_z != 0.0, false, false).pdf;
        const real term = (weights ? weights[job.start + i] : 1.0) * log_density - lost;
        const real next = sum + term;
        lost = isfinite(next) ? (next - sum) - term : 0.0;
        sum = next;
    }
    if (IS_LEADER) sums[TEAM_INDEX] = sum;
}
% endif
