/* Written by ddneural. Certified, scope robust; certificate.json says for which states.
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
} vectors[54] = {
    { { 0.0f, 0.0f }, { -6.67573913e-05f }, { 6.67573913e-05f }, 1, DDNEURAL_OK },
    { { 0.00688843708f, 0.0206363518f }, { -0.316295654f }, { -0.316162169f }, 1, DDNEURAL_OK },
    { { -0.0158856846f, -0.192866594f }, { 1.81674457f }, { 1.81687796f }, 1, DDNEURAL_OK },
    { { 0.00676483288f, -0.228158072f }, { 1.65894592f }, { 1.65907931f }, 1, DDNEURAL_OK },
    { { 0.34055832f, -0.94409889f }, { 0.569865048f }, { 0.569998503f }, 1, DDNEURAL_OK },
    { { -0.0463380292f, 0.660385728f }, { -3.18275332f }, { -3.18262005f }, 1, DDNEURAL_OK },
    { { 0.808063507f, 0.0371198989f }, { -3.99840999f }, { -3.99827671f }, 0, DDNEURAL_OK },
    { { -0.004363243f, 0.0204643365f }, { -0.0758300051f }, { -0.0756964982f }, 1, DDNEURAL_OK },
    { { 0.0236737989f, -0.19959493f }, { 1.12423587f }, { 1.12436926f }, 1, DDNEURAL_OK },
    { { 0.245847747f, 1.15868509f }, { -3.99352932f }, { -3.99339604f }, 0, DDNEURAL_OK },
    { { 0.37226069f, 1.93039656f }, { -3.99997544f }, { -3.99984217f }, 0, DDNEURAL_OK },
    { { -0.375907809f, 1.82026744f }, { -3.72509527f }, { -3.724962f }, 1, DDNEURAL_OK },
    { { 0.789699793f, 1.45715272f }, { -4.0f }, { -3.99992514f }, 0, DDNEURAL_OK },
    { { -0.000557145686f, -0.0319439024f }, { 0.275716841f }, { 0.275850326f }, 1, DDNEURAL_OK },
    { { -0.0131656332f, 0.0887095779f }, { -0.44777596f }, { -0.447642475f }, 1, DDNEURAL_OK },
    { { 0.247806638f, 1.11985528f }, { -3.99261785f }, { -3.99248457f }, 0, DDNEURAL_OK },
    { { -0.0275882687f, 1.75348771f }, { -3.9895103f }, { -3.98937702f }, 0, DDNEURAL_OK },
    { { -0.474225223f, 2.41582036f }, { -3.92404795f }, { -3.92391467f }, 0, DDNEURAL_OK },
    { { 0.0964246243f, -3.84878969f }, { 3.999933f }, { 4.0f }, 0, DDNEURAL_OK },
    { { 0.00439409353f, -0.00809411705f }, { -0.0270302873f }, { -0.0268967748f }, 1, DDNEURAL_OK },
    { { 0.0649689957f, 0.134522557f }, { -2.19650245f }, { -2.19636917f }, 1, DDNEURAL_OK },
    { { -0.29931432f, -0.0154131204f }, { 3.73870707f }, { 3.73884034f }, 1, DDNEURAL_OK },
    { { 0.441123337f, -1.22922778f }, { 0.808975458f }, { 0.809108913f }, 1, DDNEURAL_OK },
    { { -0.346095353f, 2.9341321f }, { -3.99726748f }, { -3.99713421f }, 0, DDNEURAL_OK },
    { { -0.611687183f, 0.534685075f }, { 3.91144204f }, { 3.91157532f }, 1, DDNEURAL_OK },
    { { -0.00522768125f, 0.0374032184f }, { -0.196812972f }, { -0.196679473f }, 1, DDNEURAL_OK },
    { { 0.0606358945f, -0.0416243412f }, { -0.930448651f }, { -0.930315197f }, 1, DDNEURAL_OK },
    { { -0.251732498f, -0.431868941f }, { 3.93592215f }, { 3.93605542f }, 1, DDNEURAL_OK },
    { { 0.00952877104f, 2.07760239f }, { -3.99800181f }, { -3.99786854f }, 0, DDNEURAL_OK },
    { { -0.774065495f, 0.406036586f }, { 3.99362993f }, { 3.99376321f }, -1, DDNEURAL_OK },
    { { 0.408991605f, 0.375732005f }, { -3.97417593f }, { -3.97404265f }, -1, DDNEURAL_OK },
    { { 0.0062893373f, 0.00322268857f }, { -0.160732836f }, { -0.160599336f }, 1, DDNEURAL_OK },
    { { 0.092767708f, 0.0825484991f }, { -2.30818248f }, { -2.3080492f }, 1, DDNEURAL_OK },
    { { 0.0525702387f, -0.13202633f }, { -0.0315759517f }, { -0.031442441f }, 1, DDNEURAL_OK },
    { { 0.115544237f, -0.552474499f }, { 1.97071755f }, { 1.97085094f }, 1, DDNEURAL_OK },
    { { 0.149789006f, -1.66059029f }, { 3.98178506f }, { 3.98191833f }, -1, DDNEURAL_OK },
    { { -0.615005195f, -2.48110223f }, { 3.99993324f }, { 4.0f }, 0, DDNEURAL_OK },
    { { 0.00225546351f, 0.0125327511f }, { -0.151492283f }, { -0.151358783f }, 1, DDNEURAL_OK },
    { { -0.00469380151f, -0.328140497f }, { 2.46628881f }, { 2.46642208f }, 1, DDNEURAL_OK },
    { { 0.154562354f, 0.904248893f }, { -3.95572042f }, { -3.95558715f }, -1, DDNEURAL_OK },
    { { 0.508057237f, 1.64380908f }, { -3.99999738f }, { -3.9998641f }, 0, DDNEURAL_OK },
    { { 0.788382769f, 3.35081291f }, { -4.0f }, { -3.99993324f }, 0, DDNEURAL_OK },
    { { 0.0803878531f, -0.860935271f }, { 3.57290816f }, { 3.57304144f }, 1, DDNEURAL_OK },
    { { 0.00410566805f, -0.0179492701f }, { 0.060549628f }, { 0.0606831424f }, 1, DDNEURAL_OK },
    { { 0.0623257421f, 0.279588759f }, { -2.85328913f }, { -2.85315585f }, 1, DDNEURAL_OK },
    { { 0.237023383f, 0.215522841f }, { -3.72642374f }, { -3.72629046f }, 1, DDNEURAL_OK },
    { { 0.539717853f, 0.382536054f }, { -3.99340844f }, { -3.99327517f }, 0, DDNEURAL_OK },
    { { -0.0978850499f, 1.26914334f }, { -3.86047506f }, { -3.86034179f }, 1, DDNEURAL_OK },
    { { 0.982590497f, 3.30217433f }, { -4.0f }, { -3.99993324f }, 0, DDNEURAL_OK },
    { { -1000.0f, -4000.0f }, { -4.0f }, { 4.0f }, 0, DDNEURAL_OK },
    { { 3.40282347e+38f, -3.40282347e+38f }, { -4.0f }, { 4.0f }, 0, DDNEURAL_OK },
    { { NAN, 0.0f }, { 0.0f }, { 0.0f }, 0, DDNEURAL_NOT_FINITE },
    { { 0.0f, INFINITY }, { 0.0f }, { 0.0f }, 0, DDNEURAL_NOT_FINITE },
    { { -INFINITY, 0.0f }, { 0.0f }, { 0.0f }, 0, DDNEURAL_NOT_FINITE },
};

int ddneural_self_test(void)
{
    int k, i;

    for (k = 0; k < 54; ++k) {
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
        printf("all 54 test vectors pass\n");
    }
    return failed != 0;
}
#endif
