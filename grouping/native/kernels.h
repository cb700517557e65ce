/* The inner loops of grouping. Nothing here touches Python, so all of it runs without the GIL.
 *
 * Work is counted, never timed, so that a seed fixes the result. One unit is about an edge updated.
 * A function that can fail returns a negative number when memory runs out.
 */
#ifndef LAZYCTRL_KERNELS_H
#define LAZYCTRL_KERNELS_H

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>

/* A symmetric graph in CSR form. A vertex stands for `size` switches. Weights are integers, so
 * running sums do not drift however often they are updated. */
typedef struct {
    int32_t count;
    int32_t *start, *target, *size;
    int64_t *weight;
} Graph;

typedef struct {
    int32_t groups, limit;
    const int32_t *home; /* a vertex outside its home group costs `move_cost`; -1 for no home */
    int64_t move_cost;
    const double *temperature; /* each stage gets an equal part of `work` */
    int32_t stages;
    int64_t work;
    uint64_t seed;
} Schedule;

int anneal(const Graph *graph, int32_t *label, const Schedule *schedule, double penalty);
int anneal_guests(const Graph *graph, const int64_t *sent, int32_t *label, const Schedule *schedule,
                  const int32_t *vertex, int32_t vertices, const int32_t *filters, double cohesion);
int anneal_hubs(const Graph *graph, int32_t *label, const Schedule *schedule, const int32_t *hub,
                int32_t hubs);
int64_t guest_loss(const Graph *graph, const int64_t *sent, const int32_t *label, const int32_t *vertex,
                   int32_t vertices, const int32_t *slots);
int32_t cluster(const Graph *graph, const int32_t *side, int32_t limit, uint64_t seed, int32_t *label);
int contract(const Graph *graph, const int32_t *label, Graph *result);
int repair(const Graph *graph, int32_t *label, int32_t groups, int32_t limit);

/* splitmix64 */
static inline uint64_t draw(uint64_t *state)
{
    uint64_t bits = *state += 0x9e3779b97f4a7c15u;
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9u;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111ebu;
    return bits ^ bits >> 31;
}

/* Maps the low 24 bits to 0..bound-1, so that one draw serves two choices and a coin. */
static inline int32_t below(uint64_t bits, int32_t bound)
{
    return (int32_t)((bits & 0xffffff) * (uint64_t)bound >> 24);
}

static inline int32_t degree(const Graph *graph, int32_t u)
{
    return graph->start[u + 1] - graph->start[u];
}

/* Metropolis's rule as a table: a step is taken if it costs at most temperature times an entry. */
enum { TOLERANCES = 1024 };

static inline void fill_tolerances(float *table)
{
    for (int i = 0; i < TOLERANCES; i++)
        table[i] = -logf((i + 0.5f) / TOLERANCES);
}

/* Who is in each group, with constant-time insertion, removal and random choice. */
typedef struct {
    int32_t room; /* slots a group has in `member` */
    int32_t *member, *count, *slot;
} Roster;

static inline bool roster_open(Roster *roster, int32_t vertices, int32_t groups, int32_t room)
{
    roster->room = room;
    roster->member = calloc((size_t)groups * room + 1, sizeof(int32_t));
    roster->count = calloc((size_t)groups + 1, sizeof(int32_t));
    roster->slot = calloc((size_t)vertices + 1, sizeof(int32_t));
    return roster->member && roster->count && roster->slot;
}

static inline void roster_close(Roster *roster)
{
    free(roster->member);
    free(roster->count);
    free(roster->slot);
}

static inline int32_t *members(const Roster *roster, int32_t group)
{
    return roster->member + (size_t)group * roster->room;
}

static inline void roster_add(Roster *roster, int32_t group, int32_t u)
{
    members(roster, group)[roster->slot[u] = roster->count[group]++] = u;
}

static inline void roster_remove(Roster *roster, int32_t group, int32_t u)
{
    int32_t last = members(roster, group)[--roster->count[group]];
    members(roster, group)[roster->slot[last] = roster->slot[u]] = last;
}

#endif
