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
        -4.21689272f, -5.51614904f
    };
    static const float k1[4] = {
        -4194409.0f, 4194409.0f, -4194409.0f, 4194409.0f
    };
    static const float k2[2] = {
        1.0f, 0.25f
    };
    static const float k3[3] = {
        -0.897017598f, 0.242986739f, -0.628028989f
    };
    static const float k4[6] = {
        -2.51790214f, -3.31935763f, 0.857827663f, -0.201589629f, 0.287113875f, 1.3607136f
    };
    static const float k5[3] = {
        -0.0276109073f, 0.680038631f, -0.708480299f
    };
    static const float k6[3] = {
        -0.0276038926f, 0.591544509f, -0.609722972f
    };
    static const float k7[1] = {
        4.0f
    };
    static const float k8[2] = {
        -4.0f, 4.0f
    };
    float v0[2];
    float v1[3];
    int i;

    for (i = 0; i < 2; ++i) {
        v0[i] = clip(state[i], &k1[2 * i]) * k2[i];
    }
    for (i = 0; i < 3; ++i) {
        v1[i] = tanhf((dot(&k4[2 * i], v0, 2) + k5[i])) - k6[i];
    }
    for (i = 0; i < 1; ++i) {
        input[i] = clip((tanhf((dot(&k0[2 * i], v0, 2) + dot(&k3[3 * i], v1, 3))) * k7[i]), &k8[2 * i]);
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
        1.34658194f, 0.928854525f, -0.502178371f, 0.604830623f
    };
    static const float k2[2] = {
        1.0f, 0.25f
    };
    static const float k3[8] = {
        -0.282952666f, 0.126734257f, 0.999188304f, -0.425678462f, -0.496186435f, -0.434771448f,
        0.235156402f, 0.487271518f
    };
    static const float k4[8] = {
        3.29227376f, 3.93032861f, -0.372146428f, -4.14296007f, 1.37587428f, 2.4085021f,
        0.933842242f, -0.588438809f
    };
    static const float k5[4] = {
        2.65630817f, 0.182415813f, 2.21419358f, 0.175967082f
    };
    static const float k6[4] = {
        0.990190327f, 0.180419058f, 0.976414025f, 0.174173057f
    };
    static const float k7[6] = {
        -0.999999762f, 0.999999762f, -3.99999905f, 3.99999905f, -3.40282347e+38f, 1.06526279f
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
