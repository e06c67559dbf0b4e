/* safehorizon.online._native: the core for CPython. native.py is its only user, and _native.pyi its manual.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "variants.h"

/* Only the copy that most processors will run is worth the build time. */
#if !defined(SH_SPECIALISE)
#define SH_SPECIALISE !SH_HAS_AVX2_COPY
#endif
#include "../core.c"
#include "library.h"
#include "sequences.h"

#if defined(_WIN32)
#include <windows.h>

static double seconds_now(void *unused)
{
    LARGE_INTEGER ticks, rate;
    (void)unused;
    QueryPerformanceCounter(&ticks);
    QueryPerformanceFrequency(&rate);
    return (double)ticks.QuadPart / (double)rate.QuadPart;
}
#else
#include <time.h>

static double seconds_now(void *unused)
{
    struct timespec now;
    (void)unused;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}
#endif

/* The Python objects that a core holds on to, in the order of its constructor's arguments. */
enum {
    OWNERS,
    MODE_INDEX,
    SIGNAL_INDEX,
    QUANTITY_INDEX,
    STATUSES,
    OUTCOMES,
    NEW_ARRAY,
    NEW_RESULT,
    DESIGN,
    LIBRARY,
    HELD
};

typedef struct {
    PyObject_HEAD
    const sh_tables *tables; /* in memory that OWNERS keeps alive */
    sh_controller *controller;
    step_function *step;
    int max_iterations, iterations;
    int busy; /* a step is running, perhaps without the GIL */
    void *workspace;
    double *state, *wanted, *applied, *reference, *forecast; /* copies of the arguments, in one block */
    int *signals;
    Sequences sequences;
    PyObject *held[HELD];
} Core;

static int step_portable(void *controller, const void *request, void *result)
{
    return sh_step(controller, request, result);
}

static step_function *fastest_step(void)
{
#if SH_HAS_AVX2_COPY
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return safehorizon_step_avx2;
#endif
    return step_portable;
}

static int allocate(Core *self, const int *lengths)
{
    const sh_sizes *sizes = &self->tables->sizes;
    const size_t size = sh_workspace_size(lengths), horizon = sizes->horizon;
    const size_t state = sizes->n + sizes->measurements, references = horizon * sizes->states;
    self->workspace = PyMem_Malloc(size);
    self->controller = sh_init(self->tables, lengths, self->workspace, size);
    self->signals = PyMem_Calloc(sizes->preview, sizeof(int));
    self->state =
        PyMem_Calloc(state + 2 * sizes->m + references + horizon * sizes->forecasts, sizeof(double));
    if (!self->controller || !self->signals || !self->state ||
        !allocate_sequences(&self->sequences, quantity_count(sizes)))
        return PyErr_NoMemory(), -1;
    self->wanted = self->state + state;
    self->applied = self->wanted + sizes->m;
    self->reference = self->applied + sizes->m;
    self->forecast = self->reference + references;
    return 0;
}

static PyObject *core_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    static char *names[] = {"address",        "lengths",  "owners",         "mode_index", "signal_index",
                            "quantity_index", "statuses", "outcomes",       "new_array",  "new_result",
                            "design",         "library",  "max_iterations", "portable",   NULL};
    PyObject *address, *lengths, *held[HELD];
    int max_iterations, portable;
    if (!PyArg_ParseTupleAndKeywords(
            args, keywords, "O!SOO!O!O!O!O!OOOOip", names, &PyLong_Type, &address, &lengths, &held[OWNERS],
            &PyDict_Type, &held[MODE_INDEX], &PyDict_Type, &held[SIGNAL_INDEX], &PyDict_Type,
            &held[QUANTITY_INDEX], &PyTuple_Type, &held[STATUSES], &PyTuple_Type, &held[OUTCOMES],
            &held[NEW_ARRAY], &held[NEW_RESULT], &held[DESIGN], &held[LIBRARY], &max_iterations, &portable))
        return NULL;
    Core *self = (Core *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    for (int i = 0; i < HELD; i++) self->held[i] = Py_NewRef(held[i]);
    self->tables = PyLong_AsVoidPtr(address);
    self->max_iterations = max_iterations;
    self->step = portable ? step_portable : fastest_step();
    if (allocate(self, (const int *)PyBytes_AS_STRING(lengths)) < 0) Py_CLEAR(self);
    return (PyObject *)self;
}

