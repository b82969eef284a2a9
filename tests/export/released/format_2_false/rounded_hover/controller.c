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
        16.6739998f
    };
    static const float k1[1] = {
        1.5f
    };
    static const float k2[4] = {
        -2097152.0f, 2097152.0f, -2097152.0f, 2097152.0f
    };
    static const float k3[1] = {
        3.0f
    };
    static const float k4[1] = {
        16.6739998f
    };
    static const float k5[2] = {
        0.0f, 120.0f
    };
    float v0[2];
    int i;

    for (i = 0; i < 2; ++i) {
        v0[i] = clip(state[i], &k2[2 * i]);
    }
    for (i = 0; i < 1; ++i) {
        input[i] = clip(finite_or(((k0[i] - (k1[i] * v0[0])) - (k3[i] * v0[1])), k4[i]), &k5[2 * i]);
    }
}

int ddneural_control(const float state[DDNEURAL_STATES], float input[DDNEURAL_INPUTS])
{
    if (!all_finite(state)) {
        input[0] = 16.6739998f;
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
        1.02507293f, 0.51459825f, -0.280120522f, 0.929431081f
    };
    static const float k2[2] = {
        0.5f, 0.5f
    };
    static const float k3[6] = {
        -1.99999952f, 1.99999952f, -1.99999952f, 1.99999952f, -3.40282347e+38f, 1.06119382f
    };
    float v0[3];
    float v1[1];
    float v2[2];
    float v3[2];
    float v4[2];
    int i;

    for (i = 0; i < 2; ++i) {
        v4[i] = state[i] * k2[i];
    }
    for (i = 0; i < 2; ++i) {
        v3[i] = dot(&k1[2 * i], v4, 2);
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
        answer[i] = within(v0, k3, 3);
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
