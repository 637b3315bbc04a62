// A team is MEMBERS work-items that share one task, and synchronise at barriers. A work-group holds TEAMS teams.
//
//     work-group  | team 0: rank 0 1 2 3 | team 1: rank 0 1 2 3 |
//     local       | team 0's memory      | team 1's memory      |
//
// A member writes values to its team's local memory, where the others read them after a barrier. Every work-item of the
// group must reach every barrier, so a branch around a barrier may depend only on values that all of them share.
// A team of one needs neither local memory nor barriers, and that is how a CPU runs the same source.
#define MEMBERS ${members}
#define TEAMS ${teams}
% if members > 1:
#define TEAM_KERNEL __attribute__((reqd_work_group_size(MEMBERS * TEAMS, 1, 1))) KERNEL
% if teams > 1:
#ifdef HIDE_LOCAL_ID  // Intel's compiler for CPUs crashes as it recomputes, after a barrier, what depends on the id
FUNCTION int local_id(void) { volatile int id = get_local_id(0); return id; }
#else
FUNCTION int local_id(void) { return get_local_id(0); }
#endif
#define TEAM_IN_GROUP (local_id() / MEMBERS)
#define RANK modulo(local_id(), MEMBERS)
% else:
#define TEAM_IN_GROUP 0
#define RANK ((int)get_local_id(0))
% endif
#define TEAM_INDEX ((int)get_group_id(0) * TEAMS + TEAM_IN_GROUP)

typedef __local real *LocalMemory;
// Declare `local_memory`, this team's part of the group's local memory, with `values_each` reals for each member.
#define DECLARE_LOCAL_MEMORY(values_each) \
    __local real all_teams_memory[TEAMS][(values_each) * MEMBERS]; \
    LocalMemory local_memory = all_teams_memory[TEAM_IN_GROUP]
#define SYNC_LOCAL barrier(CLK_LOCAL_MEM_FENCE)
#define SYNC barrier(CLK_LOCAL_MEM_FENCE | CLK_GLOBAL_MEM_FENCE)  // also for what members wrote to global memory

// Replace each of `count` values by its sum over the team. All members get the same sums, so all take the same branch.
FUNCTION void team_sums(LocalMemory local_memory, real *values, const int count)
{
    SYNC_LOCAL;  // until the others have read what was there
    UNROLL for (int k = 0; k < count; k++) local_memory[k * MEMBERS + RANK] = values[k];
    SYNC_LOCAL;
    // One member adds up each sum: with so few terms, a tree reduction's extra barriers cost more than it saves.
    for (int k = RANK; k < count; k += MEMBERS)
        for (int other = 1; other < MEMBERS; other++) local_memory[k * MEMBERS] += local_memory[k * MEMBERS + other];
    SYNC_LOCAL;
    UNROLL for (int k = 0; k < count; k++) values[k] = local_memory[k * MEMBERS];
}

// The maximum over the team, which every member gets.
FUNCTION real team_max(LocalMemory local_memory, real value)
{
    SYNC_LOCAL;
    local_memory[RANK] = value;
    SYNC_LOCAL;
    for (int other = 0; other < MEMBERS; other++) value = larger(local_memory[other], value);
    return value;
}
% else:
#define TEAM_KERNEL KERNEL
#define RANK 0
#define TEAM_INDEX ((int)get_global_id(0))

typedef int LocalMemory;
#define DECLARE_LOCAL_MEMORY(values_each) LocalMemory local_memory = 0
#define SYNC_LOCAL
#define SYNC

FUNCTION void team_sums(LocalMemory local_memory, real *values, const int count) {}
FUNCTION vreal team_max(LocalMemory local_memory, vreal value) { return value; }
% endif

// The sum over the team, lane by lane. (In a team of several members, each member has one lane.)
FUNCTION vreal team_sum(LocalMemory local_memory, vreal value)
{
% if members > 1:
    team_sums(local_memory, &value, 1);
% endif
    return value;
}

#define IS_LEADER (RANK == 0)
// Loop over this member's share of the indices 0, step, 2 step, ... below `count`.
#define FOR_MY_SHARE(i, count, step) for (int i = RANK * (step); i < (count); i += MEMBERS * (step))
