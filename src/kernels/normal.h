/* Standard normal numbers that depend on a key, a line and a component alone, so that no division
 * of the work among threads can change them. Lanes are lines.
 *
 * The bits are Threefry-2x32-20 (Salmon, Moraes, Dror and Shaw, SC 2011), and the transform is Box
 * and Muller's, in float32.
 */

typedef uint32_t bits __attribute__((vector_size(4 * LANES)));
typedef int32_t signed_bits __attribute__((vector_size(4 * LANES)));
typedef float singles __attribute__((vector_size(4 * LANES)));
#define AS_SINGLES(small) __builtin_convertvector((signed_bits)(small), singles)

INLINE void threefry(uint64_t key, bits *x, bits *y)
{
    static const int turns[8] = {13, 15, 26, 6, 17, 29, 16, 24};
    const uint32_t keys[3] = {key, key >> 32, 0x1BD11BDA ^ key ^ key >> 32};
    *x += keys[0], *y += keys[1];
    UNROLL for (int stage = 1; stage <= 5; stage++) {
        UNROLL for (int round = 4 * stage - 4; round < 4 * stage; round++) {
            *x += *y;
            *y = (*y << turns[round % 8] | *y >> (32 - turns[round % 8])) ^ *x;
        }
        *x += keys[stage % 3], *y += keys[(stage + 1) % 3] + stage;
    }
}

/* -2 log u. With u = m 2^e and m near 1, log m = 2 atanh((m - 1) / (m + 1)). */
INLINE singles squared_radius(bits random)
{
    const bits u = (bits)((AS_SINGLES(random >> 1) + 0.5f) * 0x1p-31f);
    const signed_bits e = (signed_bits)(u - 0x3F3504F3) >> 23; /* the bits of sqrt(1/2) */
    const singles m = (singles)(u - ((bits)e << 23)), t = (m - 1) / (m + 1), s = t * t;
    const singles series = 1 + s * (1 / 3.f + s * (1 / 5.f + s * (1 / 7.f)));
    return -4 * t * series - 1.38629436f * AS_SINGLES(e);
}

/* Sets x[0 .. count), and x[count] too if `count` is odd. */
static void normals(uint64_t key, int64_t first_line, int count, vec *x)
{
    bits lines;
    UNROLL for (int lane = 0; lane < LANES; lane++) lines[lane] = first_line + lane;
    for (int c = 0; c < count; c += 2) {
        bits a = lines, b = (bits){0} + (uint32_t)c;
        threefry(key, &a, &b);
        singles radius = squared_radius(a);
        UNROLL for (int lane = 0; lane < LANES; lane++)
            radius[lane] = __builtin_sqrtf(__builtin_fabsf(radius[lane]));
        /* An angle within a quarter turn about the diagonal, and two signs. */
        const singles t = (AS_SINGLES(b >> 2) * 0x1p-30f - 0.5f) * 1.57079633f, s = t * t;
        const singles sine = t * (1 - s * (1 / 6.f - s * (1 / 120.f - s * (1 / 5040.f))));
        const singles cosine = 1 - s * (0.5f - s * (1 / 24.f - s * (1 / 720.f - s * (1 / 40320.f))));
        radius *= 0.707106781f;
        x[c] = __builtin_convertvector((singles)((bits)(radius * (cosine + sine)) ^ b << 31), vec);
        x[c + 1] = __builtin_convertvector(
            (singles)((bits)(radius * (cosine - sine)) ^ b >> 1 << 31), vec);
    }
}
