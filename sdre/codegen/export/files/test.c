/* The self-test: readings, and the inputs that the Python controller gave for them. */
#include <math.h>
#include <stdio.h>

#include "demo.h"

typedef demo_real real;

enum { COUNT = $count };

static const demo_real times[COUNT] = $times;
static const demo_real readings[COUNT][DEMO_READINGS] = {
    $readings};
/* Each input, and then each before its limits, which would hide a wrong gain. */
static const demo_real inputs[COUNT][2 * DEMO_INPUTS] = {
    $inputs};
/* An input's error is measured as a share of its size. */
static const demo_real sizes[2 * DEMO_INPUTS] = $sizes;
static const demo_real tolerance = $tolerance;

static demo_state state;

static int step(int sample, const demo_real *y, demo_real *u)
{
#if DEMO_HAS_STEP
    (void)sample;
    return demo_step(&state, y, u);
#else
    return demo_step_at(&state, times[sample], y, u);
#endif
}

/* Whether a reading that is not finite gets its status, and the last input again. */
static int survives_bad_reading(const demo_real *last)
{
    demo_real y[DEMO_READINGS], u[DEMO_INPUTS];
    int survives;
    for (int i = 0; i < DEMO_READINGS; i++) y[i] = (demo_real)INFINITY;
    survives = (step(COUNT - 1, y, u) & DEMO_FAILED) != 0;
    for (int k = 0; k < DEMO_INPUTS; k++) survives &= u[k] == last[k];
    return survives;
}

int main(void)
{
    demo_real u[DEMO_INPUTS], worst = 0;
    int doubts = 0;
    demo_init(&state);
    for (int sample = 0; sample < COUNT; sample++) {
        const int status = step(sample, readings[sample], u);
        if (status & DEMO_FAILED) {
            printf("FAILED: the step at t = %g has the status %d\n", (double)times[sample], status);
            return 1;
        }
        doubts |= status;
        for (int k = 0; k < 2 * DEMO_INPUTS; k++) {
            const demo_real found = k < DEMO_INPUTS ? u[k] : state.last.wanted[k - DEMO_INPUTS];
            const demo_real error = (found - inputs[sample][k]) / sizes[k];
            if (!(error <= worst && -error <= worst)) worst = error < 0 ? -error : error;
        }
    }
    if (!survives_bad_reading(u)) {
        printf("FAILED: a bad reading went unnoticed, or changed the input\n");
        return 1;
    }
    printf("%s: the inputs differ from Python's by %.1e of their size\n",
           worst <= tolerance ? "passed" : "FAILED", (double)worst);
    printf("%d steps, with the statuses %d; the state has %lu bytes\n", COUNT, doubts,
           (unsigned long)sizeof state);
    return !(worst <= tolerance);
}
