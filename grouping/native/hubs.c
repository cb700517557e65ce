/* Annealing of where the hubs are.
 *
 * A hub is held in its group by up to `limit` light neighbours, so annealing of single vertices never
 * moves it, and the larger the limit, the more depends on where the hubs happen to start. Here a step
 * moves one or two hubs, lets each group that this touches choose its light members anew, and is then
 * kept or undone as a whole.
 *
 * Groups bid for light vertices. A group's price is what its best rejected candidate would have brought,
 * and so what it loses less by giving a member up. Prices only guide the choice: a step is judged by the
 * exact change in the cut. A vertex that no group wants waits in the pool, whose label is `groups`.
 */
#include <string.h>

#include "kernels.h"

enum { REFILLS = 8, STEP_WORK = 100, BID_WORK = 5, MOVE_WORK = 10 };

typedef struct {
    int64_t rank; /* four times the gain, and a preference among equals */
    int32_t vertex;
} Bid;

typedef struct {
    int32_t vertex, from;
} Move;

typedef struct {
    const Graph *graph;
    int32_t *label;
    int32_t pool, limit;
    bool *is_hub;
    int64_t *pull; /* [vertex][group]: the weight that ties them; 0 for the pool */
    int64_t *price, *old_price;
    int64_t *seen, round; /* the last refill that each vertex has bid in */
    Roster roster;
    Bid *bid;
    Move *move; /* those of this step */
    int32_t moves;
    int32_t due[REFILLS], dues, served;
    int64_t gain, work;
    uint64_t random;
} State;

static inline int64_t *pulls(const State *s, int32_t u)
{
    return s->pull + (size_t)u * (s->pool + 1);
}

static void place(State *s, int32_t u, int32_t to)
{
    const Graph *graph = s->graph;
    int32_t from = s->label[u];
    s->gain += pulls(s, u)[to] - pulls(s, u)[from];
    for (int32_t e = graph->start[u]; e < graph->start[u + 1]; e++) {
        int64_t *row = pulls(s, graph->target[e]);
        row[from] -= graph->weight[e];
        row[to] += graph->weight[e];
        row[s->pool] = 0;
    }
    if (from != s->pool)
        roster_remove(&s->roster, from, u);
    if (to != s->pool)
        roster_add(&s->roster, to, u);
    s->label[u] = to;
    s->work += MOVE_WORK + 2 * degree(graph, u);
}

static void move(State *s, int32_t u, int32_t to)
{
    s->move[s->moves++] = (Move){u, s->label[u]};
    place(s, u, to);
}

static void mark_due(State *s, int32_t group)
{
    for (int32_t i = s->served; i < s->dues; i++)
        if (s->due[i] == group)
            return;
    if (s->dues < REFILLS)
        s->due[s->dues++] = group;
}

static inline int64_t worth(const State *s, int32_t u, int32_t group)
{
    int64_t net = pulls(s, u)[group] - s->price[group];
    return net > 0 ? net : 0;
}

/* Where u is worth most but for its own group: at worst, the pool. */
static int32_t second_choice(State *s, int32_t u)
{
    int32_t best = s->pool;
    for (int32_t e = s->graph->start[u]; e < s->graph->start[u + 1]; e++) {
        int32_t group = s->label[s->graph->target[e]];
        if (group != s->label[u] && worth(s, u, group) > worth(s, u, best))
            best = group;
    }
    s->work += 2 * degree(s->graph, u);
    return best;
}

/* Quickselect: the bid at `place` ends with no lower one before it, and no higher one after. */
static void select_highest(Bid *bid, int32_t count, int32_t place)
{
    for (int32_t low = 0, high = count - 1; low < high;) {
        int64_t pivot = bid[place].rank;
        int32_t i = low, j = high;
        while (i <= j) {
            while (bid[i].rank > pivot)
                i++;
            while (bid[j].rank < pivot)
                j--;
            if (i <= j) {
                Bid other = bid[i];
                bid[i++] = bid[j];
                bid[j--] = other;
            }
        }
        if (j < place)
            low = i;
        if (place < i)
            high = j;
    }
}

/* Lists the group's light members, and those of its hubs' neighbours that would gain by coming. */
static int32_t gather_bids(State *s, int32_t group, int32_t *room)
{
    const Graph *graph = s->graph;
    int32_t count = 0;
    s->round++;
    for (int32_t i = 0; i < s->roster.count[group]; i++) {
        int32_t u = members(&s->roster, group)[i];
        if (!s->is_hub[u]) {
            int64_t gain = pulls(s, u)[group] - worth(s, u, second_choice(s, u));
            s->bid[count++] = (Bid){4 * gain + 2, u};
            continue;
        }
        --*room;
        for (int32_t e = graph->start[u]; e < graph->start[u + 1]; e++) {
            int32_t v = graph->target[e];
            if (s->is_hub[v] || s->label[v] == group || s->seen[v] == s->round)
                continue;
            s->seen[v] = s->round;
            int64_t gain = pulls(s, v)[group] - worth(s, v, s->label[v]);
            if (gain > 0)
                s->bid[count++] = (Bid){4 * gain + (s->label[v] == s->pool), v};
        }
        s->work += 2 * degree(graph, u);
    }
    s->work += BID_WORK * count;
    return count;
}

