/* The constant pieces that a step's problem is made of, in scaled coordinates.
 *
 * Stage k has the variables w = (x after the step, u), n + m of them. Unless a comment says otherwise,
 * vectors and matrix rows are padded with zeros to stride = PADDED(n + m).
 */
#ifndef SH_PROBLEM_H
#define SH_PROBLEM_H

/* A bound this large is no bound. */
#define SH_NO_BOUND 1e20

/* H y <= h. The count is padded to a multiple of 4 with rows 0 <= 1. */
typedef struct {
    int count;
    const double *columns; /* H', one row of `count` entries for each coordinate of y */
    const double *limits;  /* h */
} sh_rows;

typedef struct {
    const double *lower, *upper;
    sh_rows rows;
} sh_polytope;

/* ||L (x - center)|| <= 1 */
typedef struct {
    const double *center;
    const double *factor;     /* L */
    const double *transposed; /* L' */
    const double *gram;       /* L' L */
} sh_ellipsoid;

/* x+ = A x + B u + c */
typedef struct {
    const double *rows;    /* [A B] */
    const double *columns; /* [A B; 0 I]', which takes (x, u) to w */
    const double *offset;  /* c */
} sh_dynamics;

typedef struct {
    const sh_dynamics *dynamics;
    const double *state_weight; /* the n rows [Q 0] of the cost w' diag(Q, R) w / 2 + linear' w */
    const double *input_weight; /* the m rows [0 R] */
    const sh_polytope *state, *input;
    const sh_rows *facets;         /* a polytopic set that x must lie in, or NULL */
    const sh_ellipsoid *ellipsoid; /* an ellipsoidal one, or NULL */
    double backoff;                /* by how much every inequality is tightened */
} sh_stage;

/* How much of each kind of constraint one problem can have. */
typedef struct {
    int rows, blocks, cones;
} sh_capacity;

#endif
