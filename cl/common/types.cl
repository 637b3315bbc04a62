<%!
    from stoclib.runtime.plan.grids import VECTORS_PER_ITEM

    LANE_REDUCTIONS = [  # the name, the type, and one step
        ("sum", "real", "{0} + {1}"),
        ("max", "real", "{0} > {1} ? {0} : {1}"),
        ("min", "real", "{0} < {1} ? {0} : {1}"),
        ("or", "word", "{0} | {1}"),
    ]
%>\
<%
    double = real == "double"
    n = width if width > 1 else ""
    word = "long" if double else "int"
%>\
// Types. A vreal holds WIDTH independent values, its lanes: a CPU's native vector, or one value on a GPU.
// A comparison of vreals gives a vmask, and `mask ? a : b` chooses lane by lane.
% if double:
#pragma OPENCL EXTENSION cl_khr_fp64 : enable
% endif
#pragma OPENCL FP_CONTRACT ON

#define WIDTH ${width}
typedef ${real} real;
typedef ${real}${n} vreal;
typedef ${word} word;  // an integer as wide as a real
typedef ${word}${n} vword;
typedef ${word}${n} vmask;
typedef ulong${n} vulong;

#define AS_VREAL as_${real}${n}
#define AS_VWORD as_${word}${n}
#define TO_VREAL convert_${real}${n}
#define TO_VWORD convert_${word}${n}
#define TO_VULONG convert_ulong${n}

#define EPSILON ${"2.220446049250313e-16" if double else "1.1920929e-7"}
#define TINY ${"2.2250738585072014e-308" if double else "1.17549435e-38"}  // the smallest normal number
#define MANTISSA_BITS ${52 if double else 23}
#define EXPONENT_BIAS ${1023 if double else 127}
#define INF ((real)INFINITY)
#define NO_LOG (-1e30)  // stands for log 0, and unlike -INF can be subtracted from itself
#define PI 3.141592653589793
#define LN2 0.6931471805599453
#define LOG2E 1.4426950408889634

#define FUNCTION static inline __attribute__((always_inline))
#ifdef NO_ALIASING_HINTS  // inlining these leaves hints that Oclgrind cannot execute
#define BUILDER static __attribute__((noinline))
#define restrict
#else
#define BUILDER FUNCTION  // for functions that return a struct
#endif
// A long function. Calling it keeps a CPU's code short, but on a GPU a call puts its arguments on the stack.
#define SUBROUTINE ${"static __attribute__((noinline))" if profile == "cpu" else "BUILDER"}
#define UNROLL _Pragma("unroll")

% if width > 1:
// The hint stops a compiler from vectorising a second time, across work-items.
#define KERNEL __kernel __attribute__((vec_type_hint(${real}${n})))
#define LANE ((vword)(${", ".join(map(str, range(width)))}))
#define FIRST_LANE(v) ((v).s0)
#define LOAD(p) vload${n}(0, p)
#define STORE(v, p) vstore${n}(v, 0, p)
% else:
#define KERNEL __kernel
#define LANE ((vword)0)
#define FIRST_LANE(v) (v)
#define LOAD(p) (*(p))
#define STORE(v, p) (*(p) = (v))
% endif

// Unlike fmax and fmin these are one instruction, and return `b` if either is NaN.
FUNCTION vreal larger(vreal a, vreal b) { return a > b ? a : b; }
FUNCTION vreal smaller(vreal a, vreal b) { return a < b ? a : b; }

// a % b, where a / b is needed too: compilers fuse the two in a way that Oclgrind cannot follow.
BUILDER int modulo(int a, int b) { return a % b; }
FUNCTION int divided_up(int count, int size) { return (count + size - 1) / size; }

// Reductions across the lanes, by halves.
% for name, scalar, step in LANE_REDUCTIONS:
FUNCTION ${scalar} lanes_${name}(v${scalar} v${width})
{
% for lanes in [lanes for lanes in (8, 4, 2, 1) if lanes < width]:
    ${real if scalar == "real" else word}${lanes if lanes > 1 else ""} v${lanes} = ${step.format(f"v{2 * lanes}.lo", f"v{2 * lanes}.hi")};
% endfor
    return v1;
}
% endfor
#define ANY(mask) (lanes_or(mask) != 0)

// Element-wise kernels: visit this work-item's vectors of an array of `count` values.
#define SPAN (WIDTH * ${VECTORS_PER_ITEM[profile]})
#define FOR_EACH_VECTOR(i, count) \
    for (int i = get_global_id(0) * SPAN, end = min(i + SPAN, count); i < end; i += WIDTH)

// Memory is fastest if a CPU's core reads consecutive addresses, and if a GPU's neighbouring work-items do so together:
//
//     CPU  | 0 0 0 0 | 1 1 1 1 | 2 2 2 2 |        GPU  | 0 1 2 | 0 1 2 | 0 1 2 | 0 1 2 |
//
// FOR_EACH_OF_PART visits the elements that belong to one of several parts, `step` elements at a time, out of `count`.
// If several owners each have `size` elements, FIRST_OF is the index of an owner's first element, and STRIDE_AMONG is the
// distance between its elements.
% if profile == "cpu":
#define FOR_EACH_OF_PART(i, part, parts, count, step) \
    for (int each = divided_up(count, (parts) * (step)) * (step), i = (part) * each, end = min(i + each, count); \
         i < end; i += (step))
#define FIRST_OF(owner, size) ((size_t)(owner) * (size))
#define STRIDE_AMONG(owners) 1
% else:
#define FOR_EACH_OF_PART(i, part, parts, count, step) \
    for (int i = (part) * (step); i < (count); i += (parts) * (step))
#define FIRST_OF(owner, size) (owner)
#define STRIDE_AMONG(owners) (owners)
% endif

// Load a vector of which only `left` values may exist; the last one fills the other lanes.
FUNCTION vreal load_some(__global const real *p, int left)
{
    if (left >= WIDTH) return LOAD(p);
    real lanes[WIDTH];
    for (int lane = 0; lane < WIDTH; lane++) lanes[lane] = p[min(lane, left - 1)];
    return LOAD(lanes);
}

FUNCTION void store_some(vreal v, __global real *p, int left)
{
    if (left >= WIDTH) {
        STORE(v, p);
    } else {
        real lanes[WIDTH];
        STORE(v, lanes);
        for (int lane = 0; lane < left; lane++) p[lane] = lanes[lane];
    }
}

// Return table[at], with a separate index for each lane.
FUNCTION vreal gather(__global const real *table, vword at)
{
% if width > 1:
    return (vreal)(${", ".join(f"table[at.s{lane:x}]" for lane in range(width))});
% else:
    return table[at];
% endif
}
