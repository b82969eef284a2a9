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
        -4.27543259f, -4.99904919f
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
        -4300210.0f, 4300210.0f, -4300210.0f, 4300210.0f
    };
    static const float k6[2] = {
        3.14159012f, 0.0f
    };
    static const float k7[2] = {
        1.0433948f, 0.25f
    };
    static const float k8[3] = {
        0.103277348f, 0.524272263f, 0.187232152f
    };
    static const float k9[6] = {
        0.649846971f, -0.34650296f, -1.23120689f, 0.177878067f, -0.815628827f, -1.74262702f
    };
    static const float k10[3] = {
        0.929151356f, 0.890608668f, 0.855124414f
    };
    static const float k11[3] = {
        0.730197966f, 0.711694241f, 0.69373709f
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
        2.14444685f, 2.08003974f, 0.475602746f, 1.64301419f
    };
    static const float k5[2] = {
        3.14159012f, 0.0f
    };
    static const float k6[2] = {
        1.0433948f, 0.25f
    };
    static const float k7[8] = {
        1.05640733f, 1.41220081f, -0.406397969f, -0.650157332f, -0.880729377f, -0.0764961243f,
        -0.393400431f, -0.997712493f
    };
    static const float k8[8] = {
        0.213966683f, 1.99149656f, -0.860286713f, -2.26169991f, 1.70322514f, 1.81263816f,
        1.54447901f, -0.512087822f
    };
    static const float k9[4] = {
        -1.003721f, 0.613408148f, 0.96079129f, 1.77527952f
    };
    static const float k10[4] = {
        -0.76315248f, 0.546521723f, 0.744629622f, 0.944185197f
    };
    static const float k11[2] = {
        0.159154937f, 0.0f
    };
    static const float k12[1] = {
        4.22331937e-07f
    };
    static const float k13[8] = {
        2.20000267f, 4.09999752f, -3.99999905f, 3.99999905f, -3.40282347e+38f, 0.942217648f, -1.0f,
        1.0f
    };
    static const float k14[8] = {
        2.20004892f, 4.09995079f, -3.99999905f, 3.99999905f, -3.40282347e+38f, 0.941649139f, -32.0f,
        32.0f
    };
    static const float k15[8] = {
        2.20153499f, 4.09846497f, -3.99999905f, 3.99999905f, -3.40282347e+38f, 0.92354542f,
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
