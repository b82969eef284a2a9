/* Written by ddneural. Certified, scope deployed; certificate.json says for which states.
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
    { { 3.14159274f, 0.0f }, { -6.26724068e-05f }, { 5.76952734e-05f }, 1, DDNEURAL_OK },
    { { 3.14890957f, 0.0154772643f }, { -0.345224261f }, { -0.34510392f }, 1, DDNEURAL_OK },
    { { 3.1257534f, -0.144649953f }, { 1.66877413f }, { 1.66889441f }, 1, DDNEURAL_OK },
    { { 3.15121794f, -0.171118557f }, { 1.22026968f }, { 1.22038996f }, 1, DDNEURAL_OK },
    { { 3.50422335f, -0.708074212f }, { -3.33984303f }, { -3.33972287f }, 1, DDNEURAL_OK },
    { { 3.1012609f, 0.495289326f }, { -2.85832405f }, { -2.85820389f }, 1, DDNEURAL_OK },
    { { 3.99838257f, 0.0278399233f }, { -4.99953508f }, { -4.99941492f }, 0, DDNEURAL_OK },
    { { 3.13709521f, 0.0153482519f }, { -0.00832221005f }, { -0.00820184313f }, 1, DDNEURAL_OK },
    { { 3.16729093f, -0.149696201f }, { 0.594820976f }, { 0.594941258f }, 1, DDNEURAL_OK },
    { { 3.40225506f, 0.869013846f }, { -4.97664404f }, { -4.97652435f }, 0, DDNEURAL_OK },
    { { 3.53751087f, 1.44779742f }, { -4.99941587f }, { -4.99929619f }, 0, DDNEURAL_OK },
    { { 2.75521278f, 1.36520064f }, { -1.10524535f }, { -1.10512519f }, 1, DDNEURAL_OK },
    { { 3.9791007f, 1.09286451f }, { -5.0f }, { -4.99992514f }, 0, DDNEURAL_OK },
    { { 3.14109182f, -0.0239579268f }, { 0.226776481f }, { 0.226896837f }, 1, DDNEURAL_OK },
    { { 3.12860942f, 0.0665321872f }, { -0.221113145f }, { -0.220992789f }, 1, DDNEURAL_OK },
    { { 3.4043119f, 0.839891434f }, { -4.97469854f }, { -4.97457838f }, 0, DDNEURAL_OK },
    { { 3.11766934f, 1.31511569f }, { -4.8786149f }, { -4.87849522f }, 0, DDNEURAL_OK },
    { { 2.65197945f, 1.81186533f }, { -2.02774239f }, { -2.02762222f }, -1, DDNEURAL_OK },
    { { 3.25116181f, -2.88659239f }, { 4.99871254f }, { 4.99883223f }, 0, DDNEURAL_OK },
    { { 3.14629054f, -0.00607058732f }, { -0.0798788518f }, { -0.0797584951f }, 1, DDNEURAL_OK },
    { { 3.21065092f, 0.100891918f }, { -2.58542562f }, { -2.58530545f }, 1, DDNEURAL_OK },
    { { 2.82983494f, -0.0115598403f }, { 4.73158979f }, { 4.73170948f }, -1, DDNEURAL_OK },
    { { 3.60981655f, -0.921920836f }, { -3.86645532f }, { -3.86633515f }, -1, DDNEURAL_OK },
    { { 2.78651571f, 2.20059919f }, { -4.77541733f }, { -4.77529716f }, 0, DDNEURAL_OK },
    { { 2.50764441f, 0.401013792f }, { 4.96957588f }, { 4.96969557f }, 0, DDNEURAL_OK },
    { { 3.13618755f, 0.0280524157f }, { -0.095280759f }, { -0.0951604024f }, 1, DDNEURAL_OK },
    { { 3.20610118f, -0.0312182568f }, { -1.51050985f }, { -1.51038957f }, 1, DDNEURAL_OK },
    { { 2.87979579f, -0.323901713f }, { 4.84186792f }, { 4.84198809f }, -1, DDNEURAL_OK },
    { { 3.1566422f, 1.55820179f }, { -4.96690464f }, { -4.96678495f }, 0, DDNEURAL_OK },
    { { 2.33714724f, 0.304527432f }, { 4.99683857f }, { 4.99695826f }, 0, DDNEURAL_OK },
    { { 3.57935715f, 0.281799018f }, { -4.97497225f }, { -4.97485209f }, 0, DDNEURAL_OK },
    { { 3.14828062f, 0.00241701631f }, { -0.211774603f }, { -0.211654246f }, 1, DDNEURAL_OK },
    { { 3.23983955f, 0.0619113781f }, { -2.92261219f }, { -2.92249203f }, 1, DDNEURAL_OK },
    { { 3.19931364f, -0.099019751f }, { -0.758001387f }, { -0.757881045f }, 1, DDNEURAL_OK },
    { { 3.2679584f, -0.414355874f }, { 0.0821156204f }, { 0.0822359771f }, 1, DDNEURAL_OK },
    { { 3.30719447f, -1.24544275f }, { 4.26756668f }, { 4.26768684f }, -1, DDNEURAL_OK },
    { { 2.5041604f, -1.86082661f }, { 4.99993038f }, { 5.0f }, 0, DDNEURAL_OK },
    { { 3.14404488f, 0.00939956307f }, { -0.153280929f }, { -0.153160572f }, 1, DDNEURAL_OK },
    { { 3.13750482f, -0.246105388f }, { 2.15172362f }, { 2.15184379f }, 1, DDNEURAL_OK },
    { { 3.30640531f, 0.678186655f }, { -4.86425114f }, { -4.86413097f }, -1, DDNEURAL_OK },
    { { 3.6800971f, 1.23285675f }, { -4.99978733f }, { -4.99966764f }, 0, DDNEURAL_OK },
    { { 3.97771788f, 2.51310968f }, { -5.0f }, { -4.99993992f }, 0, DDNEURAL_OK },
    { { 3.23432326f, -0.645701468f }, { 2.75131989f }, { 2.75144005f }, 1, DDNEURAL_OK },
    { { 3.14598775f, -0.013461953f }, { -0.00563430833f }, { -0.0055139414f }, 1, DDNEURAL_OK },
    { { 3.20787549f, 0.209691584f }, { -3.17507124f }, { -3.17495108f }, 1, DDNEURAL_OK },
    { { 3.3929894f, 0.161642134f }, { -4.68835592f }, { -4.68823576f }, -1, DDNEURAL_OK },
    { { 3.71334076f, 0.28690204f }, { -4.9946909f }, { -4.99457121f }, 0, DDNEURAL_OK },
    { { 3.04713655f, 0.951857567f }, { -4.09322691f }, { -4.09310675f }, -1, DDNEURAL_OK },
    { { 4.18163586f, 2.47663093f }, { -5.0f }, { -4.99993992f }, 0, DDNEURAL_OK },
    { { 9.42477798f, 0.0f }, { -0.000197943446f }, { 0.000196585635f }, 1, DDNEURAL_OK },
    { { -3.13427567f, 0.0154772643f }, { -0.34536314f }, { -0.344968647f }, 1, DDNEURAL_OK },
    { { 9.40893841f, -0.144649953f }, { 1.66864467f }, { 1.66903913f }, 1, DDNEURAL_OK },
    { { -3.13196731f, -0.171118557f }, { 1.22013092f }, { 1.22052526f }, 1, DDNEURAL_OK },
    { { 9.78740883f, -0.708074212f }, { -3.33998299f }, { -3.33958864f }, 1, DDNEURAL_OK },
    { { -3.18192434f, 0.495289326f }, { -2.85846233f }, { -2.85806799f }, 1, DDNEURAL_OK },
    { { 10.2815676f, 0.0278399233f }, { -4.99967194f }, { -4.99927807f }, 0, DDNEURAL_OK },
    { { -3.14609003f, 0.0153482519f }, { -0.00846110005f }, { -0.00806657225f }, 1, DDNEURAL_OK },
    { { -1038.45105f, -3000.0f }, { -5.0f }, { 5.0f }, 0, DDNEURAL_OK },
    { { 3.40282347e+38f, -3.40282347e+38f }, { -5.0f }, { 5.0f }, 0, DDNEURAL_OK },
    { { NAN, 0.0f }, { 0.0f }, { 0.0f }, 0, DDNEURAL_NOT_FINITE },
    { { 3.14159274f, INFINITY }, { 0.0f }, { 0.0f }, 0, DDNEURAL_NOT_FINITE },
    { { -INFINITY, 0.0f }, { 0.0f }, { 0.0f }, 0, DDNEURAL_NOT_FINITE },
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
