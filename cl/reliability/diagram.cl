<%! from stoclib.reliability.trees.evaluation import EDGE, LEVELS_PER_GROUP, NODE %>\
<%include file="/common/types.cl"/>
<%include file="/common/team.cl"/>
// The probability of a binary decision diagram, and its conditional probabilities given each variable. Let p be the
// probability that a node's variable is true, and q that it is false:
//
//     value(node) = p value(high) + q value(low)                          bottom up: P(ending at TRUE)
//     reach(node) = sum over its parents of reach(parent) (p or q)        top down: P(passing through the node)
//
// A path to TRUE either meets a node of some level, or skips that level. So, without any subtraction,
//
//     P(top | variable true) = sum over the level's nodes of reach value(high) + the flow along edges that skip it
//
// Layout: level k has the nodes from firsts[k] to firsts[k + 1], and level 0 the terminals. `chances` is (level, 2, time):
// q and p, or for level 0 the values of the two terminals. `results` is (level, 3, time): the probability given that the
// variable is false, given that it is true, and their difference. Level 0 has the probability itself.
// Who does what: a team takes WIDTH times at once, and its members share the nodes of each level.
#define LEVELS_PER_GROUP ${LEVELS_PER_GROUP}

${NODE.declaration()}

${EDGE.declaration()}

enum { IF_FALSE, IF_TRUE, DIFFERENCE, RESULTS };

#define CHANCE(row) LOAD(chances + (size_t)(row) * time_count)
#define FOR_MY_NODES(n, level) for (int n = firsts[level] + RANK; n < firsts[(level) + 1]; n += MEMBERS)

FUNCTION void pass_up(int levels, __global const int *firsts, __global const Node *nodes, __global const real *chances,
                      int time_count, __global vreal *values)
{
    FOR_MY_NODES(n, 0) values[n] = CHANCE(n);
    for (int level = 1; level < levels; level++) {
        SYNC;
        const vreal q = CHANCE(2 * level), p = CHANCE(2 * level + 1);
        FOR_MY_NODES(n, level) values[n] = p * values[nodes[n].high] + q * values[nodes[n].low];
    }
    SYNC;
}

// Each member keeps private sums of the flow into each level, followed by the sums for each group of levels.
FUNCTION void add_flow(__global vreal *flows, int levels, int level, vreal flow)
{
    flows[level] += flow;
    flows[levels + level / LEVELS_PER_GROUP] += flow;
}

FUNCTION vreal flow_below(__global const vreal *flows, int levels, int level)
{
    const int group = level / LEVELS_PER_GROUP;
    vreal sum = 0.0;
    for (int k = 0; k < group; k++) sum += flows[levels + k];
    for (int k = group * LEVELS_PER_GROUP; k < level; k++) sum += flows[k];
    return sum;
}

FUNCTION void pass_down(LocalMemory local_memory, int levels, __global const int *firsts, __global const Node *nodes,
                        __global const int *first_edges, __global const Edge *edges, __global const real *chances,
                        int time_count, __global const vreal *values, __global vreal *reaches, __global vreal *flows,
                        __global real *results)
{
    for (int k = 0; k < 2 * levels; k++) flows[k] = 0.0;
    for (int level = levels - 1; level > 0; level--) {
        const vreal q = CHANCE(2 * level), p = CHANCE(2 * level + 1);
        const vreal skipping = flow_below(flows, levels, level);
        vreal sums[RESULTS] = {skipping, skipping, (vreal)0.0};
        FOR_MY_NODES(n, level) {
            vreal reach = level == levels - 1 ? 1.0 : 0.0;  // the root is alone on its level
            for (int e = first_edges[n]; e < first_edges[n + 1]; e++) reach += reaches[edges[e].parent] * CHANCE(edges[e].row);
            reaches[n] = reach;

            const Node node = nodes[n];
            const vreal low_flow = reach * values[node.low], high_flow = reach * values[node.high];
            sums[IF_FALSE] += low_flow;
            sums[IF_TRUE] += high_flow;
            sums[DIFFERENCE] += high_flow - low_flow;
            if (node.low_level < level - 1) add_flow(flows, levels, node.low_level, q * low_flow);
            if (node.high_level < level - 1) add_flow(flows, levels, node.high_level, p * high_flow);
        }
        UNROLL for (int k = 0; k < RESULTS; k++) {
            const vreal sum = team_sum(local_memory, sums[k]);
            if (IS_LEADER) STORE(sum, results + (size_t)(level * RESULTS + k) * time_count);
        }
        SYNC;
    }
}

// The `workers` teams share the times, and each has a scratch buffer of `scratch_size` vectors. Without `edges`, only
// the probability is computed.
TEAM_KERNEL void diagram(int time_count, int workers, int scratch_size, int levels, int root, __global const int *firsts,
                         __global const Node *nodes, __global const int *first_edges, __global const Edge *edges,
                         __global const real *chances, __global vreal *scratch, __global real *results)
{
    DECLARE_LOCAL_MEMORY(1);
    if (TEAM_INDEX >= workers) return;
    __global vreal *values = scratch + (size_t)TEAM_INDEX * scratch_size;
    __global vreal *reaches = values + firsts[levels];
    __global vreal *flows = reaches + firsts[levels] + RANK * 2 * levels;
    for (int first = TEAM_INDEX * WIDTH; first < time_count; first += workers * WIDTH) {
        pass_up(levels, firsts, nodes, chances + first, time_count, values);
        if (IS_LEADER) STORE(values[root], results + first);
        if (edges)
            pass_down(local_memory, levels, firsts, nodes, first_edges, edges, chances + first, time_count, values, reaches, flows,
                      results + first);
        SYNC;
    }
}
