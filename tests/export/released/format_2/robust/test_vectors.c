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
    { { 0.0f, 0.0f }, { -6.97887517e-05f }, { 6.97887517e-05f }, 1, DDNEURAL_OK },
    { { 0.00688843708f, 0.0206363518f }, { -0.117853239f }, { -0.117713667f }, 1, DDNEURAL_OK },
    { { -0.0158856846f, -0.192866594f }, { 0.715830684f }, { 0.715970159f }, 1, DDNEURAL_OK },
    { { 0.00676483288f, -0.228158072f }, { 0.648755729f }, { 0.648895264f }, 1, DDNEURAL_OK },
    { { 0.34055832f, -0.94409889f }, { 0.20663166f }, { 0.206771225f }, 1, DDNEURAL_OK },
    { { -0.0463380292f, 0.660385728f }, { -1.72425723f }, { -1.72411776f }, 1, DDNEURAL_OK },
    { { 0.808063507f, 0.0371198989f }, { -3.96067595f }, { -3.96053648f }, -1, DDNEURAL_OK },
    { { -0.004363243f, 0.0204643365f }, { -0.0299288481f }, { -0.0297892727f }, 1, DDNEURAL_OK },
    { { 0.0236737989f, -0.19959493f }, { 0.431794792f }, { 0.431934327f }, 1, DDNEURAL_OK },
    { { 0.245847747f, 1.15868509f }, { -3.86767769f }, { -3.86753845f }, -1, DDNEURAL_OK },
    { { 0.37226069f, 1.93039656f }, { -3.99570942f }, { -3.99556994f }, -1, DDNEURAL_OK },
    { { -0.375907809f, 1.82026744f }, { -2.68880129f }, { -2.68866205f }, -1, DDNEURAL_OK },
    { { 0.789699793f, 1.45715272f }, { -3.99952483f }, { -3.99938536f }, 0, DDNEURAL_OK },
    { { -0.000557145686f, -0.0319439024f }, { 0.103390209f }, { 0.103529781f }, 1, DDNEURAL_OK },
    { { -0.0131656332f, 0.0887095779f }, { -0.174767077f }, { -0.174627513f }, 1, DDNEURAL_OK },
    { { 0.247806638f, 1.11985528f }, { -3.85415101f }, { -3.85401154f }, -1, DDNEURAL_OK },
    { { -0.0275882687f, 1.75348771f }, { -3.80955458f }, { -3.80941534f }, -1, DDNEURAL_OK },
    { { -0.474225223f, 2.41582036f }, { -3.35624409f }, { -3.35610485f }, -1, DDNEURAL_OK },
    { { 0.0964246243f, -3.84878969f }, { 3.99828076f }, { 3.99842f }, 0, DDNEURAL_OK },
    { { 0.00439409353f, -0.00809411705f }, { -0.00897018518f }, { -0.00883060787f }, 1, DDNEURAL_OK },
    { { 0.0649689957f, 0.134522557f }, { -0.940218151f }, { -0.940078616f }, 1, DDNEURAL_OK },
    { { -0.29931432f, -0.0154131204f }, { 2.37246275f }, { 2.37260199f }, 1, DDNEURAL_OK },
    { { 0.441123337f, -1.22922778f }, { 0.254404336f }, { 0.254543871f }, 1, DDNEURAL_OK },
    { { -0.346095353f, 2.9341321f }, { -3.93140388f }, { -3.93126464f }, -1, DDNEURAL_OK },
    { { -0.611687183f, 0.534685075f }, { 3.03675365f }, { 3.03689289f }, -1, DDNEURAL_OK },
    { { -0.00522768125f, 0.0374032184f }, { -0.076024361f }, { -0.0758847892f }, 1, DDNEURAL_OK },
    { { 0.0606358945f, -0.0416243412f }, { -0.344205379f }, { -0.344065815f }, 1, DDNEURAL_OK },
    { { -0.251732498f, -0.431868941f }, { 3.05287576f }, { 3.05301499f }, 1, DDNEURAL_OK },
    { { 0.00952877104f, 2.07760239f }, { -3.94465733f }, { -3.94451785f }, -1, DDNEURAL_OK },
    { { -0.774065495f, 0.406036586f }, { 3.76153588f }, { 3.76167536f }, -1, DDNEURAL_OK },
    { { 0.408991605f, 0.375732005f }, { -3.65400743f }, { -3.6538682f }, 1, DDNEURAL_OK },
    { { 0.0062893373f, 0.00322268857f }, { -0.0588963218f }, { -0.0587567501f }, 1, DDNEURAL_OK },
    { { 0.092767708f, 0.0825484991f }, { -0.999442875f }, { -0.999303401f }, 1, DDNEURAL_OK },
    { { 0.0525702387f, -0.13202633f }, { 0.00108215527f }, { 0.00122173259f }, 1, DDNEURAL_OK },
    { { 0.115544237f, -0.552474499f }, { 0.786112487f }, { 0.786251962f }, 1, DDNEURAL_OK },
    { { 0.149789006f, -1.66059029f }, { 3.25275636f }, { 3.25289583f }, -1, DDNEURAL_OK },
    { { -0.615005195f, -2.48110223f }, { 3.99969792f }, { 3.9998374f }, 0, DDNEURAL_OK },
    { { 0.00225546351f, 0.0125327511f }, { -0.0565748513f }, { -0.0564352758f }, 1, DDNEURAL_OK },
    { { -0.00469380151f, -0.328140497f }, { 1.03904057f }, { 1.03918004f }, 1, DDNEURAL_OK },
    { { 0.154562354f, 0.904248893f }, { -3.48673534f }, { -3.48659611f }, -1, DDNEURAL_OK },
    { { 0.508057237f, 1.64380908f }, { -3.99667144f }, { -3.99653196f }, 0, DDNEURAL_OK },
    { { 0.788382769f, 3.35081291f }, { -4.0f }, { -3.99992895f }, 0, DDNEURAL_OK },
    { { 0.0803878531f, -0.860935271f }, { 1.92976987f }, { 1.92990935f }, 1, DDNEURAL_OK },
    { { 0.00410566805f, -0.0179492701f }, { 0.0238888431f }, { 0.0240284186f }, 1, DDNEURAL_OK },
    { { 0.0623257421f, 0.279588759f }, { -1.3854754f }, { -1.38533592f }, 1, DDNEURAL_OK },
    { { 0.237023383f, 0.215522841f }, { -2.55917358f }, { -2.55903435f }, 1, DDNEURAL_OK },
    { { 0.539717853f, 0.382536054f }, { -3.87412453f }, { -3.87398505f }, -1, DDNEURAL_OK },
    { { -0.0978850499f, 1.26914334f }, { -2.9989233f }, { -2.99878383f }, -1, DDNEURAL_OK },
    { { 0.982590497f, 3.30217433f }, { -4.0f }, { -3.9999299f }, 0, DDNEURAL_OK },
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