static void refill(State *s, int32_t group)
{
    int32_t room = s->limit, count = gather_bids(s, group, &room);
    s->price[group] = 0;
    if (count > room) {
        select_highest(s->bid, count, room);
        s->price[group] = s->bid[room].rank > 0 ? s->bid[room].rank / 4 : 0;
    }
    /* Backwards, so that those who leave make room first. */
    for (int32_t i = count - 1; i >= 0; i--) {
        int32_t u = s->bid[i].vertex, from = s->label[u];
        if (from != group && i < room) {
            move(s, u, group);
            if (s->price[from])
                mark_due(s, from);
        } else if (from == group && (i >= room || s->bid[i].rank < 0 || !pulls(s, u)[group])) {
            int32_t to = second_choice(s, u);
            bool is_full = to != s->pool && s->roster.count[to] >= s->limit;
            move(s, u, is_full ? s->pool : to);
            if (is_full)
                mark_due(s, to);
        }
    }
}

static inline int32_t some_neighbour(State *s, int32_t u)
{
    return s->graph->target[s->graph->start[u] + below(draw(&s->random), degree(s->graph, u))];
}

/* Lists the group's hubs, but for u, in the place of the bids. */
static int32_t list_hubs(State *s, int32_t group, int32_t u)
{
    int32_t count = 0;
    for (int32_t i = 0; i < s->roster.count[group]; i++) {
        int32_t v = members(&s->roster, group)[i];
        if (s->is_hub[v] && v != u)
            s->bid[count++].vertex = v;
    }
    s->work += s->roster.count[group];
    return count;
}

/* Mostly that of a hub with which u shares a neighbour. Otherwise any, or the emptiest. */
static int32_t destination(State *s, int32_t u)
{
    uint64_t bits = draw(&s->random);
    if (bits >> 61 == 0)
        return below(bits, s->pool);
    for (int32_t tries = bits >> 61 == 1 ? 0 : 8; tries; tries--) {
        int32_t v = some_neighbour(s, u);
        if (!s->is_hub[v])
            v = some_neighbour(s, v);
        if (s->is_hub[v] && s->label[v] != s->label[u])
            return s->label[v];
    }
    int32_t emptiest = 0;
    for (int32_t group = 1; group < s->pool; group++)
        if (s->roster.count[group] < s->roster.count[emptiest])
            emptiest = group;
    return emptiest;
}

/* Moves u alone, with another hub of its group, or in exchange for one. */
static void step(State *s, int32_t u, double tolerance)
{
    uint64_t bits = draw(&s->random);
    int32_t from = s->label[u], to = destination(s, u), kind = (int32_t)(bits >> 61);
    s->work += STEP_WORK;
    int32_t others = list_hubs(s, to, u);
    if (to == from || others + 2 > s->limit)
        return;
    if (kind == 0)
        others = list_hubs(s, from, u);

    s->gain = s->moves = s->dues = s->served = 0;
    memcpy(s->old_price, s->price, s->pool * sizeof(int64_t));
    if (kind < 3 && others)
        move(s, s->bid[below(bits, others)].vertex, kind ? from : to);
    move(s, u, to);
    s->price[from] = 0;
    mark_due(s, to);
    mark_due(s, from);
    while (s->served < s->dues)
        refill(s, s->due[s->served++]);
    if ((double)-s->gain <= tolerance)
        return;
    while (s->moves--)
        place(s, s->move[s->moves].vertex, s->move[s->moves].from);
    memcpy(s->price, s->old_price, s->pool * sizeof(int64_t));
}

static void run(State *s, const Schedule *schedule, const int32_t *hub, int32_t hubs)
{
    const Graph *graph = s->graph;
    for (int32_t i = 0; i < hubs; i++)
        s->is_hub[hub[i]] = true;
    for (int32_t u = 0; u < graph->count; u++) {
        roster_add(&s->roster, s->label[u], u);
        for (int32_t e = graph->start[u]; e < graph->start[u + 1]; e++)
            pulls(s, u)[s->label[graph->target[e]]] += graph->weight[e];
    }
    float tolerances[TOLERANCES];
    fill_tolerances(tolerances);
    for (int32_t stage = 0; stage < schedule->stages; stage++) {
        /* A step's refills are few, so some are left undone, and prices go stale. */
        for (int32_t group = 0; group < s->pool; group++) {
            s->moves = 0;
            refill(s, group);
        }
        while (s->work < schedule->work / schedule->stages * (stage + 1)) {
            uint64_t bits = draw(&s->random);
            double tolerance = schedule->temperature[stage] * tolerances[bits >> 48 & (TOLERANCES - 1)];
            step(s, hub[below(bits, hubs)], tolerance);
        }
    }
}

/* The vertices must be single switches, no group over the limit, and no hub without a neighbour. */
int anneal_hubs(const Graph *graph, int32_t *label, const Schedule *schedule, const int32_t *hub,
                int32_t hubs)
{
    size_t count = (size_t)graph->count + 1, labels = (size_t)schedule->groups + 1;
    State s = {
        .graph = graph,
        .label = label,
        .pool = schedule->groups,
        .limit = schedule->limit,
        .is_hub = calloc(count, sizeof(bool)),
        .pull = calloc(count * labels, sizeof(int64_t)),
        .price = calloc(labels, sizeof(int64_t)),
        .old_price = calloc(labels, sizeof(int64_t)),
        .seen = calloc(count, sizeof(int64_t)),
        .bid = calloc(count, sizeof(Bid)),
        /* In a refill, a whole group may leave and another come. */
        .move = calloc(REFILLS * 2 * ((size_t)schedule->limit + 2) + 2, sizeof(Move)),
        .random = schedule->seed,
    };
    bool ready = roster_open(&s.roster, graph->count, s.pool, s.limit + 2) && s.is_hub && s.pull && s.price &&
                 s.old_price && s.seen && s.bid && s.move;
    if (ready && hubs)
        run(&s, schedule, hub, hubs);
    roster_close(&s.roster);
    free(s.is_hub);
    free(s.pull);
    free(s.price);
    free(s.old_price);
    free(s.seen);
    free(s.bid);
    free(s.move);
    return ready ? 0 : -1;
}
