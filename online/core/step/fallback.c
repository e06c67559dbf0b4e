/* The plans that a step tries, above all when it has none from the solver. */
#include "controller.h"

/* They are at the frame's origin, where only a check can tell whether they keep the limits. */
SH_INLINE sh_scale_shift stored_sets(const sh_controller *controller)
{
    return (sh_scale_shift){NULL, controller->mode};
}

/* Adopt a plan that is proved already, if its first step bears that out. */
static int try_proved(sh_controller *controller, sh_guide guide, sh_scale_shift scale_shift)
{
    roll_out(controller, guide, scale_shift, 0, controller->trial);
    if (!first_step_passes(controller, controller->trial)) return 0;
    adopt_trial(controller);
    return 1;
}

/* Adopt the laws if the state is in the slid set. One that is `proved` keeps the limits that move.
 * The state may miss it by `coarse` more than the tolerance, which those limits do not get. */
static int try_laws(sh_controller *controller, sh_scale_shift scale_shift, double tolerance, double coarse,
                    int proved)
{
    const sh_problem *problem = PROBLEM(controller);
    const sh_edge_table *edge = law_edge(controller, scale_shift.mode, 0);
    double *unslid = controller->scratch[1];
    expand(controller, scale_shift);
    const double size = 1.0 + controller->move[0];
    fill(unslid, 0.0, STRIDE(problem));
    from_center(controller, edge, problem->start, unslid);
    for (int i = 0; i < STATES(problem); i++) unslid[i] = edge->law->center[i] + unslid[i] / size;
    if (!is_member(controller, edge->source, unslid, (tolerance + coarse) / size)) return 0;
    const double allowed = tolerance - TABLES(controller)->rounding_margin;
    if (has_moving_limits(controller) && !proved && !sets_keep_limits(controller, scale_shift, allowed))
        return 0;
    if (!try_proved(controller, NO_GUIDE, scale_shift)) return 0;
    remember(controller, 0, scale_shift.mode);
    return 1;
}

/* Adopt the laws of a set that has slid to the state, if the guess finds one. */
static int try_slid_laws(sh_controller *controller, double tolerance)
{
    const sh_problem *problem = PROBLEM(controller);
    const sh_slide *slide = mode_at(controller, 0)->slide;
    const sh_rows *rows = &slide->rows;
    double *terminal = controller->shifted, *image = controller->row_scratch[0],
           *limits = controller->row_scratch[1];
    if (!SCALE_SHIFT(problem)) return 0;
    for (int i = 0; i < rows->count; i++)
        limits[i] = limit_in_frame(controller, mode_at(controller, 0), rows, i);
    if (!guess_scale_shift(problem, slide, limits, problem->start, terminal, image, controller->scratch[0]))
        return 0;
    rows_times(rows, terminal, image);
    for (int i = 0; i < rows->count; i++)
        if (!(image[i] <= limits[i])) return 0;
    const sh_scale_shift scale_shift = {terminal + STATES(problem) + INPUTS(problem), controller->mode};
    return try_laws(controller, scale_shift, tolerance, 0.0, 0);
}

/* Adopt the laws of the set as it was certified, wherever the frame is. */
static int try_stored_laws(sh_controller *controller, double tolerance)
{
    sh_scale_shift scale_shift = stored_sets(controller);
    if (is_displaced(controller)) {
        fill(controller->shifted, 0.0, SCALE_SHIFT(PROBLEM(controller)));
        shift_into_frame(controller, controller->shifted);
        scale_shift.coordinates = controller->shifted;
    }
    return try_laws(controller, scale_shift, tolerance, 0.0, 0);
}

