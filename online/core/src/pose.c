/* A step's two optimisation problems, written into the solver. */
#include "controller.h"

/* Make `size` of a stage's variables cost (y - reference)' weight (y - reference) / 2 + linear' y. */
SH_INLINE void set_cost(sh_solver *solver, int stage, int first, int size, const double *weight,
                        const double *reference, const double *linear)
{
    const int stride = STRIDE(solver);
    for (int i = 0; i < size; i++) {
        const double pull = plain_dot(weight + i * stride + first, reference, size);
        solver->linear[stage * stride + first + i] = linear[i] - pull;
        solver->cost_offset += 0.5 * pull * reference[i];
    }
}

/* Return 0 if the reference or the wanted input is not finite, since there is then nothing to solve. */
static int pose_problem(sh_controller *controller, const sh_request *request)
{
    const sh_tables *tables = controller->tables;
    const int n = STATES(tables), m = INPUTS(tables), horizon = tables->horizon;
    sh_solver *solver = &controller->solver;
    if (request->wanted && !all_finite(controller->wanted, m)) return 0;
    if (request->reference && !all_finite(request->reference, request->reference_per_stage ? horizon * n : n))
        return 0;
    solver->cost_offset = 0.0;
    solver->cost_floor = tables->cost_floor;
    for (int k = 0; k < horizon; k++) {
        const sh_edge *edge = edge_at(controller, k);
        const sh_mode *mode = mode_at(controller, k + 1);
        const sh_set *set = set_at(controller, k);
        const double *reference = mode->reference;
        sh_stage *stage = &solver->stages[k];
        *stage = (sh_stage){
            .dynamics = &edge->dynamics,
            .state_weight = k == horizon - 1 ? mode->last_weight : mode->weight,
            .input_weight = k == 0 ? edge->first_weight : edge->weight,
            .state = &mode->safe,
            .input = &edge->allowed,
            .facets = set ? &set->facets : NULL,
            .ellipsoid = set && set->ellipsoid.center ? &set->ellipsoid : NULL,
            .backoff = tables->backoff[k],
        };
        if (request->reference) {
            const double *physical = request->reference + (request->reference_per_stage ? k * n : 0);
            for (int i = 0; i < n; i++)
                solver->scratch[0][i] = (physical[i] - mode->shift[i]) / mode->scale[i];
            reference = solver->scratch[0];
        }
        set_cost(solver, k, 0, n, stage->state_weight, reference, mode->linear);
        set_cost(solver, k, n, m, stage->input_weight,
                 k == 0 && request->wanted ? controller->wanted : edge->reference, edge->linear);
    }
    return 1;
}

/* Steer toward the centres within the input sets, which is always feasible. */
static void pose_best_effort(sh_controller *controller)
{
    const sh_tables *tables = controller->tables;
    const int n = STATES(tables), m = INPUTS(tables);
    sh_solver *solver = &controller->solver;
    solver->cost_offset = 0.0;
    solver->cost_floor = 1.0;
    for (int k = 0; k < tables->horizon; k++) {
        const sh_edge *edge = edge_at(controller, k);
        const sh_mode *mode = mode_at(controller, k + 1);
        sh_stage *stage = &solver->stages[k];
        *stage = (sh_stage){
            .dynamics = &edge->dynamics,
            .state_weight = k == tables->horizon - 1 ? mode->cost_to_go : tables->steering_state_weight,
            .input_weight = tables->steering_input_weight,
            .state = &tables->anywhere,
            .input = &edge->allowed,
            .backoff = tables->backoff[k],
        };
        set_cost(solver, k, 0, n, stage->state_weight, mode->center, tables->zeros);
        set_cost(solver, k, n, m, stage->input_weight, edge->steady, tables->zeros);
    }
}
