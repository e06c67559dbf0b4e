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

    /* The edges that are known to come, from the present step on, and how many those are. */
    int *preview, known;

    /* The last step: its edge or -1, its (x, u), its forecast, and what that adds beyond the box. */
    int edge;
    double *stage, *forecast, *beyond_box;
} sh_estimate;

/* Where the plans' coordinates have their origin; see frame.c. */
typedef struct {
    double *counts, *origin; /* how many of each translation, and their physical sum */
    double distance;         /* the largest entry of that, in the present mode's scales */
} sh_frame;

/* Limits that move: normal (x, u) <= bound, physical, by instant from now. The rows are the upper bounds, the
 * lower ones and the half-spaces. Only the last have normals here; the others' are in the tables. */
typedef struct {
    double *bounds, *normals;
} sh_limits;

/* The last checked plan. It is followed as it was checked, so rounding cannot add up against it. */
typedef struct {
    double *plan, *scale_shift, *forecast, *feedback;
    int *path;
    int mode;    /* whose moves its scale and shift refer to */
    int stages;  /* how many come before the laws take over */
    int age;     /* how many steps have passed; 0 if there is no plan */
    int trusted; /* all of them went as expected */

    /* With nominal sets the plan is the centre of a tube. Where that centre is now, how many steps ago it was
     * the estimate (at most terminal_step + 1), and the unplanned shares of those steps. */
    int elapsed;
    double *nominal_state, *unplanned_shares;

    sh_limits accepted; /* the plan keeps them; they outlast it */
    int backed_steps;   /* so many more steps start with the backup trajectory, since one has needed it */
} sh_memory;

/* Which moving limits a plan must keep. Where those are not the given ones, the given ones are soft. */
typedef enum {
    GIVEN_LIMITS,
    PLANNED_LIMITS,  /* the accepted ones, and over the plan itself the given ones too */
    ACCEPTED_LIMITS, /* those that the last plan keeps, wherever the given ones are no looser */
    NO_LIMITS        /* even those are given up, which only a failed assumption can force */
} sh_hard_limits;

/* Under uncertainty the last plan need not solve the FRESH problem. It does solve the other one for its sets.
 */
typedef enum {
    FRESH,    /* from the estimate, with the given forecast */
    RESUMED,  /* nominal sets: from the last plan's nominal state, with only that plan's forecast */
    SHORTENED /* robust sets: they bind where the last plan's did, and its forecast completes the given one */
} sh_tube_start;

/* One of the problems that a step can pose. */
typedef struct {
    sh_hard_limits limits;
    sh_tube_start tube;
    int backup; /* the problem has the backup trajectory, which the terminal set then ends */
} sh_attempt;

/* Where the check works. Nothing else writes here. */
typedef struct {
    double *image, *tail; /* of the posed rows, and of a cone */
    sh_rows *set_rows;    /* what limits that move ask of a set that a fallback would use */
} sh_check;

struct sh_controller {
    const sh_tables *tables;
    sh_solver solver; /* its problem is the current attempt's */
    sh_estimate estimate;
    sh_frame frame;
    sh_memory memory;
    sh_check check;

    int mode, *path;         /* this step's mode, and the edge of each stage */
    double *scaled_estimate; /* in the frame */

    /* The attempt that is posed, the step b of its terminal constraint, and how many steps ago its start was
     * the estimate. */
    sh_attempt attempt;
    int terminal_step, elapsed;

    /* Forecasts are by stage, in half-widths of the box, with NaN where unknown: the request's, the last
     * plan's, and the first completed by the second. */
    double *given, *recalled, *completed;
    /* The last values of the request's, where it has ended; and whether the cost has to add any. */
    double *held;
    int holds_forecast;
    /* Which of the first three the attempt's plan counts on, and which has all that is known. */
    const double *forecast, *full_forecast;

    double *feedback; /* by stage, where it depends on the path */
    double *plan;     /* this step's choice */
    double *trial;    /* a candidate */
    double *input;    /* what the step returns */

    sh_limits limits;  /* as this step was given them */
    int limits_follow; /* they are nowhere tighter than the accepted ones */
    sh_rows *moving_rows;
    double *moving_storage, *moving_row, *no_disturbance;

    /* The cost as in sh_weights, its physical Hessians by kind of stage, and the nodes' scaled ones. */
    double *weight, *reference, *linear, *terminal;
    int terminal_follows, default_weights; /* as in sh_cost_table */
    int weights_dropped;                   /* the default weights have given way to a price */
    double *curvatures, *hessians, *no_curvature;
    double *aim; /* the request's reference that the gradients were made for */
    int aims;    /* how many states that has */

    /* Which parts of the solver's problem are up to date, and whether the memory has the feedback. */
    int has_dynamics, has_constraints, has_hessians, has_gradients, feedback_saved;
    int has_answer; /* nothing but the state can have changed since the last solve */

    /* Scratch: vectors as wide as the terminal node, and as long as any block of rows; then by purpose. */
    double *scratch[3], *row_scratch[2];
    double *tightening, *unplanned_shares, *generators, *cone_offsets, *terms[3], *move, *shifted,
        *forecast_effect, *average_load, *last_forecast, *held_drift, *corral;
};

/* Stages for a rollout to follow with feedback. After `count` of them, the laws take over, or the last is
 * repeated. `feedback` is as in sh_controller, and `path` has the edges whose gains the stages were planned
 * with. */
typedef struct {
    const double *plan, *feedback;
    int count, repeats;
    const int *path;
} sh_guide;

/* A terminal set's scale and shift, with the mode whose moves they refer to. NULL stands for the stored sets.
 */
typedef struct {
    const double *coordinates;
    int mode;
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

SH_INLINE int in_backup(const sh_controller *controller, int k)
{
    return k < SIDE(PROBLEM(controller)) && k > PROBLEM(controller)->fork;
}

SH_INLINE int instant_of(const sh_controller *controller, int k)
{
    const sh_problem *problem = PROBLEM(controller);
    return SIDE(problem) && k >= SIDE(problem) ? k - SIDE(problem) + problem->fork + 1 : k;
}

/* The node of the plan itself that follows node k. */
SH_INLINE int next_costed(const sh_controller *controller, int k)
{
    return in_backup(controller, k + 1) ? SIDE(PROBLEM(controller)) : k + 1;
}

/* Nominal sets have a tube that is worked out beforehand, in a table. For robust sets, each step works it out
 * along its path. */
SH_INLINE int has_tube_table(const sh_controller *controller)
{
    return TABLES(controller)->sizes.directions > 0;
}

SH_INLINE int has_moving_limits(const sh_controller *controller)
{
    return TABLES(controller)->sizes.instants > 0;
}

SH_INLINE int has_soft_limits(const sh_controller *controller)
{
    return has_moving_limits(controller) && controller->attempt.limits != GIVEN_LIMITS;
}

SH_INLINE sh_limits hard_limits(const sh_controller *controller)
{
    return has_soft_limits(controller) ? controller->memory.accepted : controller->limits;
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

SH_INLINE int is_resumed(const sh_controller *controller)
{
    return has_tube_table(controller) && controller->attempt.tube == RESUMED;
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
    return controller->full_forecast + k * PADDED(TABLES(controller)->sizes.p);
}

SH_INLINE int has_forecast(const sh_controller *controller, const double *forecast)
{
    const sh_sizes *sizes = &TABLES(controller)->sizes;
    for (int k = 0; k < PROBLEM(controller)->horizon; k++)
        for (int j = 0; j < sizes->p; j++)
            if (!isnan(forecast[k * PADDED(sizes->p) + j])) return 1;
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
