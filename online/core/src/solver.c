/* A primal-dual interior-point method with Mehrotra's predictor and corrector.
 *
 * The iterate obeys the dynamics throughout, and meets the inequalities in the limit. Each solve starts
 * afresh, so its answer and its time do not depend on earlier steps.
 */
#include <math.h>

#include "solver.h"

#define GAP_TOLERANCE 1e-8
#define FEASIBILITY_TOLERANCE 1e-10 /* what is left over must not use up the back-off's growth */

/* With unbounded variables, infeasible means that no point this near is feasible. A solve that can get no
 * further settles for the second distance. */
#define FAR 1e6
#define FAR_ENOUGH 1e3

/* Gives a curvature to inputs that have neither cost nor bounds. It damps steps and moves no optimum. */
#define REGULARISATION 1e-12

/* A cone counts as this many rows in the barrier. Close to its curved boundary, steps get short. */
#define CONE_SHARE 10

/* A step shorter than this has jammed against the boundary. */
#define JAM 0.1

static void solver_lay_out(sh_solver *solver, sh_arena *arena, int n, int m, int horizon,
                           sh_capacity capacity)
{
    const size_t stride = PADDED(n + m), variables = horizon * stride, count = 2 * variables + capacity.rows;
    double **by_stage[] = {&solver->linear,        &solver->w,        &solver->dw,
                           &solver->cost_gradient, &solver->gradient, &solver->diagonal};
    double **by_row[] = {&solver->s,        &solver->z,       &solver->ds,     &solver->dz,
                         &solver->residual, &solver->inverse, &solver->weight, &solver->aim};
    solver->n = n;
    solver->m = m;
    solver->horizon = horizon;
    for (size_t i = 0; i < sizeof by_stage / sizeof *by_stage; i++)
        *by_stage[i] = take_doubles(arena, variables);
    for (size_t i = 0; i < sizeof by_row / sizeof *by_row; i++) *by_row[i] = take_doubles(arena, count);
    for (int i = 0; i < 3; i++) solver->scratch[i] = take_doubles(arena, stride);
    solver->start = take_doubles(arena, stride);
    solver->sign = take_doubles(arena, 2 * variables);
    solver->gains = take_doubles(arena, variables * m);
    solver->inverse_pivots = take_doubles(arena, (size_t)horizon * m);
    solver->feedforward = take_doubles(arena, (size_t)horizon * m);
    solver->hessian = take_doubles(arena, stride * n);
    solver->product = take_doubles(arena, stride * n);
    solver->joint = take_doubles(arena, stride * (n + m));
    solver->cone_storage = take_doubles(arena, stride * CONE_VECTORS * capacity.cones);
    solver->cones = take(arena, capacity.cones, sizeof(sh_cone));
    solver->blocks = take(arena, capacity.blocks, sizeof(sh_block));
    solver->stages = take(arena, horizon, sizeof(sh_stage));
}

/* Update the cost's gradient at w, and return the cost without its offset. */
SH_INLINE double evaluate_cost(sh_solver *solver, int n, int m)
{
    const int stride = PADDED(n + m);
    pack twice = repeated(0.0);
    for (int k = 0; k < solver->horizon; k++) {
        const sh_stage *stage = &solver->stages[k];
        const double *w = solver->w + k * stride;
        FOR_PACKS (j, n + m) {
            const pack linear = load(solver->linear + k * stride + j);
            pack gradient = linear;
            if (j < n) gradient = combined(gradient, w, n, stage->state_weight + j, stride);
            if (j + SH_LANES > n) gradient = combined(gradient, w + n, m, stage->input_weight + j, stride);
            store(solver->cost_gradient + k * stride + j, gradient);
            twice += (gradient + linear) * load(w + j);
        }
    }
    return 0.5 * lane_sum(twice);
}

