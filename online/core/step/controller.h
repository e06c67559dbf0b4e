/* What a controller keeps in its workspace. A plan is laid out like the solver's variables. */
#ifndef SH_CONTROLLER_H
#define SH_CONTROLLER_H

#include "../solver/solver.h"

/* What is known of the plant from the steps so far. */
typedef struct {
    double *initial, *state; /* physical */
    double *drift, *bias;    /* the steady errors of the one-step prediction, and of the estimate */
    double *lag; /* what forecast disturbances have done to the plant, and the estimate has yet to show */
    /* By column of a forecast, from the middle of the box: the load that the drift learned while it was not
     * forecast, and the average of what has been forecast on top of that. */
    double *learned_load, *forecast_load;
    double excess;  /* see sh_result */
    int recovering; /* the excess is from a missing measurement */
    int guessed;    /* the state was not measured, so the next one says nothing about the model */
    int guaranteed; /* the last step was, and its input was applied */

    /* The last step: its edge or -1, its (x, u), its forecast, and what that adds beyond the box. */
    int edge;
    double *stage, *forecast, *beyond_box;
} sh_estimate;

/* Limits that move: normal (x, u) <= bound, physical, by instant from now. The rows are the upper bounds, the
 * lower ones and the half-spaces. Only the last have normals here; the others' are in the tables. */
typedef struct {
    double *bounds, *normals;
} sh_limits;

/* The last checked plan. It is followed as it was checked, so rounding cannot add up against it. */
typedef struct {
    double *plan, *forecast, *feedback;
    int *path;
    int mode;    /* whose moves its scale and shift refer to */
    int stages;  /* how many come before the laws take over */
    int age;     /* how many steps have passed; 0 if there is no plan */
    int trusted; /* all of them went as expected */

    /* Whether the plan is the centre of a tube from the table. If so: where that centre is now, how many
     * steps ago it was the estimate (at most terminal_step + 1), and the unplanned shares of those steps. */
    int nominal, elapsed;
    double *nominal_state, *unplanned_shares;

    sh_limits accepted; /* the plan keeps them; they outlast it */
} sh_memory;

/* Where the check works. Nothing else writes here. */
typedef struct {
    double *image, *tail; /* of the posed rows, and of a cone */
    sh_rows *set_rows;    /* what limits that move ask of a set that a fallback would use */
} sh_check;

struct sh_controller {
    const sh_tables *tables;
    sh_solver solver; /* its problem is the current attempt's */
    sh_estimate estimate;
    sh_memory memory;
    sh_check check;

    int mode, *path;         /* this step's mode, and the edge of each stage */
    double *scaled_estimate; /* where a first attempt starts */
    double *forecast; /* what the plan counts on, by stage, in half-widths of the box; NaN where unknown */

    /* A second attempt has robust sets that bind at `robust_step`, or has `resumed` a nominal state that was
     * the estimate `elapsed` steps ago. Under a tube's table it then plans with less of the forecast than was
     * `given`. `full_forecast` is all that is known: what was given, or else what the plan counts on. */
    int robust_step, resumed, elapsed;
    int unbacked; /* an attempt that does without the backup trajectory, which then has no limits */
    double *given, *full_forecast;
    double *feedback; /* by stage, where it depends on the path */
    double *plan;     /* this step's choice */
    double *trial;    /* a candidate */
    double *input;    /* what the step returns */

    /* The limits that this step was given. If they are `late`, they are soft and the accepted ones are hard.
     */
    sh_limits limits;
    int late;
    sh_rows *moving_rows;
    double *moving_storage, *moving_row, *no_disturbance;

    /* The cost as in sh_weights, its physical Hessians by kind of stage, and the nodes' scaled ones. */
    double *weight, *reference, *linear, *terminal;
    int terminal_follows; /* as in sh_cost_table */
    double *curvatures, *hessians, *no_curvature;
    double *aim; /* the request's reference that the gradients were made for */
    int aims;    /* how many states that has */

    /* Which parts of the solver's problem are up to date, and whether the memory has the feedback. */
    int has_dynamics, has_constraints, has_hessians, has_gradients, feedback_saved;
    int extra_slacks; /* of the terminal constraint, for the rounding of a state that is far from the origin
                       */
    int has_answer;   /* nothing but the state can have changed since the last solve */

    /* Scratch: vectors as wide as the terminal node, and as long as any block of rows; then by purpose. */
    double *scratch[3], *row_scratch[2];
    double *tightening, *unplanned_shares, *generators, *cone_offsets, *terms[3], *move, *shifted,
        *forecast_effect, *average_load, *held_drift, *corral;
};

