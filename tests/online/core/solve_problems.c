/* Solve the problems that random_problems.py wrote to standard input, and write
 * the answers as doubles. */
#include <stdio.h>
#include <stdlib.h>

#include "core.c"

/* Every array gets a heap block of its exact size, so that the address
 * sanitizer sees any overrun. */
static void *owned[1 << 16];
static int owned_count;

static void *own(size_t count, size_t size) { return owned[owned_count++] = calloc(count ? count : 1, size); }

static int read_count(void)
{
    double value;
    return fread(&value, sizeof value, 1, stdin) == 1 ? (int)value : -1;
}

static double *read_array(void)
{
    const size_t count = read_count();
    double *array = own(count, sizeof(double));
    if (fread(array, sizeof(double), count, stdin) != count) exit(2);
    return array;
}

static void read_workspace(sh_controller *controller)
{
#define OWN_ARRAY(member, type) controller->member = own(read_count(), sizeof(type));
    SH_ARRAYS(OWN_ARRAY)
}

static void read_node(sh_problem *problem, int k)
{
    sh_map *dynamics = own(1, sizeof *dynamics);
    sh_rows *rows = own(1, sizeof *rows);
    dynamics->matrix = read_array();
    dynamics->columns = read_array();
    problem->nodes[k] = (sh_node){dynamics, read_array()};
    rows->count = read_count();
    rows->end = problem->n + problem->m;
    rows->matrix = read_array();
    rows->columns = read_array();
    if (rows->count)
        problem->blocks[problem->block_count++] =
            (sh_block){rows, k, problem->count, PADDED(rows->count), -1};
    problem->count += PADDED(rows->count);
    if (!read_count()) return;
    sh_cone *cone = own(1, sizeof *cone);
    cone->tail = read_array();
    cone->columns = read_array();
    cone->gram = read_array();
    cone->head = read_array();
    problem->cones[problem->cone_count++] = (sh_posed_cone){cone, read_array(), 1.0, 1.0, 1e-11, k};
}

int main(int argc, char **argv)
{
    const int max_iterations = argc > 1 ? atoi(argv[1]) : 100;
    const sh_deadline never = {NULL, NULL, 0.0};
    for (int n; (n = read_count()) > 0;) {
        sh_controller controller = {0};
        sh_solver *solver = &controller.solver;
        sh_problem *problem = &solver->problem;
        problem->n = n;
        problem->m = read_count();
        problem->horizon = read_count();
        read_workspace(&controller);
        lay_out_cones(solver, problem->horizon);

        problem->branch = -1;
        problem->count = 2 * bounded_count(problem);
        for (int k = 0; k <= problem->horizon; k++) read_node(problem, k);
        double **arrays[] = {&problem->start, &problem->offsets, &problem->linear,
                             &problem->sign,  &problem->relaxed, &problem->slack};
        for (size_t i = 0; i < sizeof arrays / sizeof *arrays; i++) *arrays[i] = read_array();
        problem->backed_off = problem->relaxed;
        problem->curvature = *read_array();
        problem->least_curvature = *read_array();

        /* The interior-point method's first iterate obeys the dynamics, so it can
         * stand for a step's guess. */
        start(solver);
        const double outcome = solve(solver, max_iterations, &never), iterations = solver->iterations;
        fwrite(&outcome, sizeof outcome, 1, stdout);
        fwrite(&iterations, sizeof iterations, 1, stdout);
        fwrite(solver->w, sizeof(double), bounded_count(problem), stdout);
        while (owned_count) free(owned[--owned_count]);
    }
    return 0;
}
