/* Written by ddneural. Certified, scope nominal; certificate.json says for which states.
 *
 * Checks controller.c, as built for your target, against the float64 networks:
 *     cc test_vectors.c controller.c -lm && ./a.out
 * Define DDNEURAL_NO_MAIN to call ddneural_self_test from your own firmware.
 */
#include "controller.h"

#include <math.h>

/* Returns 0 if all vectors pass, else the number of the first that fails, counted from 1. */
int ddneural_self_test(void);

static const struct {
    float state[DDNEURAL_STATES];
    float low[DDNEURAL_INPUTS];
    float high[DDNEURAL_INPUTS];
    int inside; /* -1: either answer is right */
    int status;
} vectors[62] = {
    { { 3.14159012f, 0.0f }, { -0.000113366674f }, { 0.000126952684f }, 1, DDNEURAL_OK },
    { { 3.14821815f, 0.0206363518f }, { -0.136315763f }, { -0.136075467f }, 1, DDNEURAL_OK },
    { { 3.1273396f, -0.192866594f }, { 0.79727596f }, { 0.797516227f }, 1, DDNEURAL_OK },
    { { 3.15053964f, -0.228158072f }, { 0.689487815f }, { 0.689728081f }, 1, DDNEURAL_OK },
    { { 3.47016644f, -0.94409889f }, { -0.0671011433f }, { -0.0668608323f }, 1, DDNEURAL_OK },
    { { 3.1058948f, 0.660385728f }, { -1.81503892f }, { -1.81479871f }, 1, DDNEURAL_OK },
    { { 3.91757631f, 0.0371198989f }, { -3.9942162f }, { -3.99397612f }, -1, DDNEURAL_OK },
    { { 3.13752913f, 0.0204643365f }, { -0.0303237159f }, { -0.0300833993f }, 1, DDNEURAL_OK },
    { { 3.16492105f, -0.19959493f }, { 0.452940434f }, { 0.453180701f }, 1, DDNEURAL_OK },
    { { 3.37766838f, 1.15868509f }, { -3.90308547f }, { -3.90284562f }, -1, DDNEURAL_OK },
    { { 3.50028372f, 1.93039656f }, { -3.99812746f }, { -3.99788737f }, -1, DDNEURAL_OK },
    { { 2.79280353f, 1.82026744f }, { -2.43497419f }, { -2.43473411f }, 1, DDNEURAL_OK },
    { { 3.90013075f, 1.45715272f }, { -4.0f }, { -3.99981928f }, 0, DDNEURAL_OK },
    { { 3.14114475f, -0.0319439024f }, { 0.113921642f }, { 0.114161961f }, 1, DDNEURAL_OK },
    { { 3.12992358f, 0.0887095779f }, { -0.18955721f }, { -0.189316899f }, 1, DDNEURAL_OK },
    { { 3.37952924f, 1.11985528f }, { -3.89359784f }, { -3.89335775f }, -1, DDNEURAL_OK },
    { { 3.12042713f, 1.75348771f }, { -3.76354742f }, { -3.76330733f }, 1, DDNEURAL_OK },
    { { 2.69940186f, 2.41582036f }, { -3.03561091f }, { -3.03537083f }, 1, DDNEURAL_OK },
    { { 3.24151921f, -3.84878969f }, { 3.99854994f }, { 3.99879003f }, 0, DDNEURAL_OK },
    { { 3.14584851f, -0.00809411705f }, { -0.0143185835f }, { -0.0140782651f }, 1, DDNEURAL_OK },
    { { 3.20415163f, 0.134522557f }, { -1.07737505f }, { -1.07713485f }, 1, DDNEURAL_OK },
    { { 2.85976434f, -0.0154131204f }, { 2.83344841f }, { 2.8336885f }, 1, DDNEURAL_OK },
    { { 3.56570315f, -1.22922778f }, { -0.103599429f }, { -0.103359118f }, 1, DDNEURAL_OK },
    { { 2.82112527f, 2.9341321f }, { -3.83542728f }, { -3.8351872f }, -1, DDNEURAL_OK },
    { { 2.56881309f, 0.534685075f }, { 3.64056993f }, { 3.64081001f }, 1, DDNEURAL_OK },
    { { 3.13670778f, 0.0374032184f }, { -0.08038003f }, { -0.0801397189f }, 1, DDNEURAL_OK },
    { { 3.2000351f, -0.0416243412f }, { -0.43554461f }, { -0.435304314f }, 1, DDNEURAL_OK },
    { { 2.90496707f, -0.431868941f }, { 3.33530474f }, { 3.33554482f }, 1, DDNEURAL_OK },
    { { 3.15568829f, 2.07760239f }, { -3.93013835f }, { -3.92989826f }, -1, DDNEURAL_OK },
    { { 2.41455364f, 0.406036586f }, { 3.95520544f }, { 3.95544553f }, -1, DDNEURAL_OK },
    { { 3.53845787f, 0.375732005f }, { -3.82805014f }, { -3.82781005f }, 1, DDNEURAL_OK },
    { { 3.14764905f, 0.00322268857f }, { -0.0709260628f }, { -0.0706857517f }, 1, DDNEURAL_OK },
    { { 3.2305603f, 0.0825484991f }, { -1.16656613f }, { -1.16632593f }, 1, DDNEURAL_OK },
    { { 3.19405484f, -0.13202633f }, { -0.0644300729f }, { -0.0641897619f }, 1, DDNEURAL_OK },
    { { 3.25640297f, -0.552474499f }, { 0.754113555f }, { 0.754353821f }, 1, DDNEURAL_OK },
    { { 3.29221535f, -1.66059029f }, { 3.21279407f }, { 3.21303415f }, 1, DDNEURAL_OK },
    { { 2.56566095f, -2.48110223f }, { 3.9998548f }, { 4.0f }, 0, DDNEURAL_OK },
    { { 3.14381671f, 0.0125327511f }, { -0.0650987625f }, { -0.0648584515f }, 1, DDNEURAL_OK },
    { { 3.13797188f, -0.328140497f }, { 1.14173555f }, { 1.14197576f }, 1, DDNEURAL_OK },
    { { 3.2909472f, 0.904248893f }, { -3.55537248f }, { -3.55513239f }, 1, DDNEURAL_OK },
    { { 3.62929034f, 1.64380908f }, { -3.99909306f }, { -3.99885321f }, 0, DDNEURAL_OK },
    { { 3.89887953f, 3.35081291f }, { -4.0f }, { -3.99987984f }, 0, DDNEURAL_OK },
    { { 3.22628427f, -0.860935271f }, { 1.95887744f }, { 1.95911765f }, 1, DDNEURAL_OK },
    { { 3.14557457f, -0.0179492701f }, { 0.0222145785f }, { 0.0224548969f }, 1, DDNEURAL_OK },
    { { 3.20164037f, 0.279588759f }, { -1.52859139f }, { -1.52835119f }, 1, DDNEURAL_OK },
    { { 3.36928511f, 0.215522841f }, { -2.86218429f }, { -2.8619442f }, 1, DDNEURAL_OK },
    { { 3.65936804f, 0.382536054f }, { -3.95614433f }, { -3.95590425f }, -1, DDNEURAL_OK },
    { { 3.05692506f, 1.26914334f }, { -2.92939997f }, { -2.92915988f }, 1, DDNEURAL_OK },
    { { 4.08337688f, 3.30217433f }, { -4.0f }, { -3.99987984f }, 0, DDNEURAL_OK },
    { { 9.42477512f, 0.0f }, { -0.000345593522f }, { 0.000365136133f }, 1, DDNEURAL_OK },
    { { -3.13496709f, 0.0206363518f }, { -0.136551604f }, { -0.135840893f }, 1, DDNEURAL_OK },
    { { 9.41052532f, -0.192866594f }, { 0.797036707f }, { 0.797747374f }, 1, DDNEURAL_OK },
    { { -3.13264561f, -0.228158072f }, { 0.689252019f }, { 0.689962685f }, 1, DDNEURAL_OK },
    { { 9.75335217f, -0.94409889f }, { -0.0673410967f }, { -0.0666303709f }, 1, DDNEURAL_OK },
    { { -3.17729044f, 0.660385728f }, { -1.81527472f }, { -1.81456411f }, 1, DDNEURAL_OK },
    { { 10.2007618f, 0.0371198989f }, { -3.99445152f }, { -3.99374104f }, -1, DDNEURAL_OK },
    { { -3.14565635f, 0.0204643365f }, { -0.0305571966f }, { -0.0298464689f }, 1, DDNEURAL_OK },
    { { -938.448425f, -4000.0f }, { -4.0f }, { 4.0f }, 0, DDNEURAL_OK },
    { { 3.40282347e+38f, -3.40282347e+38f }, { -4.0f }, { 4.0f }, 0, DDNEURAL_OK },
    { { NAN, 0.0f }, { 7.96076893e-06f }, { 7.96076893e-06f }, 0, DDNEURAL_NOT_FINITE },
    { { 3.14159012f, INFINITY }, { 7.96076893e-06f }, { 7.96076893e-06f }, 0, DDNEURAL_NOT_FINITE },
    { { -INFINITY, 0.0f }, { 7.96076893e-06f }, { 7.96076893e-06f }, 0, DDNEURAL_NOT_FINITE },
};

int ddneural_self_test(void)
{
    int k, i;

    for (k = 0; k < 62; ++k) {
        float input[DDNEURAL_INPUTS];
        int good = ddneural_control(vectors[k].state, input) == vectors[k].status;

        good = good && (vectors[k].inside < 0 || ddneural_inside(vectors[k].state) == vectors[k].inside);
        for (i = 0; i < DDNEURAL_INPUTS; ++i) {
            good = good && input[i] >= vectors[k].low[i] && input[i] <= vectors[k].high[i];
        }
        if (!good) {
            return k + 1;
        }
    }
    return 0;
}

#ifndef DDNEURAL_NO_MAIN
#include <stdio.h>

int main(void)
{
    const int failed = ddneural_self_test();

    if (failed) {
        printf("test vector %d FAILED\n", failed);
    } else {
        printf("all 62 test vectors pass\n");
    }
    return failed != 0;
}
#endif