static void core_dealloc(PyObject *object)
{
    Core *self = (Core *)object;
    PyMem_Free(self->workspace);
    PyMem_Free(self->state);
    PyMem_Free(self->signals);
    free_sequences(&self->sequences);
    for (int i = 0; i < HELD; i++) Py_XDECREF(self->held[i]);
    Py_TYPE(object)->tp_free(object);
}

static int is_busy(const Core *self)
{
    if (self->busy)
        PyErr_SetString(PyExc_RuntimeError, "the controller is in a step; give each thread its own");
    return self->busy;
}

/* Arguments. What is not in its usual form is left to native.py, which converts it or says what is wrong. */

static int read_signals(Core *self, PyObject *signals)
{
    PyObject *last = NULL;
    int k = 0, known = 1;
    if (!PyList_Check(signals) && !PyTuple_Check(signals)) return 0;
    for (; known && k < self->tables->sizes.preview && k < PySequence_Fast_GET_SIZE(signals); k++) {
        PyObject *name = PySequence_Fast_GET_ITEM(signals, k);
        if (name == last) {
            self->signals[k] = self->signals[k - 1];
            continue;
        }
        Py_XSETREF(last, Py_NewRef(name));
        self->signals[k] = index_of(self->held[SIGNAL_INDEX], name);
        known = self->signals[k] >= 0;
    }
    Py_XDECREF(last);
    if (k < self->tables->sizes.preview) self->signals[k] = SH_UNKNOWN_SIGNAL;
    return known;
}

#define ONE_ROW -1
#define UNUSUAL -2

/* Copy a list of `width` floats, or from `least` to `most` rows of them. Return how many rows, or a code. */
static int read_floats(PyObject *given, double *to, int least, int most, int width)
{
    Py_buffer view;
    if (PyList_CheckExact(given) && PyList_GET_SIZE(given) == width) {
        for (int i = 0; i < width; i++) {
            if (!PyFloat_Check(PyList_GET_ITEM(given, i))) return UNUSUAL;
            to[i] = PyFloat_AS_DOUBLE(PyList_GET_ITEM(given, i));
        }
        return ONE_ROW;
    }
    if (!is_plain_array(given)) return UNUSUAL;
    if (PyObject_GetBuffer(given, &view, PyBUF_RECORDS_RO) < 0) return PyErr_Clear(), UNUSUAL;
    const int fits =
        view.format && !strcmp(view.format, "d") &&
        (view.ndim == 1 || (view.ndim == 2 && least <= view.shape[0] && view.shape[0] <= most)) &&
        view.shape[view.ndim - 1] == width && !PyBuffer_ToContiguous(to, &view, view.len, 'C');
    const int rows = !fits ? UNUSUAL : view.ndim == 1 ? ONE_ROW : (int)view.shape[0];
    PyBuffer_Release(&view);
    PyErr_Clear();
    return rows;
}

static int read_vector(PyObject *given, double *to, int width)
{
    return read_floats(given, to, 1, 0, width) == ONE_ROW;
}

enum {
    STATE_ARGUMENT,
    MODE_ARGUMENT,
    SIGNALS_ARGUMENT,
    REFERENCE_ARGUMENT,
    WANTED_ARGUMENT,
    FORECAST_ARGUMENT,
    APPLIED_ARGUMENT,
    MOVING_ARGUMENT,
    SPENT_ARGUMENT,
    DEADLINE_ARGUMENT,
    ARGUMENTS
};

/* None, or the tuple (lower, upper, price, half_spaces). */
static int read_moving(Core *self, PyObject *moving, sh_request *request)
{
    const sh_sequence **fields[] = {
        [LOWER] = &request->lower, [UPPER] = &request->upper, [PRICE] = &request->prices};
    if (moving == Py_None) return 1;
    if (!PyTuple_CheckExact(moving) || PyTuple_GET_SIZE(moving) != 4) return 0;
    for (int i = LOWER; i <= PRICE; i++)
        if (!read_by_name(&self->sequences, PyTuple_GET_ITEM(moving, i), self->held[QUANTITY_INDEX], i,
                          fields[i]))
            return 0;
    return read_half_spaces(&self->sequences, PyTuple_GET_ITEM(moving, 3), &self->tables->sizes, request);
}

