/* One step: estimate, pose, solve, check, fall back. */
#include "controller.h"

/* If a second solve fails too, the first one's outcome counts. */
static sh_outcome solve_twice(sh_controller *controller, const sh_request *request, sh_result *result)
{
    const sh_outcome outcome = solve_and_check(controller, request, result);
    const int failed = outcome != SH_SOLVED && outcome != SH_SKIPPED && outcome != SH_OUT_OF_TIME;
    return failed && pose_second_attempt(controller) &&
                   solve_and_check(controller, request, result) == SH_SOLVED
               ? SH_SOLVED
               : outcome;
}

/* Adopt the first plan that passes. Return SH_BEST_EFFORT if none does. */
static sh_status find_plan(sh_controller *controller, const sh_request *request, sh_result *result)
{
    while ((result->outcome = solve_twice(controller, request, result)) != SH_SOLVED && is_backed(controller))
        pose_anew(controller, 1, controller->late);
    const int solved = result->outcome == SH_SOLVED, robust_step = controller->robust_step,
              resumed = controller->resumed, unbacked = has_backup(controller) && controller->unbacked;
    if (!solved || is_past(&request->deadline)) {
        if (solved) result->outcome = SH_OUT_OF_TIME;
        solver_forget(&controller->solver);
        if (unbacked) pose_anew(controller, 0, controller->late);
        sh_status status = fall_back_anywhere(controller, request);
        if (status == SH_BEST_EFFORT && unbacked) {
            pose_anew(controller, 1, controller->late);
            pose_attempt(controller, robust_step, resumed);
            status = fall_back_anywhere(controller, request);
        }
        if (status != SH_BEST_EFFORT) return status;
    }
    /* No fallback passes, so a plan that came late is still better than a best effort. */
    pose_attempt(controller, solved ? robust_step : 0, solved && resumed);
    if (solved) remember_checked(controller);
    return solved ? SH_FROM_SOLVER : SH_BEST_EFFORT;
}

/* Find a plan that keeps the given limits, or the accepted ones, or none; or else make a best effort. Return
 * whether accepted limits were given up, which only a failed assumption can force. */
static int choose_plan(sh_controller *controller, const sh_request *request, sh_result *result)
{
    int lost = 0;
    while ((result->status = find_plan(controller, request, result)) == SH_BEST_EFFORT) {
        if (!has_moving_limits(controller) || !limits_bind(controller, posed_limits(controller, 0))) {
            make_best_effort(controller, request, result);
            break;
        }
        if ((lost = controller->late)) lift_limits(controller, controller->memory.accepted);
        pose_anew(controller, 0, 1);
    }
    return lost;
}

SH_API int sh_step(sh_controller *controller, const sh_request *request, sh_result *result)
{
    const sh_tables *tables = TABLES(controller);
    const sh_estimate *estimate = &controller->estimate;
    const double *unchanged = NULL;
    if (!is_valid(controller, request)) return -1;
    read_path(controller, request);
    const int in_box = read_forecast(controller, request);

    /* Estimate. */
    const sh_reading reading = update_estimate(controller, request);

    /* Pose. */
    if (has_moving_limits(controller)) read_limits(controller, request);
    pose_first_attempt(controller);

    /* Solve, check, fall back. */
    *result = (sh_result){.input = controller->input,
                          .inputs = edge_at(controller, 0)->inputs,
                          .status = SH_REJECTED,
                          .outcome = SH_SKIPPED,
                          .as_expected = reading.as_expected,
                          .estimate = estimate->state};
    /* With sensors a tube holds the true state, while the estimate may come nearer to a limit. */
    const int in_tube = has_tube_table(controller) && tables->sizes.measurements && controller->memory.age &&
                        controller->memory.trusted;
    int proved = 0, lost_limits = 0;
    if (reading.usable)
        lost_limits = choose_plan(controller, request, result);
    else
        plan_blindly(controller);
    const int checked = result->status != SH_BEST_EFFORT && result->status != SH_REJECTED;
    const int in_time = checked && !controller->late;
    if (checked) {
        if (in_time && WANTED(request) && try_wanted(controller, WANTED(request)))
            unchanged = WANTED(request);
        /* This comes first, since follow_nominal_plan overwrites the nominal plan. */
        if (is_nominal(controller)) remember_nominal_state(controller);
        const int admissible =
            !has_tube_table(controller) || !controller->resumed || follow_nominal_plan(controller);
        proved = admissible && in_box && estimate->excess <= tables->observer.allowed &&
                 (in_tube || starts_safely(controller));
    }
    result->guaranteed = tables->guarantees && proved && !lost_limits;
    result->limits_kept = in_time || !limits_bind(controller, controller->limits);

    /* Return the input, and keep what the next step needs. A tube from the table is carried on, so it needs
     * all that this step proves. A tube along the path starts anew, and needs only the disturbance in its
     * box, unless its rounding is bounded only for a start within the limits. */
    if (!(has_tube_table(controller) || tables->rounding_margin > 0.0 ? proved : in_box))
        controller->memory.trusted = 0;
    result->excess = estimate->excess;
    write_input(controller, unchanged, checked);
    if (tables->sizes.terminal_step)
        carry_limits_over(controller, result->limits_kept ? controller->limits : controller->memory.accepted);
    if (tables->sizes.rays) translate_memory(controller);
    note_step(controller, request, result->guaranteed);
    return 0;
}
