/* Written by ddneural. Certified, scope robust; certificate.json says for which states.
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
        -7.59224224f, -7.12345219f
    };
    static const float k1[4] = {
        -3145728.0f, 3145728.0f, -3145728.0f, 3145728.0f
    };
    static const float k2[2] = {
        1.0f, 0.333333343f
    };
    static const float k3[4] = {
        -0.00173239771f, -0.000595594f, 0.0157302916f, 0.000975391769f
    };
    static const float k4[8] = {
        -0.65419662f, -1.42635214f, -1.20387077f, -0.381216824f, 0.3524189f, -0.579484344f,
        1.13989258f, 0.297861248f
    };
    static const float k5[4] = {
        -0.717863142f, 0.844911218f, -0.382447332f, -1.1271466f
    };
    static const float k6[4] = {
        -0.615583956f, 0.688401639f, -0.364830941f, -0.810040414f
    };
    static const float k7[1] = {
        5.0f
    };
    static const float k8[2] = {
        -5.0f, 5.0f
    };
    float v0[2];
    float v1[4];
    int i;

    for (i = 0; i < 2; ++i) {
        v0[i] = clip(state[i], &k1[2 * i]) * k2[i];
    }
    for (i = 0; i < 4; ++i) {
        v1[i] = tanhf((dot(&k4[2 * i], v0, 2) + k5[i])) - k6[i];
    }
    for (i = 0; i < 1; ++i) {
        input[i] = clip((tanhf((dot(&k0[2 * i], v0, 2) + dot(&k3[4 * i], v1, 4))) * k7[i]), &k8[2 * i]);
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
        4.16752052f, 3.5689106f, 0.182211876f, 2.16548014f
    };
    static const float k2[2] = {
        1.0f, 0.333333343f
    };
    static const float k3[8] = {
        -0.259379476f, -1.10131884f, 0.442541629f, -0.422161371f, -1.07311237f, -0.344441563f,
        0.263891786f, -0.0661873594f
    };
    static const float k4[8] = {
        -1.62491167f, 0.0608708411f, 3.94288921f, 3.46920729f, 2.80842113f, 2.94058609f,
        -2.13524199f, -2.70203209f
    };
    static const float k5[4] = {
        0.0180245899f, 0.0586368442f, 1.28143346f, 1.10081518f
    };
    static const float k6[4] = {
        0.0180226378f, 0.0585697331f, 0.85686636f, 0.800791621f
    };
    static const float k7[6] = {
        -0.999999762f, 0.999999762f, -2.99999928f, 2.99999928f, -3.40282347e+38f, 1.10880733f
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
