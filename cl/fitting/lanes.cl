<%!
    from stoclib.fitting.em.lanes import Number
    from stoclib.runtime.plan.lanes import GANG
    from stoclib.runtime.records import enumeration
%>\
// What the kernels for EM on small data sets share. A run is one model on one data set, and takes one vector lane.
//
//     run       the scalars of a run. The first are the index of its data set, its number of rows, and its longest time
//     report    the result of an E-step: the log-likelihood, the smallest likelihood of any row, and the derivatives
//     table     rows of `columns` numbers for each data set, padded to a common length
//
// Who does what: a worker takes WIDTH runs at a time, and reuses its scratch buffer for the next runs. On a GPU the
// data sets and the scratch buffers are interleaved, so that neighbouring work-items read neighbouring memory.
${enumeration(Number)}
#define NUMBERS ${len(Number)}
enum { LOGLIK, LEAST_LIKELIHOOD, FIRST_DERIVATIVE };

#define NEGLIGIBLE ${"1e-140" if real == "double" else "1e-30"}  // flushed to zero: subnormal numbers are slow
#define FOR_EACH_TILE(first, run_count, workers) \
    for (int first = get_global_id(0) < (workers) ? get_global_id(0) * WIDTH : (run_count); first < (run_count); \
         first += (workers) * WIDTH)

// Vectors in global memory, `stride` reals apart.
typedef struct { __global real *first; int stride; } Vectors;

BUILDER Vectors vectors_at(__global real *first, int stride) { Vectors found = {first, stride}; return found; }
BUILDER Vectors offset_by(Vectors some, int count) { return vectors_at(some.first + count * some.stride, some.stride); }
#define GET(vectors, i) LOAD((vectors).first + (i) * (vectors).stride)
#define PUT(vectors, i, value) STORE(value, (vectors).first + (i) * (vectors).stride)
#define ADD(vectors, i, value) PUT(vectors, i, GET(vectors, i) + (value))

// Scratch buffers are interleaved in groups of GANG workers. Offsets are then constants, which need no registers.
#define GANG ${GANG[profile]}
BUILDER Vectors scratch_of_worker(__global real *scratch, int scratch_size)
{
    const size_t gang = get_global_id(0) / GANG;
    return vectors_at(scratch + (gang * GANG * scratch_size + get_global_id(0) % GANG) * WIDTH, GANG * WIDTH);
}

// `Source` is the table of all data sets, and `Data` is each lane's data set within it.
typedef struct { __global const real *table; int set_stride, stride; } Source;
typedef struct { __global const real *table; vword first; int columns, stride; } Data;

FUNCTION void open_data(Data *data, const Source *source, vreal set, int columns)
{
    data->table = source->table;
    data->first = nearest_word(set) * source->set_stride;
    data->columns = columns;
    data->stride = source->stride;
}

FUNCTION vreal cell(const Data *data, int row, int column)
{
    return gather(data->table + (row * data->columns + column) * data->stride, data->first);
}

FUNCTION vreal flushed(vreal v) { return v > NEGLIGIBLE ? v : (vreal)0.0; }

// A log-likelihood, accumulated by Kahan summation because the search takes differences of log-likelihoods.
typedef struct { vreal sum, lost, least; } Loglik;

FUNCTION void open_loglik(Loglik *loglik)
{
    loglik->sum = loglik->lost = 0.0;
    loglik->least = 1.0;
}

// Add weight * (log likelihood + log_factor).
FUNCTION void add_row(Loglik *loglik, vreal weight, vreal likelihood, vreal log_factor)
{
    const vreal term = weight * (log_positive(larger(likelihood, NEGLIGIBLE)) + log_factor) - loglik->lost;
    const vreal sum = loglik->sum + term;
    loglik->lost = (sum - loglik->sum) - term;
    loglik->sum = sum;
    loglik->least = weight != 0.0 ? smaller(likelihood, loglik->least) : loglik->least;
}

FUNCTION void report_loglik(const Loglik *loglik, Vectors report)
{
    PUT(report, LOGLIK, loglik->least > NEGLIGIBLE ? loglik->sum : (vreal)(-INF));
    PUT(report, LEAST_LIKELIHOOD, loglik->least);
}
