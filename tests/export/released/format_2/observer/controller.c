/* Written by ddneural. Certified, scope deployed; certificate.json says for which states.
 * After an edit, `ddneural verify` refuses this file.
 */
#include "controller.h"

#include <math.h>
#include <stdint.h>

#ifdef __FAST_MATH__
#error "compile controller.c without -ffast-math: its error bound needs IEEE arithmetic"
#endif

/* Reads the exponent's bits, which no compiler option can optimise away. */
static int all_finite(const float *state)
{
    int i;

    for (i = 0; i < DDNEURAL_STATES; ++i) {
        union {
            float number;
            uint32_t bits;
        } word;

        word.number = state[i];
        if ((word.bits & UINT32_C(0x7F800000)) == UINT32_C(0x7F800000)) {
            return 0;
        }
    }
    return 1;
}

static float dot(const float *weights, const float *values, int count)
{
    float sum = 0.0f;
    int i;

    for (i = 0; i < count; ++i) {
        sum += weights[i] * values[i];
    }
    return sum;
}

static float clip(float value, const float *bounds)
{
    return value < bounds[0] ? bounds[0] : value > bounds[1] ? bounds[1] : value;
}

/* floorf without the library. From 2^23 on, every float is whole. */
static float round_down(float value)
{
    if (value > -8388608.0f && value < 8388608.0f) {
        const float whole = (float)(int32_t)value;

        return whole > value ? whole - 1.0f : whole;
    }
    return value;
}

static float larger(float a, float b)
{
    return a > b ? a : b;
}

static float within(const float *values, const float *bounds, int count)
{
    int i;

    for (i = 0; i < count; ++i) {
        if (!(values[i] >= bounds[2 * i] && values[i] <= bounds[2 * i + 1])) {
            return 0.0f;
        }
    }
    return 1.0f;
}

static void evaluate_control(const float *state, float *input)
{
    static const float k0[1] = {
        7.96076893e-06f
    };
    static const float k1[2] = {
        -2.60499954f, -4.11752272f
    };
    static const float k2[2] = {
        -6.28318548f, -0.0f
    };
    static const float k3[2] = {
        0.159154937f, 0.0f
    };
    static const float k4[1] = {
        4.22331937e-07f
    };
    static const float k5[4] = {
        -4301123.0f, 4301123.0f, -4301123.0f, 4301123.0f
    };
    static const float k6[2] = {
        3.14159012f, 0.0f
    };
    static const float k7[2] = {
        1.0433948f, 0.25f
    };
    static const float k8[3] = {
        -0.0489036888f, 0.200997934f, 0.186686069f
    };
    static const float k9[6] = {
        -1.24138772f, -1.11847949f, 0.521416545f, -0.518186986f, -0.582276225f, -1.51473153f
    };
    static const float k10[3] = {
        -0.0778008923f, -0.416310877f, 0.698439896f
    };
    static const float k11[3] = {
        -0.077644296f, -0.393817991f, 0.603376567f
    };
    static const float k12[1] = {
        1.99019246e-06f
    };
    static const float k13[1] = {
        1.99019246e-06f
    };
    static const float k14[1] = {
        4.0f
    };
    static const float k15[2] = {
        -4.0f, 4.0f
    };
    float v0[2];
    float v1[1];
    float v2[3];
    int i;

    for (i = 0; i < 1; ++i) {
        v1[i] = round_down((dot(&k3[2 * i], state, 2) + k4[i]));
    }
    for (i = 0; i < 2; ++i) {
        v0[i] = (clip((state[i] + dot(&k2[1 * i], v1, 1)), &k5[2 * i]) - k6[i]) * k7[i];
    }
    for (i = 0; i < 3; ++i) {
        v2[i] = tanhf((dot(&k9[2 * i], v0, 2) + k10[i])) - k11[i];
    }
    for (i = 0; i < 1; ++i) {
        input[i] = clip((k0[i] + ((tanhf(((dot(&k1[2 * i], v0, 2) + dot(&k8[3 * i], v2, 3)) + k12[i])) - k13[i]) * k14[i])), &k15[2 * i]);
    }
}

int ddneural_control(const float state[DDNEURAL_STATES], float input[DDNEURAL_INPUTS])
{
    if (!all_finite(state)) {
        input[0] = 7.96076893e-06f;
        return DDNEURAL_NOT_FINITE;
    }
    evaluate_control(state, input);
    return DDNEURAL_OK;
}

