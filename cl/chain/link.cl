<%include file="/common/types.cl"/>
<%include file="/common/elementary.cl"/>
// The serial phase: carry vectors across the segments' matrices, all as log2. This is equation 29 of
// Brazenas, Horvath and Telek. A few matrices stand for the whole trace, so it costs next to nothing.
#define MAX_STATES 64

// v <- v M or v <- M v, by the strides given. Returns the largest entry, which is taken out.
FUNCTION real carry(real *v, __global const real *m, int states, int along, int across)
{
    real next[MAX_STATES], top = -INF;
    for (int j = 0; j < states; j++) {
        real peak = -INF, sum = 0.0;
        for (int i = 0; i < states; i++) peak = larger(v[i] + m[i * along + j * across], peak);
        for (int i = 0; i < states; i++) sum += exp2_bounded(larger(v[i] + m[i * along + j * across] - peak, -100.0));
        next[j] = peak + LOG2E * log_positive(sum);
        top = larger(next[j], top);
    }
    for (int j = 0; j < states; j++) v[j] = larger(next[j] - top, -1e30);
    return top;
}

// `ends` holds each model's entering and leaving vectors. `boundaries` gets, for each model, the forward
// vectors at the segments + 1 boundaries, and then the backward ones.
KERNEL void link(int models, int states, int segments, __global const real *matrices, __global const real *ends, __global real *boundaries)
{
    int item = get_global_id(0);
    if (item >= 2 * models) return;
    bool backward = item % 2;
    matrices += (size_t)(item / 2) * segments * states * states;
    boundaries += (size_t)item * (segments + 1) * states;
    real v[MAX_STATES];
    for (int i = 0; i < states; i++) v[i] = ends[item * states + i];
    for (int n = 0; n <= segments; n++) {
        int at = backward ? segments - n : n;
        for (int i = 0; i < states; i++) boundaries[at * states + i] = v[i];
        if (n < segments) carry(v, matrices + (at - backward) * states * states, states, backward ? 1 : states, backward ? states : 1);
    }
}

// The product over the whole shard, up to a factor, for linking shards. One work-item per model.
KERNEL void collapse(int models, int states, int segments, __global const real *matrices, __global real *products)
{
    int model = get_global_id(0);
    if (model >= models) return;
    matrices += (size_t)model * segments * states * states;
    products += model * states * states;
    for (int k = 0; k < states * states; k++) products[k] = matrices[k];
    for (int n = 1; n < segments; n++) {
        real v[MAX_STATES], scales[MAX_STATES], top = -INF;
        for (int i = 0; i < states; i++) {
            for (int j = 0; j < states; j++) v[j] = products[i * states + j];
            scales[i] = carry(v, matrices + n * states * states, states, states, 1);
            top = larger(scales[i], top);
            for (int j = 0; j < states; j++) products[i * states + j] = v[j];
        }
        for (int k = 0; k < states * states; k++) products[k] = larger(products[k] + (scales[k / states] - top), -1e30);
    }
}
