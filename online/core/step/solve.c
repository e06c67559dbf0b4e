/* The one place where a step calls a solver: the core's own, or a library. */
#include "controller.h"

/* A state this many scales from the last plan's is solved for from nothing. */
#define JUMP 0.1

/* Whether the state is so far from the last plan's that its active constraints would be in the way. */
static int has_jumped(const sh_controller *controller)
{
    const sh_problem *problem = PROBLEM(controller);
    const double *planned = controller->memory.plan + STRIDE(problem);
    for (int i = 0; i < STATES(problem); i++)
        if (fabs(problem->start[i] - planned[i]) > JUMP) return 1;
    return 0;
}

/* Start the solver from its last answer, which the memory holds. */
static void start_warm(sh_controller *controller)
{
    const sh_problem *problem = PROBLEM(controller);
    const int shift = controller->solver.moving && problem->horizon > 1 && !SIDE(problem);
    const sh_guide guide = guide_along(controller, controller->memory.plan + shift * STRIDE(problem),
                                       problem->horizon - shift, 1);
    roll_out(controller, guide, remembered_scale_shift(controller), 0, controller->solver.w);
}

/* Start the solver from a plan that holds the present state. */
static void start_cold(sh_controller *controller)
{
    const sh_problem *problem = PROBLEM(controller);
    const int n = STATES(problem);
    double *hold = controller->shifted;
    copy(hold, problem->start, STRIDE(problem));
    for (int i = 0; i < INPUTS(problem); i++) hold[n + i] = edge_at(controller, 0)->steady[i];
    roll_out(controller, guide_along(controller, hold, 1, 1), stored_sets(controller), 0,
             controller->solver.w);
}

static sh_outcome solve_natively(sh_controller *controller, const sh_request *request)
{
    sh_solver *solver = &controller->solver;
    if (solver->warm && has_jumped(controller)) solver_restart(solver);
    if (solver->warm)
        start_warm(controller);
    else
        start_cold(controller);
    return solve(solver, request->max_iterations, &request->deadline);
}

/* A library keeps the dynamics and the limits only to its tolerance, which is far wider than the check's. So
 * its plan is rolled out and polished. If that fails, the check judges the plan as it came. */
static sh_outcome solve_by_library(sh_controller *controller, const sh_request *request)
{
    sh_solver *solver = &controller->solver;
    double *answer = controller->trial;
    const sh_outcome outcome = request->library.solve(request->library.context, &solver->problem, answer);
    if (outcome != SH_SOLVED) return outcome;
    roll_out_whole(controller, answer, solver->w);
    if (all_finite(solver->w, variable_count(&solver->problem)) &&
        polish(solver, request->max_iterations) != SH_SOLVED)
        roll_out_whole(controller, answer, solver->w);
    return SH_SOLVED;
}

/* Solve the posed problem. With SH_SOLVED, the solver's w is a plan that has yet to be checked. */
static sh_outcome solve_posed(sh_controller *controller, const sh_request *request, sh_result *result)
{
    controller->solver.iterations = 0;
    const sh_outcome outcome =
        HAS_LIBRARY(request) ? solve_by_library(controller, request) : solve_natively(controller, request);
    result->iterations += controller->solver.iterations;
    return outcome;
}

/* Adopt the solver's plan if it passes the check. */
static sh_outcome solve_and_check(sh_controller *controller, const sh_request *request, sh_result *result)
{
    const sh_solver *solver = &controller->solver;
    if (!pose_cost(controller, request)) return SH_SKIPPED;
    /* The same problem from the same start only needs its last answer checked again. */
    const int is_answered = solver->warm && controller->has_answer &&
                            same_values(solver->problem.start, solver->w, STATES(PROBLEM(controller)));
    const sh_outcome outcome = is_answered ? SH_SOLVED : solve_posed(controller, request, result);
    controller->has_answer = 1;
    if (outcome != SH_SOLVED) return outcome;
    return check_and_adopt(controller, solver->w) ? SH_SOLVED : SH_FAILED_CHECK;
}

/* No plan passes the check. Steer toward the sets' centres, within the limits on the inputs. */
static void make_best_effort(sh_controller *controller, const sh_request *request, sh_result *result)
{
    sh_solver *solver = &controller->solver;
    sh_guide guide = NO_GUIDE;
    if (request->max_iterations > 0) {
        pose_best_effort(controller);
        solver_forget(solver);
        if (solve_posed(controller, request, result) == SH_SOLVED)
            guide = guide_along(controller, solver->w, solver->problem.horizon, 0);
    }
    roll_out(controller, guide, stored_sets(controller), 1, controller->plan);
    solver_forget(solver);
    controller->memory.age = 0;
}
