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
        -0.800000012f
    };
    static const float k1[2] = {
        -7.38235474f, -6.96916199f
    };
    static const float k2[4] = {
        -3145728.0f, 3145728.0f, -3145728.0f, 3145728.0f
    };
    static const float k3[2] = {
        1.0f, 0.333333343f
    };
    static const float k4[4] = {
        0.4177306f, 0.073126018f, 0.142397106f, -0.0860605389f
    };
    static const float k5[8] = {
        2.52438474f, 2.67901802f, 1.1350956f, 0.313720018f, 2.11775303f, 1.98504221f, -1.7344476f,
        -1.12960505f
    };
    static const float k6[4] = {
        0.259383082f, 0.669085681f, 0.732187748f, -0.809941828f
    };
    static const float k7[4] = {
        0.253718406f, 0.584378123f, 0.624401987f, -0.669558167f
    };
    static const float k8[1] = {
        -0.161386698f
    };
    static const float k9[1] = {
        -0.159999996f
    };
    static const float k10[1] = {
        5.0f
    };
    static const float k11[2] = {
        -5.0f, 5.0f
    };
    float v0[2];
    float v1[4];
    int i;

    for (i = 0; i < 2; ++i) {
        v0[i] = clip(state[i], &k2[2 * i]) * k3[i];
    }
    for (i = 0; i < 4; ++i) {
        v1[i] = tanhf((dot(&k5[2 * i], v0, 2) + k6[i])) - k7[i];
    }
    for (i = 0; i < 1; ++i) {
        input[i] = clip((k0[i] + ((tanhf(((dot(&k1[2 * i], v0, 2) + dot(&k4[4 * i], v1, 4)) + k8[i])) - k9[i]) * k10[i])), &k11[2 * i]);
    }
}

int ddneural_control(const float state[DDNEURAL_STATES], float input[DDNEURAL_INPUTS])
{
    if (!all_finite(state)) {
        input[0] = -0.800000012f;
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
        3.63257122f, 2.85074925f, -0.793395102f, 1.03632796f
    };
    static const float k2[2] = {
        1.0f, 0.333333343f
    };
    static const float k3[8] = {
        0.537103534f, -0.375287861f, -0.123450264f, -0.982651651f, -0.815466046f, -0.294624418f,
        0.508011758f, -0.038983997f
    };
    static const float k4[8] = {
        -0.219845295f, 1.59326649f, -2.74214506f, -2.18129539f, -0.0584284067f, 1.12435198f,
        3.05233598f, 2.85065269f
    };
    static const float k5[4] = {
        0.173462853f, 1.17008257f, 1.27525735f, 0.229587585f
    };
    static const float k6[4] = {
        0.171743751f, 0.82429862f, 0.855216146f, 0.225636974f
    };
    static const float k7[6] = {
        -0.999999762f, 0.999999762f, -2.99999928f, 2.99999928f, -3.40282347e+38f, 1.10871851f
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
