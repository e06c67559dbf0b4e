/* The safety check. It reads nothing of the solver's but the posed problem, and every comparison fails on
 * NaN. */
#include "controller.h"

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The safety check needs NaN and infinity; compile without -ffast-math and -ffinite-math-only."
#endif

/* Whether image <= relaxed + slacks * slack + extra, in the rows from `first` to before `end`, which are
 * whole packs.
 */
SH_INLINE int within_limits(const sh_problem *problem, const double *image, int first, int end, double slacks,
                            double extra)
{
    pack least = repeated(0.0), sum = least;
    for (int i = first; i < end; i += SH_LANES) {
        const pack margin = load(problem->relaxed + i) + slacks * load(problem->slack + i) - load(image + i);
        least = lanewise_min(least, margin);
        sum += margin; /* a minimum may pass over NaN */
    }
    return lane_min(least) >= -extra && lane_sum(sum) < HUGE_VAL;
}

/* image = G plan, with the soft rows just kept. */
static void hard_rows_apply(const sh_controller *controller, const double *plan, double *image)
{
    const sh_problem *problem = PROBLEM(controller);
    rows_apply(problem, plan, image);
    for (int b = 0; has_soft_limits(controller) && b < problem->block_count; b++) {
        const sh_block *block = &problem->blocks[b];
        if (is_soft(controller, block))
            copy(image + block->start, problem->relaxed + block->start, block->capacity);
    }
}

/* Test every constraint on a plan that roll_out wrote. */
static int passes(const sh_controller *controller, const double *plan)
{
    const sh_problem *problem = PROBLEM(controller);
    hard_rows_apply(controller, plan, controller->check.image);
    if (!within_limits(problem, controller->check.image, 0, problem->count, 1.0, 0.0)) return 0;
    for (int c = 0; c < problem->cone_count; c++) {
        const sh_posed_cone *cone = &problem->cones[c];
        if (!(cone_excess(problem, cone, cone->relaxed, plan, controller->check.tail) <= cone->slack))
            return 0;
    }
    return 1;
}

/* Test the first input and the next state alone, of a plan whose proof lies in an earlier check. */
static int first_step_passes(const sh_controller *controller, const double *plan)
{
    const sh_tables *tables = TABLES(controller);
    const sh_problem *problem = PROBLEM(controller);
    const int stride = STRIDE(problem), bounded = bounded_count(problem);
    const double tolerance = proved_tolerance(tables), coarse = coarseness(controller);
    const double slacks = (tolerance - tables->allowed_excess) / tables->check_slack;
    const double input_slacks = tolerance / tables->check_slack;
    double *image = controller->check.image;
    hard_rows_apply(controller, plan, image);
    for (int side = 0; side < 2 * bounded; side += bounded) {
        for (int i = STATES(problem); i < stride; i++)
            image[side + stride + i] = problem->relaxed[side + stride + i];
        if (!within_limits(problem, image, side, side + stride, input_slacks, coarse) ||
            !within_limits(problem, image, side + stride, side + 2 * stride, slacks, coarse))
            return 0;
    }
    for (const sh_block *block = problem->blocks; block < problem->blocks + problem->block_count; block++) {
        const int counts =
            block->node == 0 || (block->node == 1 && block->rows == mode_at(controller, 1)->safe_rows);
        const double own = block->rows == edge_at(controller, 0)->actuator ? input_slacks : slacks;
        if (counts &&
            !within_limits(problem, image, block->start, block->start + block->capacity, own, coarse))
            return 0;
    }
    return 1;
}

/* Whether every state that the estimate allows for is within the limits. */
static int starts_safely(const sh_controller *controller)
{
    const sh_mode_table *mode = mode_at(controller, 0);
    const sh_rows *rows = mode->safe_rows;
    const double *x = controller->scaled_estimate, *errors = TABLES(controller)->tube.base,
                 tolerance = TABLES(controller)->state_tolerance, coarse = coarseness(controller);
    double *reach = controller->check.image;
    for (int i = 0; i < STATES(PROBLEM(controller)); i++) {
        const double own = x[i] + scaled_origin(controller, mode, i);
        const double most = own + bound_margin(controller, errors, i, 0, mode->scale[i]) - coarse;
        const double least = own - bound_margin(controller, errors, i, 1, mode->scale[i]) + coarse;
        if (!(most <= mode->safe->upper[i] + tolerance * mode->safe->upper_tolerance_unit[i] &&
              least >= mode->safe->lower[i] - tolerance * mode->safe->lower_tolerance_unit[i]))
            return 0;
    }
    rows_times(rows, x, reach);
    for (int i = 0; i < rows->count; i++)
        if (!(reach[i] + row_margin(controller, errors, mode->safe_directions, rows->count, i) - coarse <=
              limit_in_frame(controller, mode, rows, i) + tolerance * rows->tolerance_unit[i]))
            return 0;
    return 1;
}

/* Whether v, whose inputs are 0, lies in the mode's stored set. */
static int is_member(const sh_controller *controller, int mode, const double *v, double tolerance)
{
    const sh_constraints *member = TABLES(controller)->modes[mode].member;
    for (int c = 0; c < member->cones_count; c++) {
        const sh_cone *table = &member->cones[c];
        double *tail = controller->check.tail;
        const int n = STATES(PROBLEM(controller));
        tail_times(tail, table->offset, table, v, n, STRIDE(PROBLEM(controller)), n);
        if (!(sqrt(dot(tail, tail, n)) <= table->limit + tolerance * table->tolerance_unit)) return 0;
    }
    return rows_excess(member->rows, v, tolerance) <= 0.0;
}