/* Roughly the cost's steepest slope near the unit box, which is the size that multipliers will have. */
SH_INLINE double cost_slope(const sh_solver *solver, int n, int m)
{
    const int stride = PADDED(n + m);
    double steepest = 0.0, reach = 1.0;
    for (int i = 0; i < n; i++) reach = larger(reach, fabs(solver->start[i]));
    for (int k = 0; k < solver->horizon; k++) {
        const double *Q = solver->stages[k].state_weight, *R = solver->stages[k].input_weight + n;
        const double *linear = solver->linear + k * stride;
        for (int i = 0; i < n; i++) steepest = larger(steepest, fabs(linear[i]) + reach * Q[i * stride + i]);
        for (int i = 0; i < m; i++) steepest = larger(steepest, fabs(linear[n + i]) + R[i * stride + i]);
    }
    return steepest > 0.0 ? steepest : solver->cost_floor;
}

static int is_past(const sh_deadline *deadline)
{
    return deadline->now && deadline->now(deadline->context) >= deadline->end;
}

/* Factor the Newton system. The first time, its feedback also gives a w that stays bounded on an unstable
 * plant; which w that is matters only for rounding. */
SH_INLINE void factor(sh_solver *solver, int n, int m)
{
    riccati_factor(solver, n, m);
    if (solver->iterations > 0) return;
    riccati_forward(solver, 1, n, m);
    solver->first_residual = larger(rows_start_residual(solver), cones_start_residual(solver));
    solver->regularisation *= REGULARISATION;
}

/* Choose s and z. The slacks were tuned on the benchmark's closed loops and on the tests' random problems. */
static void start(sh_solver *solver, double slope)
{
    const double mu = 0.3 * slope;
    rows_collect(solver);
    cones_collect(solver);
    rows_start(solver, 0.3, mu);
    cones_start(solver, 2.0, CONE_SHARE * mu);
    solver->unmet = 1.0;
    solver->regularisation = slope;
    /* Narrow packs never write the padding. */
    fill(solver->w, 0.0, variable_count(solver));
    fill(solver->dw, 0.0, variable_count(solver));
    fill(solver->cost_gradient, 0.0, variable_count(solver));
}

/* Relative to the cost, but not to the part of it that a reference far out of reach makes constant. */
SH_INLINE double gap_tolerance(const sh_solver *solver, double cost, double slope)
{
    const double whole = larger(fabs(cost + solver->cost_offset), solver->cost_floor);
    return GAP_TOLERANCE * smaller(whole, larger(fabs(cost), slope));
}

SH_INLINE int is_optimal(sh_solver *solver, double gap, double tolerance, int n, int m)
{
    return gap <= tolerance && solver->unmet * solver->first_residual <= FEASIBILITY_TOLERANCE &&
           fabs(priced_residual(solver)) <= tolerance &&
           dual_residual(solver, solver->cost_gradient, n, m) <= 0.1 * tolerance;
}

/* What a Newton direction is to achieve. */
typedef struct {
    double mu;           /* the product s z; 0 for the predictor */
    double second_order; /* the weight of the predictor's ds dz */
    double mending;      /* the share of the primal residual to remove */
} sh_target;

SH_INLINE sh_room newton_direction(sh_solver *solver, sh_target target, int n, int m)
{
    solver->mended = target.mending * solver->unmet;
    rows_aim(solver, target.mu, target.second_order);
    cones_aim(solver, CONE_SHARE * target.mu, target.second_order, n, PADDED(n + m));
    riccati_backward(solver, n, m);
    riccati_forward(solver, 0, n, m);
    return cones_follow(solver, rows_follow(solver), n, PADDED(n + m));
}

/* Go a fraction of the way to the boundary, and return the shorter of the primal and dual steps. They
 * differ by little, since under a quadratic cost the difference ends up in the dual residual. */
