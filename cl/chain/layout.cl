// A shard of `count` samples is cut into `partitions`, whose lengths differ by at most one. A tile is the
// WIDTH partitions of one work-item, stored so that its lanes (on a GPU: its neighbours) read together.
//
//     partition 0 | x0  x1  x2  x3 |        tile 0:  x0 x4 x8 | x1 x5 x9 | x2 x6 x10 | x3 x7 --
//     partition 1 | x4  x5  x6  x7 |                  step 0     step 1     step 2      step 3
//     partition 2 | x8  x9  x10    |
//
// A short partition idles in the last step. The sign bit marks the first sample of an independent trace.
// Lanes past the last partition repeat it, and count for nothing.
typedef struct {
    int steps, tiles, partitions;
    int stride;        // between this tile's consecutive vectors
    vword partition, first;
    vmask is_short, is_real;
} Tile;

BUILDER Tile tile_of(int tile, int count, int partitions)
{
    Tile t;
    t.partitions = partitions;
    t.tiles = (partitions + WIDTH - 1) / WIDTH;
    t.steps = (count + partitions - 1) / partitions;
    t.stride = ${"t.tiles" if profile == "gpu" else "1"};
    t.is_real = tile * WIDTH + LANE < partitions;
    t.partition = t.is_real ? tile * WIDTH + LANE : (vword)(partitions - 1);
    int full = count - (t.steps - 1) * partitions;
    t.is_short = t.partition >= full;
    t.first = t.partition * (t.steps - 1) + (t.is_short ? (vword)full : t.partition);
    return t;
}

// Where the first of `size` vectors of one of several owners is; the others follow at the stride.
#define HOME(owner, size) ${"(owner)" if profile == "gpu" else "((size_t)(owner) * (size))"}

// Transpose WIDTH vectors, by swapping ever larger blocks between pairs of them.
FUNCTION void transpose(vreal *v)
{
% for block in [b for b in (1, 2, 4, 8) if b < width]:
    UNROLL for (int k = 0; k < WIDTH; k++) if (!(k & ${block})) {
        vreal a = v[k], b = v[k + ${block}];
        v[k] = (vreal)(${", ".join(f"b.s{n - block:x}" if n & block else f"a.s{n:x}" for n in range(width))});
        v[k + ${block}] = (vreal)(${", ".join(f"b.s{n:x}" if n & block else f"a.s{n + block:x}" for n in range(width))});
    }
% endfor
}

FUNCTION void scatter(vreal v, __global real *table, vword at, vmask wanted)
{
% for lane in range(width):
<% s = f".s{lane:x}" if width > 1 else "" %>\
    if (wanted${s}) table[at${s}] = v${s};
% endfor
}