/* Stages for a rollout to follow with feedback. After `count` of them, the laws take over, or the last is
 * repeated. `feedback` is as in sh_controller, and `path` has the edges whose gains the stages were planned
 * with. */
typedef struct {
    const double *plan, *feedback;
    int count, repeats;
    const int *path;
} sh_guide;

/* A terminal set's scale and shift, with the mode and the kind of set whose moves they refer to. NULL
 * coordinates stand for the stored sets. */
typedef struct {
    const double *coordinates;
    int mode, nominal;
} sh_scale_shift;

/* An export names its tables, and the compiler then leaves out the code for what its problem lacks. */
#if defined(SH_TABLES)
static const sh_tables SH_TABLES;
#define TABLES(controller) ((void)(controller), &SH_TABLES)
#define MAY_BE_DISTURBED (SH_TABLES.sizes.p > 0)
#define WANTED(request) (SH_FILTERS ? (request)->wanted : NULL)
#define HAS_LIBRARY(request) 0
#else
#define TABLES(controller) ((controller)->tables)
#define MAY_BE_DISTURBED 1
#define WANTED(request) ((request)->wanted)
#define HAS_LIBRARY(request) ((request)->library.solve != NULL)
#endif

#define PROBLEM(controller) (&(controller)->solver.problem)

SH_INLINE const sh_edge_table *edge_at(const sh_controller *controller, int stage)
{
    return &TABLES(controller)->edges[controller->path[stage]];
}

/* The mode of x_k. */
SH_INLINE int mode_index_at(const sh_controller *controller, int k)
{
    return k ? edge_at(controller, parent_of(PROBLEM(controller), k))->target : controller->mode;
}

SH_INLINE const sh_mode_table *mode_at(const sh_controller *controller, int k)
{
    return &TABLES(controller)->modes[mode_index_at(controller, k)];
}

SH_INLINE int has_backup(const sh_controller *controller) { return TABLES(controller)->sizes.side > 0; }

/* Whether the terminal set ends the backup trajectory. */
SH_INLINE int is_backed(const sh_controller *controller)
{
    return has_backup(controller) && !controller->unbacked;
}

SH_INLINE int in_backup(const sh_controller *controller, int k)
{
    return k < TABLES(controller)->sizes.side && k >= TABLES(controller)->sizes.preview;
}

SH_INLINE int is_idle(const sh_controller *controller, int k)
{
    return in_backup(controller, k) && controller->unbacked;
}

SH_INLINE int instant_of(const sh_controller *controller, int k)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    return sizes->side && k >= sizes->side ? k - sizes->side + sizes->preview : k;
}

/* The node of the plan itself that follows node k. */
SH_INLINE int next_costed(const sh_controller *controller, int k)
{
    return in_backup(controller, k + 1) ? TABLES(controller)->sizes.side : k + 1;
}

/* The step b at which the terminal constraint is imposed. */
SH_INLINE int terminal_step(const sh_controller *controller)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    if (controller->robust_step) return controller->robust_step;
    return is_backed(controller) ? sizes->last_terminal_step : sizes->terminal_step;
}

/* Whether the tube is worked out beforehand, in a table, and not along each step's path. */
SH_INLINE int has_tube_table(const sh_controller *controller)
{
    return TABLES(controller)->sizes.directions > 0;
}

SH_INLINE int has_moving_limits(const sh_controller *controller)
{
    return TABLES(controller)->sizes.instants > 0;
}

SH_INLINE int quantity_count(const sh_sizes *sizes) { return sizes->states + sizes->inputs + sizes->outputs; }

SH_INLINE sh_sequence sequence_of(const sh_sequence *sequences, int quantity)
{
    return sequences ? sequences[quantity] : (sh_sequence){NULL, 0};
}

/* Entry i of a sequence that has some. */
SH_INLINE double entry_of(sh_sequence sequence, int i)
{
    return sequence.values[i < sequence.count ? i : sequence.count - 1];
}

/* The largest entry of a normal, or 1 if all are 0. */
SH_INLINE double normal_size(const double *normal, int count)
{
    double size = 0.0;
    for (int i = 0; i < count; i++) size = larger(size, fabs(normal[i]));
    return size > 0.0 ? size : 1.0;
}

/* Beside a longer normal, 1e20 would be an ordinary limit. What stands for infinity then grows with it. */
#define LONG_NORMAL 1e10

