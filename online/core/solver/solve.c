/* One solve: from the last answer if that leads to the optimum, and else from nothing. */
#include "solver.h"

/* The active-set method gives up after this many iterations, since jumps on a long horizon need up to 50.
 * With several cones it converges soon or not at all, and gets a third. */
#define ACTIVE_SET_ITERATIONS 60
/* A cone's multiplier below this many proximal weights only keeps the scale and shift in place. */
#define IDLE_MULTIPLIER BY_PRECISION(1e3, 10.0)

/* A row is taken to be active if a library's answer is this near it. */
#define NEARLY_ACTIVE 1e-6

/* Start the next solve with no constraint active. */
static void solver_restart(sh_solver *solver) { solver->warm = solver->moving = solver->relaxation = 0; }

/* The same, where the next problem may have other matrices. */
static void solver_forget(sh_solver *solver)
{
    solver_restart(solver);
    solver->factored = 0;
}

static void clear_active(sh_solver *solver)
{
    const int rows = solver->problem.count + solver->problem.cone_count;
    fill(solver->z, 0.0, rows);
    fill(solver->last_active, 0.0, rows);
    FOR_CONES (cone, solver) release_cone(solver, cone);
    clear_members(solver);
    solver->one_cone.stiffness = 0.0;
    /* So the answer does not depend on whether the factors were kept. */
    if (solver->flat_weight != proximal_weight(&solver->problem)) solver->factored = 0;
}

SH_INLINE void take_over(sh_solver *solver, int to, int from, int count)
{
    memmove(solver->z + to, solver->z + from, count * sizeof(double));
}

/* The plan's last node. A backup trajectory starts anew at each step, so its active rows stay in place. */
SH_INLINE int plan_end(const sh_problem *problem)
{
    return SIDE(problem) ? SIDE(problem) - 1 : problem->horizon;
}

/* Move the active rows one stage earlier, as far as they moved last time. Those beyond are taken to be tied
 * to the end of the horizon, and not to the time. */
static void shift_active(sh_solver *solver)
{
    const sh_problem *problem = &solver->problem;
    const int n = STATES(problem), stride = STRIDE(problem), to_the_end = solver->moving >= plan_end(problem);
    const int last = (to_the_end ? plan_end(problem) - 1 : solver->moving) * stride;
    for (int side = 0; side < 2 * bounded_count(problem); side += bounded_count(problem)) {
        if (last > n) take_over(solver, side + n, side + n + stride, last - n);
        if (last > 0 && to_the_end) take_over(solver, side + last, side + last + stride, n);
    }
    for (int b = 0; b < problem->block_count; b++) {
        const sh_block *block = &problem->blocks[b];
        if (block->later >= 0 && block->node < solver->moving && block->node < plan_end(problem))
            take_over(solver, block->start, block->later, block->capacity);
    }
}

/* After the interior-point method. On a step straight at the optimum, an active constraint loses a larger
 * share of its slack than of its multiplier. That test needs no units. */
static void mark_active(sh_solver *solver)
{
    const int n = STATES(&solver->problem);
    riccati_factor(solver);
    newton_direction(solver, (sh_target){0.0, 0.0, 1.0});
    double *z = solver->z;
    for (int i = 0; i < solver->problem.count; i++)
        z[i] = solver->ds[i] * z[i] < solver->dz[i] * solver->s[i] ? larger(z[i] + solver->dz[i], 0.0) : 0.0;
    FOR_CONES (cone, solver) {
        const double lost = minkowski(cone->s, cone->ds, n) * cone->inverse_det_s;
        cone->active = 2.0 * lost * cone->z.head < cone->dz.head;
        if (!cone->active) release_cone(solver, cone);
        z[row_of_cone(solver, cone)] = has_several_cones(&solver->problem) ? cone->z.head : 0.0;
        solver->one_cone.stiffness = cone->z.head / cone->s.head;
    }
    solver->factored = 0;
}

static void note_active(sh_solver *solver)
{
    const sh_problem *problem = &solver->problem;
    solver->warm = 1;
    solver->moving = 0;
    FOR_PACKS (first, problem->count) {
        if (lane_sum(load(solver->z + first) + load(solver->last_active + first)) == 0.0) continue;
        for (int i = first; i < first + SH_LANES; i++) {
            if ((solver->z[i] > 0.0) == (solver->last_active[i] > 0.0)) continue;
            const int node = node_of_row(problem, i);
            if (node <= plan_end(problem) && node >= solver->moving) solver->moving = node + 1;
            solver->last_active[i] = solver->z[i];
        }
    }
}

