// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, "Parallel Random Numbers: As Easy as 1, 2, 3").
// The counter is (element, draw), so a stream does not depend on the device or on the launch size.
typedef struct { vulong first, second; } Bits;

BUILDER Bits philox(ulong key, vulong element, vulong draw)
{
    const ulong low = 0xFFFFFFFFUL;
    vulong c0 = element & low, c1 = element >> 32, c2 = draw & low, c3 = draw >> 32;
    uint k0 = (uint)key, k1 = (uint)(key >> 32);
    UNROLL for (int round = 0; round < 10; round++) {
        vulong p0 = (c0 & low) * 0xD2511F53UL, p1 = (c2 & low) * 0xCD9E8D57UL;
        c0 = (p1 >> 32) ^ c1 ^ (ulong)k0;  // only the low 32 bits of each word count
        c2 = (p0 >> 32) ^ c3 ^ (ulong)k1;
        c1 = p1;
        c3 = p0;
        k0 += 0x9E3779B9U;
        k1 += 0xBB67AE85U;
    }
    Bits bits = {c0 << 32 | (c1 & low), c2 << 32 | (c3 & low)};
    return bits;
}

// Uniform on the open interval (0, 1), with full relative precision near 0.
FUNCTION vreal uniform(vulong bits)
{
    return smaller((TO_VREAL(bits) + 0.5) * 5.421010862427522e-20, 1.0 - 0.5 * EPSILON);
}

FUNCTION vreal exponential(vulong bits)
{
    return -log_positive(uniform(bits));
}
