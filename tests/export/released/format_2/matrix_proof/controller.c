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
    static const float k0[7] = {
        -0.399100244f, -0.0929920971f, -0.0213354621f, -0.0050332183f, -0.000984863844f,
        -0.000685488514f, 0.000188774036f
    };
    static const float k1[14] = {
        -1048576.0f, 1048576.0f, -1048576.0f, 1048576.0f, -1048576.0f, 1048576.0f, -1048576.0f,
        1048576.0f, -1048576.0f, 1048576.0f, -1048576.0f, 1048576.0f, -1048576.0f, 1048576.0f
    };
    static const float k2[7] = {
        1.0f, 1.0f, 1.0f, 1.0f, 1.0f, 1.0f, 1.0f
    };
    static const float k3[1] = {
        2.0f
    };
    static const float k4[2] = {
        -2.0f, 2.0f
    };
    float v0[7];
    int i;

    for (i = 0; i < 7; ++i) {
        v0[i] = clip(state[i], &k1[2 * i]) * k2[i];
    }
    for (i = 0; i < 1; ++i) {
        input[i] = clip((tanhf(dot(&k0[7 * i], v0, 7)) * k3[i]), &k4[2 * i]);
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
    static const float k0[7] = {
        1.0f, 1.0f, 1.0f, 1.0f, 1.0f, 1.0f, 1.0f
    };
    static const float k1[49] = {
        1.0051192f, 0.107266128f, 0.0287244227f, 0.00766751124f, 0.00201195409f, 0.000487926212f,
        8.51655786e-05f, -0.111918271f, 0.968443513f, 0.259394705f, 0.0693242624f, 0.018286353f,
        0.00451398967f, 0.000823445152f, 3.47428286e-05f, -0.270893395f, 0.938946068f, 0.251186818f,
        0.0665798336f, 0.0167382397f, 0.00321027962f, 1.7277107e-05f, 0.000102922611f,
        -0.270267069f, 0.93968147f, 0.249982953f, 0.0638442114f, 0.0128608756f, 1.08155364e-05f,
        0.00011401056f, 0.000347051304f, -0.267978519f, 0.942674637f, 0.244216621f, 0.051799994f,
        7.5038638e-06f, 8.50711149e-05f, 0.000317990838f, 0.00113235426f, -0.258587956f,
        0.954081237f, 0.213620245f, 2.10702433e-06f, 3.25816582e-05f, 0.00016369755f,
        0.000697687094f, 0.00300146732f, -0.220194429f, 0.987057149f
    };
    static const float k2[7] = {
        1.0f, 1.0f, 1.0f, 1.0f, 1.0f, 1.0f, 1.0f
    };
    static const float k3[16] = {
        -0.999999762f, 0.999999762f, -0.999999762f, 0.999999762f, -0.999999762f, 0.999999762f,
        -0.999999762f, 0.999999762f, -0.999999762f, 0.999999762f, -0.999999762f, 0.999999762f,
        -0.999999762f, 0.999999762f, -3.40282347e+38f, 0.99999398f
    };
    float v0[8];
    float v1[1];
    float v2[7];
    float v3[7];
    float v4[7];
    int i;

    for (i = 0; i < 7; ++i) {
        v4[i] = state[i] * k2[i];
    }
    for (i = 0; i < 7; ++i) {
        v3[i] = dot(&k1[7 * i], v4, 7);
    }
    for (i = 0; i < 7; ++i) {
        v2[i] = v3[i] * v3[i];
    }
    for (i = 0; i < 1; ++i) {
        v1[i] = dot(&k0[7 * i], v2, 7);
    }
    v0[0] = state[0];
    v0[1] = state[1];
    v0[2] = state[2];
    v0[3] = state[3];
    v0[4] = state[4];
    v0[5] = state[5];
    v0[6] = state[6];
    v0[7] = v1[0];
    for (i = 0; i < 1; ++i) {
        answer[i] = within(v0, k3, 8);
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