static sh_outcome try_active_set(sh_solver *solver, int max_iterations)
{
    const int most =
        solver->iterations + ACTIVE_SET_ITERATIONS / (has_several_cones(&solver->problem) ? 3 : 1);
    solver->most_iterations = most < max_iterations ? most : max_iterations;
    solver->credit = 0;
    return active_set(solver);
}

/* Solve by the interior-point method and polish its answer. If the back-off makes that infeasible, do so
 * again without it. */
static sh_outcome solve_afresh(sh_solver *solver, int max_iterations, const sh_deadline *deadline)
{
    for (int level = BACKED_OFF;; level = RELAXED) {
        int holds = 0;
        solver->relaxation = level;
        const sh_outcome outcome = interior_point(solver, max_iterations, deadline, &holds);
        if (outcome == SH_SOLVED) {
            mark_active(solver);
            const int polished = try_active_set(solver, max_iterations) == SH_SOLVED;
            if (!polished) copy(solver->w, solver->kept, variable_count(&solver->problem));
            if (polished || holds || level == RELAXED) {
                /* The next solve goes on with the multipliers, even if they have not settled yet. */
                note_active(solver);
                return SH_SOLVED;
            }
        }
        solver_forget(solver);
        if (holds || outcome == SH_OUT_OF_TIME || level == RELAXED || solver->iterations >= max_iterations)
            return outcome;
    }
}

/* Leave the terminal set to be found anew, where it did not hold the plan back. */
static void release_idle_cone(sh_solver *solver)
{
    const sh_problem *problem = &solver->problem;
    if (!has_one_cone(problem) || !solver->cones->active ||
        solver->cones->z.head > IDLE_MULTIPLIER * solver->flat)
        return;
    const int first = terminal_constraints(problem).row;
    release_cone(solver, solver->cones);
    fill(solver->z + first, 0.0, problem->count - first);
}

/* After a solve: whether the cost would be lower without the terminal constraint. */
static int is_held_back(const sh_solver *solver)
{
    const sh_problem *problem = &solver->problem;
    const sh_firsts first = terminal_constraints(problem);
    double most = largest_magnitude(solver->z + first.row, problem->count - first.row);
    for (int c = first.cone; c < problem->cone_count; c++)
        most = larger(most, has_one_cone(problem) ? solver->cones->z.head : solver->z[problem->count + c]);
    return most > IDLE_MULTIPLIER * solver->flat;
}

/* On entry w is a guess that obeys the dynamics: the last answer, moved on by a stage if it is `moving`. */
static sh_outcome solve(sh_solver *solver, int max_iterations, const sh_deadline *deadline)
{
    const int pivots = all_pivots(&solver->problem);
    solver->working.capacity = pivots < MOST_MEMBERS ? pivots : MOST_MEMBERS;
    solver->deadline = deadline;
    solver->iterations = 0;
    if (!solver->warm) clear_active(solver);
    if (solver->moving) shift_active(solver);
    release_idle_cone(solver);
    sh_outcome outcome = try_active_set(solver, max_iterations);
    if (outcome != SH_SOLVED && !is_past(deadline)) {
        const int was_warm = solver->warm;
        solver_forget(solver);
        if (!SH_DUAL_ONLY) return solve_afresh(solver, max_iterations, deadline);
        if (was_warm && outcome == SH_ITERATION_LIMIT) {
            clear_active(solver);
            outcome = try_active_set(solver, max_iterations);
        }
    }
    if (outcome == SH_SOLVED) {
        note_active(solver);
        return SH_SOLVED;
    }
    solver_forget(solver);
    return is_past(deadline) ? SH_OUT_OF_TIME : outcome;
}

/* Finish w, a library's answer, as a warm start whose active rows are those that it meets. This heeds no
 * deadline, since a plan that is late may be the only one. */
static sh_outcome polish(sh_solver *solver, int max_iterations)
{
    static const sh_deadline never = {NULL, NULL, 0.0};
    const sh_problem *problem = &solver->problem;
    solver_forget(solver);
    clear_active(solver);
    measure(solver, solver->w, ALL_CONSTRAINTS);
    for (int i = 0; i < problem->count; i++)
        if (solver->residual[i] > -NEARLY_ACTIVE) solver->z[i] = proximal_weight(problem);
    solver->warm = 1;
    const sh_outcome outcome = solve(solver, max_iterations, &never);
    solver_forget(solver);
    return outcome;
}
