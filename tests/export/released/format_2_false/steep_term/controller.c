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
        -6.32320404f
    };
    static const float k1[2] = {
        -13631488.0f, 13631488.0f
    };
    static const float k2[1] = {
        0.0769230798f
    };
    static const float k3[3] = {
        -0.0318324752f, 0.116611794f, -0.00641378481f
    };
    static const float k4[3] = {
        -38.9987869f, 48.3678093f, 36.5837669f
    };
    static const float k5[3] = {
        -0.593728185f, -0.0453761294f, 0.498829871f
    };
    static const float k6[3] = {
        -0.532571673f, -0.0453450121f, 0.461196423f
    };
    static const float k7[1] = {
        1.0f
    };
    static const float k8[2] = {
        -1.0f, 1.0f
    };
    float v0[1];
    float v1[3];
    int i;

    for (i = 0; i < 1; ++i) {
        v0[i] = clip(state[i], &k1[2 * i]) * k2[i];
    }
    for (i = 0; i < 3; ++i) {
        v1[i] = tanhf((dot(&k4[1 * i], v0, 1) + k5[i])) - k6[i];
    }
    for (i = 0; i < 1; ++i) {
        input[i] = clip((tanhf((dot(&k0[1 * i], v0, 1) + dot(&k3[3 * i], v1, 3))) * k7[i]), &k8[2 * i]);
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
    static const float k0[1] = {
        1.0f
    };
    static const float k1[1] = {
        1.33160341f
    };
    static const float k2[1] = {
        0.0769230798f
    };
    static const float k3[4] = {
        -0.513176024f, 1.02949429f, 0.393677801f, 0.02323821f
    };
    static const float k4[4] = {
        2.58695126f, 88.620575f, 43.0742264f, 53.8868561f
    };
    static const float k5[4] = {
        -1.61675978f, 0.591868579f, 1.30669618f, -1.13951874f
    };
    static const float k6[4] = {
        -0.924152732f, 0.531238198f, 0.863437057f, -0.814251959f
    };
    static const float k7[4] = {
        -0.399996877f, 12.9999962f, -3.40282347e+38f, 1.10133052f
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
