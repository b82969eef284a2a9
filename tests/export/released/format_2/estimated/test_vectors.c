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
    { { 0.0f, 0.0f }, { -5.94283229e-05f }, { 5.94283229e-05f }, 1, DDNEURAL_OK },
    { { 0.00688843708f, 0.0206363518f }, { -0.129708171f }, { -0.129589334f }, 1, DDNEURAL_OK },
    { { -0.0158856846f, -0.192866594f }, { 0.786755979f }, { 0.786874771f }, 1, DDNEURAL_OK },
    { { 0.00676483288f, -0.228158072f }, { 0.712414384f }, { 0.712533176f }, 1, DDNEURAL_OK },
    { { 0.34055832f, -0.94409889f }, { 0.270578653f }, { 0.270697474f }, 1, DDNEURAL_OK },
    { { -0.0463380292f, 0.660385728f }, { -1.79311717f }, { -1.79299843f }, 1, DDNEURAL_OK },
    { { 0.808063507f, 0.0371198989f }, { -3.97758627f }, { -3.97746778f }, -1, DDNEURAL_OK },
    { { -0.004363243f, 0.0204643365f }, { -0.0322662108f }, { -0.0321473591f }, 1, DDNEURAL_OK },
    { { 0.0236737989f, -0.19959493f }, { 0.473831534f }, { 0.473950356f }, 1, DDNEURAL_OK },
    { { 0.245847747f, 1.15868509f }, { -3.89065599f }, { -3.89053726f }, -1, DDNEURAL_OK },
    { { 0.37226069f, 1.93039656f }, { -3.99596119f }, { -3.99584246f }, -1, DDNEURAL_OK },
    { { -0.375907809f, 1.82026744f }, { -2.54303193f }, { -2.5429132f }, -1, DDNEURAL_OK },
    { { 0.789699793f, 1.45715272f }, { -3.99962044f }, { -3.99950194f }, 0, DDNEURAL_OK },
    { { -0.000557145686f, -0.0319439024f }, { 0.113396734f }, { 0.113515586f }, 1, DDNEURAL_OK },
    { { -0.0131656332f, 0.0887095779f }, { -0.189051092f }, { -0.18893224f }, 1, DDNEURAL_OK },
    { { 0.247806638f, 1.11985528f }, { -3.88028264f }, { -3.88016415f }, -1, DDNEURAL_OK },
    { { -0.0275882687f, 1.75348771f }, { -3.79745793f }, { -3.79733944f }, -1, DDNEURAL_OK },
    { { -0.474225223f, 2.41582036f }, { -3.1580286f }, { -3.15791011f }, -1, DDNEURAL_OK },
    { { 0.0964246243f, -3.84878969f }, { 3.99883008f }, { 3.99894881f }, 0, DDNEURAL_OK },
    { { 0.00439409353f, -0.00809411705f }, { -0.0102461195f }, { -0.0101272631f }, 1, DDNEURAL_OK },
    { { 0.0649689957f, 0.134522557f }, { -1.03558278f }, { -1.03546405f }, 1, DDNEURAL_OK },
    { { -0.29931432f, -0.0154131204f }, { 2.66565371f }, { 2.6657722f }, 1, DDNEURAL_OK },
    { { 0.441123337f, -1.22922778f }, { 0.359999925f }, { 0.360118777f }, -1, DDNEURAL_OK },
    { { -0.346095353f, 2.9341321f }, { -3.88682508f }, { -3.88670635f }, -1, DDNEURAL_OK },
    { { -0.611687183f, 0.534685075f }, { 3.41802931f }, { 3.41814804f }, -1, DDNEURAL_OK },
    { { -0.00522768125f, 0.0374032184f }, { -0.0825384781f }, { -0.0824196339f }, 1, DDNEURAL_OK },
    { { 0.0606358945f, -0.0416243412f }, { -0.384817153f }, { -0.384698331f }, 1, DDNEURAL_OK },
    { { -0.251732498f, -0.431868941f }, { 3.26184201f }, { 3.26196074f }, 1, DDNEURAL_OK },
    { { 0.00952877104f, 2.07760239f }, { -3.93777704f }, { -3.93765831f }, -1, DDNEURAL_OK },
    { { -0.774065495f, 0.406036586f }, { 3.88716817f }, { 3.8872869f }, -1, DDNEURAL_OK },
    { { 0.408991605f, 0.375732005f }, { -3.75707173f }, { -3.756953f }, 1, DDNEURAL_OK },
    { { 0.0062893373f, 0.00322268857f }, { -0.0651261732f }, { -0.065007329f }, 1, DDNEURAL_OK },
    { { 0.092767708f, 0.0825484991f }, { -1.1095767f }, { -1.10945797f }, 1, DDNEURAL_OK },
    { { 0.0525702387f, -0.13202633f }, { -0.00238657929f }, { -0.00226772274f }, 1, DDNEURAL_OK },
    { { 0.115544237f, -0.552474499f }, { 0.875661969f }, { 0.875780761f }, 1, DDNEURAL_OK },
    { { 0.149789006f, -1.66059029f }, { 3.35439944f }, { 3.35451794f }, -1, DDNEURAL_OK },
    { { -0.615005195f, -2.48110223f }, { 3.99982858f }, { 3.99994707f }, 0, DDNEURAL_OK },
    { { 0.00225546351f, 0.0125327511f }, { -0.0621505119f }, { -0.0620316602f }, 1, DDNEURAL_OK },
    { { -0.00469380151f, -0.328140497f }, { 1.13895476f }, { 1.13907349f }, 1, DDNEURAL_OK },
    { { 0.154562354f, 0.904248893f }, { -3.56014514f }, { -3.56002641f }, -1, DDNEURAL_OK },
    { { 0.508057237f, 1.64380908f }, { -3.99717641f }, { -3.99705768f }, -1, DDNEURAL_OK },
    { { 0.788382769f, 3.35081291f }, { -4.0f }, { -3.99993873f }, 0, DDNEURAL_OK },
    { { 0.0803878531f, -0.860935271f }, { 2.08300781f }, { 2.08312654f }, -1, DDNEURAL_OK },
    { { 0.00410566805f, -0.0179492701f }, { 0.0257975478f }, { 0.0259164032f }, 1, DDNEURAL_OK },
    { { 0.0623257421f, 0.279588759f }, { -1.5060364f }, { -1.50591767f }, 1, DDNEURAL_OK },
    { { 0.237023383f, 0.215522841f }, { -2.78489876f }, { -2.78478026f }, 1, DDNEURAL_OK },
    { { 0.539717853f, 0.382536054f }, { -3.91864085f }, { -3.91852212f }, -1, DDNEURAL_OK },
    { { -0.0978850499f, 1.26914334f }, { -2.98945427f }, { -2.98933578f }, -1, DDNEURAL_OK },
    { { 0.982590497f, 3.30217433f }, { -4.0f }, { -3.99994016f }, 0, DDNEURAL_OK },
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
