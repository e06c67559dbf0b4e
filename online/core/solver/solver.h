/* The solver's state. A dual active-set method is the quick way, and an interior-point method the sure one.
 * Both take their steps from one Riccati recursion. */
#ifndef SH_SOLVER_H
#define SH_SOLVER_H

#include "../include/safehorizon.h"
#include "problem.h"

/* An export whose working set can hold every row, and which has at most one cone, may leave out the penalties
 * and the interior-point method. */
#if !defined(SH_DUAL_ONLY)
#define SH_DUAL_ONLY 0
#endif

#define HELD_SHARE 0.2                       /* of the check's slack: how closely the constraints must hold */
#define LEAST_ERROR BY_PRECISION(1e-8, 1e-4) /* what may be left of the way to the optimum */

/* So many changes of the working set, or Newton steps on a cone, count as one iteration. They take about as
 * long as one of the interior-point method. */
#define WORK_PER_ITERATION 5

/* A member (head, tail) of the second-order cone has head >= ||tail||. */
typedef struct {
    double head, *tail;
} sh_cone_vector;

/* What the solver keeps for one cone. The names follow sh_solver's. */
typedef struct {
    /* Its part of the Newton system: gram_weight gram + the sum of weights[i] normals[i] normals[i]'. */
    double gram_weight, weights[2], *normals[2];

    int active;

    sh_cone_vector s, z, ds, dz, residual, aim;
    sh_cone_vector point; /* the Nesterov-Todd scaling point, with determinant 1 */
    double inverse_det_s, inverse_det_z;
} sh_cone_state;

/* The rows that are held as equalities. working_set.c explains Q and R. */
typedef struct {
    int count, capacity;
    int removals; /* since the factors were new; each leaves some rounding in them */
    int *rows;
    double *basis;    /* Q */
    double *triangle; /* R, by columns */
    double *lengths;  /* of the members' normals */
    double *unmet;    /* the step -Q' unmet brings the members to their limits */
    double *change;   /* of the multipliers */
    double *scratch;
} sh_working_set;

/* one_cone.c explains C, P and S. Each needs those before it. */
enum { CONE_UNKNOWN, CONE_ROWS, CONE_PROJECTED, CONE_ROOT };

typedef struct {
    int known;
    double *rows, *projected, *root; /* C, P, and a lower triangle with root root' = S */
    double *factor, *scratch;
    double rounding, trace; /* of S */
    double stiffness;
    int misled; /* a rough answer has misled this pass, so only exact ones will do */
} sh_one_cone;

typedef struct {
    sh_problem problem;

    /* The iterate and its step. w always obeys the dynamics. */
    double *w, *dw;
    double *cost_gradient, *gradient;
    double *kept; /* the best answer so far */

    /* The Newton system adds G' diag(weight) G to the cost's Hessian, and raises each pivot that is below
     * `flat` to `flat_weight`. */
    double *weight, *diagonal;
    double flat, flat_weight;

    /* Its factors: for each input of each node, and then the scale and shift, a row of gains and a pivot. */
    double *gains, *inverse_pivots, *feedforward;
    double *dampings;                             /* what that and noise add to each pivot */
    double *hessian, *product, *joint, *terminal; /* square matrices */
    double *forked;     /* the second chain's cost-to-go, on the variables of the fork */
    double *scratch[3]; /* vectors */

    /* The inequalities G w + s = h with multipliers z. */
    double *s, *z, *ds, *dz;
    double *residual;      /* G w + s - h at the start; `unmet` times that now */
    double *inverse;       /* 1 / (s z) */
    double *aim;           /* the product s z that the step aims for, over s */
    double first_residual; /* its largest magnitude */
    double unmet, mended;  /* `mended` times the residual is what the current direction removes */
    double first_cost;
    sh_cone_state *cones;
    double *cone_storage;

    /* The active-set method. Its multipliers are z, and its vectors have an entry for each pivot. */
    sh_working_set working;
    sh_one_cone one_cone;
    double *roots;            /* of the pivots */
    double *step, *direction; /* from w to the last point that was measured, and on from there */
    double largest_change;    /* of a multiplier in this pass */
    double *last_active;      /* the multipliers of the answer before */
    double penalty;           /* the weight of the rows that are held by one, or 0 */
    int penalised;            /* how many those are */
    int warm;                 /* w and z are an answer's */
    int moving;               /* from this node on, it had the same active rows as the one before */
    int factored; /* the factors are those of the cost alone, and the working set's go with them */

    int relaxation; /* how much of their back-off the limits have lost, to be feasible */

    int iterations, most_iterations;
    int credit; /* the work that is left of the present iteration */
    const sh_deadline *deadline;
} sh_solver;

/* The ratio test of a direction: how far it can go before it meets the boundary. */
typedef struct {
    double primal, dual; /* one over the longest step that s, and z, can take */
    double cross;        /* ds' dz */
} sh_ratios;

/* Where the back-off is infeasible, the limits are relaxed: to just inside the true ones, and then to those.
 * With no interior-point method to find the way there, they last go just outside, which the check allows.
 */
enum { BACKED_OFF, JUST_INSIDE, RELAXED, JUST_OUTSIDE };

/* How many slacks inside the relaxed limits the solver aims, where that is less than the back-off. */
SH_INLINE double slacks_inside(const sh_solver *solver)
{
    return solver->relaxation == BACKED_OFF ? SH_NO_BOUND : 0.3 * (RELAXED - solver->relaxation);
}

SH_INLINE pack limits_at(const sh_problem *problem, double inside, int i)
{
    return -lanewise_min(-load(problem->backed_off + i),
                         inside * load(problem->slack + i) - load(problem->relaxed + i));
}

SH_INLINE double cone_limit(const sh_solver *solver, const sh_posed_cone *cone)
{
    return larger(cone->backed_off, cone->relaxed - slacks_inside(solver) * cone->slack);
}

SH_INLINE int keeps_cone(const sh_solver *solver)
{
    return has_one_cone(&solver->problem) && solver->cones->active;
}

SH_INLINE int is_past(const sh_deadline *deadline)
{
    return deadline->now && deadline->now(deadline->context) >= deadline->end;
}

/* Count work of the active-set method. Return 0 if that needs an iteration for which there is no time. */
SH_INLINE int spend(sh_solver *solver, int work)
{
    if (solver->credit < work) {
        if (solver->iterations >= solver->most_iterations || is_past(solver->deadline)) return 0;
        solver->iterations++;
        solver->credit += WORK_PER_ITERATION;
    }
    solver->credit -= work;
    return 1;
}

/* Most multipliers are 0, so whole packs are passed over. */
#define FOR_POSITIVE(i, values, count)                                    \
    FOR_PACKS (first, count)                                              \
        if (lane_min(-load((values) + first)) < 0.0)                      \
            for (int i = first; i < first + SH_LANES && i < (count); i++) \
                if ((values)[i] > 0.0)

#endif
