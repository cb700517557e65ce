/* Simulated annealing of the cut under a size limit.
 *
 * A step moves one vertex. If its target is full, a member of the target leaves in the same step,
 * for the mover's old group or for a third one. A group may pass the limit at `penalty` a switch;
 * with an infinite penalty it never does.
 */
#include "kernels.h"

enum { SKIP_WORK = 2, STEP_WORK = 14, EVICTION_WORK = 16, MOVE_WORK = 30 };

typedef struct {
    const Graph *graph;
    int32_t *label, *load;
    int32_t groups, limit;
    int64_t *pull;     /* [group][vertex]: the weight that ties the vertex to the group */
    int64_t *strength; /* all the weight at a vertex */
    int32_t *waiting;  /* [from][to]: a vertex that would have gone there, had there been room */
    Roster roster;
    double penalty;
    int64_t work;
    uint64_t random;
} State;

static inline int64_t *pulls(const State *s, int32_t group)
{
    return s->pull + (size_t)group * s->graph->count;
}

static inline int64_t cost_of_move(const State *s, int32_t u, int32_t from, int32_t to)
{
    return pulls(s, from)[u] - pulls(s, to)[u];
}

/* How many more switches are over the limit once `group` has grown by `change`. */
static inline int32_t overflow(const State *s, int32_t group, int32_t change)
{
    int32_t before = s->load[group] - s->limit, after = before + change;
    return (after > 0 ? after : 0) - (before > 0 ? before : 0);
}

static inline double fine(const State *s, int32_t excess)
{
    return excess ? s->penalty * excess : 0; /* infinity times 0 is not 0 */
}

static inline int32_t neighbours_group(const State *s, int32_t u, uint64_t bits)
{
    return s->label[s->graph->target[s->graph->start[u] + below(bits, degree(s->graph, u))]];
}

static int64_t weight_between(State *s, int32_t u, int32_t v)
{
    const Graph *graph = s->graph;
    int32_t from = degree(graph, u) < degree(graph, v) ? u : v, to = u + v - from;
    s->work += degree(graph, from) / 3 + 8;
    for (int32_t e = graph->start[from]; e < graph->start[from + 1]; e++)
        if (graph->target[e] == to)
            return graph->weight[e];
    return 0;
}

static void arrive(State *s, int32_t u, int32_t to)
{
    const Graph *graph = s->graph;
    int32_t from = s->label[u];
    int64_t *left = pulls(s, from), *joined = pulls(s, to);
    for (int32_t e = graph->start[u], end = graph->start[u + 1]; e < end; e++) {
        int64_t weight = graph->weight[e];
        left[graph->target[e]] -= weight;
        joined[graph->target[e]] += weight;
    }
    s->load[from] -= graph->size[u];
    s->load[to] += graph->size[u];
    s->label[u] = to;
    roster_add(&s->roster, to, u);
    s->work += MOVE_WORK + degree(graph, u);
}

static inline bool has_slot(const State *s, int32_t group)
{
    return s->roster.count[group] < s->roster.room;
}

/* Tries to move u into a full group by sending one of that group's members away. */
static void displace(State *s, int32_t u, int32_t to, double tolerance)
{
    const int32_t *size = s->graph->size;
    int32_t from = s->label[u];
    uint64_t bits = draw(&s->random);
    s->work += EVICTION_WORK;

    int32_t *mine = &s->waiting[(size_t)from * s->groups + to];
    if (s->label[*mine] != from || bits >> 62 == 0 ||
        cost_of_move(s, u, from, to) < cost_of_move(s, *mine, from, to))
        *mine = u;

    int32_t v = s->waiting[(size_t)to * s->groups + from], refuge = from;
    if (s->label[v] != to || bits >> 61 & 1) {
        v = members(&s->roster, to)[below(bits, s->roster.count[to])];
        if (degree(s->graph, v)) {
            int32_t third = neighbours_group(s, v, bits >> 24);
            if (third != to && s->load[third] + size[v] <= s->limit && has_slot(s, third) &&
                pulls(s, third)[v] >= pulls(s, from)[v])
                refuge = third;
        }
    }

    int32_t excess = overflow(s, to, size[u] - size[v]) +
                     overflow(s, from, (refuge == from ? size[v] : 0) - size[u]);
    double cost = (double)(cost_of_move(s, u, from, to) + cost_of_move(s, v, to, refuge)) + fine(s, excess);
    /* The pair's own weight can only add to the cost, so it is looked up last. */
    if (cost > tolerance || cost + (double)weight_between(s, u, v) * (refuge == from ? 2 : 1) > tolerance)
        return;
    roster_remove(&s->roster, from, u);
    roster_remove(&s->roster, to, v);
    arrive(s, u, to);
    arrive(s, v, refuge);
}

