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
        1.43827999f
    };
    static const float k1[2] = {
        -1.6460464f, -4.77300406f
    };
    static const float k2[4] = {
        -4194304.0f, 4194304.0f, -4194304.0f, 4194304.0f
    };
    static const float k3[2] = {
        0.5f, 0.0f
    };
    static const float k4[2] = {
        1.0f, 0.25f
    };
    static const float k5[3] = {
        -0.554196417f, 0.58741945f, -1.02099288f
    };
    static const float k6[6] = {
        0.898269296f, 0.896479726f, -0.924997747f, -0.804308474f, -2.06425714f, -2.90790892f
    };
    static const float k7[3] = {
        0.631930232f, 0.485226482f, -0.0193382706f
    };
    static const float k8[3] = {
        0.559379876f, 0.450419545f, -0.0193358604f
    };
    static const float k9[1] = {
        0.376391977f
    };
    static const float k10[1] = {
        0.359569997f
    };
    static const float k11[1] = {
        4.0f
    };
    static const float k12[2] = {
        -4.0f, 4.0f
    };
    float v0[2];
    float v1[3];
    int i;

    for (i = 0; i < 2; ++i) {
        v0[i] = (clip(state[i], &k2[2 * i]) - k3[i]) * k4[i];
    }
    for (i = 0; i < 3; ++i) {
        v1[i] = tanhf((dot(&k6[2 * i], v0, 2) + k7[i])) - k8[i];
    }
    for (i = 0; i < 1; ++i) {
        input[i] = clip((k0[i] + ((tanhf(((dot(&k1[2 * i], v0, 2) + dot(&k5[3 * i], v1, 3)) + k9[i])) - k10[i]) * k11[i])), &k12[2 * i]);
    }
}

int ddneural_control(const float state[DDNEURAL_STATES], float input[DDNEURAL_INPUTS])
{
    if (!all_finite(state)) {
        input[0] = 1.43827999f;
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
        1.51614642f, 0.830289245f, -0.0428515822f, 1.61898291f
    };
    static const float k2[2] = {
        0.5f, 0.0f
    };
    static const float k3[2] = {
        1.0f, 0.25f
    };
    static const float k4[8] = {
        0.280432165f, -0.244082138f, -0.111334004f, -0.200344861f, 1.48911202f, 1.38305819f,
        -0.839539528f, -1.22398913f
    };
    static const float k5[8] = {
        -1.3156985f, -2.55380249f, 1.74840987f, 1.69019639f, -0.486389518f, -3.24658775f,
        1.61220229f, 2.95576763f
    };
    static const float k6[4] = {
        0.854940236f, 0.0354368277f, 0.056445647f, 1.01573515f
    };
    static const float k7[4] = {
        0.693641543f, 0.035422001f, 0.0563857742f, 0.768123746f
    };
    static const float k8[6] = {
        -0.499999642f, 1.49999964f, -3.99999905f, 3.99999905f, -3.40282347e+38f, 1.06748116f
    };
    float v0[3];
    float v1[1];
    float v2[2];
    float v3[2];
    float v4[2];
    float v5[4];
    int i;

    for (i = 0; i < 2; ++i) {
        v4[i] = (state[i] - k2[i]) * k3[i];
    }
    for (i = 0; i < 4; ++i) {
        v5[i] = tanhf((dot(&k5[2 * i], v4, 2) + k6[i])) - k7[i];
    }
    for (i = 0; i < 2; ++i) {
        v3[i] = dot(&k1[2 * i], v4, 2) + dot(&k4[4 * i], v5, 4);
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
        answer[i] = within(v0, k8, 3);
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
