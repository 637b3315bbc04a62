<%! from stoclib.phase_type import general_layout as layout %>\
// What one team of the E-step works on: one model, one chunk of the observations, and a scratch buffer.
//
// The chain has the model's phases, followed by the absorbing state. Matrices have `size` rows and columns, padded with
// zeros to whole vectors. `x_gradient` is the gradient of the log-likelihood with respect to x. The gradient of a
// matrix is stored transposed.
${layout.SHAPE.declaration()}

${layout.CHUNK.declaration()}

// The offset of each array in a team's scratch buffer.
${layout.SCRATCH_LAYOUT.declaration()}

#define SIZE_STEP ${max(width, 4)}
#define POINT_STEP ${layout.ALIGNMENT}
#define NEGLIGIBLE ${"1e-140" if real == "double" else "1e-30"}  // flushed to zero: subnormal numbers are slow

typedef struct {
    int phases, size, area;
    Band band;          // of P
    int points;         // the number of times at which the observations need the state distribution
    int padded_points;
    real q;             // the rate of uniformisation
    int powers;         // the number that the largest point needs
% for field in layout.SCRATCH_LAYOUT.fields:
    Reals ${field.name};
% endfor
} Job;

FUNCTION void open_job(Job *job, __global const Shape *shape, int points, Reals scratch, __global const ScratchLayout *offsets)
{
    job->phases = shape->phases;
    job->size = divided_up(shape->phases + 1, SIZE_STEP) * SIZE_STEP;
    job->area = job->size * job->size;
    job->band = (Band)(shape->below, shape->above);
    job->points = points;
    job->padded_points = divided_up(points, POINT_STEP) * POINT_STEP;
% for field in layout.SCRATCH_LAYOUT.fields:
    job->${field.name} = scratch + offsets->${field.name};
% endfor
}

FUNCTION vreal flushed(vreal v) { return fabs(v) > NEGLIGIBLE ? v : (vreal)0.0; }
FUNCTION real flushed_one(real v) { return v > NEGLIGIBLE ? v : 0.0; }

// The largest entry of a row among the transient phases.
FUNCTION real largest_transient(Reals row, int phases)
{
    vreal top = 0.0;
    for (int j = 0; j < phases; j += WIDTH) top = j + LANE < phases ? larger(LOAD(row + j), top) : top;
    return lanes_max(top);
}

// The exponent to factor out of values up to `largest`. It is 0 until nearly all probability has been absorbed. Values
// that have been scaled up may also grow, and are then scaled down again.
#define NEARLY_ABSORBED 1e-5
#define GROWN 4.0

FUNCTION real exponent_to_take(real largest)
{
    return (largest < NEARLY_ABSORBED || largest > GROWN) && largest > TINY ? (real)ilogb(largest) : 0.0;
}

// Scale the first `kept` entries of a row, and clear the others.
FUNCTION void scale_row(Reals to, Reals from, real factor, int kept, int size)
{
    for (int j = 0; j < size; j += WIDTH) STORE(j + LANE < kept ? flushed(factor * LOAD(from + j)) : (vreal)0.0, to + j);
}
