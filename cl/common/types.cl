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
#define TINY ${"2.2250738585072014e-308" if double else "1.17549435e-38"}
#define MANTISSA_BITS ${52 if double else 23}
#define EXPONENT_BIAS ${1023 if double else 127}
#define INF ((real)INFINITY)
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

// Reductions across the lanes.
% for name, kind, scalar, step in [("sum", real, "real", "{} + {}"), ("max", real, "real", "{0} > {1} ? {0} : {1}"), ("min", real, "real", "{0} < {1} ? {0} : {1}"), ("or", word, "word", "{} | {}")]:
FUNCTION ${scalar} lanes_${name}(v${scalar} v${width})
{
% for half in [h for h in (8, 4, 2, 1) if h < width]:
    ${kind}${half if half > 1 else ""} v${half} = ${step.format(f"v{2 * half}.lo", f"v{2 * half}.hi")};
% endfor
    return v1;
}
% endfor
#define ANY(mask) (lanes_or(mask) != 0)

// Element-wise kernels: visit this work-item's vectors of an array of `count` values.
#define SPAN (WIDTH * ${32 if profile == "cpu" else 1})
#define FOR_EACH_VECTOR(i, count) \
    for (int i = get_global_id(0) * SPAN, end = min(i + SPAN, count); i < end; i += WIDTH)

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

// Each lane's own entry of a table.
FUNCTION vreal gather(__global const real *table, vword at)
{
% if width > 1:
    return (vreal)(${", ".join(f"table[at.s{lane:x}]" for lane in range(width))});
% else:
    return table[at];
% endif
}
