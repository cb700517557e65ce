/* Python's view of the kernels. graph.py is the only caller: it fixes the arrays' types and lengths. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernels.h"

enum { MOST_ARRAYS = 10 };

/* The arrays that one call has borrowed. After a failure, later requests do nothing. */
typedef struct {
    Py_buffer view[MOST_ARRAYS];
    int count;
    bool failed;
} Loans;

static void *borrow(Loans *loans, PyObject *array, Py_ssize_t item, int32_t *length)
{
    Py_buffer *view = &loans->view[loans->count];
    if (loans->failed || PyObject_GetBuffer(array, view, PyBUF_C_CONTIGUOUS) < 0) {
        loans->failed = true;
        return NULL;
    }
    loans->count++;
    if (view->itemsize != item) {
        PyErr_Format(PyExc_TypeError, "expected an array of %zd-byte items", item);
        loans->failed = true;
    }
    if (length)
        *length = (int32_t)(view->len / item);
    return view->buf;
}

static Graph borrow_graph(Loans *loans, PyObject **parts)
{
    Graph graph = {0};
    graph.start = borrow(loans, parts[0], 4, NULL);
    graph.target = borrow(loans, parts[1], 4, NULL);
    graph.weight = borrow(loans, parts[2], 8, NULL);
    graph.size = borrow(loans, parts[3], 4, &graph.count);
    return graph;
}

static PyObject *finish(Loans *loans, int64_t result)
{
    while (loans->count)
        PyBuffer_Release(&loans->view[--loans->count]);
    if (loans->failed)
        return NULL;
    return result < 0 ? PyErr_NoMemory() : PyLong_FromLongLong(result);
}

static Schedule borrow_schedule(Loans *loans, PyObject *fields)
{
    Schedule schedule = {0};
    PyObject *home, *temperature;
    long long move_cost, work, seed;
    if (loans->failed || !PyArg_ParseTuple(fields, "iiOLOLL", &schedule.groups, &schedule.limit, &home,
                                           &move_cost, &temperature, &work, &seed)) {
        loans->failed = true;
        return schedule;
    }
    schedule.home = borrow(loans, home, 4, NULL);
    schedule.temperature = borrow(loans, temperature, 8, &schedule.stages);
    schedule.move_cost = move_cost;
    schedule.work = work;
    schedule.seed = (uint64_t)seed;
    return schedule;
}

#define GRAPH(parts) &parts[0], &parts[1], &parts[2], &parts[3]

#define RUN(loans, call)                   \
    int64_t result = 0;                    \
    if (!loans.failed) {                   \
        Py_BEGIN_ALLOW_THREADS             \
        result = call;                     \
        Py_END_ALLOW_THREADS               \
    }                                      \
    return finish(&loans, result)

static PyObject *py_anneal(PyObject *Py_UNUSED(self), PyObject *args)
{
    PyObject *parts[4], *labels, *fields;
    double penalty;
    if (!PyArg_ParseTuple(args, "(OOOO)OOd", GRAPH(parts), &labels, &fields, &penalty))
        return NULL;
    Loans loans = {0};
    Graph graph = borrow_graph(&loans, parts);
    int32_t *label = borrow(&loans, labels, 4, NULL);
    Schedule schedule = borrow_schedule(&loans, fields);
    RUN(loans, anneal(&graph, label, &schedule, penalty));
}

static PyObject *py_anneal_guests(PyObject *Py_UNUSED(self), PyObject *args)
{
    PyObject *parts[4], *amounts, *labels, *fields, *movable, *budgets;
    double cohesion;
    if (!PyArg_ParseTuple(args, "(OOOO)OOOOOd", GRAPH(parts), &amounts, &labels, &fields, &movable, &budgets,
                          &cohesion))
        return NULL;
    Loans loans = {0};
    Graph graph = borrow_graph(&loans, parts);
    int32_t vertices = 0, *vertex = borrow(&loans, movable, 4, &vertices);
    int32_t *label = borrow(&loans, labels, 4, NULL), *filters = borrow(&loans, budgets, 4, NULL);
    Schedule schedule = borrow_schedule(&loans, fields);
    int64_t *sent = borrow(&loans, amounts, 8, NULL);
    RUN(loans, anneal_guests(&graph, sent, label, &schedule, vertex, vertices, filters, cohesion));
}

