<%include file="/common/types.cl"/>
// Functions from states to states, as the maps of a scan.
//
//     state[k + 1] = function[k](state[k])
//
// Layout: a vector is one state, and a map is the image of each state. The work is divided as in `common/scan.cl`.
typedef int Number;

FUNCTION void set_unit(__global int *state, int row, int states) { *state = row; }

FUNCTION void carry(__global const int *from, __global const int *images, __global int *to, int states, bool is_backward)
{
    *to = images[*from];
}

<%include file="/common/scan.cl"/>
