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
    { { 0.0f, 0.0f }, { -6.31914299e-05f }, { 6.31914299e-05f }, 1, DDNEURAL_OK },
    { { 0.00688843708f, 0.0206363518f }, { -0.138945922f }, { -0.138819546f }, 1, DDNEURAL_OK },
    { { -0.0158856846f, -0.192866594f }, { 0.81601274f }, { 0.816139102f }, 1, DDNEURAL_OK },
    { { 0.00676483288f, -0.228158072f }, { 0.724526584f }, { 0.724652886f }, 1, DDNEURAL_OK },
    { { 0.34055832f, -0.94409889f }, { -0.0770816207f }, { -0.0769552514f }, 1, DDNEURAL_OK },
    { { -0.0463380292f, 0.660385728f }, { -1.75099015f }, { -1.75086379f }, 1, DDNEURAL_OK },
    { { 0.808063507f, 0.0371198989f }, { -3.9766562f }, { -3.97652984f }, -1, DDNEURAL_OK },
    { { -0.004363243f, 0.0204643365f }, { -0.0295223109f }, { -0.0293959305f }, 1, DDNEURAL_OK },
    { { 0.0236737989f, -0.19959493f }, { 0.467657745f }, { 0.467784107f }, 1, DDNEURAL_OK },
    { { 0.245847747f, 1.15868509f }, { -3.83477807f }, { -3.83465195f }, 1, DDNEURAL_OK },
    { { 0.37226069f, 1.93039656f }, { -3.99082708f }, { -3.99070096f }, 0, DDNEURAL_OK },
    { { -0.375907809f, 1.82026744f }, { -2.36600566f }, { -2.36587954f }, 1, DDNEURAL_OK },
    { { 0.789699793f, 1.45715272f }, { -3.99928427f }, { -3.99915814f }, 0, DDNEURAL_OK },
    { { -0.000557145686f, -0.0319439024f }, { 0.117024697f }, { 0.117151074f }, 1, DDNEURAL_OK },
    { { -0.0131656332f, 0.0887095779f }, { -0.18313992f }, { -0.183013558f }, 1, DDNEURAL_OK },
    { { 0.247806638f, 1.11985528f }, { -3.82226849f }, { -3.82214236f }, 1, DDNEURAL_OK },
    { { -0.0275882687f, 1.75348771f }, { -3.68109536f }, { -3.68096924f }, 1, DDNEURAL_OK },
    { { -0.474225223f, 2.41582036f }, { -2.97631812f }, { -2.976192f }, 1, DDNEURAL_OK },
    { { 0.0964246243f, -3.84878969f }, { 3.99587345f }, { 3.99599957f }, 0, DDNEURAL_OK },
    { { 0.00439409353f, -0.00809411705f }, { -0.0141993156f }, { -0.0140729342f }, 1, DDNEURAL_OK },
    { { 0.0649689957f, 0.134522557f }, { -1.09341741f }, { -1.09329116f }, 1, DDNEURAL_OK },
    { { -0.29931432f, -0.0154131204f }, { 2.69088244f }, { 2.69100857f }, 1, DDNEURAL_OK },
    { { 0.441123337f, -1.22922778f }, { -0.13123031f }, { -0.131103948f }, 1, DDNEURAL_OK },
    { { -0.346095353f, 2.9341321f }, { -3.77661681f }, { -3.77649069f }, -1, DDNEURAL_OK },
    { { -0.611687183f, 0.534685075f }, { 3.48946857f }, { 3.4895947f }, 1, DDNEURAL_OK },
    { { -0.00522768125f, 0.0374032184f }, { -0.080433391f }, { -0.0803070143f }, 1, DDNEURAL_OK },
    { { 0.0606358945f, -0.0416243412f }, { -0.444682062f }, { -0.44455573f }, 1, DDNEURAL_OK },
    { { -0.251732498f, -0.431868941f }, { 3.19780421f }, { 3.19793034f }, 1, DDNEURAL_OK },
    { { 0.00952877104f, 2.07760239f }, { -3.8765595f }, { -3.87643337f }, -1, DDNEURAL_OK },
    { { -0.774065495f, 0.406036586f }, { 3.90459371f }, { 3.90471983f }, -1, DDNEURAL_OK },
    { { 0.408991605f, 0.375732005f }, { -3.71934271f }, { -3.71921659f }, 1, DDNEURAL_OK },
    { { 0.0062893373f, 0.00322268857f }, { -0.0721624121f }, { -0.0720360354f }, 1, DDNEURAL_OK },
    { { 0.092767708f, 0.0825484991f }, { -1.18538415f }, { -1.18525779f }, 1, DDNEURAL_OK },
    { { 0.0525702387f, -0.13202633f }, { -0.047247719f }, { -0.0471213385f }, 1, DDNEURAL_OK },
    { { 0.115544237f, -0.552474499f }, { 0.807559967f }, { 0.807686329f }, 1, DDNEURAL_OK },
    { { 0.149789006f, -1.66059029f }, { 3.21819687f }, { 3.21832299f }, 1, DDNEURAL_OK },
    { { -0.615005195f, -2.48110223f }, { 3.99975109f }, { 3.99987721f }, 0, DDNEURAL_OK },
    { { 0.00225546351f, 0.0125327511f }, { -0.0657325685f }, { -0.0656061918f }, 1, DDNEURAL_OK },
    { { -0.00469380151f, -0.328140497f }, { 1.15999973f }, { 1.16012597f }, 1, DDNEURAL_OK },
    { { 0.154562354f, 0.904248893f }, { -3.45562243f }, { -3.45549607f }, 1, DDNEURAL_OK },
    { { 0.508057237f, 1.64380908f }, { -3.99425602f }, { -3.9941299f }, 0, DDNEURAL_OK },
    { { 0.788382769f, 3.35081291f }, { -4.0f }, { -3.99993038f }, 0, DDNEURAL_OK },
    { { 0.0803878531f, -0.860935271f }, { 2.03585815f }, { 2.03598428f }, 1, DDNEURAL_OK },
    { { 0.00410566805f, -0.0179492701f }, { 0.0230867341f }, { 0.0232131165f }, 1, DDNEURAL_OK },
    { { 0.0623257421f, 0.279588759f }, { -1.5399313f }, { -1.53980505f }, 1, DDNEURAL_OK },
    { { 0.237023383f, 0.215522841f }, { -2.78139472f }, { -2.7812686f }, 1, DDNEURAL_OK },
    { { 0.539717853f, 0.382536054f }, { -3.90200281f }, { -3.90187669f }, 1, DDNEURAL_OK },
    { { -0.0978850499f, 1.26914334f }, { -2.8476603f }, { -2.84753418f }, 1, DDNEURAL_OK },
    { { 0.982590497f, 3.30217433f }, { -4.0f }, { -3.99993563f }, 0, DDNEURAL_OK },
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
