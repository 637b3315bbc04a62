// A shard of `count` events is cut into `partitions`, whose lengths differ by at most one. A tile is the
// WIDTH partitions of one work-item, stored so that its lanes (on a GPU: its neighbours) read together.
//
//     partition 0 | x0  x1  x2  x3 |        tile 0:  x0 x4 x8 | x1 x5 x9 | x2 x6 x10 | x3 x7 --
//     partition 1 | x4  x5  x6  x7 |                  step 0     step 1     step 2      step 3
//     partition 2 | x8  x9  x10    |
//
// A short partition idles in the last step. The sign bit marks the first event of an independent trace.
// Lanes and tiles past the last partition repeat that partition, and their results are ignored.
typedef struct {
    int steps;
    int stored;       // the index of the stored tile that it reads
    int stride;       // between consecutive vectors of the stored tile
    vword partition;
    vword first;      // the event of the shard that its partition begins with
    vmask is_short;
    vmask is_real;    // false past the last partition
} Tile;

BUILDER Tile tile_of(int index, int count, int partitions)
{
    const int stored_tiles = divided_up(partitions, WIDTH);
    Tile tile;
    tile.steps = divided_up(count, partitions);
    tile.stored = min(index, stored_tiles - 1);
    tile.stride = STRIDE_AMONG(stored_tiles);
    tile.is_real = index * WIDTH + LANE < partitions;
    tile.partition = tile.is_real ? index * WIDTH + LANE : (vword)(partitions - 1);
    const int full_partitions = count - (tile.steps - 1) * partitions;
    tile.is_short = tile.partition >= full_partitions;
    tile.first = tile.partition * (tile.steps - 1) + (tile.is_short ? (vword)full_partitions : tile.partition);
    return tile;
}

// The index of the first of an event's `columns` vectors. The others follow at intervals of the tile's stride.
FUNCTION size_t place_of(const Tile *tile, int step, int columns)
{
    return FIRST_OF(tile->stored, tile->steps * columns) + (size_t)step * columns * tile->stride;
}

// Transpose WIDTH vectors, by swapping ever larger blocks between pairs of them.
FUNCTION void transpose(vreal *v)
{
% for block in [block for block in (1, 2, 4, 8) if block < width]:
    UNROLL for (int k = 0; k < WIDTH; k++) if (!(k & ${block})) {
        vreal a = v[k], b = v[k + ${block}];
        v[k] = (vreal)(${", ".join(f"b.s{n - block:x}" if n & block else f"a.s{n:x}" for n in range(width))});
        v[k + ${block}] = (vreal)(${", ".join(f"b.s{n:x}" if n & block else f"a.s{n + block:x}" for n in range(width))});
    }
% endfor
}

// Write each lane for which `wanted` is set to table[at].
FUNCTION void scatter(vreal v, __global real *table, vword at, vmask wanted)
{
% for lane in range(width):
<% s = f".s{lane:x}" if width > 1 else "" %>\
    if (wanted${s}) table[at${s}] = v${s};
% endfor
}