SH_INLINE double advance(sh_solver *solver, sh_room room, double fraction, double imbalance, int n)
{
    const double step = fraction / larger(fraction, larger(room.primal, room.dual));
    const double primal = smaller(imbalance * step, fraction / larger(fraction, room.primal));
    const double dual = smaller(imbalance * step, fraction / larger(fraction, room.dual));
    add_multiple(solver->w, primal, solver->dw, variable_count(solver));
    rows_advance(solver, primal, dual);
    cones_advance(solver, primal, dual, n);
    solver->unmet -= primal * solver->mended;
    return step;
}

SH_INLINE sh_outcome solve_sized(sh_solver *solver, int max_iterations, const sh_deadline *deadline, int n,
                                 int m)
{
    const double slope = cost_slope(solver, n, m);
    double step = 1.0, excluded = 0.0;
    start(solver, slope);
    const double degree = solver->count + CONE_SHARE * solver->cone_count;

    for (solver->iterations = 0; !is_past(deadline); solver->iterations++) {
        /* Measure the iterate. */
        const double gap = rows_weigh(solver) + cones_weigh(solver, n);
        if (solver->iterations == 0) factor(solver, n, m);
        const double cost = evaluate_cost(solver, n, m);
        const double tolerance = gap_tolerance(solver, cost, slope);

        /* Stop? */
        if (!(gap + fabs(cost) + solver->first_residual < HUGE_VAL))
            return excluded > FAR_ENOUGH ? SH_INFEASIBLE : SH_NUMERICAL_ERROR;
        if (is_optimal(solver, gap, tolerance, n, m)) return SH_SOLVED;
        if (step < 0.5) excluded = larger(infeasible_distance(solver, gap), excluded);
        if (excluded > FAR) return SH_INFEASIBLE;
        if (solver->iterations >= max_iterations)
            return excluded > FAR_ENOUGH ? SH_INFEASIBLE : SH_ITERATION_LIMIT;

        /* Predict how far a step straight at the optimum would get, and what share of the gap it leaves. */
        if (solver->iterations > 0) factor(solver, n, m);
        sh_room room = newton_direction(solver, (sh_target){0.0, 0.0, 1.0}, n, m);
        const double reach = 1.0 / larger(1.0, larger(room.primal, room.dual));
        const double left = smaller(1.0, 1.0 - reach + reach * reach * room.cross / gap);

        /* Correct. A gap far below the tolerance would only cost precision. Out of a jam, go back to the
         * middle: that frees a feasible problem, and grows an infeasible one's multipliers into a proof. */
        const double mu = larger(left * left * left * gap, 0.1 * tolerance) / degree;
        const int jammed = reach < JAM && step < JAM;
        const sh_target target = jammed ? (sh_target){3.0 * mu, reach * reach, 3.0 * reach}
                                        : (sh_target){mu, reach < 0.3 ? reach : 1.0, 1.0};
        room = newton_direction(solver, target, n, m);

        /* Step, closer to the boundary the better the prediction was. */
        const double margin = smaller(0.02, larger(0.1 * left, 1e-4));
        step = advance(solver, room, 1.0 - margin, jammed ? 1.0 : 1.3, n);
    }
    return SH_OUT_OF_TIME;
}

static sh_outcome solve(sh_solver *solver, int max_iterations, const sh_deadline *deadline)
{
    const int n = STATES(solver), m = INPUTS(solver);
#if defined(SH_SPECIALISE) && SH_SPECIALISE
    /* On small problems the loops cost more than the arithmetic, unless the compiler knows their lengths. */
#define SPECIALISE(states, inputs) \
    if (n == states && m == inputs) return solve_sized(solver, max_iterations, deadline, states, inputs);
    SPECIALISE(2, 1)
    SPECIALISE(3, 1)
    SPECIALISE(4, 1)
    SPECIALISE(5, 1)
    SPECIALISE(2, 2)
    SPECIALISE(4, 2)
#endif
    return solve_sized(solver, max_iterations, deadline, n, m);
}
