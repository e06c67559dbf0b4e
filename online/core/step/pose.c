/* The dynamics and the constraints along the path, written into the solver's problem. */
#include "controller.h"

/* The first input needs no margin for feedback, so its rows keep only this share of their back-off. */
#define FIRST_ROWS_SHARE 0.3
/* The rows on the scale and shift keep this many last back-offs, so that the slid laws make a feasible plan.
 */
#define SCALE_SHIFT_BACKOFFS 2.0

enum { SAFE, MEMBER, ACTUATOR, JOINT, ROBUST, GROWTH, HARD, SOFT, TERMINAL, SLIDE, KINDS };

/* Where posing has got to. */
typedef struct {
    sh_controller *controller;
    sh_tube tube;
    int node;
    double backoff;
    sh_block *last[KINDS];
} sh_posing;

/* Tighten a limit by the bound on its rounding, and reduce its tolerance unit to what the solver needs. */
SH_INLINE double less_rounding(const sh_tables *tables, double limit, double *tolerance_unit)
{
    if (tables->rounding_margin == 0.0) return limit;
    limit -= tables->rounding_margin * *tolerance_unit;
    *tolerance_unit = larger(*tolerance_unit / WORST_OVER_USUAL_ROUNDING, 1.0);
    return limit;
}

/* An input must keep its back-off, which is the margin for the feedback against rounding. Where it cannot, it
 * still gets no excess: it is clipped when it is applied, and the plant would fall behind the plan. */
SH_INLINE void set_limit(sh_controller *controller, int row, double limit, double tolerance_unit,
                         double backoff, int no_excess)
{
    const sh_tables *tables = TABLES(controller);
    sh_problem *problem = PROBLEM(controller);
    /* A plan from the estimate has no rounding to undo yet, so its first input may be the very bound. */
    const int is_first_bound =
        row < 2 * bounded_count(problem) && row % bounded_count(problem) < STRIDE(problem);
    if (tables->rounding_margin > 0.0 && is_first_bound && !is_resumed(controller))
        tolerance_unit = 1.0;
    else
        limit = less_rounding(tables, limit, &tolerance_unit);
    problem->slack[row] = tables->check_slack * tolerance_unit;
    problem->backed_off[row] = limit - backoff * tolerance_unit;
    const double input_limit = tables->tight ? limit : problem->backed_off[row];
    problem->relaxed[row] = no_excess ? input_limit : limit + tables->allowed_excess * tolerance_unit;
}

/* `tightening` is that of a tube along the path, and `scale` is NULL where the table's does not apply. */
static void pose_box(sh_posing *posing, const sh_box *box, int first, int size, const double *tightening,
                     const double *scale, int no_excess)
{
    sh_controller *controller = posing->controller;
    sh_problem *problem = PROBLEM(controller);
    const double backoff = posing->node ? posing->backoff : 0.0;
    for (int i = 0; i < size; i++) {
        const int upper = posing->node * STRIDE(problem) + first + i, lower = upper + bounded_count(problem);
        const double unit = scale ? scale[i] : 0.0, shared = tightening[first + i];
        const double origin = first ? 0.0 : scaled_origin(controller, mode_at(controller, posing->node), i);
        if (box->upper[i] < SH_NO_BOUND) {
            problem->sign[upper] = 1.0;
            set_limit(controller, upper,
                      box->upper[i] - origin -
                          (shared + bound_margin(controller, controller->tightening, first + i, 0, unit)),
                      box->upper_tolerance_unit[i], backoff, no_excess);
        }
        if (box->lower[i] > -SH_NO_BOUND) {
            problem->sign[lower] = -1.0;
            set_limit(controller, lower,
                      origin - box->lower[i] -
                          (shared + bound_margin(controller, controller->tightening, first + i, 1, unit)),
                      box->lower_tolerance_unit[i], backoff, no_excess);
        }
    }
}

/* Make the next `count` inequalities 0 <= 1. */
static void add_idle_rows(sh_problem *problem, int count)
{
    fill(problem->backed_off + problem->count, 1.0, count);
    fill(problem->relaxed + problem->count, 1.0, count);
    fill(problem->slack + problem->count, 1.0, count);
    problem->count += count;
}

