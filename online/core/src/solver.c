/* A primal-dual interior-point method with Mehrotra's predictor and corrector. */
#include <math.h>

#include "solver.h"

#ifdef TUNE
#include <stdio.h>
double T[16];
#define P(i, v) (T[i] ? T[i] : (v))
#else
#define P(i, v) (v)
#endif

#define GAP_TOLERANCE 1e-8
#define FEASIBILITY_TOLERANCE 1e-10

static void solver_lay_out(sh_solver *solver, sh_arena *arena, int n, int m, int horizon, sh_capacity capacity)
{
    const size_t stride = PADDED(n + m), variables = horizon * stride, count = 2 * variables + capacity.rows;
    double **by_stage[] = {&solver->linear,        &solver->w,        &solver->dw,
                           &solver->cost_gradient, &solver->gradient, &solver->diagonal};
    double **by_row[] = {&solver->s,        &solver->z,       &solver->ds,     &solver->dz,
                         &solver->residual, &solver->inverse, &solver->weight, &solver->aim};
    solver->n = n;
    solver->m = m;
    solver->horizon = horizon;
    for (size_t i = 0; i < sizeof by_stage / sizeof *by_stage; i++) *by_stage[i] = take_doubles(arena, variables);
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

/* Update the cost's gradient at w, and return the cost. */
SH_INLINE double evaluate_cost(sh_solver *solver, int n, int m)
{
    const int stride = PADDED(n + m);
    pack twice = repeated(0.0);
    for (int k = 0; k < solver->horizon; k++) {
        const sh_stage *stage = &solver->stages[k];
        const double *w = solver->w + k * stride;
        FOR_PACKS(j, n + m) {
            const pack linear = load(solver->linear + k * stride + j);
            pack gradient = linear;
            if (j < n) gradient = combined(gradient, w, n, stage->state_weight + j, stride);
            if (j + SH_LANES > n) gradient = combined(gradient, w + n, m, stage->input_weight + j, stride);
            store(solver->cost_gradient + k * stride + j, gradient);
            twice += (gradient + linear) * load(w + j);
        }
    }
    return 0.5 * lane_sum(twice) + solver->cost_offset;
}

static double cost_size(const sh_solver *solver)
{
    const int n = STATES(solver), m = INPUTS(solver), stride = STRIDE(solver);
    double largest = 0.0;
    for (int k = 0; k < solver->horizon; k++) {
        const sh_stage *stage = &solver->stages[k];
        const double *linear = solver->linear + k * stride;
        for (int i = 0; i < n; i++) largest = larger(largest, fabs(linear[i]) + stage->state_weight[i * stride + i]);
        for (int i = 0; i < m; i++) largest = larger(largest, fabs(linear[n + i]) + stage->input_weight[i * stride + n + i]);
    }
    return largest > 0.0 ? largest : 1.0;
}

SH_INLINE sh_room newton_direction(sh_solver *solver, double mu, double second_order, int n, int m)
{
    rows_aim(solver, mu, second_order);
    cones_aim(solver, mu, second_order, n, PADDED(n + m));
    riccati_backward(solver, n, m);
    riccati_forward(solver, 0, n, m);
    return cones_follow(solver, rows_follow(solver), n, PADDED(n + m));
}

static int is_past(const sh_deadline *deadline)
{
    return deadline->now && deadline->now(deadline->context) >= deadline->end;
}

static sh_outcome solve(sh_solver *solver, int max_iterations, const sh_deadline *deadline)
{
    const int n = STATES(solver), m = INPUTS(solver);
    const double size = cost_size(solver);
    double first_residual = 0.0, step = 1.0;
    rows_collect(solver);
    cones_collect(solver);
    rows_start(solver, P(0, 1.0), P(1, 1.0) * size);
    cones_start(solver, P(0, 1.0), P(1, 1.0) * size);
    solver->unmet = 1.0;
    solver->regularisation = size;
    const int degree = solver->count + solver->cone_count;
    fill(solver->w, 0.0, variable_count(solver));
    fill(solver->dw, 0.0, variable_count(solver));
    fill(solver->cost_gradient, 0.0, variable_count(solver));

    for (solver->iterations = 0;; solver->iterations++) {
        const double gap = rows_weigh(solver) + cones_weigh(solver, n);
        if (solver->iterations == 0) {
            riccati_factor(solver, n, m);
            riccati_forward(solver, 1, n, m);
            first_residual = larger(rows_start_residual(solver), cones_start_residual(solver));
            solver->regularisation = P(2, 1e-12) * size;
        }
        const double cost = evaluate_cost(solver, n, m);
        const double tolerance = GAP_TOLERANCE * larger(fabs(cost), solver->cost_floor);
#ifdef TUNE
        if (T[15]) fprintf(stderr, "%2d cost %.9e gap %.1e res %.1e zr %.1e step %.3f dec %.1e inf %.1e\n", solver->iterations, cost, gap, solver->unmet * first_residual, weighted_residual(solver), step, stationarity(solver, solver->cost_gradient, n, m), infeasibility_ratio(solver, gap));
#endif
        if (!(gap + fabs(cost) + first_residual < HUGE_VAL)) return SH_NUMERICAL_ERROR;
        if (gap <= tolerance && solver->unmet * first_residual <= FEASIBILITY_TOLERANCE &&
            fabs(weighted_residual(solver)) <= tolerance &&
            stationarity(solver, solver->cost_gradient, n, m) <= P(3, 0.1) * tolerance)
            return SH_SOLVED;
        if (step < 0.5 && infeasibility_ratio(solver, gap) > 2.0) return SH_INFEASIBLE;
        if (solver->iterations >= max_iterations) return SH_ITERATION_LIMIT;
        if (is_past(deadline)) return SH_OUT_OF_TIME;
        if (solver->iterations > 0) riccati_factor(solver, n, m);

        solver->mended = solver->unmet;
        sh_room room = newton_direction(solver, 0.0, 0.0, n, m);
        const double trial = 1.0 / larger(1.0, larger(room.primal, room.dual));
        const double ratio = smaller(1.0, 1.0 - trial + trial * trial * room.cross / gap);
        const double mu = larger(ratio * ratio * ratio * gap, 0.1 * tolerance) / degree;

        const int jammed = trial < P(4, 0.1) && step < P(9, 0.1);
        if (jammed) solver->mended *= smaller(1.0, P(7, 3.0) * trial);
        room = newton_direction(solver, jammed ? mu * P(10,3) : mu, jammed ? P(8, 1) * trial * trial : trial < P(11, 0.1) ? trial : 1.0, n, m);
        const double fraction = larger(P(5, 0.99), 1.0 - larger(P(6, 1e-4), ratio));
        step = fraction / larger(fraction, larger(room.primal, room.dual));

        add_multiple(solver->w, step, solver->dw, variable_count(solver));
        rows_advance(solver, step, step);
        cones_advance(solver, step, step, n);
        solver->unmet -= step * solver->mended;
    }
}
