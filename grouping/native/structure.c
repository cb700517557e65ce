/* Clustering, contraction and repair, each in about one pass over the edges. */
#include "kernels.h"

/* Sums one vertex's weights by label, and is cleared in time proportional to what was added. */
typedef struct {
    int64_t *sum;
    int32_t *used, count;
} Tally;

static bool tally_open(Tally *tally, int32_t labels)
{
    tally->sum = calloc((size_t)labels + 1, sizeof(int64_t));
    tally->used = calloc((size_t)labels + 1, sizeof(int32_t));
    tally->count = 0;
    return tally->sum && tally->used;
}

static void tally_close(Tally *tally)
{
    free(tally->sum);
    free(tally->used);
}

static void tally_clear(Tally *tally)
{
    while (tally->count)
        tally->sum[tally->used[--tally->count]] = 0;
}

static void tally_add(Tally *tally, const Graph *graph, const int32_t *label, int32_t u)
{
    for (int32_t e = graph->start[u]; e < graph->start[u + 1]; e++) {
        int32_t other = label[graph->target[e]];
        if (other < 0)
            continue;
        if (!tally->sum[other])
            tally->used[tally->count++] = other;
        tally->sum[other] += graph->weight[e];
    }
}

typedef struct {
    double key;
    int32_t vertex;
} Ranked;

static int by_key(const void *left, const void *right)
{
    const Ranked *a = left, *b = right;
    return a->key != b->key ? (a->key > b->key) - (a->key < b->key) : a->vertex - b->vertex;
}

static double uniform(uint64_t *random)
{
    return (double)(draw(random) >> 11) / 9007199254740992.0;
}

/* Label propagation into clusters of at most `limit` switches that never span two sides. Vertices
 * with the heaviest ties choose first, so a hub's cluster fills with its best partners. */
int32_t cluster(const Graph *graph, const int32_t *side, int32_t limit, uint64_t seed, int32_t *label)
{
    int32_t count = graph->count, clusters = -1;
    Tally tally;
    Ranked *order = calloc((size_t)count + 1, sizeof(Ranked));
    int32_t *load = calloc((size_t)count + 1, sizeof(int32_t));
    if (!tally_open(&tally, count) || !order || !load)
        goto done;

    for (int32_t u = 0; u < count; u++) {
        int64_t heaviest = 0;
        for (int32_t e = graph->start[u]; e < graph->start[u + 1]; e++)
            if (graph->weight[e] > heaviest)
                heaviest = graph->weight[e];
        order[u] = (Ranked){-(double)heaviest / graph->size[u] * (1 + uniform(&seed)), u};
        label[u] = u;
        load[u] = graph->size[u];
    }
    qsort(order, count, sizeof(Ranked), by_key);

    for (int pass = 0; pass < 2; pass++)
        for (int32_t i = 0; i < count; i++) {
            int32_t u = order[i].vertex, own = label[u], best = own;
            tally_add(&tally, graph, label, u);
            double most = (double)tally.sum[own];
            for (int32_t j = 0; j < tally.count; j++) {
                int32_t other = tally.used[j];
                if (other == own || side[other] != side[u] || load[other] + graph->size[u] > limit)
                    continue;
                double tie = (double)tally.sum[other] * (1 - 0.2 * uniform(&seed));
                if (tie > most)
                    most = tie, best = other;
            }
            tally_clear(&tally);
            load[own] -= graph->size[u];
            load[label[u] = best] += graph->size[u];
        }

    clusters = 0;
    for (int32_t c = 0; c < count; c++)
        load[c] = load[c] ? clusters++ : -1;
    for (int32_t u = 0; u < count; u++)
        label[u] = load[label[u]];
done:
    tally_close(&tally);
    free(order);
    free(load);
    return clusters;
}

/* Merges the vertices that share a label, and drops those labelled -1. */
int contract(const Graph *graph, const int32_t *label, Graph *result)
{
    Tally tally;
    int32_t *first = calloc((size_t)result->count + 1, sizeof(int32_t));
    int32_t *next = calloc((size_t)graph->count + 1, sizeof(int32_t));
    bool ready = tally_open(&tally, result->count) && first && next;
    if (ready) {
        /* Lists of members, numbered from 1 so that 0 ends them. */
        for (int32_t u = graph->count - 1; u >= 0; u--)
            if (label[u] >= 0)
                next[u] = first[label[u]], first[label[u]] = u + 1;
        int32_t edges = result->start[0] = 0;
        for (int32_t c = 0; c < result->count; c++) {
            result->size[c] = 0;
            for (int32_t link = first[c]; link; link = next[link - 1]) {
                result->size[c] += graph->size[link - 1];
                tally_add(&tally, graph, label, link - 1);
            }
            for (int32_t j = 0; j < tally.count; j++)
                if (tally.used[j] != c) {
                    result->target[edges] = tally.used[j];
                    result->weight[edges++] = tally.sum[tally.used[j]];
                }
            tally_clear(&tally);
            result->start[c + 1] = edges;
        }
    }
    tally_close(&tally);
    free(first);
    free(next);
    return ready ? 0 : -1;
}

/* The group with room that u is tied to most, or `fallback`; and what going there adds to the cut. */
static int32_t refuge(const Graph *graph, const int32_t *label, const int32_t *load, int32_t limit,
                      Tally *tally, int32_t u, int32_t fallback, double *cost)
{
    int32_t best = fallback;
    tally_add(tally, graph, label, u);
    for (int32_t j = 0; j < tally->count; j++)
        if (load[tally->used[j]] < limit && tally->sum[tally->used[j]] > tally->sum[best])
            best = tally->used[j];
    *cost = (double)(tally->sum[label[u]] - tally->sum[best]);
    tally_clear(tally);
    return best;
}

/* Sends the cheapest members of each group over the limit to groups with room. The vertices must be
 * single switches, and the groups together must be able to hold them. */
int repair(const Graph *graph, int32_t *label, int32_t groups, int32_t limit)
{
    Tally tally;
    Ranked *order = calloc((size_t)graph->count + 1, sizeof(Ranked));
    int32_t *load = calloc((size_t)groups + 1, sizeof(int32_t));
    bool ready = tally_open(&tally, groups) && order && load;
    if (ready) {
        for (int32_t u = 0; u < graph->count; u++)
            load[label[u]]++;
        int32_t open = groups - 1, candidates = 0;
        while (open > 0 && load[open] >= limit)
            open--;
        for (int32_t u = 0; u < graph->count; u++)
            if (load[label[u]] > limit) {
                order[candidates].vertex = u;
                refuge(graph, label, load, limit, &tally, u, open, &order[candidates++].key);
            }
        qsort(order, candidates, sizeof(Ranked), by_key);
        for (int32_t i = 0; i < candidates; i++) {
            int32_t u = order[i].vertex;
            if (load[label[u]] <= limit)
                continue;
            while (open > 0 && load[open] >= limit)
                open--;
            int32_t to = refuge(graph, label, load, limit, &tally, u, open, &order[i].key);
            load[label[u]]--;
            load[label[u] = to]++;
        }
    }
    tally_close(&tally);
    free(order);
    free(load);
    return ready ? 0 : -1;
}
