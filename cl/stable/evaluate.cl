<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/common/team.cl"/>
<%include file="law.cl"/>
<%include file="integrand.cl"/>
<%include file="point.cl"/>
<%include file="quadrature.cl"/>
<%include file="quantile.cl"/>
<%include file="output.cl"/>
// Densities, probabilities and quantiles of stable laws: a team per point. With `shared`, all points
// have one law, whose nodes are tabulated; without, each has its own alpha and beta.
% if shared:
<%include file="shared_nodes.cl"/>
#define SHAPES
#define NODES_OF_LAW , __global const Nodes *nodes
#define LAW_OF(i) {nodes[0].side, nodes[1].side}
% else:
#define SHAPES __global const real *alpha, __global const real *beta,
#define NODES_OF_LAW
#define LAW_OF(i) law_of(alpha[i], beta[i])
% endif
<% nodes = ", nodes" if shared else "" %>
// `flipped` evaluates the law of -X, which `law` then is too.
static Logs logs_at(const Law *law, real value, bool is_z, bool flipped, bool complete, Scratch scratch NODES_OF_LAW)
{
    Point p = locate(law, value, is_z);
    Integrals in;
% if shared:
    if (p.method != ZOLOTAREV || !integrate_shared(&p, nodes + (p.mirrored != flipped), &in))
% endif
        in = integrate(&p, scratch);
    return conclude(&p, &in, complete);
}

// A negative `what` asks for the absolute error of quantity ~what.
FUNCTION real quantity(const Logs *logs, int what, real log_scale)
{
    int which = what < 0 ? ~what : what;
    real logarithm = which <= LOGPDF ? logs->pdf - log_scale : which <= LOGCDF ? logs->cdf : logs->sf;
    if (what >= 0) return which % 2 ? logarithm : exp_one(logarithm);
    real error = logs->pdf_error;
    if (which > LOGPDF && logarithm > -INF) error = logs->tail_error * exp_one(fmin(logs->cdf, logs->sf) - logarithm) + EPSILON;
    return which % 2 ? error : error * exp_one(logarithm);
}

% for outputs in (range(1), range(2), range(3)):
KERNEL void evaluate_${len(outputs)}(int count, __global const real *x, SHAPES ${"".join(f"__global real *out{k}, " for k in outputs)}
                       ${"".join(f"int what{k}, " for k in outputs)}real loc, real scale, int is_z NODES_OF_LAW)
{
    DECLARE_SCRATCH;
    int i = TEAM_INDEX;
% if not cooperative:
    if (i >= count) return;
% endif
    Law law = LAW_OF(i);
    bool complete = ${" || ".join(f"what{k} != PDF && what{k} != LOGPDF" for k in outputs)};
    Logs logs = logs_at(&law, (x[i] - loc) / scale, is_z && HAS_Z(law), false, complete, scratch${nodes});
% for k in outputs:
    if (TEAM_RANK == 0) out${k}[i] = quantity(&logs, what${k}, log_one(scale));
% endfor
}

% endfor
// A standard quantile, as z if `is_z` and else as x. `tail` is log cdf, or -log sf where that is nearer.
KERNEL void quantile(int count, __global const real *tail, SHAPES __global real *out, int is_z NODES_OF_LAW)
{
    DECLARE_SCRATCH;
    int i = TEAM_INDEX;
% if not cooperative:
    if (i >= count) return;
% endif
    bool flipped = tail[i] > 0.0;  // an upper tail is the lower tail of -X
    Law given = LAW_OF(i), law = {flipped ? given.left : given.right, flipped ? given.right : given.left};
    Search search = begin_search(&law, -fabs(tail[i]));
    while (!search.done) {
        Logs logs = logs_at(&law, search.value, search.is_z, flipped, true, scratch${nodes});
        advance_search(&search, &logs);
    }
    real value = search.value;
    is_z = is_z && HAS_Z(law);
    if (search.is_z != is_z) value = is_z ? to_z(&law.right, value) : to_x(&law.right, value);
    if (TEAM_RANK == 0) out[i] = flipped ? -value : value;
}

% if shared:
// A piece of a log-likelihood: `count` values from `start` on, under one law, location and scale.
typedef struct { int start, count, law, setting; } Piece;

KERNEL void likelihood(int count, __global const Piece *pieces, __global const real *x, __global const real *settings,
                       __global const Nodes *all, __global real *sums)
{
    DECLARE_SCRATCH;
    if (TEAM_INDEX >= count) return;
    Piece piece = pieces[TEAM_INDEX];
    __global const Nodes *nodes = all + 2 * piece.law;
    __global const real *setting = settings + 3 * piece.setting;  // loc, 1 / scale, is_z
    Law law = LAW_OF(0);
    real sum = 0.0;
    for (int i = piece.start; i < piece.start + piece.count; i++)
        sum += logs_at(&law, (x[i] - setting[0]) * setting[1], setting[2] != 0.0, false, false, scratch, nodes).pdf;
    sums[TEAM_INDEX] = sum;
}

KERNEL void nodes_size(__global int *bytes)
{
    if (get_global_id(0) == 0) *bytes = sizeof(Nodes);
}
% endif
