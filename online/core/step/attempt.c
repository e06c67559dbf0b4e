/* What an attempt changes in the problem. step.c has their order, and docs/theory/tube.md proves that the
 * last plan solves one of them. */
#include "controller.h"

SH_INLINE int is_same_attempt(sh_attempt a, sh_attempt b)
{
    return a.limits == b.limits && a.tube == b.tube && a.backup == b.backup;
}

/* The step b at which an attempt imposes the terminal constraint. */
static int terminal_step_of(const sh_controller *controller, sh_attempt attempt)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    const int left = stages_left(&controller->memory) ? stages_left(&controller->memory) : 1;
    const int side = SIDE(PROBLEM(controller)), known = controller->estimate.known;
    if (side) return side <= sizes->last_terminal_step ? side - 1 : sizes->last_terminal_step;
    const int most = !has_tube_table(controller) && attempt.tube == SHORTENED && left < known ? left : known;
    return most < sizes->terminal_step ? most : sizes->terminal_step;
}

/* Whether an attempt is worth making. One that is not FRESH must differ from that. */
static int applies(const sh_controller *controller, sh_attempt attempt)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    if (attempt.backup && !has_backup(controller)) return 0;
    if (attempt.tube == FRESH) return 1;
    if (attempt.tube == RESUMED)
        return has_tube_table(controller) &&
               (can_resume(controller) || has_forecast(controller, controller->given));
    if (has_tube_table(controller) || (!sizes->p && sizes->models == 1)) return 0;
    /* For b = 1, an ellipsoid has a form of its own, which its law is sure to meet. */
    const int has_own_form = sizes->p && edge_at(controller, 0)->one_step_terminal->cones_count;
    return sizes->terminal_step > 1 || has_own_form || omits_forecast(controller);
}

/* Choose the forecast that an attempt counts on, and where it starts. */
static void choose_start_and_forecast(sh_controller *controller)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    const sh_memory *memory = &controller->memory;
    const int width = PADDED(sizes->p), resumes = is_resumed(controller) && can_resume(controller);
    controller->elapsed = resumes ? memory->elapsed : 0;
    copy(PROBLEM(controller)->start, resumes ? memory->nominal_state : controller->scaled_estimate, sizes->n);
    controller->forecast = controller->full_forecast = controller->given;
    if (controller->attempt.tube == FRESH) return;

    /* A RESUMED plan counts on just what the last one did, and leaves the rest to the tube. With no plan to
     * resume, it starts from the estimate and leaves the whole forecast to the tube. */
    const int recalled = resumes || !is_resumed(controller) ? remembered(controller).count * width : 0;
    for (int j = 0; j < PROBLEM(controller)->horizon * width; j++) {
        const double then = j < recalled ? relied_on(controller, j) : NAN;
        if (is_resumed(controller)) controller->recalled[j] = then;
        controller->completed[j] = isnan(controller->given[j]) ? then : controller->given[j];
    }
    controller->full_forecast = controller->completed;
    controller->forecast = is_resumed(controller) ? controller->recalled : controller->completed;
}

/* Make an attempt the present one. What is the same as in the last problem is kept. That may be the last
 * step's, whose start and forecast update_estimate and read_forecast have renewed. */
static void pose_attempt(sh_controller *controller, const sh_request *request, sh_attempt attempt)
{
    if (has_backup(controller) && attempt.backup != (SIDE(PROBLEM(controller)) > 0)) {
        lay_out_path(controller, attempt.backup);
        read_forecast(controller, request);
    }
    const int terminal_step = terminal_step_of(controller, attempt);
    if (!is_same_attempt(attempt, controller->attempt) || terminal_step != controller->terminal_step) {
        controller->attempt = attempt;
        controller->terminal_step = terminal_step;
        controller->has_constraints = 0;
        solver_forget(&controller->solver);
        choose_start_and_forecast(controller);
    }
    if (!controller->has_dynamics) pose_dynamics(controller);
    if (!controller->has_constraints) pose_limits(controller);
}

static void pose_first_attempt(sh_controller *controller, const sh_request *request)
{
    pose_attempt(controller, request, (sh_attempt){GIVEN_LIMITS, FRESH, SIDE(PROBLEM(controller)) > 0});
}