static inline void step(State *s, int32_t u, double temperature, const float *tolerances)
{
    uint64_t bits = draw(&s->random);
    int32_t from = s->label[u], size = s->graph->size[u];
    bool anywhere = bits >> 60 == 0 || !degree(s->graph, u);
    int32_t to = anywhere ? below(bits, s->groups) : neighbours_group(s, u, bits);
    s->work += STEP_WORK;
    if (!anywhere) {
        int32_t other = neighbours_group(s, u, bits >> 24);
        if (other != from && (to == from || pulls(s, other)[u] > pulls(s, to)[u]))
            to = other;
    }
    if (to == from)
        return;

    double tolerance = temperature * tolerances[bits >> 48 & (TOLERANCES - 1)];
    int32_t added = overflow(s, to, size);
    double cost = (double)cost_of_move(s, u, from, to) + fine(s, added + overflow(s, from, -size));
    if (cost <= tolerance && has_slot(s, to)) {
        roster_remove(&s->roster, from, u);
        arrive(s, u, to);
    } else if (added && s->roster.count[to]) {
        displace(s, u, to, tolerance);
    }
}

static void run(State *s, const Schedule *schedule)
{
    float tolerances[TOLERANCES];
    fill_tolerances(tolerances);
    int32_t u = below(draw(&s->random), s->graph->count);
    for (int32_t stage = 0; stage < schedule->stages; stage++) {
        double temperature = schedule->temperature[stage];
        /* A vertex far lighter than the temperature would only wander. It still makes way for others. */
        int64_t too_light = (int64_t)(temperature / 10);
        int64_t end = schedule->work / schedule->stages * (stage + 1);
        while (s->work < end) {
            if (++u == s->graph->count)
                u = 0;
            if (s->strength[u] > too_light || s->load[s->label[u]] > s->limit)
                step(s, u, temperature, tolerances);
            else
                s->work += SKIP_WORK;
        }
    }
}

static bool set_up(State *s, const Schedule *schedule)
{
    const Graph *graph = s->graph;
    int32_t count = graph->count;
    s->pull = calloc((size_t)s->groups * count, sizeof(int64_t));
    s->strength = calloc(count, sizeof(int64_t));
    s->load = calloc(s->groups, sizeof(int32_t));
    s->waiting = calloc((size_t)s->groups * s->groups, sizeof(int32_t));
    if (!s->pull || !s->strength || !s->load || !s->waiting)
        return false;

    int64_t room = 2 * (int64_t)s->limit;
    for (int32_t u = 0; u < count; u++) {
        int64_t *row = pulls(s, s->label[u]);
        for (int32_t e = graph->start[u]; e < graph->start[u + 1]; e++) {
            row[graph->target[e]] += graph->weight[e];
            s->strength[u] += graph->weight[e];
        }
        if (schedule->home[u] >= 0) {
            pulls(s, schedule->home[u])[u] += schedule->move_cost;
            s->strength[u] += schedule->move_cost;
        }
        if ((s->load[s->label[u]] += graph->size[u]) > room)
            room = s->load[s->label[u]];
    }
    if (!roster_open(&s->roster, count, s->groups, room < count ? (int32_t)room : count))
        return false;
    for (int32_t u = 0; u < count; u++)
        roster_add(&s->roster, s->label[u], u);
    return true;
}

int anneal(const Graph *graph, int32_t *label, const Schedule *schedule, double penalty)
{
    if (graph->count == 0)
        return 0;
    State s = {
        .graph = graph,
        .label = label,
        .groups = schedule->groups,
        .limit = schedule->limit,
        .penalty = penalty,
        .random = schedule->seed,
    };
    bool ready = set_up(&s, schedule);
    if (ready)
        run(&s, schedule);
    free(s.pull);
    free(s.strength);
    free(s.load);
    free(s.waiting);
    roster_close(&s.roster);
    return ready ? 0 : -1;
}
