<%! from stoclib.phase_type import general_layout as layout %>\
// What one team of the E-step works on: one model, one chunk of the observations, and a room of scratch memory.
//
// The chain has the model's phases, and then the absorbing state. Matrices have `size` rows and columns, padded with
// zeros to whole vectors. `by_x` is the log-likelihood's derivative by x, and for a matrix it is stored transposed.
${layout.SHAPE.declaration()}

${layout.CHUNK.declaration()}

// Where each array lies in a room.
${layout.ROOM.declaration()}

#define SIZE_STEP ${max(width, 4)}
#define POINT_STEP ${layout.ALIGNMENT}
#define NEGLIGIBLE ${"1e-140" if real == "double" else "1e-30"}  // flushed to zero: subnormal numbers are slow

typedef struct {
    int phases, size, area;
    Band band;          // of P
    int points;         // at which the observations need the chain's state
    int padded_points;
    real q;             // the rate of uniformisation
    int powers;         // that the longest of the points needs
% for field in layout.ROOM.fields:
    Reals ${field.name};
% endfor
} Job;

FUNCTION void open_job(Job *job, __global const Shape *shape, int points, Reals scratch, __global const Room *room)
{
    job->phases = shape->phases;
    job->size = divided_up(shape->phases + 1, SIZE_STEP) * SIZE_STEP;
    job->area = job->size * job->size;
    job->band = (Band)(shape->below, shape->above);
    job->points = points;
    job->padded_points = divided_up(points, POINT_STEP) * POINT_STEP;
% for field in layout.ROOM.fields:
    job->${field.name} = scratch + room->${field.name};
% endfor
}

FUNCTION vreal flushed(vreal v) { return fabs(v) > NEGLIGIBLE ? v : (vreal)0.0; }
FUNCTION real flushed_one(real v) { return v > NEGLIGIBLE ? v : 0.0; }

// The largest of a row's entries for the phases.
FUNCTION real largest_transient(Reals row, int phases)
{
    vreal top = 0.0;
    for (int j = 0; j < phases; j += WIDTH) top = j + LANE < phases ? larger(LOAD(row + j), top) : top;
    return lanes_max(top);
}

// The exponent to take out of values up to `largest`: none until nearly everything has been absorbed. Once scaled, they
// may also grow.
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
