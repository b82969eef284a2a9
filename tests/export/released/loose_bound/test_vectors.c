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
    { { 0.0f, 0.0f }, { -6.91366804e-05f }, { 6.91366804e-05f }, 1, DDNEURAL_OK },
    { { 0.00688843708f, 0.0154772643f }, { -0.4440853f }, { -0.443947047f }, 1, DDNEURAL_OK },
    { { -0.0158856846f, -0.144649953f }, { 2.16773176f }, { 2.16786981f }, 1, DDNEURAL_OK },
    { { 0.00676483288f, -0.171118557f }, { 1.70550406f }, { 1.70564222f }, 1, DDNEURAL_OK },
    { { 0.34055832f, -0.708074212f }, { -3.58250308f }, { -3.58236504f }, 1, DDNEURAL_OK },
    { { -0.0463380292f, 0.495289326f }, { -3.39036822f }, { -3.39023018f }, 1, DDNEURAL_OK },
    { { 0.808063507f, 0.0278399233f }, { -5.0f }, { -4.99988937f }, 0, DDNEURAL_OK },
    { { -0.004363243f, 0.0153482519f }, { -0.0169495549f }, { -0.0168112833f }, 1, DDNEURAL_OK },
    { { 0.0236737989f, -0.149696201f }, { 0.87179929f }, { 0.871937513f }, 1, DDNEURAL_OK },
    { { 0.245847747f, 0.869013846f }, { -4.99621391f }, { -4.99607611f }, 0, DDNEURAL_OK },
    { { 0.37226069f, 1.44779742f }, { -5.0f }, { -4.9998951f }, 0, DDNEURAL_OK },
    { { -0.375907809f, 1.36520064f }, { -1.86546838f }, { -1.86533022f }, 1, DDNEURAL_OK },
    { { 0.789699793f, 1.09286451f }, { -5.0f }, { -4.99993086f }, 0, DDNEURAL_OK },
    { { -0.000557145686f, -0.0239579268f }, { 0.305366695f }, { 0.305504948f }, 1, DDNEURAL_OK },
    { { -0.0131656332f, 0.0665321872f }, { -0.290943384f }, { -0.290805131f }, 1, DDNEURAL_OK },
    { { 0.247806638f, 0.839891434f }, { -4.99577141f }, { -4.9956336f }, 0, DDNEURAL_OK },
    { { -0.0275882687f, 1.31511569f }, { -4.97082996f }, { -4.97069216f }, 0, DDNEURAL_OK },
    { { -0.474225223f, 1.81186533f }, { -3.04434466f }, { -3.04420662f }, 1, DDNEURAL_OK },
    { { 0.0964246243f, -2.88659239f }, { 4.99988365f }, { 5.0f }, 0, DDNEURAL_OK },
    { { 0.00439409353f, -0.00607058732f }, { -0.0945902467f }, { -0.0944519788f }, 1, DDNEURAL_OK },
    { { 0.0649689957f, 0.100891918f }, { -3.12342024f }, { -3.12328219f }, 1, DDNEURAL_OK },
    { { -0.29931432f, -0.0115598403f }, { 4.90004683f }, { 4.90018463f }, -1, DDNEURAL_OK },
    { { 0.441123337f, -0.921920836f }, { -4.0968833f }, { -4.09674549f }, 1, DDNEURAL_OK },
    { { -0.346095353f, 2.20059919f }, { -4.94552946f }, { -4.94539165f }, -1, DDNEURAL_OK },
    { { -0.611687183f, 0.401013792f }, { 4.99367189f }, { 4.9938097f }, 0, DDNEURAL_OK },
    { { -0.00522768125f, 0.0280524157f }, { -0.135087565f }, { -0.134949297f }, 1, DDNEURAL_OK },
    { { 0.0606358945f, -0.0312182568f }, { -1.8386755f }, { -1.83853734f }, 1, DDNEURAL_OK },
    { { -0.251732498f, -0.323901713f }, { 4.95308447f }, { 4.95322227f }, -1, DDNEURAL_OK },
    { { 0.00952877104f, 1.55820179f }, { -4.99481297f }, { -4.99467516f }, 0, DDNEURAL_OK },
    { { -0.774065495f, 0.304527432f }, { 4.99959421f }, { 4.99973202f }, 0, DDNEURAL_OK },
    { { 0.408991605f, 0.281799018f }, { -4.99478149f }, { -4.99464369f }, 0, DDNEURAL_OK },
    { { 0.0062893373f, 0.00241701631f }, { -0.267089039f }, { -0.266950786f }, 1, DDNEURAL_OK },
    { { 0.092767708f, 0.0619113781f }, { -3.4576726f }, { -3.45753455f }, 1, DDNEURAL_OK },
    { { 0.0525702387f, -0.099019751f }, { -0.810189366f }, { -0.810051143f }, 1, DDNEURAL_OK },
    { { 0.115544237f, -0.414355874f }, { 0.539207339f }, { 0.539345562f }, 1, DDNEURAL_OK },
    { { 0.149789006f, -1.24544275f }, { 4.74597549f }, { 4.7461133f }, 1, DDNEURAL_OK },
    { { -0.615005195f, -1.86082661f }, { 4.99993086f }, { 5.0f }, 0, DDNEURAL_OK },
    { { 0.00225546351f, 0.00939956307f }, { -0.197208241f }, { -0.197069988f }, 1, DDNEURAL_OK },
    { { -0.00469380151f, -0.246105388f }, { 2.75726223f }, { 2.75740027f }, 1, DDNEURAL_OK },
    { { 0.154562354f, 0.678186655f }, { -4.96205473f }, { -4.96191692f }, 0, DDNEURAL_OK },
    { { 0.508057237f, 1.23285675f }, { -5.0f }, { -4.99991846f }, 0, DDNEURAL_OK },
    { { 0.788382769f, 2.51310968f }, { -5.0f }, { -4.99993086f }, 0, DDNEURAL_OK },
    { { 0.0803878531f, -0.645701468f }, { 3.64067101f }, { 3.64080906f }, 1, DDNEURAL_OK },
    { { 0.00410566805f, -0.013461953f }, { 0.00416772254f }, { 0.00430599507f }, 1, DDNEURAL_OK },
    { { 0.0623257421f, 0.209691584f }, { -3.74610829f }, { -3.74597025f }, 1, DDNEURAL_OK },
    { { 0.237023383f, 0.161642134f }, { -4.87443829f }, { -4.87430048f }, -1, DDNEURAL_OK },
    { { 0.539717853f, 0.28690204f }, { -4.99935818f }, { -4.99922037f }, 0, DDNEURAL_OK },
    { { -0.0978850499f, 0.951857567f }, { -4.54303598f }, { -4.54289818f }, 1, DDNEURAL_OK },
    { { 0.982590497f, 2.47663093f }, { -5.0f }, { -4.99993086f }, 0, DDNEURAL_OK },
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