static int read_arguments(Core *self, PyObject *const *args, sh_request *request)
{
    const sh_tables *tables = self->tables;
    const sh_sizes *sizes = &tables->sizes;
    PyObject *mode = args[MODE_ARGUMENT], *signals = args[SIGNALS_ARGUMENT], *modes = self->held[MODE_INDEX];
    request->mode = mode == Py_None && PyDict_Size(modes) == 1 ? 0 : index_of(modes, mode);
    request->signals = signals == Py_None ? NULL : self->signals;
    request->state = self->state;
    if ((request->signals && !read_signals(self, signals)) || request->mode < 0) return 0;
    const int edge = first_edge(tables, request);
    const int width = sizes->measurements ? sizes->measurements : tables->modes[request->mode].dimension;
    if (edge < 0 || !read_vector(args[STATE_ARGUMENT], self->state, width)) return 0;
    if (!read_moving(self, args[MOVING_ARGUMENT], request)) return 0;
    if (PyDict_CheckExact(args[REFERENCE_ARGUMENT])) {
        if (!read_by_name(&self->sequences, args[REFERENCE_ARGUMENT], self->held[QUANTITY_INDEX], REFERENCE,
                          &request->references))
            return 0;
    } else if (args[REFERENCE_ARGUMENT] != Py_None) {
        const int rows = read_floats(args[REFERENCE_ARGUMENT], self->reference, sizes->horizon,
                                     sizes->horizon, sizes->states);
        if (rows == UNUSUAL) return 0;
        request->reference = self->reference;
        request->reference_per_stage = rows != ONE_ROW;
    }
    if (args[FORECAST_ARGUMENT] != Py_None) {
        const int rows =
            read_floats(args[FORECAST_ARGUMENT], self->forecast, 0, sizes->horizon, sizes->forecasts);
        if (rows == UNUSUAL || !sizes->forecasts) return 0;
        request->forecast = self->forecast;
        request->forecast_steps = rows == ONE_ROW ? 1 : rows;
    }
    if (args[APPLIED_ARGUMENT] != Py_None) {
        const int count = last_edge(tables, &self->controller->estimate, edge)->own_inputs;
        if (!read_vector(args[APPLIED_ARGUMENT], self->applied, count) || !all_finite(self->applied, count))
            return 0;
        request->applied = self->applied;
    }
    if (args[WANTED_ARGUMENT] == Py_None) return 1;
    request->wanted = self->wanted;
    return read_vector(args[WANTED_ARGUMENT], self->wanted, tables->edges[edge].own_inputs);
}

/* Results. */

/* Return a NumPy array. Going through Python needs no NumPy headers. */
static PyObject *new_input(const Core *self, const sh_result *result)
{
    Py_buffer view;
    PyObject *size = PyLong_FromLong(result->inputs);
    PyObject *array = size ? PyObject_CallOneArg(self->held[NEW_ARRAY], size) : NULL;
    Py_XDECREF(size);
    if (!array || PyObject_GetBuffer(array, &view, PyBUF_WRITABLE) < 0) {
        Py_XDECREF(array);
        return NULL;
    }
    memcpy(view.buf, result->input, result->inputs * sizeof(double));
    PyBuffer_Release(&view);
    return array;
}

/* A smaller slack is only its back-off. */
#define USED_SLACK_INPUT 1e-6

/* The moving limit that a solver's plan passes most, on any of its nodes. If it passes none, the one to blame
 * is on an input, and is tighter than the hard one. */
static int most_passed(const sh_controller *controller)
{
    if (!has_soft_limits(controller)) return 0;
    const sh_problem *problem = PROBLEM(controller);
    const int bounded = controller->tables->sizes.bounded, last = controller->tables->sizes.instants - 1;
    const double *slacks = controller->plan + first_slack(controller);
    int worst = 0;
    for (int k = 0; k <= problem->horizon; k++)
        for (int i = k * STRIDE(problem); i < k * STRIDE(problem) + slack_count(controller); i++)
            if (slacks[i] > slacks[worst]) worst = i;
    for (int t = last; slacks[worst] < USED_SLACK_INPUT && t >= 0; t--)
        for (int r = 0; r < 2 * bounded; r++)
            if (!needs_preparing(controller, r) &&
                *bound_at(controller, controller->limits, t, r) <
                    *bound_at(controller, controller->memory.accepted, t, r))
                return r % bounded;
    return worst % STRIDE(problem);
}