static void evaluate_inside(const float *state, float *answer)
{
    static const float k0[2] = {
        -6.28318548f, -0.0f
    };
    static const float k1[2] = {
        0.159154937f, 0.0f
    };
    static const float k2[1] = {
        4.22331937e-07f
    };
    static const float k3[2] = {
        1.0f, 1.0f
    };
    static const float k4[4] = {
        1.29755676f, 1.1149354f, -0.43784973f, 1.44517374f
    };
    static const float k5[2] = {
        3.14159012f, 0.0f
    };
    static const float k6[2] = {
        1.0433948f, 0.25f
    };
    static const float k7[8] = {
        -0.782173395f, -0.295099348f, -0.17559126f, -0.209646285f, 0.917673826f, 0.506895959f,
        0.464796782f, 0.178408027f
    };
    static const float k8[8] = {
        1.26766384f, -0.868347764f, -2.78400493f, -3.37018991f, -1.12199926f, 0.0724215209f,
        -0.441323876f, 0.702618599f
    };
    static const float k9[4] = {
        0.0919330865f, 0.0592519715f, -0.930700362f, 1.19191825f
    };
    static const float k10[4] = {
        0.0916749611f, 0.0591827296f, -0.730920255f, 0.831172824f
    };
    static const float k11[2] = {
        0.159154937f, 0.0f
    };
    static const float k12[1] = {
        4.22331937e-07f
    };
    static const float k13[8] = {
        2.20000267f, 4.09999752f, -3.99999905f, 3.99999905f, -3.40282347e+38f, 0.754837334f, -1.0f,
        1.0f
    };
    static const float k14[8] = {
        2.20004892f, 4.09995079f, -3.99999905f, 3.99999905f, -3.40282347e+38f, 0.754419744f, -32.0f,
        32.0f
    };
    static const float k15[8] = {
        2.20153499f, 4.09846497f, -3.99999905f, 3.99999905f, -3.40282347e+38f, 0.741116285f,
        -1024.0f, 1024.0f
    };
    float v0[4];
    float v1[2];
    float v2[1];
    float v3[1];
    float v4[2];
    float v5[2];
    float v6[2];
    float v7[4];
    float v8[1];
    int i;

    for (i = 0; i < 1; ++i) {
        v2[i] = round_down((dot(&k1[2 * i], state, 2) + k2[i]));
    }
    for (i = 0; i < 2; ++i) {
        v1[i] = state[i] + dot(&k0[1 * i], v2, 1);
    }
    for (i = 0; i < 2; ++i) {
        v6[i] = (v1[i] - k5[i]) * k6[i];
    }
    for (i = 0; i < 4; ++i) {
        v7[i] = tanhf((dot(&k8[2 * i], v6, 2) + k9[i])) - k10[i];
    }
    for (i = 0; i < 2; ++i) {
        v5[i] = dot(&k4[2 * i], v6, 2) + dot(&k7[4 * i], v7, 4);
    }
    for (i = 0; i < 2; ++i) {
        v4[i] = v5[i] * v5[i];
    }
    for (i = 0; i < 1; ++i) {
        v3[i] = dot(&k3[2 * i], v4, 2);
    }
    for (i = 0; i < 1; ++i) {
        v8[i] = round_down((dot(&k11[2 * i], state, 2) + k12[i]));
    }
    v0[0] = v1[0];
    v0[1] = v1[1];
    v0[2] = v3[0];
    v0[3] = v8[0];
    for (i = 0; i < 1; ++i) {
        answer[i] = larger(larger(within(v0, k13, 4), within(v0, k14, 4)), within(v0, k15, 4));
    }
}

int ddneural_inside(const float state[DDNEURAL_STATES])
{
    float answer = 0.0f;

    if (all_finite(state)) {
        evaluate_inside(state, &answer);
    }
    return answer > 0.5f;
}

/* Four sums side by side, since each addition must wait for the one before it. */
static float long_dot(const float *weights, const float *values, int count)
{
    float a = 0.0f, b = 0.0f, c = 0.0f, d = 0.0f;
    int i;

    for (i = 0; i + 4 <= count; i += 4) {
        a += weights[i] * values[i];
        b += weights[i + 1] * values[i + 1];
        c += weights[i + 2] * values[i + 2];
        d += weights[i + 3] * values[i + 3];
    }
    for (i = count - count % 4; i < count; ++i) {
        a += weights[i] * values[i];
    }
    return (a + b) + (c + d);
}

static int finite_values(const float *values, int count)
{
    uint32_t exponents = 0;
    int i;

    for (i = 0; i < count; ++i) {
        union {
            float number;
            uint32_t bits;
        } word;

        /* Only an exponent of all ones carries into the top bit. */
        word.number = values[i];
        exponents |= (word.bits & UINT32_C(0x7F800000)) + UINT32_C(0x00800000);
    }
    return !(exponents >> 31);
}

