/* Drives the exports "truck" (a controller) and "guard" (a safety filter) from
 * one program. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "guard/guard.h"
#include "truck/truck.h"

#define CHECK(condition) \
    if (!(condition)) return fprintf(stderr, "line %d: %s\n", __LINE__, #condition), 1

/* Each reading takes one second. */
static double ticking(void *context) { return ++*(double *)context; }

static truck_controller truck, moved;
static guard_controller guard;

int main(void)
{
    const double start[] = {0.0, 10.0, 10.0}, lost[] = {0.0, NAN, 10.0}, still[] = {0.0, 0.0};
    const double gentle[] = {0.25}, reckless[] = {7.0};
    const int cruise[] = {TRUCK_SIGNAL_d, TRUCK_SIGNAL_d, TRUCK_SIGNAL_d};
    const int twice[] = {TRUCK_SIGNAL_a, TRUCK_SIGNAL_a, TRUCK_SIGNAL_d},
              onward[GUARD_PREVIEW] = {GUARD_SIGNAL_step};
    double time = 0.0;
    truck_result first, result;
    guard_result filtered;

    /* Wrong calls. */
    CHECK(truck_step(&truck, start, TRUCK_MODE_d0, cruise, NULL, 0, &result) == -1);
    CHECK(truck_init(&truck, ticking, &time) == 0 && guard_init(&guard, NULL, NULL) == 0);
    moved = truck;
    CHECK(truck_step(&moved, start, TRUCK_MODE_d0, cruise, NULL, 0, &result) == -1);
    CHECK(truck_step(&truck, start, TRUCK_MODES, cruise, NULL, 0, &result) == -1);
    CHECK(truck_step(&truck, start, -1, cruise, NULL, 0, &result) == -1);
    CHECK(truck_step(&truck, start, TRUCK_MODE_d0, twice, NULL, 0, &result) == -1);
    CHECK(truck_step(&truck, start, TRUCK_MODE_d0, cruise, start, 2, &result) == -1);
    CHECK(truck_step(&truck, start, TRUCK_MODE_d0, NULL, NULL, 0, &result) == -1);
    CHECK(truck_step(&truck, NULL, TRUCK_MODE_d0, cruise, NULL, 0, &result) == -1);
    CHECK(guard_step(&guard, still, GUARD_MODE_only, onward, NULL, &filtered) == -1);
    CHECK(!truck_mode_name(-1) && !truck_mode_name(TRUCK_MODES) &&
          !strcmp(truck_mode_name(TRUCK_MODE_a1), "a1"));

    /* Both at once. */
    CHECK(truck_step(&truck, start, TRUCK_MODE_d0, cruise, NULL, 0, &first) == 0);
    CHECK(first.status == TRUCK_STATUS_SOLVED && first.guaranteed && first.iterations > 0);
    CHECK(guard_step(&guard, still, GUARD_MODE_only, onward, gentle, &filtered) == 0 &&
          filtered.input[0] == 0.25);
    CHECK(guard_step(&guard, still, GUARD_MODE_only, onward, reckless, &filtered) == 0);
    CHECK(filtered.input[0] <= 1.0 && filtered.input[0] > 0.99999 && filtered.guaranteed);

    /* The clock is read before each iteration. */
    truck.deadline = 1.5;
    CHECK(truck_step(&truck, first.next_state, first.next_mode, cruise, NULL, 0, &result) == 0);
    CHECK(result.solver == TRUCK_OUTCOME_DEADLINE && result.iterations == 1);
    CHECK(result.status == TRUCK_STATUS_PREVIOUS_PLAN && result.guaranteed);

    truck.deadline = HUGE_VAL;
    CHECK(truck_step(&truck, lost, TRUCK_MODE_d0, cruise, NULL, 0, &result) == 0);
    CHECK(result.status == TRUCK_STATUS_REJECTED && !result.guaranteed && fabs(result.input[0]) <= 4.0);
    CHECK(truck_step(&truck, start, TRUCK_MODE_d0, cruise, lost, 1, &result) == 0);
    CHECK(result.solver == TRUCK_OUTCOME_SKIPPED);
    truck_reset(&truck);
    CHECK(truck_step(&truck, start, TRUCK_MODE_d0, cruise, start, 1, &result) == 0 &&
          result.input[0] == first.input[0]);
    puts("done");
    return 0;
}
