/* A library's solve. The posed problem goes to Python as the arguments of ConicProgram.update, and the plan
 * comes back. There, a plan has no padding and no terminal node: each node's (x, u), then the scale and
 * shift.
 */
#ifndef SH_LIBRARY_H
#define SH_LIBRARY_H

#include <Python.h>

#include "../solver/solver.h"

enum { ENTRIES, RIGHT_SIDES, HESSIANS, LINEAR, PARTS };

/* Each part is a run of doubles. Where it has no storage yet, it is only counted. */
typedef struct {
    const sh_problem *problem;
    char *storage[PARTS];
    Py_ssize_t counts[PARTS];
} Writer;

static void put(Writer *writer, int part, double value)
{
    if (writer->storage[part])
        memcpy(writer->storage[part] + writer->counts[part] * sizeof value, &value, sizeof value);
    writer->counts[part]++;
}

/* Where a node's variable is in the library's plan. */
static int column_of(const sh_problem *problem, int node, int variable)
{
    const int width = problem->n + problem->m;
    if (node < terminal_node(problem)) return node * width + variable;
    return (variable < width ? problem->branch : problem->horizon) * width + variable;
}

static void put_entry(Writer *writer, int node, int variable, double value)
{
    if (value == 0.0) return;
    put(writer, ENTRIES, (double)writer->counts[RIGHT_SIDES]);
    put(writer, ENTRIES, column_of(writer->problem, node, variable));
    put(writer, ENTRIES, value);
}

/* End a row of A, which has these entries on a node, with its entry of b. */
static void put_row(Writer *writer, int node, double sign, const double *entries, double right_side)
{
    for (int j = 0; j < width_of(writer->problem, node); j++) put_entry(writer, node, j, sign * entries[j]);
    put(writer, RIGHT_SIDES, right_side);
}

static void put_dynamics(Writer *writer)
{
    const sh_problem *problem = writer->problem;
    for (int i = 0; i < problem->n; i++) {
        put_entry(writer, 0, i, 1.0);
        put(writer, RIGHT_SIDES, problem->start[i]);
    }
    for (int k = 1; k <= problem->horizon; k++) {
        const int parent = parent_of(problem, k);
        for (int i = 0; i < problem->n; i++) {
            put_entry(writer, k, i, 1.0);
            put_row(writer, parent, -1.0, problem->nodes[parent].dynamics->matrix + i * STRIDE(problem),
                    problem->offsets[parent * PADDED(problem->n) + i]);
        }
    }
}

/* A library gets the limits without their back-off, which is below its tolerance. The polish restores it. */
static void put_inequalities(Writer *writer)
{
    const sh_problem *problem = writer->problem;
    for (int row = 0; row < 2 * bounded_count(problem); row++) {
        const int place = row % bounded_count(problem);
        if (problem->sign[row] == 0.0) continue;
        put_entry(writer, place / STRIDE(problem), place % STRIDE(problem), problem->sign[row]);
        put(writer, RIGHT_SIDES, problem->relaxed[row]);
    }
    for (const sh_block *block = problem->blocks; block < problem->blocks + problem->block_count; block++)
        for (int i = 0; i < block->rows->count; i++)
            put_row(writer, block->node, 1.0,
                    block->rows->matrix + i * PADDED(width_of(problem, block->node)),
                    problem->relaxed[block->start + i]);
    for (const sh_posed_cone *cone = problem->cones; cone < problem->cones + problem->cone_count; cone++) {
        put_row(writer, cone->node, -1.0, cone->table->head, cone->relaxed);
        for (int i = 0; i < problem->n; i++)
            put_row(writer, cone->node, -1.0, cone->table->tail + i * PADDED(width_of(problem, cone->node)),
                    cone->offset[i]);
    }
}

static void put_cost(Writer *writer)
{
    const sh_problem *problem = writer->problem;
    const int width = problem->n + problem->m;
    for (int k = 0; k <= problem->horizon; k++) {
        for (int i = 0; i < width; i++) {
            put(writer, LINEAR, problem->linear[k * STRIDE(problem) + i]);
            for (int j = 0; j < width; j++)
                put(writer, HESSIANS, problem->nodes[k].hessian[i * STRIDE(problem) + j]);
        }
    }
    for (int j = 0; j < problem->d; j++) put(writer, LINEAR, 0.0);
}

static void put_problem(Writer *writer)
{
    memset(writer->counts, 0, sizeof writer->counts);
    put_dynamics(writer);
    put_inequalities(writer);
    put_cost(writer);
}

/* Return a tuple of the parts, as bytes, and the number of cones. */
static PyObject *new_posed(const sh_problem *problem)
{
    Writer writer = {.problem = problem};
    PyObject *parts[PARTS] = {NULL};
    int made = 0;
    put_problem(&writer);
    for (; made < PARTS; made++) {
        if (!(parts[made] = PyBytes_FromStringAndSize(NULL, writer.counts[made] * sizeof(double)))) break;
        writer.storage[made] = PyBytes_AS_STRING(parts[made]);
    }
    if (made == PARTS) put_problem(&writer);
    return Py_BuildValue("NNNNi", parts[0], parts[1], parts[2], parts[3], problem->cone_count);
}

/* Copy a library's plan into the core's layout. Return whether it has the right length. */
static int read_plan(const sh_problem *problem, const char *answer, Py_ssize_t bytes, double *plan)
{
    const int width = problem->n + problem->m, nodes = terminal_node(problem);
    if ((size_t)bytes != ((size_t)nodes * width + problem->d) * sizeof(double)) return 0;
    for (int k = 0; k < nodes; k++, answer += width * sizeof(double))
        memcpy(plan + k * STRIDE(problem), answer, width * sizeof(double));
    memcpy(plan + bounded_count(problem) + width, answer, problem->d * sizeof(double));
    return 1;
}

/* `solve` is a Library of backends/library.py. */
typedef struct {
    PyObject *solve;
    const sh_deadline *deadline;
} LibraryCall;

/* Only Ctrl-C and the like are raised here. The step then ends with no further solve, and raises them. */
static sh_outcome call_library(void *context, const sh_problem *problem, double *plan)
{
    const LibraryCall *call = context;
    const sh_deadline *deadline = call->deadline;
    const double seconds = deadline->now ? deadline->end - deadline->now(deadline->context) : HUGE_VAL;
    const char *answer;
    Py_ssize_t bytes;
    int outcome = SH_OUT_OF_TIME;
    if (PyErr_Occurred() || seconds <= 0.0) return SH_OUT_OF_TIME;
    PyObject *returned = PyObject_CallFunction(call->solve, "Nd", new_posed(problem), seconds);
    if (returned && PyArg_ParseTuple(returned, "iy#", &outcome, &answer, &bytes) && outcome == SH_SOLVED &&
        !read_plan(problem, answer, bytes, plan))
        outcome = SH_NUMERICAL_ERROR;
    Py_XDECREF(returned);
    return PyErr_Occurred() ? SH_OUT_OF_TIME : (sh_outcome)outcome;
}

#endif