static PyObject *py_anneal_hubs(PyObject *Py_UNUSED(self), PyObject *args)
{
    PyObject *parts[4], *labels, *fields, *listed;
    if (!PyArg_ParseTuple(args, "(OOOO)OOO", GRAPH(parts), &labels, &fields, &listed))
        return NULL;
    Loans loans = {0};
    Graph graph = borrow_graph(&loans, parts);
    int32_t *label = borrow(&loans, labels, 4, NULL);
    int32_t hubs = 0, *hub = borrow(&loans, listed, 4, &hubs);
    Schedule schedule = borrow_schedule(&loans, fields);
    RUN(loans, anneal_hubs(&graph, label, &schedule, hub, hubs));
}

static PyObject *py_guest_loss(PyObject *Py_UNUSED(self), PyObject *args)
{
    PyObject *parts[4], *amounts, *labels, *listed, *spare;
    if (!PyArg_ParseTuple(args, "(OOOO)OOOO", GRAPH(parts), &amounts, &labels, &listed, &spare))
        return NULL;
    Loans loans = {0};
    Graph graph = borrow_graph(&loans, parts);
    int32_t *label = borrow(&loans, labels, 4, NULL), *slots = borrow(&loans, spare, 4, NULL);
    int32_t vertices = 0, *vertex = borrow(&loans, listed, 4, &vertices);
    int64_t *sent = borrow(&loans, amounts, 8, NULL);
    RUN(loans, guest_loss(&graph, sent, label, vertex, vertices, slots));
}

static PyObject *py_cluster(PyObject *Py_UNUSED(self), PyObject *args)
{
    PyObject *parts[4], *sides, *labels;
    int limit;
    long long seed;
    if (!PyArg_ParseTuple(args, "(OOOO)OiLO", GRAPH(parts), &sides, &limit, &seed, &labels))
        return NULL;
    Loans loans = {0};
    Graph graph = borrow_graph(&loans, parts);
    int32_t *side = borrow(&loans, sides, 4, NULL), *label = borrow(&loans, labels, 4, NULL);
    RUN(loans, cluster(&graph, side, limit, (uint64_t)seed, label));
}

static PyObject *py_contract(PyObject *Py_UNUSED(self), PyObject *args)
{
    PyObject *parts[4], *labels, *into[4];
    if (!PyArg_ParseTuple(args, "(OOOO)O(OOOO)", GRAPH(parts), &labels, GRAPH(into)))
        return NULL;
    Loans loans = {0};
    Graph graph = borrow_graph(&loans, parts), smaller = borrow_graph(&loans, into);
    int32_t *label = borrow(&loans, labels, 4, NULL);
    RUN(loans, contract(&graph, label, &smaller));
}

static PyObject *py_repair(PyObject *Py_UNUSED(self), PyObject *args)
{
    PyObject *parts[4], *labels;
    int groups, limit;
    if (!PyArg_ParseTuple(args, "(OOOO)Oii", GRAPH(parts), &labels, &groups, &limit))
        return NULL;
    Loans loans = {0};
    Graph graph = borrow_graph(&loans, parts);
    int32_t *label = borrow(&loans, labels, 4, NULL);
    RUN(loans, repair(&graph, label, groups, limit));
}

static PyMethodDef methods[] = {
    {"anneal", py_anneal, METH_VARARGS, NULL},
    {"anneal_guests", py_anneal_guests, METH_VARARGS, NULL},
    {"anneal_hubs", py_anneal_hubs, METH_VARARGS, NULL},
    {"guest_loss", py_guest_loss, METH_VARARGS, NULL},
    {"cluster", py_cluster, METH_VARARGS, NULL},
    {"contract", py_contract, METH_VARARGS, NULL},
    {"repair", py_repair, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, .m_name = "_kernels", .m_methods = methods};

PyMODINIT_FUNC PyInit__kernels(void)
{
    return PyModule_Create(&module);
}
