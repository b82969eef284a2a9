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
    { { 0.0f, 0.0f }, { -0.800086617f }, { -0.799913406f }, 1, DDNEURAL_OK },
    { { 0.00688843708f, 0.0154772643f }, { -1.14296401f }, { -1.14279091f }, 1, DDNEURAL_OK },
    { { -0.0158856846f, -0.144649953f }, { 1.01357257f }, { 1.01374567f }, 1, DDNEURAL_OK },
    { { 0.00676483288f, -0.171118557f }, { 0.594009995f }, { 0.594183207f }, 1, DDNEURAL_OK },
    { { 0.34055832f, -0.708074212f }, { -3.59281898f }, { -3.59264612f }, 1, DDNEURAL_OK },
    { { -0.0463380292f, 0.495289326f }, { -3.41393113f }, { -3.41375804f }, 1, DDNEURAL_OK },
    { { 0.808063507f, 0.0278399233f }, { -4.99999189f }, { -4.99981928f }, 0, DDNEURAL_OK },
    { { -0.004363243f, 0.0153482519f }, { -0.812551916f }, { -0.812378705f }, 1, DDNEURAL_OK },
    { { 0.0236737989f, -0.149696201f }, { -0.111907847f }, { -0.111734591f }, 1, DDNEURAL_OK },
    { { 0.245847747f, 0.869013846f }, { -4.99307537f }, { -4.99290276f }, 0, DDNEURAL_OK },
    { { 0.37226069f, 1.44779742f }, { -5.0f }, { -4.99983406f }, 0, DDNEURAL_OK },
    { { -0.375907809f, 1.36520064f }, { -2.21303129f }, { -2.2128582f }, 1, DDNEURAL_OK },
    { { 0.789699793f, 1.09286451f }, { -5.0f }, { -4.99991274f }, 0, DDNEURAL_OK },
    { { -0.000557145686f, -0.0239579268f }, { -0.561233699f }, { -0.561060488f }, 1, DDNEURAL_OK },
    { { -0.0131656332f, 0.0665321872f }, { -1.02286422f }, { -1.02269101f }, 1, DDNEURAL_OK },
    { { 0.247806638f, 0.839891434f }, { -4.99231339f }, { -4.99214029f }, 0, DDNEURAL_OK },
    { { -0.0275882687f, 1.31511569f }, { -4.95429945f }, { -4.95412683f }, -1, DDNEURAL_OK },
    { { -0.474225223f, 1.81186533f }, { -3.14835477f }, { -3.14818192f }, 1, DDNEURAL_OK },
    { { 0.0964246243f, -2.88659239f }, { 4.99950171f }, { 4.99967432f }, 0, DDNEURAL_OK },
    { { 0.00439409353f, -0.00607058732f }, { -0.873973191f }, { -0.87379998f }, 1, DDNEURAL_OK },
    { { 0.0649689957f, 0.100891918f }, { -3.19976139f }, { -3.1995883f }, 1, DDNEURAL_OK },
    { { -0.29931432f, -0.0115598403f }, { 4.64056301f }, { 4.64073563f }, 1, DDNEURAL_OK },
    { { 0.441123337f, -0.921920836f }, { -4.03890228f }, { -4.03872967f }, 1, DDNEURAL_OK },
    { { -0.346095353f, 2.20059919f }, { -4.92160702f }, { -4.9214344f }, -1, DDNEURAL_OK },
    { { -0.611687183f, 0.401013792f }, { 4.96114159f }, { 4.9613142f }, -1, DDNEURAL_OK },
    { { -0.00522768125f, 0.0280524157f }, { -0.903887272f }, { -0.903714061f }, 1, DDNEURAL_OK },
    { { 0.0606358945f, -0.0312182568f }, { -2.20470643f }, { -2.20453358f }, 1, DDNEURAL_OK },
    { { -0.251732498f, -0.323901713f }, { 4.80332327f }, { 4.80349636f }, 1, DDNEURAL_OK },
    { { 0.00952877104f, 1.55820179f }, { -4.99090433f }, { -4.99073172f }, 0, DDNEURAL_OK },
    { { -0.774065495f, 0.304527432f }, { 4.99684906f }, { 4.99702168f }, 0, DDNEURAL_OK },
    { { 0.408991605f, 0.281799018f }, { -4.99050903f }, { -4.99033642f }, 0, DDNEURAL_OK },
    { { 0.0062893373f, 0.00241701631f }, { -1.00722671f }, { -1.00705361f }, 1, DDNEURAL_OK },
    { { 0.092767708f, 0.0619113781f }, { -3.47337222f }, { -3.47319913f }, 1, DDNEURAL_OK },
    { { 0.0525702387f, -0.099019751f }, { -1.42779756f }, { -1.42762446f }, 1, DDNEURAL_OK },
    { { 0.115544237f, -0.414355874f }, { -0.396902055f }, { -0.396728814f }, 1, DDNEURAL_OK },
    { { 0.149789006f, -1.24544275f }, { 4.26699209f }, { 4.26716471f }, 1, DDNEURAL_OK },
    { { -0.615005195f, -1.86082661f }, { 4.99991179f }, { 5.0f }, 0, DDNEURAL_OK },
    { { 0.00225546351f, 0.00939956307f }, { -0.952875853f }, { -0.952702641f }, 1, DDNEURAL_OK },
    { { -0.00469380151f, -0.246105388f }, { 1.58041966f }, { 1.58059287f }, 1, DDNEURAL_OK },
    { { 0.154562354f, 0.678186655f }, { -4.94083166f }, { -4.94065905f }, -1, DDNEURAL_OK },
    { { 0.508057237f, 1.23285675f }, { -5.0f }, { -4.99988413f }, 0, DDNEURAL_OK },
    { { 0.788382769f, 2.51310968f }, { -5.0f }, { -4.99991369f }, 0, DDNEURAL_OK },
    { { 0.0803878531f, -0.645701468f }, { 2.54562163f }, { 2.54579449f }, 1, DDNEURAL_OK },
    { { 0.00410566805f, -0.013461953f }, { -0.797404468f }, { -0.797231257f }, 1, DDNEURAL_OK },
    { { 0.0623257421f, 0.209691584f }, { -3.71553445f }, { -3.71536136f }, 1, DDNEURAL_OK },
    { { 0.237023383f, 0.161642134f }, { -4.82415724f }, { -4.82398415f }, -1, DDNEURAL_OK },
    { { 0.539717853f, 0.28690204f }, { -4.99865532f }, { -4.99848223f }, 0, DDNEURAL_OK },
    { { -0.0978850499f, 0.951857567f }, { -4.4579711f }, { -4.457798f }, 1, DDNEURAL_OK },
    { { 0.982590497f, 2.47663093f }, { -5.0f }, { -4.99991369f }, 0, DDNEURAL_OK },
    { { -1000.0f, -3000.0f }, { -5.0f }, { 5.0f }, 0, DDNEURAL_OK },
    { { 3.40282347e+38f, -3.40282347e+38f }, { -5.0f }, { 5.0f }, 0, DDNEURAL_OK },
    { { NAN, 0.0f }, { -0.800000012f }, { -0.800000012f }, 0, DDNEURAL_NOT_FINITE },
    { { 0.0f, INFINITY }, { -0.800000012f }, { -0.800000012f }, 0, DDNEURAL_NOT_FINITE },
    { { -INFINITY, 0.0f }, { -0.800000012f }, { -0.800000012f }, 0, DDNEURAL_NOT_FINITE },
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
