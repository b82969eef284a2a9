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
        -5.76601696f, -6.3912034f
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
        -4299161.5f, 4299161.5f, -4299161.5f, 4299161.5f
    };
    static const float k6[2] = {
        3.14159012f, 0.0f
    };
    static const float k7[2] = {
        1.0433948f, 0.25f
    };
    static const float k8[3] = {
        1.55874431f, 0.51273948f, 0.543375015f
    };
    static const float k9[6] = {
        2.49380493f, 2.16469598f, -0.59307301f, -0.284336627f, -0.500847876f, -0.734427869f
    };
    static const float k10[3] = {
        -0.00869493838f, -0.148821101f, 0.634571493f
    };
    static const float k11[3] = {
        -0.00869471952f, -0.147732064f, 0.561192036f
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
        2.19301248f, 1.44330835f, -1.25848532f, 1.33473003f
    };
    static const float k5[2] = {
        3.14159012f, 0.0f
    };
    static const float k6[2] = {
        1.0433948f, 0.25f
    };
    static const float k7[8] = {
        -0.510830045f, -0.812798917f, 0.441521347f, -1.04885447f, 0.393539846f, 0.284237742f,
        0.0679189414f, 1.57461703f
    };
    static const float k8[8] = {
        1.25003541f, 2.06556201f, -2.30676746f, -3.1337173f, -0.583910882f, -3.48135638f,
        1.09332657f, -0.314526945f
    };
    static const float k9[4] = {
        1.54675543f, -3.07125735f, -0.190888986f, -0.0466421284f
    };
    static const float k10[4] = {
        0.913248539f, -0.995710194f, -0.188603714f, -0.0466083363f
    };
    static const float k11[2] = {
        0.159154937f, 0.0f
    };
    static const float k12[1] = {
        4.22331937e-07f
    };
    static const float k13[8] = {
        2.20000267f, 4.09999752f, -3.99999905f, 3.99999905f, -3.40282347e+38f, 1.06852913f, -1.0f,
        1.0f
    };
    static const float k14[8] = {
        2.20004892f, 4.09995079f, -3.99999905f, 3.99999905f, -3.40282347e+38f, 1.06778836f, -32.0f,
        32.0f
    };
    static const float k15[8] = {
        2.20153499f, 4.09846497f, -3.99999905f, 3.99999905f, -3.40282347e+38f, 1.04421747f,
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
