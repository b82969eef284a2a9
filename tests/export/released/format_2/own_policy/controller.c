/* Written by ddneural. Certified, scope nominal; certificate.json says for which states.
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

static float finite_or(float value, float fallback)
{
    union {
        float number;
        uint32_t bits;
    } word;

    word.number = value;
    return (word.bits & UINT32_C(0x7F800000)) == UINT32_C(0x7F800000) ? fallback : value;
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
        -5.0f, -2.5f
    };
    static const float k1[4] = {
        1.0f, 0.200000003f, 0.100000001f, 0.400000006f
    };
    static const float k2[4] = {
        -4194304.0f, 4194304.0f, -4194304.0f, 4194304.0f
    };
    static const float k3[1] = {
        0.0f
    };
    static const float k4[2] = {
        -4.0f, 4.0f
    };
    float v0[2];
    float v1[2];
    float v2[1];
    float v3[2];
    float v4[1];
    int i;

    for (i = 0; i < 2; ++i) {
        v3[i] = clip(state[i], &k2[2 * i]);
    }
    for (i = 0; i < 1; ++i) {
        v2[i] = v3[0];
    }
    for (i = 0; i < 1; ++i) {
        v4[i] = v3[1];
    }
    v1[0] = v2[0];
    v1[1] = v4[0];
    for (i = 0; i < 2; ++i) {
        v0[i] = tanhf(dot(&k1[2 * i], v1, 2));
    }
    for (i = 0; i < 1; ++i) {
        input[i] = clip(finite_or(dot(&k0[2 * i], v0, 2), k3[i]), &k4[2 * i]);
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
        1.0f, 1.0f
    };
    static const float k1[4] = {
        1.23895037f, 0.481530577f, -2.90969968f, -0.0546138585f
    };
    static const float k2[2] = {
        1.0f, 0.25f
    };
    static const float k3[8] = {
        0.980674922f, 0.487414539f, -0.53364861f, 0.879923701f, -4.58892012f, 0.649666786f,
        0.099123992f, -2.29229307f
    };
    static const float k4[8] = {
        -1.05809164f, -1.45507526f, 2.07145309f, 3.41788769f, -4.09512997f, -1.89898503f,
        -0.912869513f, 0.310699254f
    };
    static const float k5[4] = {
        -1.80415678f, -2.24769616f, -3.53627849f, -0.0348256789f
    };
    static const float k6[4] = {
        -0.947234809f, -0.977925777f, -0.998305321f, -0.0348116048f
    };
    static const float k7[6] = {
        -0.999999762f, 0.999999762f, -3.99999905f, 3.99999905f, -3.40282347e+38f, 1.06711173f
    };
    float v0[3];
    float v1[1];
    float v2[2];
    float v3[2];
    float v4[2];
    float v5[4];
    int i;

    for (i = 0; i < 2; ++i) {
        v4[i] = state[i] * k2[i];
    }
    for (i = 0; i < 4; ++i) {
        v5[i] = tanhf((dot(&k4[2 * i], v4, 2) + k5[i])) - k6[i];
    }
    for (i = 0; i < 2; ++i) {
        v3[i] = dot(&k1[2 * i], v4, 2) + dot(&k3[4 * i], v5, 4);
    }
    for (i = 0; i < 2; ++i) {
        v2[i] = v3[i] * v3[i];
    }
    for (i = 0; i < 1; ++i) {
        v1[i] = dot(&k0[2 * i], v2, 2);
    }
    v0[0] = state[0];
    v0[1] = state[1];
    v0[2] = v1[0];
    for (i = 0; i < 1; ++i) {
        answer[i] = within(v0, k7, 3);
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