static int try_any_laws(sh_controller *controller)
{
    const sh_tables *tables = TABLES(controller);
    const sh_memory *memory = &controller->memory;
    const double entering = tables->check_slack + 2.0 * tables->allowed_excess;
    /* Nominal laws hold their set only if the disturbance is left to the tube. */
    for (int j = 0; has_tube_table(controller) && j < tables->sizes.p; j++)
        if (!isnan(controller->forecast[j])) return 0;
    if (try_stored_laws(controller, entering) || try_slid_laws(controller, entering)) return 1;
    /* The last plan ended in this set, so the state may miss it by as much as `as_expected` allows. */
    if (memory->age && !stages_left(memory) &&
        try_laws(controller, remembered_scale_shift(controller), tables->state_tolerance,
                 coarseness(controller), are_limits_proved(controller)))
        return 1;
    if (!tables->sizes.rays) return 0;
    move_to_hold_start(controller, controller->shifted);
    return try_laws(controller, (sh_scale_shift){controller->shifted, controller->mode}, entering, 0.0, 0);
}

/* Return where a safe plan came from, or SH_BEST_EFFORT if there is none. */
static sh_status fall_back(sh_controller *controller)
{
    const sh_tables *tables = TABLES(controller);
    sh_memory *memory = &controller->memory;
    const sh_guide remaining = remembered(controller);
    solver_forget(&controller->solver);
    if (remaining.count && is_still_proved(controller, remaining) &&
        try_proved(controller, remaining, remembered_scale_shift(controller))) {
        grow_older(memory);
        return SH_FROM_PREVIOUS_PLAN;
    }
    if (remaining.count) {
        const int same_moves = tables->modes[memory->mode].slide->moves ==
                               mode_at(controller, controller->terminal_step)->slide->moves;
        if (try_plan(controller, remaining,
                     same_moves ? remembered_scale_shift(controller) : stored_sets(controller))) {
            remember_checked(controller);
            return SH_FROM_PREVIOUS_PLAN;
        }
    }
    if (tables->sizes.terminal_step && try_any_laws(controller)) return SH_FROM_LAW;
    if (!try_plan(controller, NO_GUIDE, stored_sets(controller))) return SH_BEST_EFFORT;
    remember_checked(controller);
    return SH_FROM_LAW;
}

/* A solver only comes close to a filter's wanted input, so that very input is tried in its place. */
static int try_wanted(sh_controller *controller, const double *wanted)
{
    const sh_edge_table *edge = edge_at(controller, 0);
    const int n = STATES(PROBLEM(controller)), stride = STRIDE(PROBLEM(controller));
    double *plan = controller->plan, *planned = controller->shifted, *deviation = controller->scratch[1];
    for (int i = 0; i < edge->own_inputs; i++)
        if (!(edge->least[i] <= wanted[i] && wanted[i] <= edge->greatest[i])) return 0;
    first_deviation(controller, deviation);
    copy(planned, plan, stride);
    for (int i = 0; i < edge->own_inputs; i++)
        plan[n + i] = over_scale(wanted[i] - edge->shift[i], edge->scale[i]) - deviation[n + i];
    if (!check_and_adopt(controller, plan)) {
        copy(plan, planned, stride);
        return 0;
    }
    remember_checked(controller);
    return 1;
}

/* Without a measurement, go on from the predicted state: with the last plan, or else with the steady input.
 */
static void plan_blindly(sh_controller *controller)
{
    const sh_problem *problem = PROBLEM(controller);
    const sh_edge_table *edge = edge_at(controller, 0);
    sh_memory *memory = &controller->memory;
    const sh_guide remaining = remembered(controller);
    const int n = STATES(problem);
    if (memory->age && (remaining.count || (!stages_left(memory) && edge->law->pieces))) {
        roll_out(controller, remaining, remembered_scale_shift(controller), 0, controller->plan);
        make_admissible(controller, edge, controller->plan);
    } else {
        double *steady = controller->trial;
        fill(steady, 0.0, 2 * STRIDE(problem));
        for (int i = 0; i < n; i++) steady[i] = problem->start[i];
        for (int i = 0; i < INPUTS(problem); i++) steady[n + i] = edge->steady[i];
        make_admissible(controller, edge, steady);
        roll_out(controller, guide_along(controller, steady, 1, 0), stored_sets(controller), 0,
                 controller->plan);
        memory->age = 0;
    }
    grow_older(memory);
    solver_forget(&controller->solver);
}