/* What recorded_plan.py reads. */
static PyObject *new_record(const Core *self, const sh_result *result)
{
    const sh_controller *controller = self->controller;
    const size_t horizon = self->tables->sizes.horizon, stride = STRIDE(PROBLEM(controller));
    const double head[] = {result->excess, controller->attempt.limits == PLANNED_LIMITS,
                           most_passed(controller), result->lapse, controller->terminal_step};
    PyObject *record =
        PyBytes_FromStringAndSize(NULL, sizeof head + (horizon + (horizon + 1) * stride) * sizeof(double));
    if (!record) return NULL;
    char *to = (char *)memcpy(PyBytes_AS_STRING(record), head, sizeof head) + sizeof head;
    for (size_t t = 0, k = 0; t < horizon; t++, k = next_costed(controller, k)) {
        const double edge = controller->path[k];
        memcpy(to + t * sizeof edge, &edge, sizeof edge);
    }
    /* The plan, without any backup trajectory, and taken out of the frame. */
    const size_t side = PROBLEM(controller)->side, shared = side ? PROBLEM(controller)->fork + 1 : 0;
    to += horizon * sizeof(double);
    memcpy(to, controller->plan, shared * stride * sizeof(double));
    memcpy(to + shared * stride * sizeof(double), controller->plan + side * stride,
           (horizon + 1 - shared) * stride * sizeof(double));
    for (int k = 0; is_displaced(controller); k = next_costed(controller, k), to += stride * sizeof(double)) {
        double *x = controller->scratch[0];
        memcpy(x, to, stride * sizeof(double));
        add_origin(controller, mode_at(controller, k), 1.0, x);
        memcpy(to, x, stride * sizeof(double));
        if (k == PROBLEM(controller)->horizon) break;
    }
    return record;
}

static PyObject *new_step_result(const Core *self, const sh_result *result, double began)
{
    PyObject *input = NULL, *record = NULL, *time = NULL, *made = NULL;
    if ((input = new_input(self, result)) && (record = new_record(self, result)) &&
        (time = PyFloat_FromDouble(seconds_now(NULL) - began))) {
        PyObject *fields[] = {input,
                              PyTuple_GET_ITEM(self->held[STATUSES], result->status),
                              PyTuple_GET_ITEM(self->held[OUTCOMES], result->outcome),
                              result->guaranteed ? Py_True : Py_False,
                              result->as_expected ? Py_True : Py_False,
                              result->limits_kept ? Py_True : Py_False,
                              time,
                              self->held[DESIGN],
                              record};
        made = PyObject_Vectorcall(self->held[NEW_RESULT], fields, Py_ARRAY_LENGTH(fields), NULL);
    }
    Py_XDECREF(input);
    Py_XDECREF(record);
    Py_XDECREF(time);
    return made;
}

/* Methods. */

/* The core's own solver runs without the GIL. A library is called through Python, and may release it. */
static int run_step(Core *self, sh_request *request, sh_result *result)
{
    LibraryCall call = {self->held[LIBRARY], &request->deadline};
    int refused;
    if (call.solve != Py_None) {
        request->library = (sh_library){call_library, &call};
        return self->step(self->controller, request, result);
    }
    Py_BEGIN_ALLOW_THREADS
    refused = self->step(self->controller, request, result);
    Py_END_ALLOW_THREADS
    return refused;
}

static PyObject *core_step(PyObject *object, PyObject *const *args, Py_ssize_t count)
{
    Core *self = (Core *)object;
    if (count != ARGUMENTS || !PyFloat_Check(args[SPENT_ARGUMENT]) || !PyFloat_Check(args[DEADLINE_ARGUMENT]))
        return PyErr_Format(PyExc_TypeError, "step takes 8 values and 2 floats");
    if (is_busy(self)) return NULL;
    const double began = seconds_now(NULL) - PyFloat_AS_DOUBLE(args[SPENT_ARGUMENT]);
    const double deadline = PyFloat_AS_DOUBLE(args[DEADLINE_ARGUMENT]);
    sh_request request = {
        .max_iterations = self->max_iterations,
        .deadline = {deadline < HUGE_VAL ? seconds_now : NULL, NULL, began + deadline},
    };
    sh_result result;
    int refused = -1;
    self->busy = 1;
    if (read_arguments(self, args, &request)) refused = run_step(self, &request, &result);
    release_sequences(&self->sequences);
    if (!refused) self->iterations = result.iterations;
    PyObject *made = PyErr_Occurred() ? NULL
                     : refused        ? Py_NewRef(Py_None)
                                      : new_step_result(self, &result, began);
    self->busy = 0;
    return made;
}

static PyObject *core_reset(PyObject *object, PyObject *args)
{
    Core *self = (Core *)object;
    PyObject *state, *input;
    if (!PyArg_ParseTuple(args, "OO", &state, &input) || is_busy(self)) return NULL;
    if ((state != Py_None && !read_vector(state, self->state, self->tables->sizes.states)) ||
        (input != Py_None && !read_vector(input, self->applied, self->tables->sizes.inputs)) ||
        sh_reset(self->controller, state == Py_None ? NULL : self->state,
                 input == Py_None ? NULL : self->applied) < 0)
        return PyErr_Format(PyExc_ValueError, "reset takes None or finite floats that fit");
    Py_RETURN_NONE;
}

