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
} vectors[54] = {
    { { 0.0f, 0.0f }, { -2.86102363e-06f }, { 2.86102363e-06f }, 1, DDNEURAL_OK },
    { { 0.00688843708f, 0.0206363518f }, { -0.0722880065f }, { -0.0722822919f }, 1, DDNEURAL_OK },
    { { -0.0158856846f, -0.192866594f }, { 0.38461116f }, { 0.384616852f }, 1, DDNEURAL_OK },
    { { 0.00676483288f, -0.228158072f }, { 0.301645249f }, { 0.301650971f }, 1, DDNEURAL_OK },
    { { 0.34055832f, -0.94409889f }, { -0.627204418f }, { -0.627198756f }, 1, DDNEURAL_OK },
    { { -0.0463380292f, 0.660385728f }, { -0.712553263f }, { -0.7125476f }, 1, DDNEURAL_OK },
    { { 0.808063507f, 0.0371198989f }, { -4.0f }, { -3.99999714f }, -1, DDNEURAL_OK },
    { { -0.004363243f, 0.0204643365f }, { -0.00451990776f }, { -0.00451418571f }, 1, DDNEURAL_OK },
    { { 0.0236737989f, -0.19959493f }, { 0.15734674f }, { 0.157352462f }, 1, DDNEURAL_OK },
    { { 0.245847747f, 1.15868509f }, { -3.21311688f }, { -3.2131114f }, 1, DDNEURAL_OK },
    { { 0.37226069f, 1.93039656f }, { -4.0f }, { -3.99999714f }, -1, DDNEURAL_OK },
    { { -0.375907809f, 1.82026744f }, { -0.474957168f }, { -0.474951446f }, 1, DDNEURAL_OK },
    { { 0.789699793f, 1.45715272f }, { -4.0f }, { -3.99999714f }, 0, DDNEURAL_OK },
    { { -0.000557145686f, -0.0319439024f }, { 0.0512558669f }, { 0.0512615852f }, 1, DDNEURAL_OK },
    { { -0.0131656332f, 0.0887095779f }, { -0.0540734269f }, { -0.0540677086f }, 1, DDNEURAL_OK },
    { { 0.247806638f, 1.11985528f }, { -3.1666255f }, { -3.16662002f }, 1, DDNEURAL_OK },
    { { -0.0275882687f, 1.75348771f }, { -2.46470475f }, { -2.46469927f }, 1, DDNEURAL_OK },
    { { -0.474225223f, 2.41582036f }, { -0.778382063f }, { -0.778376341f }, 1, DDNEURAL_OK },
    { { 0.0964246243f, -3.84878969f }, { 3.99999714f }, { 4.0f }, 0, DDNEURAL_OK },
    { { 0.00439409353f, -0.00809411705f }, { -0.0142262466f }, { -0.0142205246f }, 1, DDNEURAL_OK },
    { { 0.0649689957f, 0.134522557f }, { -0.591600657f }, { -0.591594994f }, 1, DDNEURAL_OK },
    { { -0.29931432f, -0.0154131204f }, { 1.81900275f }, { 1.81900835f }, 1, DDNEURAL_OK },
    { { 0.441123337f, -1.22922778f }, { -0.802901208f }, { -0.802895486f }, 1, DDNEURAL_OK },
    { { -0.346095353f, 2.9341321f }, { -2.32462883f }, { -2.32462335f }, -1, DDNEURAL_OK },
    { { -0.611687183f, 0.534685075f }, { 2.86809278f }, { 2.86809826f }, 1, DDNEURAL_OK },
    { { -0.00522768125f, 0.0374032184f }, { -0.0247416012f }, { -0.0247358792f }, 1, DDNEURAL_OK },
    { { 0.0606358945f, -0.0416243412f }, { -0.301381707f }, { -0.301376015f }, 1, DDNEURAL_OK },
    { { -0.251732498f, -0.431868941f }, { 2.15819573f }, { 2.15820122f }, 1, DDNEURAL_OK },
    { { 0.00952877104f, 2.07760239f }, { -3.17357898f }, { -3.17357349f }, 1, DDNEURAL_OK },
    { { -0.774065495f, 0.406036586f }, { 3.99999714f }, { 4.0f }, -1, DDNEURAL_OK },
    { { 0.408991605f, 0.375732005f }, { -3.01755047f }, { -3.01754498f }, 1, DDNEURAL_OK },
    { { 0.0062893373f, 0.00322268857f }, { -0.0425729156f }, { -0.0425671972f }, 1, DDNEURAL_OK },
    { { 0.092767708f, 0.0825484991f }, { -0.680431843f }, { -0.68042618f }, 1, DDNEURAL_OK },
    { { 0.0525702387f, -0.13202633f }, { -0.117384799f }, { -0.117379077f }, 1, DDNEURAL_OK },
    { { 0.115544237f, -0.552474499f }, { 0.135443464f }, { 0.135449186f }, 1, DDNEURAL_OK },
    { { 0.149789006f, -1.66059029f }, { 1.59214854f }, { 1.59215426f }, 1, DDNEURAL_OK },
    { { -0.615005195f, -2.48110223f }, { 3.99999714f }, { 4.0f }, 0, DDNEURAL_OK },
    { { 0.00225546351f, 0.0125327511f }, { -0.0323347673f }, { -0.032329049f }, 1, DDNEURAL_OK },
    { { -0.00469380151f, -0.328140497f }, { 0.520370722f }, { 0.520376384f }, 1, DDNEURAL_OK },
    { { 0.154562354f, 0.904248893f }, { -2.2837503f }, { -2.28374481f }, 1, DDNEURAL_OK },
    { { 0.508057237f, 1.64380908f }, { -4.0f }, { -3.99999714f }, -1, DDNEURAL_OK },
    { { 0.788382769f, 3.35081291f }, { -4.0f }, { -3.99999714f }, 0, DDNEURAL_OK },
    { { 0.0803878531f, -0.860935271f }, { 0.809072971f }, { 0.809078634f }, 1, DDNEURAL_OK },
    { { 0.00410566805f, -0.0179492701f }, { 0.00228703581f }, { 0.00229275785f }, 1, DDNEURAL_OK },
    { { 0.0623257421f, 0.279588759f }, { -0.793340445f }, { -0.793334782f }, 1, DDNEURAL_OK },
    { { 0.237023383f, 0.215522841f }, { -1.74542737f }, { -1.74542177f }, 1, DDNEURAL_OK },
    { { 0.539717853f, 0.382536054f }, { -3.812114f }, { -3.81210852f }, 1, DDNEURAL_OK },
    { { -0.0978850499f, 1.26914334f }, { -1.31640756f }, { -1.31640196f }, 1, DDNEURAL_OK },
    { { 0.982590497f, 3.30217433f }, { -4.0f }, { -3.99999714f }, 0, DDNEURAL_OK },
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
