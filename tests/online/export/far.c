/* Drives the export "c" of a cart by 20 m, far from the origin, and prints each input. */
#include <stdio.h>

#include "c.h"

static c_controller controller;
static c_result result;

int main(void)
{
    const double aim = 1e8 + 20.0;
    double state[C_STATES] = {1e8, 0.0};
    if (c_init(&controller, NULL, NULL)) return 1;
    for (int k = 0; k < 100; k++) {
        controller.reference[C_QUANTITY_position] = (c_sequence){&aim, 1};
        if (c_step(&controller, state, C_MODE_only, NULL, NULL, 0, &result) || !result.guaranteed) return 1;
        printf("%.17g\n", result.input[0]);
        for (int i = 0; i < C_STATES; i++) state[i] = result.next_state[i];
    }
    return 0;
}
