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
    { { 0.0f, 0.0f }, { -0.000121798897f }, { 0.000121798897f }, 1, DDNEURAL_OK },
    { { 0.00688843708f, 0.0154772643f }, { -0.266343176f }, { -0.266099632f }, 1, DDNEURAL_OK },
    { { -0.0158856846f, -0.144649953f }, { 1.38872457f }, { 1.38896799f }, 1, DDNEURAL_OK },
    { { 0.00676483288f, -0.171118557f }, { 1.07533264f }, { 1.07557607f }, 1, DDNEURAL_OK },
    { { 0.34055832f, -0.708074212f }, { -2.48137236f }, { -2.48112893f }, 1, DDNEURAL_OK },
    { { -0.0463380292f, 0.495289326f }, { -2.50919962f }, { -2.50895619f }, 1, DDNEURAL_OK },
    { { 0.808063507f, 0.0278399233f }, { -5.0f }, { -4.99980831f }, 0, DDNEURAL_OK },
    { { -0.004363243f, 0.0153482519f }, { -0.0130274436f }, { -0.0127838468f }, 1, DDNEURAL_OK },
    { { 0.0236737989f, -0.149696201f }, { 0.546686888f }, { 0.546930432f }, 1, DDNEURAL_OK },
    { { 0.245847747f, 0.869013846f }, { -4.99237394f }, { -4.99213076f }, 0, DDNEURAL_OK },
    { { 0.37226069f, 1.44779742f }, { -5.0f }, { -4.99983025f }, 0, DDNEURAL_OK },
    { { -0.375907809f, 1.36520064f }, { -1.40584707f }, { -1.40560353f }, 1, DDNEURAL_OK },
    { { 0.789699793f, 1.09286451f }, { -5.0f }, { -4.99987793f }, 0, DDNEURAL_OK },
    { { -0.000557145686f, -0.0239579268f }, { 0.184861332f }, { 0.185104921f }, 1, DDNEURAL_OK },
    { { -0.0131656332f, 0.0665321872f }, { -0.185058728f }, { -0.184815139f }, 1, DDNEURAL_OK },
    { { 0.247806638f, 0.839891434f }, { -4.99138594f }, { -4.99114275f }, 0, DDNEURAL_OK },
    { { -0.0275882687f, 1.31511569f }, { -4.93838549f }, { -4.9381423f }, -1, DDNEURAL_OK },
    { { -0.474225223f, 1.81186533f }, { -2.38814449f }, { -2.38790107f }, -1, DDNEURAL_OK },
    { { 0.0964246243f, -2.88659239f }, { 4.99985838f }, { 5.0f }, 0, DDNEURAL_OK },
    { { 0.00439409353f, -0.00607058732f }, { -0.0547890589f }, { -0.0545454659f }, 1, DDNEURAL_OK },
    { { 0.0649689957f, 0.100891918f }, { -2.17786336f }, { -2.17761993f }, 1, DDNEURAL_OK },
    { { -0.29931432f, -0.0115598403f }, { 4.78136158f }, { 4.78160477f }, -1, DDNEURAL_OK },
    { { 0.441123337f, -0.921920836f }, { -3.09851241f }, { -3.09826922f }, 1, DDNEURAL_OK },
    { { -0.346095353f, 2.20059919f }, { -4.89494705f }, { -4.89470387f }, -1, DDNEURAL_OK },
    { { -0.611687183f, 0.401013792f }, { 4.99134541f }, { 4.99158859f }, -1, DDNEURAL_OK },
    { { -0.00522768125f, 0.0280524157f }, { -0.0852943659f }, { -0.0850507692f }, 1, DDNEURAL_OK },
    { { 0.0606358945f, -0.0312182568f }, { -1.13768649f }, { -1.13744307f }, 1, DDNEURAL_OK },
    { { -0.251732498f, -0.323901713f }, { 4.90901518f }, { 4.90925837f }, -1, DDNEURAL_OK },
    { { 0.00952877104f, 1.55820179f }, { -4.99038076f }, { -4.99013758f }, 0, DDNEURAL_OK },
    { { -0.774065495f, 0.304527432f }, { 4.99962759f }, { 4.99987078f }, 0, DDNEURAL_OK },
    { { 0.408991605f, 0.281799018f }, { -4.98827887f }, { -4.98803568f }, -1, DDNEURAL_OK },
    { { 0.0062893373f, 0.00241701631f }, { -0.158528462f }, { -0.158284873f }, 1, DDNEURAL_OK },
    { { 0.092767708f, 0.0619113781f }, { -2.49933696f }, { -2.49909353f }, 1, DDNEURAL_OK },
    { { 0.0525702387f, -0.099019751f }, { -0.463898271f }, { -0.463654727f }, 1, DDNEURAL_OK },
    { { 0.115544237f, -0.414355874f }, { 0.399332255f }, { 0.39957583f }, 1, DDNEURAL_OK },
    { { 0.149789006f, -1.24544275f }, { 4.46997595f }, { 4.47021866f }, -1, DDNEURAL_OK },
    { { -0.615005195f, -1.86082661f }, { 4.99987841f }, { 5.0f }, 0, DDNEURAL_OK },
    { { 0.00225546351f, 0.00939956307f }, { -0.118471563f }, { -0.118227974f }, 1, DDNEURAL_OK },
    { { -0.00469380151f, -0.246105388f }, { 1.85698605f }, { 1.85722947f }, 1, DDNEURAL_OK },
    { { 0.154562354f, 0.678186655f }, { -4.91172934f }, { -4.91148615f }, -1, DDNEURAL_OK },
    { { 0.508057237f, 1.23285675f }, { -5.0f }, { -4.99986219f }, 0, DDNEURAL_OK },
    { { 0.788382769f, 2.51310968f }, { -5.0f }, { -4.99987841f }, 0, DDNEURAL_OK },
    { { 0.0803878531f, -0.645701468f }, { 2.75480223f }, { 2.75504565f }, 1, DDNEURAL_OK },
    { { 0.00410566805f, -0.013461953f }, { 0.00496079633f }, { 0.00520439399f }, 1, DDNEURAL_OK },
    { { 0.0623257421f, 0.209691584f }, { -2.84473872f }, { -2.8444953f }, 1, DDNEURAL_OK },
    { { 0.237023383f, 0.161642134f }, { -4.6866684f }, { -4.68642521f }, 1, DDNEURAL_OK },
    { { 0.539717853f, 0.28690204f }, { -4.99872589f }, { -4.9984827f }, 0, DDNEURAL_OK },
    { { -0.0978850499f, 0.951857567f }, { -4.07179403f }, { -4.07155085f }, 1, DDNEURAL_OK },
    { { 0.982590497f, 2.47663093f }, { -5.0f }, { -4.99987841f }, 0, DDNEURAL_OK },
    { { -1000.0f, -3000.0f }, { -5.0f }, { 5.0f }, 0, DDNEURAL_OK },
    { { 3.40282347e+38f, -3.40282347e+38f }, { -5.0f }, { 5.0f }, 0, DDNEURAL_OK },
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