/* From where the limit of a half-space stands for infinity, given the size of its normal. */
SH_INLINE double endless_limit(double size) { return SH_NO_BOUND * larger(size / LONG_NORMAL, 1.0); }

/* Whether the terminal set is a nominal one, and the tube's table tightens the limits. */
SH_INLINE int is_nominal(const sh_controller *controller)
{
    return has_tube_table(controller) && !controller->robust_step;
}

/* Whether the plan leaves out a part of the forecast, or does not start from the estimate. */
SH_INLINE int deviates(const sh_controller *controller)
{
    /* Robust sets under sensors were proved for an observer that ignores forecasts. */
    return has_tube_table(controller) &&
           (controller->resumed || (controller->robust_step && TABLES(controller)->sizes.measurements));
}

SH_INLINE const sh_slide *slide_of(const sh_mode_table *mode, int nominal)
{
    return &mode->slides[nominal ? 0 : mode->slides_count - 1];
}

SH_INLINE const sh_slide *slide_at(const sh_controller *controller, int k)
{
    return slide_of(mode_at(controller, k), is_nominal(controller));
}

SH_INLINE size_t gain_size(const sh_problem *problem)
{
    return (size_t)INPUTS(problem) * PADDED(STATES(problem));
}

/* The first `count` stages of a plan along this step's path. */
SH_INLINE sh_guide guide_along(const sh_controller *controller, const double *plan, int count, int repeats)
{
    return (sh_guide){plan, controller->feedback, count, repeats, controller->path};
}

SH_INLINE const double *gain_of(const sh_controller *controller, const sh_guide *guide, int k)
{
    if (!TABLES(controller)->sizes.path_feedback) return TABLES(controller)->edges[guide->path[k]].feedback;
    return guide->feedback + k * gain_size(PROBLEM(controller));
}

/* The gain of this step's stage k. */
SH_INLINE const double *feedback_at(const sh_controller *controller, int k)
{
    const sh_guide own = guide_along(controller, NULL, 0, 0);
    return gain_of(controller, &own, k);
}

SH_INLINE const double *forecast_at(const sh_controller *controller, int k)
{
    return controller->forecast + k * PADDED(TABLES(controller)->sizes.p);
}

SH_INLINE const double *full_forecast_at(const sh_controller *controller, int k)
{
    return (deviates(controller) ? controller->full_forecast : controller->forecast) +
           k * PADDED(TABLES(controller)->sizes.p);
}

SH_INLINE int has_forecast(const sh_controller *controller)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    for (int k = 0; k < sizes->stages; k++)
        for (int j = 0; j < sizes->p; j++)
            if (!isnan(forecast_at(controller, k)[j])) return 1;
    return 0;
}

/* to += what the known disturbances add */
SH_INLINE void add_forecast(double *to, const double *disturbance, const double *forecast, int p, int width)
{
    for (int j = 0; j < p; j++)
        if (!isnan(forecast[j])) add_multiple(to, forecast[j], disturbance + j * PADDED(width), width);
}

/* How far column j of a request's forecast lies outside its box at stage k. What is not finite is unknown,
 * which the present value of a measured disturbance must not be. */
SH_INLINE double outside_box(const sh_controller *controller, const sh_request *request, int k, int j)
{
    const sh_edge_table *edge = edge_at(controller, k);
    const double w =
        k < request->forecast_steps ? request->forecast[k * TABLES(controller)->sizes.forecasts + j] : NAN;
    if (!(fabs(w) < HUGE_VAL)) return k ? 0.0 : edge->forecast_lack[j];
    return larger(larger(edge->forecast_lower[j] - w, w - edge->forecast_upper[j]), 0.0);
}

/* A bound on rounding is this many times what a solver usually meets, and its back-off need cover only that.
 */
#define WORST_OVER_USUAL_ROUNDING 8.0

/* How far past its posed limits a step that is proved already may seem to go. */
SH_INLINE double proved_tolerance(const sh_tables *tables)
{
    return tables->state_tolerance + 2.0 * WORST_OVER_USUAL_ROUNDING * tables->rounding_margin;
}

/* NaN counts as equal to itself. */
SH_INLINE int same_values(const double *a, const double *b, int count)
{
    for (int j = 0; j < count; j++)
        if (a[j] != b[j] && !(isnan(a[j]) && isnan(b[j]))) return 0;
    return 1;
}

/* An input that is fixed has no scale, and is 0 in scaled coordinates. */
SH_INLINE double over_scale(double value, double scale) { return scale > 0.0 ? value / scale : 0.0; }

#endif
