/* The SafeHorizon core: one step of a safe model-predictive controller, in C99.
 *
 * It allocates nothing, has no global state and reads no clock of its own. Compile src/core.c.
 */
#ifndef SAFEHORIZON_H
#define SAFEHORIZON_H

#include <stddef.h>

/* Defining this as `static inline` lets several copies of the core share one program. */
#ifndef SH_API
#define SH_API
#endif

typedef struct sh_tables sh_tables; /* a controller's constant data */
typedef struct sh_controller sh_controller;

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

typedef struct {
    double (*now)(void *context); /* NULL for no deadline */
    void *context;
    double end;
} sh_deadline;

/* All values are physical. */
typedef struct {
    const double *state;
    int mode;
    const int *signals;      /* as many as the preview */
    const double *reference; /* NULL, one state, or one for each stage */
    int reference_per_stage;
    const double *wanted; /* NULL, or the input that a safety filter should pass on */
    int max_iterations;   /* for each of a step's two possible solves */
    sh_deadline deadline;
} sh_request;

typedef struct {
    const double *input; /* in the workspace, until the next step */
    int inputs;
    sh_status status;
    sh_outcome outcome;
    int guaranteed;
    int iterations;
} sh_result;

SH_API size_t sh_workspace_size(const sh_tables *tables);

/* Return NULL if the workspace is too small. It may have any alignment, and must not move afterwards. */
SH_API sh_controller *sh_init(const sh_tables *tables, void *workspace, size_t size);

/* Forget the last plan. */
SH_API void sh_reset(sh_controller *controller);

/* Return 0, or -1 and change nothing if the mode is unknown or a signal has no transition. */
SH_API int sh_step(sh_controller *controller, const sh_request *request, sh_result *result);

/* After a step, write the state that the model expects next, and return its mode. */
SH_API int sh_predict(const sh_controller *controller, double *state);

#endif