static void evaluate_block(const float *sensors, const float *last_actions, float *block)
{
    static const float k0[1] = {
        -6.28318548f
    };
    static const float k1[1] = {
        0.159154937f
    };
    static const float k2[1] = {
        4.22331937e-07f
    };
    float v0[1];
    float v1[1];
    int i;

    for (i = 0; i < 1; ++i) {
        v1[i] = round_down((dot(&k1[1 * i], sensors, 1) + k2[i]));
    }
    for (i = 0; i < 1; ++i) {
        v0[i] = sensors[i] + dot(&k0[1 * i], v1, 1);
    }
    block[0] = v0[0];
    block[1] = last_actions[0];
}

static void evaluate_in_range(const float *sensors, const float *last_actions, float *answer)
{
    static const float k0[1] = {
        -6.28318548f
    };
    static const float k1[1] = {
        0.159154937f
    };
    static const float k2[1] = {
        4.22331937e-07f
    };
    static const float k3[4] = {
        2.19949913f, 4.10050058f, -4.00000095f, 4.00000095f
    };
    float v0[2];
    float v1[1];
    float v2[1];
    int i;

    for (i = 0; i < 1; ++i) {
        v2[i] = round_down((dot(&k1[1 * i], sensors, 1) + k2[i]));
    }
    for (i = 0; i < 1; ++i) {
        v1[i] = sensors[i] + dot(&k0[1 * i], v2, 1);
    }
    v0[0] = v1[0];
    v0[1] = last_actions[0];
    for (i = 0; i < 1; ++i) {
        answer[i] = within(v0, k3, 2);
    }
}

static void evaluate_estimate(const float *history, float *estimate)
{
    static const float k0[2] = {
        3.14159012f, 0.0f
    };
    static const float k1[36] = {
        1.14723635f, 0.000399528624f, 0.0f, 0.00073904125f, 0.0f, 0.000621186453f, 0.0f,
        0.000505256699f, 0.0f, 0.000390972738f, 0.0f, 0.00027806047f, 0.0f, 0.000166249942f,
        -0.137982041f, 5.52749298e-05f, 0.0f, -3.46944695e-17f, 7.41146612f, 0.0399340615f, 0.0f,
        0.0369071253f, 0.0f, 0.0310215522f, 0.0f, 0.025232112f, 0.0f, 0.0195248649f, 0.0f,
        0.0138861164f, 0.0f, 0.00830238871f, -6.89071226f, 0.00276038563f, 0.0f, -1.94289029e-16f
    };
    static const float k2[18] = {
        3.14159012f, 7.96076893e-06f, 3.14159012f, 7.96076893e-06f, 3.14159012f, 7.96076893e-06f,
        3.14159012f, 7.96076893e-06f, 3.14159012f, 7.96076893e-06f, 3.14159012f, 7.96076893e-06f,
        3.14159012f, 7.96076893e-06f, 3.14159012f, 7.96076893e-06f, 3.14159012f, 7.96076893e-06f
    };
    float v0[18];
    int i;

    for (i = 0; i < 18; ++i) {
        v0[i] = history[i] - k2[i];
    }
    for (i = 0; i < 2; ++i) {
        estimate[i] = k0[i] + long_dot(&k1[18 * i], v0, 18);
    }
}

int ddneural_observe(ddneural_memory *memory, const float sensors[DDNEURAL_SENSORS],
                     const float last_actions[DDNEURAL_INPUTS], float estimate[DDNEURAL_STATES])
{
    enum { BLOCK = DDNEURAL_SENSORS + DDNEURAL_INPUTS };
    static const float clamp[2] = { -4299686.0f, 4299686.0f };
    /* Volatile, or a compiler would turn the loops over it into calls of memset and memcpy. */
    volatile float *const kept = memory->history;
    const int intact = finite_values(memory->history, DDNEURAL_MEMORY);
    float history[BLOCK + DDNEURAL_MEMORY], in_range;
    int i;

    if (!(intact && finite_values(sensors, DDNEURAL_SENSORS) && finite_values(last_actions, DDNEURAL_INPUTS))) {
        for (i = 0; !intact && i < DDNEURAL_MEMORY; ++i) {
            kept[i] = 0.0f;
        }
        for (i = 0; i < DDNEURAL_STATES; ++i) {
            estimate[i] = NAN;
        }
        memory->updates = 0;
        return DDNEURAL_NOT_FINITE;
    }
    evaluate_in_range(sensors, last_actions, &in_range);
    evaluate_block(sensors, last_actions, history);
    for (i = 0; i < BLOCK; ++i) {
        history[i] = clip(history[i], clamp);
    }
    for (i = 0; i < DDNEURAL_MEMORY; ++i) {
        history[BLOCK + i] = clip(memory->history[i], clamp);
        kept[i] = history[i];
    }
    evaluate_estimate(history, estimate);
    if (in_range < 0.5f) {
        memory->updates = 0;
    } else if (memory->updates < DDNEURAL_WARM_UP) {
        ++memory->updates;
    } else {
        return DDNEURAL_OK;
    }
    return DDNEURAL_WARMING_UP;
}