static void pose_rows(sh_posing *posing, int kind, const sh_rows *rows, int most, const double *directions)
{
    sh_controller *controller = posing->controller;
    sh_problem *problem = PROBLEM(controller);
    double *tightening = controller->row_scratch[0];
    if (!most) return;
    sh_block *block = &problem->blocks[problem->block_count++], *last = posing->last[kind];
    *block = (sh_block){rows, posing->node, problem->count, PADDED(most), -1};
    if (last && last->node == posing->node - 1 && posing->node != SIDE(problem)) last->later = block->start;
    posing->last[kind] = block;
    add_idle_rows(problem, block->capacity);

    const double backoff = posing->node ? posing->backoff : FIRST_ROWS_SHARE * posing->backoff;
    /* These limits stay where they are when the frame moves. The others move with it, or are written in it.
     */
    const int stays = kind == SAFE || kind == JOINT || kind == ROBUST || kind == SLIDE;
    const int k = kind == SLIDE ? controller->terminal_step : posing->node;
    rows_tightening(problem, &posing->tube, rows, tightening, controller->row_scratch[1]);
    for (int i = 0; i < rows->count; i++) {
        const double margin =
            tightening[i] + row_margin(controller, controller->tightening, directions, rows->count, i);
        const double limit =
            stays ? limit_in_frame(controller, mode_at(controller, k), rows, i) : rows->limit[i];
        set_limit(controller, block->start + i, limit - margin, rows->tolerance_unit[i], backoff,
                  kind == ACTUATOR || kind == SLIDE);
    }
}

static void pose_constraints(sh_posing *posing, int kind, const sh_constraints *constraints, int most_rows)
{
    sh_controller *controller = posing->controller;
    const sh_tables *tables = TABLES(controller);
    sh_problem *problem = PROBLEM(controller);
    const int n = STATES(problem);
    pose_rows(posing, kind, constraints->rows, most_rows, NULL);
    for (int i = 0; i < constraints->cones_count; i++) {
        const sh_cone *cone = &constraints->cones[i];
        double *offset = controller->cone_offsets + problem->cone_count * PADDED(n);
        double unit = cone->tolerance_unit;
        const double limit = less_rounding(tables, cone->limit, &unit) -
                             cone_tightening(problem, &posing->tube, cone, width_of(problem, posing->node),
                                             controller->scratch[0]);
        copy(offset, cone->offset, n);
        if (MAY_BE_DISTURBED)
            add_forecast(offset, cone->disturbance, posing->tube.forecast, posing->tube.p, n);
        problem->cones[problem->cone_count++] = (sh_posed_cone){
            .table = cone,
            .offset = offset,
            .backed_off = limit - posing->backoff * unit,
            .relaxed = limit + tables->allowed_excess * unit,
            .slack = tables->check_slack * unit,
            .node = posing->node,
        };
    }
}

static void clear_constraints(sh_problem *problem)
{
    problem->count = problem->block_count = problem->cone_count = 0;
    problem->branch = -1;
    fill(problem->sign, 0.0, 2 * bounded_count(problem));
    add_idle_rows(problem, 2 * bounded_count(problem));
}

static void move_to(sh_posing *posing, int node)
{
    const sh_tables *tables = TABLES(posing->controller);
    posing->node = node;
    const int longest =
        tables->sizes.side > tables->sizes.horizon ? tables->sizes.side - 1 : tables->sizes.horizon;
    posing->backoff = tables->first_backoff + (tables->last_backoff - tables->first_backoff) *
                                                  instant_of(posing->controller, node) / longest;
}

/* The limits that every input keeps. */
static void pose_inputs(sh_posing *posing, const double *tightening)
{
    const sh_controller *controller = posing->controller;
    const sh_problem *problem = PROBLEM(controller);
    const sh_edge_table *edge = posing->node < problem->horizon ? edge_at(controller, posing->node) : NULL;
    pose_box(posing, edge ? edge->allowed : &TABLES(controller)->last_inputs, STATES(problem),
             INPUTS(problem), tightening, edge ? edge->scale : NULL, 1);
    if (edge)
        pose_rows(posing, ACTUATOR, edge->actuator, TABLES(controller)->sizes.actuator_rows,
                  edge->actuator_directions);
}

