/* How to call the controller. Put your sensors and actuators in place of the constants. */
#include <stdio.h>

#include "demo.h"

static demo_state state; /* Everything that the controller remembers */

int main(void)
{
    const demo_real y[DEMO_READINGS] = $first_reading;
    demo_real u[DEMO_INPUTS];
    demo_init(&state);
    for (int sample = 0; sample < 3; sample++) {
#if DEMO_HAS_STEP
        const int status = demo_step(&state, y, u);
#else
        const int status = demo_step_at(&state, (demo_real)sample / 1000, y, u);
#endif
        if (status & DEMO_FAILED) printf("The step failed, so the last input is repeated.\n");
        printf("status %d, u =", status);
        for (int k = 0; k < DEMO_INPUTS; k++) printf(" %g", (double)u[k]);
        printf("\n");
    }
    return 0;
}
