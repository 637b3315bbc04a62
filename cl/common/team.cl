// A team works on one integral. Where `cooperative`, it is a work-group that reduces in local memory;
// otherwise it is the lanes of one work-item. Every member gets the same sums, so all take the same
// branches and reach the same barriers.
#define SUMS 5
% if cooperative:
#define TEAM_LIMIT 64
#define TEAM_INDEX ((int)get_group_id(0))
#define TEAM_RANK ((int)get_local_id(0))
#define TEAM_SIZE ((int)get_local_size(0))
#define DECLARE_SCRATCH __local real scratch[SUMS * TEAM_LIMIT]
typedef __local real *Scratch;

FUNCTION void team_sums(const vreal *parts, real *sums, Scratch scratch)
{
    for (int k = 0; k < SUMS; k++) scratch[k * TEAM_LIMIT + TEAM_RANK] = lanes_sum(parts[k]);
    barrier(CLK_LOCAL_MEM_FENCE);
    // One member adds up each sum: for so few terms, a tree's extra barriers cost more than it saves.
    for (int k = TEAM_RANK; k < SUMS; k += TEAM_SIZE)
        for (int other = 1; other < TEAM_SIZE; other++) scratch[k * TEAM_LIMIT] += scratch[k * TEAM_LIMIT + other];
    barrier(CLK_LOCAL_MEM_FENCE);
    for (int k = 0; k < SUMS; k++) sums[k] = scratch[k * TEAM_LIMIT];
    barrier(CLK_LOCAL_MEM_FENCE);
}
% else:
#define TEAM_INDEX ((int)get_global_id(0))
#define TEAM_RANK 0
#define TEAM_SIZE 1
#define DECLARE_SCRATCH Scratch scratch = 0
typedef int Scratch;

FUNCTION void team_sums(const vreal *parts, real *sums, Scratch scratch)
{
    UNROLL for (int k = 0; k < SUMS; k++) sums[k] = lanes_sum(parts[k]);
}
% endif
