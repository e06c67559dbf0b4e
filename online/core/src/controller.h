/* What a controller keeps in its workspace. */
#ifndef SH_CONTROLLER_H
#define SH_CONTROLLER_H

#include "solver.h"
#include "tables.h"

/* A plan has a row w = (x after the step, u) for each stage, like the solver's iterate. */
struct sh_controller {
    const sh_tables *tables;
    sh_solver solver; /* its `start` is the measured state */

    int mode, *path; /* this step's mode, and the edge of each stage */
    double *plan;    /* this step's choice */
    double *trial;   /* a candidate */
    double *wanted;  /* a filter's first input, scaled */
    double *input;   /* what the step returns */

    /* The last checked plan, its edges, and how many of its stages have been applied: 0 if there is none. */
    double *memory;
    int *memory_path, applied;
};

/* Stages for a rollout to follow with feedback: `count` rows, of which the first sets out from `start`. */
typedef struct {
    const double *start, *rows;
    int count;
} sh_guide;

SH_INLINE const sh_edge *edge_at(const sh_controller *controller, int stage)
{
    return &controller->tables->edges[controller->path[stage]];
}

/* The mode of x_k. */
SH_INLINE const sh_mode *mode_at(const sh_controller *controller, int k)
{
    return &controller->tables->modes[k ? edge_at(controller, k - 1)->target : controller->mode];
}

/* The set that binds on the state that a stage reaches, or NULL. */
SH_INLINE const sh_set *set_at(const sh_controller *controller, int stage)
{
    if (controller->tables->binding[stage] == 0.0) return NULL;
    return stage ? &mode_at(controller, stage + 1)->invariant : &edge_at(controller, 0)->landing;
}

#endif
