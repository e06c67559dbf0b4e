/* The problem of one step, in scaled coordinates.
 *
 * Node k = 0 .. horizon has the variables v = (x, u) and the cost v' hessian v / 2 + linear' v. The first x
 * is given, and each later one follows from the node before. The terminal node is one more node, for the
 * terminal constraint: it holds a copy of the variables of the node `branch`, and then the d of the scale and
 * shift. In an array of variables, each node is padded with zeros to whole packs.
 *
 * With a backup trajectory the nodes form a tree: those from `side` on are a second chain, which follows the
 * node `fork`. The first chain then ends at the node before `side`, which has no dynamics.
 */
#ifndef SH_PROBLEM_H
#define SH_PROBLEM_H

#include <limits.h>

#include "../include/safehorizon.h"
#include "dense.h"

/* A bound this large is no bound. */
#define SH_NO_BOUND 1e20

/* An export fixes the dimensions, and the compiler then unrolls the small loops. */
#if defined(SH_STATES)
#define STATES(owner) ((void)(owner), SH_STATES)
#define INPUTS(owner) ((void)(owner), SH_INPUTS)
#define SCALE_SHIFT(owner) ((void)(owner), SH_SCALE_SHIFT)
#else
#define STATES(owner) ((owner)->n)
#define INPUTS(owner) ((owner)->m)
#define SCALE_SHIFT(owner) ((owner)->d)
#endif
#if defined(SH_SIDE)
#define SIDE(owner) (SH_SIDE ? (owner)->side : 0)
#else
#define SIDE(owner) ((owner)->side)
#endif
#if !defined(SH_CONES)
#define SH_CONES INT_MAX
#endif
#define STRIDE(owner) PADDED(STATES(owner) + INPUTS(owner))
#define TERMINAL_WIDTH(owner) (STATES(owner) + INPUTS(owner) + SCALE_SHIFT(owner))

/* Call function(..., n, m). On small problems the loops cost more than the arithmetic, unless the compiler
 * knows their lengths. */
#if defined(SH_SPECIALISE) && SH_SPECIALISE
#define SH_CASE(owner, states, inputs, function, ...) \
    (owner)->n == states && (owner)->m == inputs ? function(__VA_ARGS__, states, inputs)
#define WITH_SIZES(owner, ...)                                                                            \
    (SH_CASE(owner, 2, 1, __VA_ARGS__) : SH_CASE(owner, 3, 1, __VA_ARGS__) : SH_CASE(                     \
        owner, 4, 1,                                                                                      \
        __VA_ARGS__) : SH_CASE(owner, 5, 1,                                                               \
                               __VA_ARGS__) : SH_CASE(owner, 2, 2,                                        \
                                                      __VA_ARGS__) : SH_CASE(owner, 4, 2,                 \
                                                                             __VA_ARGS__) : SH_ANY(owner, \
                                                                                                   __VA_ARGS__))
#else
#define WITH_SIZES SH_ANY
#endif
#define SH_ANY(owner, function, ...) function(__VA_ARGS__, STATES(owner), INPUTS(owner))

typedef struct {
    const sh_map *dynamics;
    const double *hessian;
} sh_node;

/* General rows on one node. They fill `capacity` places among the inequalities, padded with 0 <= 1. */
typedef struct {
    const sh_rows *rows;
    int node, start, capacity;
    int later; /* where the same kind of rows starts at the next node, or -1 */
} sh_block;

/* A cone on one node. Its limits are as in sh_problem. */
typedef struct {
    const sh_cone *table;
    double *offset;
    double backed_off, relaxed, slack;
    int node;
} sh_posed_cone;

struct sh_problem {
    int n, m, d, horizon;
    int branch;     /* -1 if there is no terminal node */
    int fork, side; /* `side` is 0 if there is one chain */
    sh_node *nodes;
    double *start;   /* the first x */
    double *offsets; /* of the dynamics, by stage */
    double *linear;
    double cost_offset;
    double curvature, least_curvature; /* the extremes of the Hessians' positive diagonal entries */

    /* The inequalities G w <= limit: the upper bounds of all nodes, the lower bounds, and the blocks.
     * A missing bound is the row 0 <= 1, so no loop needs a branch. */
    int count, block_count, cone_count;
    double *sign;       /* a bound's entry of G */
    double *backed_off; /* the limits, backed off */
    double *relaxed;    /* the limits where the back-off is infeasible */
    double *slack;      /* how far a checked plan may pass those */
    sh_block *blocks;
    sh_posed_cone *cones; /* like the blocks, in the order of their nodes */

    const sh_slide *slide; /* of the terminal node, whose last block holds its rows */
};

SH_INLINE int terminal_node(const sh_problem *problem) { return problem->horizon + 1; }

/* The node whose dynamics lead to node k. */
SH_INLINE int parent_of(const sh_problem *problem, int k)
{
    return k == SIDE(problem) ? problem->fork : k - 1;
}

/* An export knows the most cones that it can have, and leaves out the code for more. */
SH_INLINE int has_one_cone(const sh_problem *problem) { return SH_CONES > 0 && problem->cone_count == 1; }
SH_INLINE int has_several_cones(const sh_problem *problem) { return SH_CONES > 1 && problem->cone_count > 1; }

/* The variables that have bounds, which are all but the terminal node's. */
SH_INLINE int bounded_count(const sh_problem *problem) { return terminal_node(problem) * STRIDE(problem); }

SH_INLINE int variable_count(const sh_problem *problem)
{
    return bounded_count(problem) + PADDED(TERMINAL_WIDTH(problem));
}

SH_INLINE int width_of(const sh_problem *problem, int node)
{
    return node == terminal_node(problem) ? TERMINAL_WIDTH(problem) : STATES(problem) + INPUTS(problem);
}

#endif
