<%!
    from stoclib.reliability.trees.draws import CHANCES, INSTRUCTION
    from stoclib.reliability.trees.tracing import FUNCTIONS, Opcode
    from stoclib.runtime.records import enumeration
%>\
<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
<%include file="/common/philox.cl"/>
// Random draws of a fault tree's component probabilities. Each instruction computes one row of a table:
//
//     table[instruction, draw] = operation(a, b, c)        where an operand is an earlier row, or a constant
//
// Layout: `table` is (instruction, draw), with `columns` draws from `first_draw` on. An operand k >= 0 is row k, and
// k < 0 is constants[~k]. The Philox counter is (draw, stream and attempt), so a draw does not depend on the launch.
// Who does what: a work-item takes one vector of one row. The instructions of one launch do not depend on each other.
#define MOST_ATTEMPTS 32  // of a gamma variate; each succeeds with a probability above 0.95
#define ROUNDING (1000.0 * EPSILON)  // a sum of probabilities may exceed 1 by this much, and not count as clipped

${enumeration(Opcode)}

${INSTRUCTION.declaration()}

${CHANCES.declaration()}

enum { CLIPPED, UNDEFINED, TALLIES };

FUNCTION vreal operand(int k, __global const real *constants, __global const real *table, int columns)
{
    if (k < 0) return (vreal)constants[~k];
    return LOAD(table + (size_t)k * columns);
}

FUNCTION vreal truth(vmask holds) { return holds ? (vreal)1.0 : (vreal)0.0; }

// The method of Box and Muller. The sine of an angle in (-pi/2, pi/2) is distributed as that of any angle.
FUNCTION vreal normal_variate(vulong for_radius, vulong for_angle)
{
    return sqrt(2.0 * exponential_variate(for_radius)) * sin_quadrant(PI * (uniform_variate(for_angle) - 0.5));
}

// The logarithm of a gamma variate, by Marsaglia and Tsang's rejection method for shape + 1. Multiplying by
// U^(1 / shape) then lowers the shape by 1.
FUNCTION vreal log_gamma_variate(vreal shape, ulong key, vulong draw, ulong counter)
{
    const vreal d = shape + 2.0 / 3.0;
    const vreal c = 1.0 / sqrt(9.0 * d);
    vreal result = NAN;
    vmask is_waiting = shape > 0.0;
    for (int attempt = 0; attempt < MOST_ATTEMPTS && ANY(is_waiting); attempt++) {
        const Bits for_normal = philox(key, draw, (vulong)(counter + 2 * attempt));
        const Bits others = philox(key, draw, (vulong)(counter + 2 * attempt + 1));
        const vreal z = normal_variate(for_normal.first, for_normal.second);
        const vreal y = c * z;
        const vreal log_v = 3.0 * log1p_finite(y > -1.0 ? y : (vreal)0.0);  // v = (1 + y)^3
        const vreal log_ratio = 0.5 * z * z + d * (log_v - y * (3.0 + y * (3.0 + y)));
        const vmask is_accepted = is_waiting & (y > -1.0) & (-exponential_variate(others.first) < log_ratio);
        result = is_accepted ? log_positive(d) + log_v - exponential_variate(others.second) / shape : result;
        is_waiting = is_accepted ? (vmask)0 : is_waiting;
    }
    return result;
}

// Execute `count` instructions from `first` on. `given` is (row, draw): the draws that the host has made.
KERNEL void execute(int first, int count, int columns, ulong first_draw, ulong key,
                    __global const Instruction *instructions, __global const real *constants,
                    __global const real *given, __global real *table)
{
    const int vectors = columns / WIDTH;
    const int item = get_global_id(0);
    if (item >= count * vectors) return;
    const int row = first + item / vectors;
    const int column = modulo(item, vectors) * WIDTH;
    const Instruction instruction = instructions[row];
    const vreal a = operand(instruction.a, constants, table + column, columns);
    const vreal b = operand(instruction.b, constants, table + column, columns);
    const vreal c = operand(instruction.c, constants, table + column, columns);
    const vulong draw = first_draw + column + TO_VULONG(LANE);
    const ulong counter = (ulong)instruction.stream << 32;

    vreal result = NAN;
    switch (instruction.opcode) {
    case OP_DRAW_GIVEN: result = LOAD(given + (size_t)instruction.stream * columns + column); break;
    case OP_DRAW_UNIFORM:
    case OP_DRAW_NORMAL: {
        const Bits bits = philox(key, draw, (vulong)counter);
        if (instruction.opcode == OP_DRAW_UNIFORM) result = uniform_variate(bits.first);
        else result = normal_variate(bits.first, bits.second);
        break;
    }
    case OP_DRAW_LOG_GAMMA: result = log_gamma_variate(a, key, draw, counter); break;
% for name, code in FUNCTIONS.items():
    case OP_${name.upper()}: result = ${code}; break;
% endfor
    }
    // An undefined operand makes the result undefined, unless it is the branch that a condition does not choose.
    result = a != a ? a : result;
    if (instruction.opcode != OP_WHERE) result = b != b ? b : result;
    STORE(result, table + (size_t)row * columns + column);
}

// Write `chances` as (level, 2, draw), for the kernel `diagram`, clipped to [0, 1]. `tallies` is (level, TALLIES): how
// many probabilities were clipped, and how many undefined, among the first `wanted` draws.
KERNEL void collect(int levels, int columns, int wanted, __global const Chances *operands,
                    __global const real *constants, __global const real *table, __global real *chances,
                    __global int *tallies)
{
    const int vectors = columns / WIDTH;
    const int item = get_global_id(0);
    if (item >= levels * vectors) return;
    const int level = item / vectors;
    const int column = modulo(item, vectors) * WIDTH;
    const vreal working = operand(operands[level].working, constants, table + column, columns);
    const vreal failed = operand(operands[level].failed, constants, table + column, columns);
    STORE(smaller(larger(working, 0.0), 1.0), chances + (size_t)(2 * level) * columns + column);
    STORE(smaller(larger(failed, 0.0), 1.0), chances + (size_t)(2 * level + 1) * columns + column);

    const vmask is_wanted = LANE < (vword)(wanted - column);
    const int clipped = (int)lanes_sum(truth(is_wanted & ((failed < 0.0) | (failed > 1.0 + ROUNDING))));
    const int undefined = (int)lanes_sum(truth(is_wanted & (failed != failed)));
    if (clipped) atomic_add(tallies + level * TALLIES + CLIPPED, clipped);
    if (undefined) atomic_add(tallies + level * TALLIES + UNDEFINED, undefined);
}
