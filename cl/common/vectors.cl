// A vector of STATES entries, spread over a team. A work-item without a team holds all entries. A member of a team holds
// one entry, so that a model with many states fits in registers.
//
//     alone   v[0] v[1] v[2] v[3]           team    rank 0: v[0] | rank 1: v[0] | rank 2: v[0] | rank 3: v[0]
//
// `vreal v[OWNED]` is a work-item's share, and v[n] is the entry of state STATE_OF(n). Whatever needs the other entries,
// such as a product with a matrix, asks for the `whole` vector.
<% owned = states // members %>\
#define STATES ${states}
#define OWNED ${owned}

// Unrolled loops keep vectors in registers. But a CPU has few registers, and long code is slow to compile for it.
<% unrolls_outer = members > 1 or (states <= 10 and (profile == "gpu" or not logarithmic)) %>\
<% unrolls_inner = unrolls_outer or not logarithmic %>\
#define EACH_STATE(i) ${"UNROLL " * unrolls_outer}for (int i = 0; i < STATES; i++)
#define EACH_OWNED(n) ${"UNROLL " * unrolls_outer}for (int n = 0; n < OWNED; n++)
#define EACH_OWNED_INNER(n) ${"UNROLL " * unrolls_inner}for (int n = 0; n < OWNED; n++)

% if members > 1:
#define STATE_OF(n) RANK
typedef __local const vreal *Whole;

// Return all entries of v. They stay in the team's local memory until the next call.
FUNCTION Whole whole(LocalMemory local_memory, const vreal *v)
{
    SYNC_LOCAL;  // wait until the other members have read the previous contents
    local_memory[RANK] = v[0];
    SYNC_LOCAL;
    return local_memory;
}

// Whether work that only some lanes need must be done. Teams that share barriers cannot skip it.
#define IS_NEEDED(mask) true
% else:
#define STATE_OF(n) (n)
typedef const vreal *Whole;

FUNCTION Whole whole(LocalMemory local_memory, const vreal *v) { return v; }

#define IS_NEEDED(mask) ANY(mask)
% endif

FUNCTION void copy(vreal *to, const vreal *from) { EACH_OWNED(n) to[n] = from[n]; }

FUNCTION void fill(vreal *v, vreal value) { EACH_OWNED(n) v[n] = value; }

FUNCTION vreal largest_entry(LocalMemory local_memory, const vreal *v)
{
    Whole entries = whole(local_memory, v);
    vreal top = entries[0];
    EACH_STATE(i) if (i) top = larger(entries[i], top);
    return top;
}

FUNCTION vreal sum_of_entries(LocalMemory local_memory, const vreal *v)
{
    Whole entries = whole(local_memory, v);
    vreal sum = entries[0];
    EACH_STATE(i) if (i) sum += entries[i];
    return sum;
}
