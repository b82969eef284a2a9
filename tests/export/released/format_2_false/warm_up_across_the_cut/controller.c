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
    static const float k0[2] = {
        -2.5099678f, -2.78562188f
    };
    static const float k1[2] = {
        -6.28318548f, -0.0f
    };
    static const float k2[2] = {
        0.159154937f, 0.0f
    };
    static const float k3[1] = {
        0.5f
    };
    static const float k4[4] = {
        -4200853.0f, 4200853.0f, -4200853.0f, 4200853.0f
    };
    static const float k5[2] = {
        0.318826705f, 0.25f
    };
    static const float k6[3] = {
        0.000430166925f, 0.409283489f, -0.673421502f
    };
    static const float k7[6] = {
        -0.121186905f, 0.830849171f, -0.420810133f, -0.909383476f, -1.86420166f, -1.34623706f
    };
    static const float k8[3] = {
        0.849349797f, 0.862991333f, 0.0227527767f
    };
    static const float k9[3] = {
        0.690729618f, 0.697795689f, 0.0227488521f
    };
    static const float k10[1] = {
        4.0f
    };
    static const float k11[2] = {
        -4.0f, 4.0f
    };
    float v0[2];
    float v1[1];
    float v2[3];
    int i;

    for (i = 0; i < 1; ++i) {
        v1[i] = round_down((dot(&k2[2 * i], state, 2) + k3[i]));
    }
    for (i = 0; i < 2; ++i) {
        v0[i] = clip((state[i] + dot(&k1[1 * i], v1, 1)), &k4[2 * i]) * k5[i];
    }
    for (i = 0; i < 3; ++i) {
        v2[i] = tanhf((dot(&k7[2 * i], v0, 2) + k8[i])) - k9[i];
    }
    for (i = 0; i < 1; ++i) {
        input[i] = clip((tanhf((dot(&k0[2 * i], v0, 2) + dot(&k6[3 * i], v2, 3))) * k10[i]), &k11[2 * i]);
    }
}

int ddneural_control(const float state[DDNEURAL_STATES], float input[DDNEURAL_INPUTS])
{
    if (!all_finite(state)) {
        input[0] = 0.0f;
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
        0.5f
    };
    static const float k3[2] = {
        1.0f, 1.0f
    };
    static const float k4[4] = {
        1.61128283f, 0.669487417f, 0.5910182f, 1.27467012f
    };
    static const float k5[2] = {
        0.318826705f, 0.25f
    };
    static const float k6[8] = {
        0.413960874f, -0.417632282f, -0.395747662f, 0.454721242f, 0.123550683f, -0.250678301f,
        -0.581883967f, 0.778302789f
    };
    static const float k7[8] = {
        -0.537595332f, 0.551032186f, -0.430516511f, -0.814882696f, 1.96241784f, 1.24974883f,
        -2.14131641f, -1.35387838f
    };
    static const float k8[4] = {
        1.06416154f, 0.658853412f, 1.32253551f, 1.54888964f
    };
    static const float k9[4] = {
        0.787251413f, 0.577599883f, 0.867413104f, 0.913602114f
    };
    static const float k10[2] = {
        0.159154937f, 0.0f
    };
    static const float k11[1] = {
        0.5f
    };
    static const float k12[8] = {
        -3.13649774f, 3.13649774f, -3.99999905f, 3.99999905f, -3.40282347e+38f, 1.01671398f, -1.0f,
        1.0f
    };
    static const float k13[8] = {
        -3.13645124f, 3.13645124f, -3.99999905f, 3.99999905f, -3.40282347e+38f, 1.016559f, -32.0f,
        32.0f
    };
    static const float k14[8] = {
        -3.13496518f, 3.13496518f, -3.99999905f, 3.99999905f, -3.40282347e+38f, 1.01160622f,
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
        v6[i] = v1[i] * k5[i];
    }
    for (i = 0; i < 4; ++i) {
        v7[i] = tanhf((dot(&k7[2 * i], v6, 2) + k8[i])) - k9[i];
    }
    for (i = 0; i < 2; ++i) {
        v5[i] = dot(&k4[2 * i], v6, 2) + dot(&k6[4 * i], v7, 4);
    }
    for (i = 0; i < 2; ++i) {
        v4[i] = v5[i] * v5[i];
    }
    for (i = 0; i < 1; ++i) {
        v3[i] = dot(&k3[2 * i], v4, 2);
    }
    for (i = 0; i < 1; ++i) {
        v8[i] = round_down((dot(&k10[2 * i], state, 2) + k11[i]));
    }
    v0[0] = v1[0];
    v0[1] = v1[1];
    v0[2] = v3[0];
    v0[3] = v8[0];
    for (i = 0; i < 1; ++i) {
        answer[i] = larger(larger(within(v0, k12, 4), within(v0, k13, 4)), within(v0, k14, 4));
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
        0.5f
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
        0.5f
    };
    static const float k3[4] = {
        -3.14150071f, 3.14150071f, -4.00000095f, 4.00000095f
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
    static const float k0[196] = {
        1.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f,
        0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f,
        0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f,
        0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f,
        0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f,
        0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f,
        0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.520833313f, 0.0593749993f, 0.0f,
        0.0581250004f, 0.0f, 0.0568750016f, 0.0f, 0.0556249991f, 0.0f, 0.0543750003f, 0.0f,
        0.0531250015f, 0.0f, 0.051874999f, 0.0f, 0.0506250001f, 0.0f, 0.0493750013f, 0.0f,
        0.0481249988f, 0.0f, 0.046875f, 0.0f, 0.0456250012f, 0.0f, 0.0443749987f, 0.0f,
        0.0431249999f, 0.0f, 0.041875001f, 0.0f, 0.0406249985f, 0.0f, 0.0393749997f, 0.0f,
        0.0381250009f, 0.0f, 0.0368749984f, 0.0f, 0.0356249996f, 0.0f, 0.0343750007f, 0.0f,
        0.0331249982f, 0.0f, 0.0318749994f, 0.0f, 0.0306250006f, 0.0f, 0.0293749999f, 0.0f,
        0.0281249993f, 0.0f, 0.0268750004f, 0.0f, 0.0256249998f, 0.0f, 0.0243749991f, 0.0f,
        0.0231250003f, 0.0f, 0.0218749996f, 0.0f, 0.0206250008f, 0.0f, 0.0193750001f, 0.0f,
        0.0181249995f, 0.0f, 0.0168750007f, 0.0f, 0.015625f, 0.0f, 0.0143750003f, 0.0f,
        0.0131249996f, 0.0f, 0.0118749999f, 0.0f, 0.0106250001f, 0.0f, 0.00937500037f, 0.0f,
        0.0081249997f, 0.0f, 0.00687499996f, 0.0f, 0.00562500022f, 0.0f, 0.00437500002f, 0.0f,
        0.00312500005f, 0.0f, 0.00187499996f, 0.0f, 0.000624999986f, -0.520833313f, 0.0f
    };
    int i;

    for (i = 0; i < 2; ++i) {
        estimate[i] = long_dot(&k0[98 * i], history, 98);
    }
}

int ddneural_observe(ddneural_memory *memory, const float sensors[DDNEURAL_SENSORS],
                     const float last_actions[DDNEURAL_INPUTS], float estimate[DDNEURAL_STATES])
{
    enum { BLOCK = DDNEURAL_SENSORS + DDNEURAL_INPUTS };
    static const float clamp[2] = { -4194304.0f, 4194304.0f };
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