static void pose_node(sh_posing *posing)
{
    sh_controller *controller = posing->controller;
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    const sh_problem *problem = PROBLEM(controller);
    const int k = posing->node, terminal_at = controller->terminal_step;
    const sh_mode_table *mode = mode_at(controller, k);
    double *tightening = controller->scratch[1];
    if (has_tube_table(controller)) read_tightening(controller, k);
    bounds_tightening(problem, &posing->tube, tightening);
    /* The second chain starts from the same state as the backup trajectory. */
    if (k > 0 && k != SIDE(problem)) {
        pose_box(posing, mode->safe, 0, STATES(problem), tightening, mode->scale, 0);
        pose_rows(posing, SAFE, mode->safe_rows, sizes->safe_rows, mode->safe_directions);
        if (sizes->every && k != terminal_at)
            pose_constraints(posing, MEMBER, mode->member, sizes->member_rows);
    }
    if (k == terminal_at) {
        posing->tube.count = 0;
        fill(controller->tightening, 0.0, sizes->directions);
    }
    pose_inputs(posing, tightening);
    for (int soft = 0; has_moving_limits(controller) && soft <= has_soft_limits(controller); soft++) {
        const sh_rows *rows = stage_rows(controller, k, soft);
        pose_rows(posing, HARD + soft, rows, rows->count, NULL);
    }
    if (k == problem->horizon) return;
    const sh_edge_table *edge = edge_at(controller, k);
    pose_rows(posing, JOINT, edge->joint, sizes->joint_rows, edge->joint_directions);
    if (k < terminal_at) pose_rows(posing, ROBUST, edge->robust, sizes->robust_rows, NULL);
    if (k < terminal_at - 1) pose_constraints(posing, GROWTH, edge->growth, sizes->growth_rows);
}

static void pose_terminal(sh_posing *posing, sh_tube tube)
{
    sh_controller *controller = posing->controller;
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    sh_problem *problem = PROBLEM(controller);
    const int terminal_at = controller->terminal_step;
    const sh_edge_table *edge = edge_at(controller, terminal_at - 1);
    problem->branch = terminal_at - 1;
    problem->slide = mode_at(controller, terminal_at)->slide;
    move_to(posing, terminal_at);
    posing->node = terminal_node(problem);
    posing->tube = tube;
    const int in_one_step =
        !has_tube_table(controller) && controller->attempt.tube == SHORTENED && terminal_at == 1;
    pose_constraints(posing, TERMINAL, in_one_step ? edge->one_step_terminal : edge->terminal,
                     sizes->terminal_rows);
    posing->tube = (sh_tube){NULL, 0, 0, NULL, 0};
    posing->backoff = SCALE_SHIFT_BACKOFFS * TABLES(controller)->last_backoff;
    for (int soft = 0; has_moving_limits(controller) && soft <= has_soft_limits(controller); soft++)
        pose_rows(posing, TERMINAL, terminal_rows(controller, soft), sizes->set_rows, NULL);
    pose_rows(posing, SLIDE, &problem->slide->rows, sizes->slide_rows, NULL);
}

