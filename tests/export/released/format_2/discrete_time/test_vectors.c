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
    { { 0.0f, 0.0f }, { -6.47327179e-05f }, { 6.47327179e-05f }, 1, DDNEURAL_OK },
    { { 0.00688843708f, 0.0103181759f }, { -0.0857307464f }, { -0.0856012926f }, 1, DDNEURAL_OK },
    { { -0.0158856846f, -0.0964332968f }, { 0.491292745f }, { 0.491422206f }, 1, DDNEURAL_OK },
    { { 0.00676483288f, -0.114079036f }, { 0.421796411f }, { 0.421925843f }, 1, DDNEURAL_OK },
    { { 0.34055832f, -0.472049445f }, { -0.19461228f }, { -0.194482833f }, 1, DDNEURAL_OK },
    { { -0.0463380292f, 0.330192864f }, { -1.09988594f }, { -1.0997566f }, 1, DDNEURAL_OK },
    { { 0.808063507f, 0.0185599495f }, { -2.99272656f }, { -2.99259734f }, -1, DDNEURAL_OK },
    { { -0.004363243f, 0.0102321682f }, { -0.0146143464f }, { -0.0144848814f }, 1, DDNEURAL_OK },
    { { 0.0236737989f, -0.0997974649f }, { 0.258923203f }, { 0.259052634f }, 1, DDNEURAL_OK },
    { { 0.245847747f, 0.579342544f }, { -2.92476726f }, { -2.92463803f }, 1, DDNEURAL_OK },
    { { 0.37226069f, 0.965198278f }, { -2.99875045f }, { -2.99862123f }, -1, DDNEURAL_OK },
    { { -0.375907809f, 0.910133719f }, { -1.3595916f }, { -1.35946226f }, 1, DDNEURAL_OK },
    { { 0.789699793f, 0.728576362f }, { -3.0f }, { -2.99988127f }, 0, DDNEURAL_OK },
    { { -0.000557145686f, -0.0159719512f }, { 0.068714425f }, { 0.0688438788f }, 1, DDNEURAL_OK },
    { { -0.0131656332f, 0.044354789f }, { -0.0993755609f }, { -0.0992460996f }, 1, DDNEURAL_OK },
    { { 0.247806638f, 0.559927642f }, { -2.91666889f }, { -2.91653967f }, 1, DDNEURAL_OK },
    { { -0.0275882687f, 0.876743853f }, { -2.81979084f }, { -2.81966162f }, 1, DDNEURAL_OK },
    { { -0.474225223f, 1.20791018f }, { -1.9116714f }, { -1.91154206f }, 1, DDNEURAL_OK },
    { { 0.0964246243f, -1.92439485f }, { 2.99951959f }, { 2.99964881f }, 0, DDNEURAL_OK },
    { { 0.00439409353f, -0.00404705852f }, { -0.0110401679f }, { -0.0109107038f }, 1, DDNEURAL_OK },
    { { 0.0649689957f, 0.0672612786f }, { -0.705477476f }, { -0.705348074f }, 1, DDNEURAL_OK },
    { { -0.29931432f, -0.00770656019f }, { 1.95101929f }, { 1.95114863f }, 1, DDNEURAL_OK },
    { { 0.441123337f, -0.614613891f }, { -0.238061681f }, { -0.237932235f }, 1, DDNEURAL_OK },
    { { -0.346095353f, 1.46706605f }, { -2.88276577f }, { -2.88263655f }, 1, DDNEURAL_OK },
    { { -0.611687183f, 0.267342538f }, { 2.61640024f }, { 2.61652946f }, 1, DDNEURAL_OK },
    { { -0.00522768125f, 0.0187016092f }, { -0.043918781f }, { -0.0437893197f }, 1, DDNEURAL_OK },
    { { 0.0606358945f, -0.0208121706f }, { -0.298662305f }, { -0.298532873f }, 1, DDNEURAL_OK },
    { { -0.251732498f, -0.21593447f }, { 2.37668324f }, { 2.37681246f }, 1, DDNEURAL_OK },
    { { 0.00952877104f, 1.03880119f }, { -2.95402312f }, { -2.9538939f }, 1, DDNEURAL_OK },
    { { -0.774065495f, 0.203018293f }, { 2.9451015f }, { 2.94523072f }, 1, DDNEURAL_OK },
    { { 0.408991605f, 0.187866002f }, { -2.83472133f }, { -2.8345921f }, 1, DDNEURAL_OK },
    { { 0.0062893373f, 0.00161134428f }, { -0.0461551137f }, { -0.0460256524f }, 1, DDNEURAL_OK },
    { { 0.092767708f, 0.0412742496f }, { -0.780135751f }, { -0.780006349f }, 1, DDNEURAL_OK },
    { { 0.0525702387f, -0.0660131648f }, { -0.0591491796f }, { -0.0590197183f }, 1, DDNEURAL_OK },
    { { 0.115544237f, -0.276237249f }, { 0.40539363f }, { 0.405523062f }, 1, DDNEURAL_OK },
    { { 0.149789006f, -0.830295146f }, { 2.29414606f }, { 2.29427528f }, 1, DDNEURAL_OK },
    { { -0.615005195f, -1.24055111f }, { 2.99992371f }, { 3.0f }, 0, DDNEURAL_OK },
    { { 0.00225546351f, 0.00626637554f }, { -0.0399118476f }, { -0.0397823863f }, 1, DDNEURAL_OK },
    { { -0.00469380151f, -0.164070249f }, { 0.696871281f }, { 0.697000682f }, 1, DDNEURAL_OK },
    { { 0.154562354f, 0.452124447f }, { -2.63143015f }, { -2.63130069f }, 1, DDNEURAL_OK },
    { { 0.508057237f, 0.82190454f }, { -2.99930763f }, { -2.99917841f }, -1, DDNEURAL_OK },
    { { 0.788382769f, 1.67540646f }, { -3.0f }, { -2.99993539f }, 0, DDNEURAL_OK },
    { { 0.0803878531f, -0.430467635f }, { 1.24687493f }, { 1.24700427f }, 1, DDNEURAL_OK },
    { { 0.00410566805f, -0.00897463504f }, { 0.0109492643f }, { 0.0110787284f }, 1, DDNEURAL_OK },
    { { 0.0623257421f, 0.139794379f }, { -1.00760365f }, { -1.0074743f }, 1, DDNEURAL_OK },
    { { 0.237023383f, 0.10776142f }, { -2.03647161f }, { -2.03634238f }, 1, DDNEURAL_OK },
    { { 0.539717853f, 0.191268027f }, { -2.95684171f }, { -2.95671248f }, 1, DDNEURAL_OK },
    { { -0.0978850499f, 0.634571671f }, { -2.01594734f }, { -2.01581812f }, 1, DDNEURAL_OK },
    { { 0.982590497f, 1.65108716f }, { -3.0f }, { -2.99993539f }, 0, DDNEURAL_OK },
    { { -1000.0f, -2000.0f }, { -3.0f }, { 3.0f }, 0, DDNEURAL_OK },
    { { 3.40282347e+38f, -3.40282347e+38f }, { -3.0f }, { 3.0f }, 0, DDNEURAL_OK },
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
