/* The SafeHorizon core: one step of a safe model-predictive controller, in C99.
 *
 * It allocates nothing, has no global state and reads no clock of its own. Compile core.c.
 */
#ifndef SAFEHORIZON_H
#define SAFEHORIZON_H

#include <stddef.h>

#include "tables.h"

/* Defining this as `static inline` lets several copies of the core share one program. */
#ifndef SH_API
#define SH_API
#endif

typedef struct sh_controller sh_controller;
typedef struct sh_problem sh_problem;

/* Where the input came from. */
typedef enum { SH_FROM_SOLVER, SH_FROM_PREVIOUS_PLAN, SH_FROM_LAW, SH_BEST_EFFORT, SH_REJECTED } sh_status;

/* What became of the solve. */
typedef enum {
    SH_SOLVED,
    SH_INFEASIBLE,
    SH_ITERATION_LIMIT,
    SH_OUT_OF_TIME,
    SH_NUMERICAL_ERROR,
    SH_FAILED_CHECK,
    SH_SKIPPED
} sh_outcome;

/* What keeps a plan that passed the check from being guaranteed. */
typedef enum {
    SH_NO_LAPSE,
    SH_TOO_FAR,
    SH_ESTIMATE_IN_DOUBT,
    SH_FORECAST_NOT_AS_DECLARED,
    SH_LIMITS_GIVEN_UP,
    SH_UNSAFE_START,
    SH_FEEDBACK_CLIPPED
} sh_lapse;

typedef struct {
    double (*now)(void *context); /* NULL for no deadline */
    void *context;
    double end;
} sh_deadline;

/* A solver in place of the core's own. It writes a plan for the problem, which solver/problem.h describes. */
typedef struct {
    sh_outcome (*solve)(void *context, const sh_problem *problem, double *plan); /* NULL for none */
    void *context;
} sh_library;

/* A state's entries start at the next instant, and an input's at this one. The last holds for ever. */
typedef struct {
    const double *values;
    int count; /* 0 for none */
} sh_sequence;

/* This signal and all after it are not known. The first must be, unless its mode has only one transition. */
#define SH_UNKNOWN_SIGNAL (-1)

/* All values are physical. */
typedef struct {
    const double *state; /* or the measurements, where there are sensors */
    int mode;
    const int *signals;      /* NULL, or as many as the preview, or fewer and then SH_UNKNOWN_SIGNAL */
    const double *reference; /* NULL, one state, or one for each stage */
    int reference_per_stage;
    const double *wanted;   /* NULL, or the input that a safety filter should pass on */
    const double *applied;  /* NULL, or the input that acted in place of the last one returned */
    const double *forecast; /* the coming disturbances, a row for each step, NaN where unknown */
    int forecast_steps;
    /* NULL, or a sequence for each quantity: the states, the inputs and the outputs. */
    const sh_sequence *lower, *upper, *references, *prices;
    /* normals x <= limits: for each stage from the next instant on, all the declared rows. */
    const double *half_space_normals, *half_space_limits;
    int half_space_stages;
    int max_iterations; /* for each solve */
    sh_deadline deadline;
    sh_library library;
} sh_request;

typedef struct {
    const double *input; /* in the workspace, until the next step */
    int inputs;
    sh_status status;
    sh_outcome outcome;
    int guaranteed;
    sh_lapse lapse;
    int as_expected;
    int limits_kept;
    int iterations;
    const double *estimate; /* of the state, in the workspace */
    double excess;          /* its error is at most the tables' error_bound + excess * spread */
} sh_result;

/* New parts of the cost. Matrices are stored by rows, with no padding; NULL leaves a part as it is. */
typedef struct {
    const double *state_weight, *terminal_weight, *input_weight, *output_weight, *input_change_weight;
    const double *state_reference, *input_reference, *output_reference;
    const double *state_linear, *input_linear;
    const double *soft_weights; /* one for each soft limit */
} sh_cost_change;

/* `lengths` has an entry for each of SH_ARRAYS. They are worked out with the tables. */
SH_API size_t sh_workspace_size(const int *lengths);

/* Return NULL if the workspace is too small. It may have any alignment, and must not move afterwards. */
SH_API sh_controller *sh_init(const sh_tables *tables, const int *lengths, void *workspace, size_t size);

/* Forget the last plan, and start the estimate and the remembered inputs again. NULL repeats the last start.
 * Return 0, or -1 and change nothing if a value is not finite. */
SH_API int sh_reset(sh_controller *controller, const double *state, const double *previous_input);

/* Return 0, or -1 and change nothing if a value is not finite, a weight is negative or there is no such term.
 */
SH_API int sh_set_cost(sh_controller *controller, const sh_cost_change *change);

/* Return 0, or -1 and change nothing if the mode is unknown, a signal has no transition, or a sequence is
 * wrong. */
SH_API int sh_step(sh_controller *controller, const sh_request *request, sh_result *result);

/* After a step, write the state that the model expects next, and what any sensors would then read. Return its
 * mode. */
SH_API int sh_predict(const sh_controller *controller, double *state, double *measurements);

#endif