static PyObject *core_take_reference(PyObject *object, PyObject *reference)
{
    sh_controller *controller = ((Core *)object)->controller;
    if (is_busy((Core *)object)) return NULL;
    if (!read_vector(reference, controller->reference, controller->tables->sizes.terms))
        return PyErr_Format(PyExc_ValueError, "take_reference takes a float for each term");
    controller->has_gradients = 0;
    Py_RETURN_NONE;
}

/* The arrays of the estimate and the memory lie together in the workspace, before the cost. */
static Py_ssize_t memory_bytes(const sh_controller *controller)
{
    return (const char *)controller->weight - (const char *)controller->estimate.initial;
}

static PyObject *core_memory(PyObject *object, PyObject *Py_UNUSED(none))
{
    const sh_controller *controller = ((Core *)object)->controller;
    const sh_estimate *estimate = &controller->estimate;
    const sh_memory *memory = &controller->memory;
    if (is_busy((Core *)object)) return NULL;
    return Py_BuildValue("y#diiiiiiiiiii", (const char *)estimate->initial, memory_bytes(controller),
                         estimate->excess, estimate->recovering, estimate->guessed, estimate->edge,
                         memory->mode, memory->stages, memory->age, memory->trusted, memory->elapsed,
                         estimate->guaranteed, estimate->known, memory->backed_steps);
}

static PyObject *core_restore(PyObject *object, PyObject *args)
{
    const Core *self = (Core *)object;
    sh_estimate estimate = self->controller->estimate;
    sh_memory memory = self->controller->memory;
    const char *arrays;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "y#diiiiiiiiiii", &arrays, &size, &estimate.excess, &estimate.recovering,
                          &estimate.guessed, &estimate.edge, &memory.mode, &memory.stages, &memory.age,
                          &memory.trusted, &memory.elapsed, &estimate.guaranteed, &estimate.known,
                          &memory.backed_steps) ||
        is_busy(self))
        return NULL;
    const unsigned horizon = self->tables->sizes.stages;
    if (size != memory_bytes(self->controller) || estimate.edge >= self->tables->edges_count ||
        (unsigned)memory.mode >= (unsigned)self->tables->modes_count || (unsigned)memory.stages > horizon ||
        (unsigned)memory.age > horizon || estimate.known > self->tables->sizes.preview ||
        (unsigned)memory.elapsed > self->tables->sizes.last_terminal_step + 1u)
        return PyErr_Format(PyExc_ValueError, "the plan is not from a controller of this size");
    memcpy(estimate.initial, arrays, size);
    self->controller->estimate = estimate;
    self->controller->memory = memory;
    Py_RETURN_NONE;
}

static PyObject *core_iterations(PyObject *object, PyObject *Py_UNUSED(none))
{
    return PyLong_FromLong(((Core *)object)->iterations);
}

static PyObject *core_last_edge(PyObject *object, PyObject *Py_UNUSED(none))
{
    return PyLong_FromLong(((Core *)object)->controller->estimate.edge);
}

static PyMethodDef CORE_METHODS[] = {
    {"step", (PyCFunction)(void (*)(void))core_step, METH_FASTCALL, NULL},
    {"reset", core_reset, METH_VARARGS, NULL},
    {"take_reference", core_take_reference, METH_O, NULL},
    {"memory", core_memory, METH_NOARGS, NULL},
    {"restore", core_restore, METH_VARARGS, NULL},
    {"iterations", core_iterations, METH_NOARGS, NULL},
    {"last_edge", core_last_edge, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyTypeObject CORE_TYPE = {
    .ob_base = {PyObject_HEAD_INIT(NULL) 0},
    .tp_name = "safehorizon.online._native.Core",
    .tp_basicsize = sizeof(Core),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = core_new,
    .tp_dealloc = core_dealloc,
    .tp_methods = CORE_METHODS,
};

static PyModuleDef MODULE = {PyModuleDef_HEAD_INIT, .m_name = "safehorizon.online._native", .m_size = -1};

PyMODINIT_FUNC PyInit__native(void)
{
    PyObject *module = PyModule_Create(&MODULE);
    if (module && (PyModule_AddType(module, &CORE_TYPE) < 0 ||
                   PyModule_AddIntConstant(module, "FINGERPRINT", SH_TABLES_FINGERPRINT) < 0))
        Py_CLEAR(module);
    return module;
}
