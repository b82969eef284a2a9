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
    static const float k0[1] = {
        8.99028397f
    };
    static const float k1[1] = {
        -2.17064953f
    };
    static const float k2[2] = {
        -3145728.0f, 3145728.0f
    };
    static const float k3[1] = {
        0.333333343f
    };
    static const float k4[3] = {
        0.000981969642f, -0.00114088424f, 0.000180068528f
    };
    static const float k5[3] = {
        0.872100711f, -0.585157692f, -0.845189571f
    };
    static const float k6[3] = {
        -0.530003726f, 0.194685102f, -0.908388793f
    };
    static const float k7[3] = {
        -0.485383928f, 0.192262158f, -0.720358014f
    };
    static const float k8[1] = {
        -0.00107960391f
    };
    static const float k9[1] = {
        -0.00107960345f
    };
    static const float k10[1] = {
        9.0f
    };
    static const float k11[2] = {
        0.0f, 18.0f
    };
    float v0[1];
    float v1[3];
    int i;

    for (i = 0; i < 1; ++i) {
        v0[i] = clip(state[i], &k2[2 * i]) * k3[i];
    }
    for (i = 0; i < 3; ++i) {
        v1[i] = tanhf((dot(&k5[1 * i], v0, 1) + k6[i])) - k7[i];
    }
    for (i = 0; i < 1; ++i) {
        input[i] = clip((k0[i] + ((tanhf(((dot(&k1[1 * i], v0, 1) + dot(&k4[3 * i], v1, 3)) + k8[i])) - k9[i]) * k10[i])), &k11[2 * i]);
    }
}

int ddneural_control(const float state[DDNEURAL_STATES], float input[DDNEURAL_INPUTS])
{
    if (!all_finite(state)) {
        input[0] = 8.99028397f;
        return DDNEURAL_NOT_FINITE;
    }
    evaluate_control(state, input);
    return DDNEURAL_OK;
}

static void evaluate_inside(const float *state, float *answer)
{
    static const float k0[1] = {
        1.0f
    };
    static const float k1[1] = {
        1.48572505f
    };
    static const float k2[1] = {
        0.333333343f
    };
    static const float k3[4] = {
        0.216212019f, -0.285553843f, 0.226975799f, 0.00635521021f
    };
    static const float k4[4] = {
        -0.733265519f, 0.694273174f, -0.725858808f, -0.377767831f
    };
    static const float k5[4] = {
        0.0349699333f, 0.0825126916f, 0.0561345555f, 0.42578277f
    };
    static const float k6[4] = {
        0.0349556841f, 0.0823259428f, 0.0560756698f, 0.401790887f
    };
    static const float k7[4] = {
        -2.99999928f, 2.99999928f, -3.40282347e+38f, 1.07113159f
    };
    float v0[2];
    float v1[1];
    float v2[1];
    float v3[1];
    float v4[1];
    float v5[4];
    int i;

    for (i = 0; i < 1; ++i) {
        v4[i] = state[i] * k2[i];
    }
    for (i = 0; i < 4; ++i) {
        v5[i] = tanhf((dot(&k4[1 * i], v4, 1) + k5[i])) - k6[i];
    }
    for (i = 0; i < 1; ++i) {
        v3[i] = dot(&k1[1 * i], v4, 1) + dot(&k3[4 * i], v5, 4);
    }
    for (i = 0; i < 1; ++i) {
        v2[i] = v3[i] * v3[i];
    }
    for (i = 0; i < 1; ++i) {
        v1[i] = dot(&k0[1 * i], v2, 1);
    }
    v0[0] = state[0];
    v0[1] = v1[0];
    for (i = 0; i < 1; ++i) {
        answer[i] = within(v0, k7, 2);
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
