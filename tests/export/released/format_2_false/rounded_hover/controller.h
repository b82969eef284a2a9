/* Written by ddneural. Certified, scope deployed; certificate.json says for which states.
 *
 * States and inputs are absolute, in the units and the order of the problem file.
 * The functions keep nothing between calls and allocate nothing.
 * Of the C library they need nothing.
 * Where a law overflows or has no value, which happens only outside the ranges, its input
 * is the equilibrium input.
 */
#ifndef DDNEURAL_CONTROLLER_H
#define DDNEURAL_CONTROLLER_H

#define DDNEURAL_CERTIFIED 1
#define DDNEURAL_STATES 2
#define DDNEURAL_INPUTS 1

/* Initialisers for arrays. The names are UTF-8; an input without limits has the largest floats. */
#define DDNEURAL_STATE_NAMES { "z", "v" }
#define DDNEURAL_INPUT_NAMES { "thrust" }
#define DDNEURAL_INPUT_LOW { 0.0f }
#define DDNEURAL_INPUT_HIGH { 120.0f }

/* A state or input here is scale * (the value in its column of the logs) + offset.
 * A state that is not measured has the column "". */
#define DDNEURAL_STATE_COLUMNS { "z", "v" }
#define DDNEURAL_STATE_SCALES { 1.0f, 1.0f }
#define DDNEURAL_STATE_OFFSETS { 0.0f, 0.0f }
#define DDNEURAL_INPUT_COLUMNS { "thrust" }
#define DDNEURAL_INPUT_SCALES { 1.0f }
#define DDNEURAL_INPUT_OFFSETS { 0.0f }

/* Seconds between updates, and from sensing to actuation. */
#define DDNEURAL_PERIOD 0.00999999978f
#define DDNEURAL_DELAY 0.0f

#define DDNEURAL_OK 0
#define DDNEURAL_NOT_FINITE 1

#ifdef __cplusplus
extern "C" {
#endif

/* Writes an input within the limits and returns DDNEURAL_OK. If any state is NaN or infinite,
 * writes the equilibrium input and returns DDNEURAL_NOT_FINITE. */
int ddneural_control(const float state[DDNEURAL_STATES], float input[DDNEURAL_INPUTS]);

/* Returns 1 if the state is in the certified set. Returns 0 if it is outside, not finite,
 * or too near the edge to tell in float. */
int ddneural_inside(const float state[DDNEURAL_STATES]);

#ifdef __cplusplus
}
#endif

#endif
