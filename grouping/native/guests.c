/* Annealing of groups and guest filters together.
 *
 * A switch spends one filter on each peer in its group, and the rest on the outsiders that it sends
 * most to. The cost is the traffic that is left over, plus `cohesion` times the traffic between
 * groups. For each edge, `sent` has twice what goes from its row to its target, which is the edge's
 * weight if half goes each way. Rows must be sorted by it, most first.
 *
 * What a switch loses when a peer joins or leaves depends only on its margin: the lightest guest
 * that it holds, and the heaviest outsider that it does not. So a step is priced exactly without
 * choosing anyone's guests again.
 */
#include "kernels.h"

enum { STEP_WORK = 20, PRICE_WORK = 30 };

typedef struct {
    int64_t lightest_held, heaviest_left;
} Margin;

typedef struct {
    int64_t weight, received; /* `received` is the other end's `sent` */
} Tie;

typedef struct {
    const Graph *graph;
    const int64_t *sent;
    const Schedule *schedule;
    const int32_t *filters;
    int32_t *label;
    Roster roster;
    Margin *margin;
    Tie *tie; /* the row of the vertex being priced, spread out */
    int64_t work;
} State;

/* The traffic from u that reaches central if u is in `group` and has `slots` for guests. */
static int64_t loss_in(const Graph *graph, const int64_t *sent, const int32_t *label, int32_t u,
                       int32_t group, int32_t slots)
{
    int64_t loss = 0;
    if (degree(graph, u) > slots)
        for (int32_t e = graph->start[u]; e < graph->start[u + 1]; e++)
            if (label[graph->target[e]] != group && slots-- <= 0)
                loss += sent[e];
    return loss;
}

int64_t guest_loss(const Graph *graph, const int64_t *sent, const int32_t *label, const int32_t *vertex,
                   int32_t vertices, const int32_t *slots)
{
    int64_t loss = 0;
    for (int32_t i = 0; i < vertices; i++)
        loss += loss_in(graph, sent, label, vertex[i], label[vertex[i]], slots[i]);
    return loss;
}

static void find_margins(State *s, int32_t group)
{
    const Graph *graph = s->graph;
    for (int32_t i = 0; i < s->roster.count[group]; i++) {
        int32_t u = members(&s->roster, group)[i], e = graph->start[u], end = graph->start[u + 1];
        int32_t slots = s->filters[u] - (s->roster.count[group] - 1);
        Margin margin = {0, 0};
        if (end - e >= slots)
            for (; e < end && slots >= 0; e++)
                if (s->label[graph->target[e]] != group) {
                    if (slots == 1)
                        margin.lightest_held = s->sent[e];
                    else if (slots == 0)
                        margin.heaviest_left = s->sent[e];
                    slots--;
                }
        s->margin[u] = margin;
        s->work += 6 + 2 * (e - graph->start[u]);
    }
}

static void spread(State *s, int32_t u, bool on)
{
    for (int32_t e = s->graph->start[u]; e < s->graph->start[u + 1]; e++) {
        int64_t weight = s->graph->weight[e];
        s->tie[s->graph->target[e]] = on ? (Tie){weight, 2 * weight - s->sent[e]} : (Tie){0, 0};
    }
}

/* The change in cost if u moves, or infinity if some switch could not hold the larger group. */
static double price(State *s, int32_t u, int32_t to, double cohesion)
{
    int32_t from = s->label[u], staying = s->roster.count[from] - 1, meeting = s->roster.count[to];
    int64_t loss = 0, cut = 0;
    bool fits = meeting <= s->filters[u];
    spread(s, u, true);
    for (int32_t i = 0; i < meeting; i++) {
        int32_t v = members(&s->roster, to)[i];
        fits &= meeting <= s->filters[v];
        cut -= s->tie[v].weight;
        if (s->margin[v].lightest_held > s->tie[v].received)
            loss += s->margin[v].lightest_held - s->tie[v].received;
    }
    for (int32_t i = 0; i <= staying; i++) {
        int32_t v = members(&s->roster, from)[i];
        cut += s->tie[v].weight;
        if (v != u && s->margin[v].heaviest_left > s->tie[v].received)
            loss -= s->margin[v].heaviest_left - s->tie[v].received;
    }
    spread(s, u, false);
    loss += loss_in(s->graph, s->sent, s->label, u, to, s->filters[u] - meeting) -
            loss_in(s->graph, s->sent, s->label, u, from, s->filters[u] - staying);
    s->work += PRICE_WORK + 2 * (meeting + staying) + 5 * degree(s->graph, u);

    int32_t home = s->schedule->home[u];
    double moving = (double)s->schedule->move_cost * ((from == home) - (to == home));
    return fits ? (double)loss / 2 + cohesion * (double)cut + moving : INFINITY;
}

static void move(State *s, int32_t u, int32_t to)
{
    int32_t from = s->label[u];
    roster_remove(&s->roster, from, u);
    roster_add(&s->roster, s->label[u] = to, u);
    find_margins(s, from);
    find_margins(s, to);
}

/* Only the listed vertices move, and they must be exactly those with labels below `groups`. */
int anneal_guests(const Graph *graph, const int64_t *sent, int32_t *label, const Schedule *schedule,
                  const int32_t *vertex, int32_t vertices, const int32_t *filters, double cohesion)
{
    State s = {.graph = graph, .sent = sent, .schedule = schedule, .filters = filters, .label = label};
    s.margin = calloc((size_t)graph->count + 1, sizeof(Margin));
    s.tie = calloc((size_t)graph->count + 1, sizeof(Tie));
    bool ready = roster_open(&s.roster, graph->count, schedule->groups, schedule->limit) && s.margin && s.tie;
    if (ready && vertices) {
        float tolerances[TOLERANCES];
        fill_tolerances(tolerances);
        for (int32_t i = 0; i < vertices; i++)
            roster_add(&s.roster, label[vertex[i]], vertex[i]);
        for (int32_t group = 0; group < schedule->groups; group++)
            find_margins(&s, group);

        uint64_t random = schedule->seed;
        int32_t turn = 0;
        s.work = 0;
        for (int32_t stage = 0; stage < schedule->stages; stage++)
            while (s.work < schedule->work / schedule->stages * (stage + 1)) {
                uint64_t bits = draw(&random);
                int32_t u = vertex[turn = (turn + 1) % vertices], to = below(bits, schedule->groups);
                /* Half of the choices are among the heaviest few, which lead the row. */
                int32_t choices = bits >> 59 & 1 && degree(graph, u) > 8 ? 8 : degree(graph, u);
                if (bits >> 61 && choices)
                    to = label[graph->target[graph->start[u] + below(bits, choices)]];
                s.work += STEP_WORK;
                if (to == label[u] || to >= schedule->groups || s.roster.count[to] >= schedule->limit)
                    continue;
                double tolerance = schedule->temperature[stage] * tolerances[bits >> 48 & (TOLERANCES - 1)];
                if (price(&s, u, to, cohesion) < tolerance)
                    move(&s, u, to);
            }
    }
    roster_close(&s.roster);
    free(s.margin);
    free(s.tie);
    return ready ? 0 : -1;
}
