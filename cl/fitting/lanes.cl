<%!
    from stoclib.fitting.em.lanes import Number
    from stoclib.runtime.plan.lanes import GANG
    from stoclib.runtime.records import enumeration
%>\
// Runs of EM on small data sets. A run is one model on one data set, and it has a lane to itself.
//
//     run       its single numbers, which begin with its data set, and the rows and the longest time of that
//     report    what an E-step finds: the log-likelihood, the least likely row's likelihood, and then the derivatives
//     table     rows of `columns` numbers for each data set, padded to one length
//
// Who does what: a worker takes WIDTH runs at a time, and uses its room of scratch memory again for the next ones. On a
// GPU the data sets and the rooms are interleaved, so that neighbouring work-items read neighbouring memory.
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
BUILDER Vectors beyond(Vectors some, int count) { return vectors_at(some.first + count * some.stride, some.stride); }
#define GET(vectors, i) LOAD((vectors).first + (i) * (vectors).stride)
#define PUT(vectors, i, value) STORE(value, (vectors).first + (i) * (vectors).stride)
#define ADD(vectors, i, value) PUT(vectors, i, GET(vectors, i) + (value))

// Rooms are interleaved in gangs of a fixed size. Offsets are then constants, which take none of a GPU's registers.
#define GANG ${GANG[profile]}
BUILDER Vectors room_of_worker(__global real *scratch, int room_size)
{
    const size_t gang = get_global_id(0) / GANG;
    return vectors_at(scratch + (gang * GANG * room_size + get_global_id(0) % GANG) * WIDTH, GANG * WIDTH);
}

// The table of all data sets, and each lane's own.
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

// A log-likelihood, by Kahan's sum, since a search takes differences of these.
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
