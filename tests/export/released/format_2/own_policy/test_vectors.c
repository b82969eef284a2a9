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
    { { 0.0f, 0.0f }, { -1.20272789e-05f }, { 1.20272789e-05f }, 1, DDNEURAL_OK },
    { { 0.00688843708f, 0.0206363518f }, { -0.0774462f }, { -0.0774221495f }, 1, DDNEURAL_OK },
    { { -0.0158856846f, -0.192866594f }, { 0.468446404f }, { 0.468470424f }, 1, DDNEURAL_OK },
    { { 0.00676483288f, -0.228158072f }, { 0.420073539f }, { 0.42009756f }, 1, DDNEURAL_OK },
    { { 0.34055832f, -0.94409889f }, { 0.0737475976f }, { 0.0737716407f }, 1, DDNEURAL_OK },
    { { -0.0463380292f, 0.660385728f }, { -1.06227756f }, { -1.06225371f }, 1, DDNEURAL_OK },
    { { 0.808063507f, 0.0371198989f }, { -3.60145259f }, { -3.60142875f }, -1, DDNEURAL_OK },
    { { -0.004363243f, 0.0204643365f }, { -0.0180332866f }, { -0.0180092342f }, 1, DDNEURAL_OK },
    { { 0.0236737989f, -0.19959493f }, { 0.274496734f }, { 0.274520755f }, 1, DDNEURAL_OK },
    { { 0.245847747f, 1.15868509f }, { -3.35323405f }, { -3.35321021f }, 1, DDNEURAL_OK },
    { { 0.37226069f, 1.93039656f }, { -4.0f }, { -3.99998808f }, 0, DDNEURAL_OK },
    { { -0.375907809f, 1.82026744f }, { -1.43652701f }, { -1.43650305f }, 1, DDNEURAL_OK },
    { { 0.789699793f, 1.45715272f }, { -4.0f }, { -3.99998808f }, 0, DDNEURAL_OK },
    { { -0.000557145686f, -0.0319439024f }, { 0.0667984784f }, { 0.0668225214f }, 1, DDNEURAL_OK },
    { { -0.0131656332f, 0.0887095779f }, { -0.108278222f }, { -0.108254179f }, 1, DDNEURAL_OK },
    { { 0.247806638f, 1.11985528f }, { -3.29917622f }, { -3.29915237f }, 1, DDNEURAL_OK },
    { { -0.0275882687f, 1.75348771f }, { -3.07034373f }, { -3.07031989f }, 1, DDNEURAL_OK },
    { { -0.474225223f, 2.41582036f }, { -1.85815322f }, { -1.85812938f }, 1, DDNEURAL_OK },
    { { 0.0964246243f, -3.84878969f }, { 3.99998808f }, { 4.0f }, 0, DDNEURAL_OK },
    { { 0.00439409353f, -0.00809411705f }, { -0.00689276634f }, { -0.00686871214f }, 1, DDNEURAL_OK },
    { { 0.0649689957f, 0.134522557f }, { -0.608673751f }, { -0.608649731f }, 1, DDNEURAL_OK },
    { { -0.29931432f, -0.0154131204f }, { 1.55771363f }, { 1.55773759f }, 1, DDNEURAL_OK },
    { { 0.441123337f, -1.22922778f }, { 0.0855905041f }, { 0.0856145546f }, 1, DDNEURAL_OK },
    { { -0.346095353f, 2.9341321f }, { -3.21617198f }, { -3.21614814f }, -1, DDNEURAL_OK },
    { { -0.611687183f, 0.534685075f }, { 1.95038831f }, { 1.95041227f }, 1, DDNEURAL_OK },
    { { -0.00522768125f, 0.0374032184f }, { -0.0473706089f }, { -0.0473465584f }, 1, DDNEURAL_OK },
    { { 0.0606358945f, -0.0416243412f }, { -0.234864458f }, { -0.234840423f }, 1, DDNEURAL_OK },
    { { -0.251732498f, -0.431868941f }, { 2.11735749f }, { 2.11738133f }, 1, DDNEURAL_OK },
    { { 0.00952877104f, 2.07760239f }, { -3.7097528f }, { -3.70972896f }, -1, DDNEURAL_OK },
    { { -0.774065495f, 0.406036586f }, { 2.78705335f }, { 2.78707719f }, -1, DDNEURAL_OK },
    { { 0.408991605f, 0.375732005f }, { -2.72000909f }, { -2.71998525f }, 1, DDNEURAL_OK },
    { { 0.0062893373f, 0.00322268857f }, { -0.0394758619f }, { -0.0394518115f }, 1, DDNEURAL_OK },
    { { 0.092767708f, 0.0825484991f }, { -0.64991188f }, { -0.649887919f }, 1, DDNEURAL_OK },
    { { 0.0525702387f, -0.13202633f }, { -0.0120128021f }, { -0.0119887479f }, 1, DDNEURAL_OK },
    { { 0.115544237f, -0.552474499f }, { 0.49080652f }, { 0.490830541f }, 1, DDNEURAL_OK },
    { { 0.149789006f, -1.66059029f }, { 2.32958794f }, { 2.32961178f }, 1, DDNEURAL_OK },
    { { -0.615005195f, -2.48110223f }, { 3.99998808f }, { 4.0f }, 0, DDNEURAL_OK },
    { { 0.00225546351f, 0.0125327511f }, { -0.0369184129f }, { -0.0368943624f }, 1, DDNEURAL_OK },
    { { -0.00469380151f, -0.328140497f }, { 0.678441465f }, { 0.678465426f }, 1, DDNEURAL_OK },
    { { 0.154562354f, 0.904248893f }, { -2.51747608f }, { -2.51745224f }, 1, DDNEURAL_OK },
    { { 0.508057237f, 1.64380908f }, { -4.0f }, { -3.99998808f }, 0, DDNEURAL_OK },
    { { 0.788382769f, 3.35081291f }, { -4.0f }, { -3.99998808f }, 0, DDNEURAL_OK },
    { { 0.0803878531f, -0.860935271f }, { 1.26820362f }, { 1.26822746f }, 1, DDNEURAL_OK },
    { { 0.00410566805f, -0.0179492701f }, { 0.0143314982f }, { 0.0143555524f }, 1, DDNEURAL_OK },
    { { 0.0623257421f, 0.279588759f }, { -0.882295668f }, { -0.882271647f }, 1, DDNEURAL_OK },
    { { 0.237023383f, 0.215522841f }, { -1.63880694f }, { -1.6387831f }, 1, DDNEURAL_OK },
    { { 0.539717853f, 0.382536054f }, { -3.25268316f }, { -3.25265932f }, 1, DDNEURAL_OK },
    { { -0.0978850499f, 1.26914334f }, { -1.92456913f }, { -1.92454517f }, 1, DDNEURAL_OK },
    { { 0.982590497f, 3.30217433f }, { -4.0f }, { -3.99998808f }, 0, DDNEURAL_OK },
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
