/* The last checked plan. */
#include <string.h>

#include "controller.h"

/* Keep this step's plan. The laws of the mode's slid set take over after `stages` of it. */
static void remember(sh_controller *controller, int stages, int mode)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    sh_memory *memory = &controller->memory;
    copy(memory->plan, controller->plan, variable_count(PROBLEM(controller)));
    for (int j = 0; j < SCALE_SHIFT(PROBLEM(controller)); j++)
        memory->scale_shift[j] = scale_shift_of(controller, controller->plan, mode).coordinates[j];
    memcpy(memory->path, controller->path, PROBLEM(controller)->horizon * sizeof(int));
    copy(memory->forecast, controller->forecast, PROBLEM(controller)->horizon * PADDED(sizes->p));
    if (sizes->path_feedback && !controller->feedback_saved)
        memcpy(memory->feedback, controller->feedback,
               PROBLEM(controller)->horizon * gain_size(PROBLEM(controller)) * sizeof(double));
    controller->feedback_saved = 1;
    memory->mode = mode;
    memory->stages = stages;
    memory->age = memory->trusted = 1;
}

/* Keep a plan that has just passed the whole check. */
static void remember_checked(sh_controller *controller)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    remember(controller, sizes->terminal_step ? controller->terminal_step : PROBLEM(controller)->horizon,
             terminal_mode(controller));
}

static void grow_older(sh_memory *memory)
{
    if (memory->age && memory->age < memory->stages) memory->age++;
}

SH_INLINE int stages_left(const sh_memory *memory)
{
    return memory->age && memory->age < memory->stages ? memory->stages - memory->age : 0;
}

SH_INLINE sh_scale_shift remembered_scale_shift(const sh_controller *controller)
{
    return (sh_scale_shift){controller->memory.scale_shift, controller->memory.mode};
}

/* The stages that are still ahead and still on the path. */
static sh_guide remembered(const sh_controller *controller)
{
    const sh_memory *memory = &controller->memory;
    const sh_problem *problem = PROBLEM(controller);
    sh_guide remaining = {memory->plan + memory->age * STRIDE(problem), memory->feedback, 0, 0,
                          memory->path + memory->age};
    if (TABLES(controller)->sizes.path_feedback) remaining.feedback += memory->age * gain_size(problem);
    for (; remaining.count < stages_left(memory); remaining.count++) {
        const int then = memory->path[memory->age + remaining.count];
        /* A backup trajectory holds for any signal. */
        if (then != controller->path[remaining.count] && TABLES(controller)->edges[then].signal >= 0) break;
    }
    return remaining;
}

/* Whether the hard limits that move are nowhere tighter than those that the plan was checked for. */
SH_INLINE int are_limits_proved(const sh_controller *controller)
{
    return !has_moving_limits(controller) || has_soft_limits(controller) || controller->limits_follow;
}

/* Whether the check that the plan once passed still speaks for the rest of it. */
static int is_still_proved(const sh_controller *controller, sh_guide remaining)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    const sh_memory *memory = &controller->memory;
    if (!sizes->terminal_step || !memory->trusted || remaining.count < stages_left(memory)) return 0;
    if (!are_limits_proved(controller)) return 0;
    /* A nominal plan was checked for its own tube, and not for one that starts anew. */
    if (has_tube_table(controller) && !controller->elapsed) return 0;
    for (int k = 0; k < remaining.count; k++) {
        const double *then = memory->forecast + (memory->age + k) * PADDED(sizes->p);
        for (int j = 0; j < sizes->p; j++)
            if (!isnan(then[j]) && then[j] != forecast_at(controller, k)[j]) return 0;
    }
    return 1;
}

/* Entry j of the forecast that the rest of the plan relies on, or NaN if that was outside its box. */
SH_INLINE double relied_on(const sh_controller *controller, int j)
{
    const sh_memory *memory = &controller->memory;
    const double w = memory->forecast[memory->age * PADDED(TABLES(controller)->sizes.p) + j];
    return memory->trusted || fabs(w) <= 1.0 + proved_tolerance(TABLES(controller)) ? w : NAN;
}

/* Whether the plan relies on a forecast that this step was not given again. */
static int omits_forecast(const sh_controller *controller)
{
    const int count = remembered(controller).count * PADDED(TABLES(controller)->sizes.p);
    for (int j = 0; j < count; j++)
        if (isnan(controller->given[j]) && !isnan(relied_on(controller, j))) return 1;
    return 0;
}

/* Whether the plant is still in the tube of the last plan, and this step's forecast agrees with that plan's.
 */
static int can_resume(const sh_controller *controller)
{
    const sh_memory *memory = &controller->memory;
    const int p = TABLES(controller)->sizes.p, count = remembered(controller).count;
    const double *given = controller->given;
    if (!memory->age || !memory->trusted || count < stages_left(memory)) return 0;
    for (int k = 0; k < count; k++)
        for (int j = 0; j < p; j++)
            if (fabs(memory->forecast[(memory->age + k) * PADDED(p) + j] - given[k * PADDED(p) + j]) > 0.0)
                return 0;
    return 1;
}

/* Keep where the nominal plan is after this step. */
static void remember_nominal_state(sh_controller *controller)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    sh_memory *memory = &controller->memory;
    memory->elapsed = controller->elapsed + (controller->elapsed <= sizes->last_terminal_step);
    for (int i = 0; i < sizes->n; i++)
        memory->nominal_state[i] = controller->plan[STRIDE(PROBLEM(controller)) + i];
    copy(memory->unplanned_shares, controller->unplanned_shares, memory->elapsed * PADDED(sizes->forecasts));
}