/* The constraints, tightened for the tube up to where the sets bind. */
static void pose_limits(sh_controller *controller)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    sh_problem *problem = PROBLEM(controller);
    const int n = STATES(problem), terminal_at = controller->terminal_step;
    sh_posing posing = {.controller = controller};
    sh_tube last = posing.tube;
    /* The stages whose tube is worked out along the path. */
    const int path_tube_stages = !sizes->p || has_tube_table(controller) ? 0 : terminal_at;
    const size_t half = (size_t)path_tube_stages * sizes->p * PADDED(TERMINAL_WIDTH(problem));
    clear_constraints(problem);
    if (has_tube_table(controller)) {
        list_unplanned_shares(controller);
        last = (sh_tube){NULL, 0, sizes->p, forecast_at(controller, terminal_at - 1), 1};
    }
    for (int k = 0; k <= problem->horizon; k++) {
        sh_tube *tube = &posing.tube;
        if (k < problem->horizon) {
            const sh_map *dynamics = edge_at(controller, k)->dynamics;
            copy(problem->offsets + k * PADDED(n), dynamics->offset, n);
            add_forecast(problem->offsets + k * PADDED(n), dynamics->disturbance, forecast_at(controller, k),
                         sizes->p, n);
        }
        if (k < path_tube_stages) {
            tube->p = sizes->p;
            tube->forecast = forecast_at(controller, k);
            for (int i = 0; i < tube->count; i++)
                feed_back(generator(problem, tube, i), feedback_at(controller, k), n, INPUTS(problem));
        }
        move_to(&posing, k);
        pose_node(&posing);
        if (k >= path_tube_stages) continue;
        last = *tube;
        *tube = next_tube(problem, &last, edge_at(controller, k)->dynamics,
                          controller->generators + k % 2 * half);
    }
    if (terminal_at) pose_terminal(&posing, last);
    controller->has_constraints = 1;
    controller->has_answer = 0;
}

/* The dynamics, and where no gain suits every path, the regulator that is optimal along this one. */
static void pose_dynamics(sh_controller *controller)
{
    const sh_tables *tables = TABLES(controller);
    sh_solver *solver = &controller->solver;
    sh_problem *problem = &solver->problem;
    const int horizon = problem->horizon;
    for (int k = 0; k < horizon; k++)
        problem->nodes[k] = (sh_node){edge_at(controller, k)->dynamics, tables->regulator_hessian};
    problem->nodes[horizon] = (sh_node){NULL, mode_at(controller, horizon)->regulator_hessian};
    controller->has_dynamics = 1;
    controller->has_constraints = controller->has_hessians = controller->feedback_saved = solver->factored =
        0;
    if (!tables->sizes.path_feedback) return;
    problem->block_count = problem->cone_count = 0;
    problem->branch = -1;
    solver->flat = 0.0;
    fill(solver->diagonal, 0.0, bounded_count(problem));
    riccati_factor(solver);
    for (int k = 0; k < horizon; k++)
        riccati_feedback(solver, k, controller->feedback + k * gain_size(problem));
}

/* Steer toward the centres within the input sets, which is always feasible. */
static void pose_best_effort(sh_controller *controller)
{
    sh_problem *problem = PROBLEM(controller);
    const int n = STATES(problem), m = INPUTS(problem), stride = STRIDE(problem);
    double *untightened = controller->scratch[1], *goal = controller->scratch[0];
    sh_posing posing = {.controller = controller};
    clear_constraints(problem);
    fill(untightened, 0.0, stride);
    fill(controller->tightening, 0.0, TABLES(controller)->sizes.directions);
    problem->cost_offset = 0.0;
    problem->curvature = problem->least_curvature = 1.0;
    for (int k = 0; k <= problem->horizon; k++) {
        const sh_mode_table *mode = mode_at(controller, k);
        const int last = k == problem->horizon;
        problem->nodes[k].hessian = last ? mode->steering_hessian : TABLES(controller)->steering_hessian;
        if (in_backup(controller, k)) {
            problem->nodes[k].hessian = controller->no_curvature;
            fill(problem->linear + k * stride, 0.0, stride);
            continue;
        }
        fill(goal, 0.0, stride);
        for (int i = 0; i < n; i++) goal[i] = -mode->center[i];
        add_origin(controller, mode, 1.0, goal);
        for (int i = 0; !last && i < m; i++) goal[n + i] = -edge_at(controller, k)->steady[i];
        combine(problem->linear + k * stride, NULL, goal, n + m, problem->nodes[k].hessian, n + m);
        problem->cost_offset += 0.5 * dot(goal, problem->linear + k * stride, n + m);
        move_to(&posing, k);
        pose_inputs(&posing, untightened);
    }
    controller->has_constraints = controller->has_hessians = 0;
}
