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
    static const float k0[1] = {
        -6.0f
    };
    static const float k1[4] = {
        -4194304.0f, 4194304.0f, -4194304.0f, 4194304.0f
    };
    static const float k2[1] = {
        1.5f
    };
    static const float k3[1] = {
        0.0f
    };
    static const float k4[2] = {
        -4.0f, 4.0f
    };
    float v0[2];
    int i;

    for (i = 0; i < 2; ++i) {
        v0[i] = clip(state[i], &k1[2 * i]);
    }
    for (i = 0; i < 1; ++i) {
        input[i] = clip(finite_or(((k0[i] * v0[0]) - (k2[i] * v0[1])), k3[i]), &k4[2 * i]);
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
        3.49093342f, 3.24250174f, -0.291372955f, 5.35473347f
    };
    static const float k2[2] = {
        1.0f, 0.25f
    };
    static const float k3[8] = {
        1.42250383f, -0.896797359f, 0.860979438f, -0.000482538308f, 3.48268437f, 0.305217057f,
        -2.8493259f, -0.0140162632f
    };
    static const float k4[8] = {
        -0.934588432f, -1.49123704f, 1.86625314f, 1.30272675f, -0.904599845f, 0.457305402f,
        0.568016946f, 0.631845772f
    };
    static const float k5[4] = {
        0.00118337735f, 8.77633865e-05f, -0.000222768635f, 0.617817223f
    };
    static const float k6[4] = {
        0.00118337676f, 8.77633865e-05f, -0.000222768635f, 0.549606442f
    };
    static const float k7[6] = {
        -0.999999762f, 0.999999762f, -3.99999905f, 3.99999905f, -3.40282347e+38f, 1.06829357f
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
