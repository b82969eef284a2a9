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
    static const float k0[2] = {
        -6.02570486f, -5.32773733f
    };
    static const float k1[2] = {
        -6.28318548f, -0.0f
    };
    static const float k2[2] = {
        0.159154937f, 0.0f
    };
    static const float k3[4] = {
        -4404124.0f, 4404124.0f, -4404124.0f, 4404124.0f
    };
    static const float k4[2] = {
        3.14159274f, 0.0f
    };
    static const float k5[2] = {
        0.944815814f, 0.333333343f
    };
    static const float k6[1] = {
        5.0f
    };
    static const float k7[2] = {
        -5.0f, 5.0f
    };
    float v0[2];
    float v1[1];
    int i;

    for (i = 0; i < 1; ++i) {
        v1[i] = round_down(dot(&k2[2 * i], state, 2));
    }
    for (i = 0; i < 2; ++i) {
        v0[i] = (clip((state[i] + dot(&k1[1 * i], v1, 1)), &k3[2 * i]) - k4[i]) * k5[i];
    }
    for (i = 0; i < 1; ++i) {
        input[i] = clip((tanhf(dot(&k0[2 * i], v0, 2)) * k6[i]), &k7[2 * i]);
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
        -6.28318548f, -0.0f
    };
    static const float k1[2] = {
        0.159154937f, 0.0f
    };
    static const float k2[2] = {
        1.0f, 1.0f
    };
    static const float k3[4] = {
        2.83237863f, 2.3042779f, 0.471173644f, 1.52917111f
    };
    static const float k4[2] = {
        3.14159274f, 0.0f
    };
    static const float k5[2] = {
        0.944815814f, 0.333333343f
    };
    static const float k6[2] = {
        0.159154937f, 0.0f
    };
    static const float k7[8] = {
        2.10000253f, 4.19999743f, -2.99999928f, 2.99999928f, -3.40282347e+38f, 1.26310587f, -1.0f,
        1.0f
    };
    static const float k8[8] = {
        2.10004902f, 4.1999507f, -2.99999928f, 2.99999928f, -3.40282347e+38f, 1.26282275f, -32.0f,
        32.0f
    };
    static const float k9[8] = {
        2.10153508f, 4.19846487f, -2.99999928f, 2.99999928f, -3.40282347e+38f, 1.25377834f,
        -1024.0f, 1024.0f
    };
    float v0[4];
    float v1[2];
    float v2[1];
    float v3[1];
    float v4[2];
    float v5[2];
    float v6[2];
    float v7[1];
    int i;

    for (i = 0; i < 1; ++i) {
        v2[i] = round_down(dot(&k1[2 * i], state, 2));
    }
    for (i = 0; i < 2; ++i) {
        v1[i] = state[i] + dot(&k0[1 * i], v2, 1);
    }
    for (i = 0; i < 2; ++i) {
        v6[i] = (v1[i] - k4[i]) * k5[i];
    }
    for (i = 0; i < 2; ++i) {
        v5[i] = dot(&k3[2 * i], v6, 2);
    }
    for (i = 0; i < 2; ++i) {
        v4[i] = v5[i] * v5[i];
    }
    for (i = 0; i < 1; ++i) {
        v3[i] = dot(&k2[2 * i], v4, 2);
    }
    for (i = 0; i < 1; ++i) {
        v7[i] = round_down(dot(&k6[2 * i], state, 2));
    }
    v0[0] = v1[0];
    v0[1] = v1[1];
    v0[2] = v3[0];
    v0[3] = v7[0];
    for (i = 0; i < 1; ++i) {
        answer[i] = larger(larger(within(v0, k7, 4), within(v0, k8, 4)), within(v0, k9, 4));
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
