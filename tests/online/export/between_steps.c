/* Drives the export "c" of the slow cart through what a caller does between steps, and prints each input. */
#include <math.h>
#include <stdio.h>

#include "c.h"

#define CHECK(condition) \
    if (!(condition)) return fprintf(stderr, "line %d: %s\n", __LINE__, #condition), 1
#define LIST(...) ((const double[]){__VA_ARGS__})

static c_controller controller;
static c_result result;

static int step(void)
{
    if (c_step(&controller, LIST(0.5, 0.1), C_MODE_only, NULL, NULL, 0, &result) < 0) return 0;
    return printf("%.17g\n", result.input[0]) > 0;
}

static int change(c_cost cost) { return c_set_cost(&controller, &cost) == 0; }

int main(void)
{
    CHECK(c_init(&controller, NULL, NULL) == 0);
    CHECK(!step()); /* 0 cannot be the previous input */
    CHECK(c_start(&controller, NULL, LIST(NAN)) == -1 && !step());
    CHECK(c_start(&controller, NULL, LIST(0.4)) == 0 && step());

    CHECK(change((c_cost){.state_reference = LIST(2.0, 0.0), .input_reference = LIST(0.3)}) && step());
    CHECK(change((c_cost){.state_weight = LIST(3.0, 0.5, 0.5, 1.0), .input_change_weight = LIST(2.0)}) &&
          step());
    CHECK(change((c_cost){.output_weight = LIST(0.5), .output_reference = LIST(1.0)}) && step());
    CHECK(change((c_cost){.terminal_weight = LIST(0.1, 0.0, 0.0, 0.2), .input_linear = LIST(0.5)}) && step());
    CHECK(change((c_cost){.state_weight = LIST(1.0, 0.0, 0.0, 0.0), .state_linear = LIST(-0.2, 0.0)}) &&
          step());

    CHECK(change((c_cost){.soft_weights = LIST(7.0)}) && step());

    CHECK(!change((c_cost){.state_reference = LIST(-9.0, 0.0), .soft_weights = LIST(NAN)}));
    CHECK(!change((c_cost){.state_reference = LIST(-9.0, 0.0), .input_weight = LIST(INFINITY)}));
    CHECK(!change((c_cost){.state_reference = LIST(-9.0, 0.0), .input_weight = LIST(-1.0)}) && step());

    controller.applied = LIST(NAN);
    CHECK(!step());
    controller.applied = LIST(0.95);
    CHECK(step() && !controller.applied && step());

    /* Even a weight that is not convex cannot undo the guarantee. */
    CHECK(change((c_cost){.state_weight = LIST(1.0, 90.0, 90.0, 1.0)}) && step() && result.guaranteed);
    return 0;
}
