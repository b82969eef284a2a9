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
        -3.07741427f, -2.90235448f
    };
    static const float k1[4] = {
        -8388608.0f, 8388608.0f, -8388608.0f, 8388608.0f
    };
    static const float k2[2] = {
        0.125f, 0.125f
    };
    static const float k3[3] = {
        -0.0384536572f, 0.234010056f, 0.529203653f
    };
    static const float k4[6] = {
        -5.32899761f, -5.21441793f, 0.841188908f, 1.86325479f, 3.47579122f, 2.89449906f
    };
    static const float k5[3] = {
        -0.0209497791f, -0.348764569f, -0.0765865818f
    };
    static const float k6[3] = {
        -0.020946715f, -0.335279435f, -0.0764371902f
    };
    static const float k7[1] = {
        1.0f
    };
    static const float k8[2] = {
        -1.0f, 1.0f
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
        0.490535349f, 0.538208544f, -0.882256746f, 0.903947651f
    };
    static const float k2[2] = {
        0.125f, 0.125f
    };
    static const float k3[8] = {
        0.0773783177f, 0.0930308998f, 0.0230975952f, -0.0233540107f, -0.444508731f, 0.453176886f,
        -0.064303942f, 0.0028211989f
    };
    static const float k4[8] = {
        0.815367222f, 1.61628854f, 1.73960626f, 0.958093762f, 1.69517136f, 2.06094837f,
        0.370753706f, -0.397106767f
    };
    static const float k5[4] = {
        -0.008657814f, -0.000297327992f, 0.0452902094f, 0.876913607f
    };
    static const float k6[4] = {
        -0.00865759794f, -0.000297327992f, 0.0452592671f, 0.704869747f
    };
    static const float k7[6] = {
        -7.99999809f, 7.99999809f, -7.99999809f, 7.99999809f, -3.40282347e+38f, 1.06378067f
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
