// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, "Parallel Random Numbers: As Easy as 1, 2, 3").
//
//     128 random bits = ten rounds of multiplying and mixing (counter, key)
//
// The counter is (element, draw), so a stream does not depend on the device or on the launch size. Each lane handles
// one element. The four 32-bit words of the counter are held in 64-bit lanes, so that their products fit.
#define PHILOX_ROUNDS 10
#define PHILOX_MULTIPLIER_0 0xD2511F53UL
#define PHILOX_MULTIPLIER_1 0xCD9E8D57UL
#define PHILOX_KEY_STEP_0 0x9E3779B9U  // the fractional digits of the golden ratio
#define PHILOX_KEY_STEP_1 0xBB67AE85U  // and of the square root of 3
#define LOW_WORD 0xFFFFFFFFUL
#define TWO_TO_MINUS_64 5.421010862427522e-20

typedef struct { vulong first, second; } Bits;

BUILDER Bits philox(ulong key, vulong element, vulong draw)
{
    vulong c0 = element & LOW_WORD;
    vulong c1 = element >> 32;
    vulong c2 = draw & LOW_WORD;
    vulong c3 = draw >> 32;
    uint key0 = (uint)key;
    uint key1 = (uint)(key >> 32);
    UNROLL for (int turn = 0; turn < PHILOX_ROUNDS; turn++) {
        vulong product0 = (c0 & LOW_WORD) * PHILOX_MULTIPLIER_0;
        vulong product1 = (c2 & LOW_WORD) * PHILOX_MULTIPLIER_1;
        c0 = (product1 >> 32) ^ c1 ^ (ulong)key0;  // only the low 32 bits of each word count
        c2 = (product0 >> 32) ^ c3 ^ (ulong)key1;
        c1 = product1;
        c3 = product0;
        key0 += PHILOX_KEY_STEP_0;
        key1 += PHILOX_KEY_STEP_1;
    }
    Bits bits = {c0 << 32 | (c1 & LOW_WORD), c2 << 32 | (c3 & LOW_WORD)};
    return bits;
}

// Uniform on the open interval (0, 1), with full relative precision near 0.
FUNCTION vreal uniform_variate(vulong bits)
{
    return smaller((TO_VREAL(bits) + 0.5) * TWO_TO_MINUS_64, 1.0 - 0.5 * EPSILON);
}

FUNCTION vreal exponential_variate(vulong bits)
{
    return -log_positive(uniform_variate(bits));
}
