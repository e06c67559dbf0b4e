/* The interior-point solver: its state, and what the step calls. */
#ifndef SH_SOLVER_H
#define SH_SOLVER_H

#include <stddef.h>

#include "../include/safehorizon.h"
#include "dense.h"
#include "problem.h"

/* An export fixes the dimensions, and the compiler then unrolls the small loops. */
#if defined(SH_STATES)
#define STATES(owner) ((void)(owner), SH_STATES)
#define INPUTS(owner) ((void)(owner), SH_INPUTS)
#else
#define STATES(owner) ((owner)->n)
#define INPUTS(owner) ((owner)->m)
#endif
#define STRIDE(owner) PADDED(STATES(owner) + INPUTS(owner))

/* The general rows that act on the coordinates first .. first + size - 1 of one stage. */
typedef struct {
    const sh_rows *rows;
    int stage, first, size;
    int start; /* their place among the inequalities */
} sh_block;

/* A member (head, tail) of the second-order cone has head >= ||tail||. */
typedef struct {
    double head, *tail;
} sh_cone_vector;

/* One ellipsoid, as s = (radius, L (x - center)) in the cone. The names follow sh_solver's. */
typedef struct {
    const sh_ellipsoid *ellipsoid;
    int stage;
    sh_cone_vector s, z, ds, dz, residual, aim;
    sh_cone_vector point; /* the Nesterov-Todd scaling point, with determinant 1 */
    double weight;        /* 1 / eta^2, where eta is the size of the scaling */
    double inverse_det_s, inverse_det_z;
} sh_cone;

typedef struct {
    int n, m, horizon;

    /* The problem, which the caller fills in. */
    sh_stage *stages;
    double *start;      /* x0 */
    double *linear;     /* the cost's linear terms, by stage */
    double cost_offset; /* its constant term */
    double cost_floor;  /* below this cost the tolerance is absolute */

    /* The iterate and its step, by stage. w always obeys the dynamics. */
    double *w, *dw;
    double *cost_gradient, *gradient, *diagonal;

    /* The linear inequalities G w + s = h with multipliers z: the upper bounds of all stages, then the
     * lower bounds, then the blocks. A missing bound is the row 0 <= 1, so no loop needs a branch. */
    int count, block_count;
    sh_block *blocks;
    double *sign; /* a bound's entry of G */
    double *s, *z, *ds, *dz;
    double *residual;      /* G w + s - h at the start; `unmet` times that now */
    double *inverse;       /* 1 / (s z) */
    double *weight;        /* z / s */
    double *aim;           /* the product s z that the step aims for, over s */
    double first_residual; /* its largest magnitude */
    double unmet, mended;  /* `mended` times the residual is what the current direction removes */

    int cone_count;
    sh_cone *cones;
    double *cone_storage;

    /* The Riccati factors: for each input of each stage, a row of gains and the inverse of a pivot. */
    double *gains, *inverse_pivots, *feedforward;
    double *hessian, *product, *joint; /* square matrices */
    double *scratch[3];                /* vectors */
    double regularisation;

    int iterations;
} sh_solver;

/* What a direction leaves of the way to the boundary. */
typedef struct {
    double primal, dual; /* one over the longest step that s, and z, can take */
    double cross;        /* ds' dz */
} sh_room;

#define ALIGNMENT 32

/* Hands out consecutive pieces of the caller's memory. With no memory, it only counts. */
typedef struct {
    char *memory;
    size_t used;
} sh_arena;

static void *take(sh_arena *arena, size_t count, size_t size)
{
    char *piece = arena->memory ? arena->memory + arena->used : NULL;
    arena->used += (count * size + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
    return piece;
}

static double *take_doubles(sh_arena *arena, size_t count) { return take(arena, count, sizeof(double)); }

#endif
