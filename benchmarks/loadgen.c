/* An OpenFlow load generator in the manner of cbench, which also checks every answer.
 *
 *     loadgen RECORDS SIZE SECONDS WINDOW FD...
 *
 * Each FD is an OpenFlow 1.3 connection whose handshake is over. RECORDS is a file of packet-ins of SIZE
 * bytes, each followed by four bytes that must appear in the actions of its packet-out and of its flow-mod.
 * Record i is for the destination 02:00:i, and its frame ends in i. WINDOW packet-ins are kept unanswered on
 * each connection. Prints the right packet-outs, right flow-mods, wrong answers, seconds and CPU seconds.
 *
 * With SECONDS of 0 it is instead the least possible controller, to show the generator's own ceiling. */

#define _GNU_SOURCE
#include <arpa/inet.h>
#include <fcntl.h>
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { ECHO_REQUEST = 2, PACKET_IN = 10, PACKET_OUT = 13, FLOW_MOD = 14, MULTIPART = 18, BARRIER = 20, ROLE = 24 };
enum { BUFFER = 1 << 20, MASTER = 2, MAX_CONNECTIONS = 256 };

struct connection {
    uint8_t in[BUFFER], out[BUFFER];
    size_t n_in, n_out;
    long unanswered;
};

static uint8_t *records;
static size_t size, n_records;
static long outs, mods, wrong;

static double now(clockid_t clock)
{
    struct timespec t;
    clock_gettime(clock, &t);
    return t.tv_sec + t.tv_nsec / 1e9;
}

static uint32_t be32(const uint8_t *p) { return (uint32_t) p[0] << 24 | p[1] << 16 | p[2] << 8 | p[3]; }

static int names_egress(const uint8_t *actions, const uint8_t *end, uint32_t record)
{
    return record < n_records && actions < end
           && memmem(actions, end - actions, records + record * (size + 4) + size, 4);
}

static uint8_t *append(struct connection *c, const uint8_t *data, size_t length)
{
    if (c->n_out + length > BUFFER) {
        fputs("loadgen: the window is too large\n", stderr);
        exit(1);
    }
    c->n_out += length;
    return memcpy(c->out + c->n_out - length, data, length);
}

static void answer_blindly(struct connection *c, const uint8_t *m, size_t length)
{
    const uint8_t *egress = records + be32(m + length - 4) % n_records * (size + 4) + size;
    uint8_t out[32] = { 4, PACKET_OUT, 0, 32, [17] = 4 };
    uint8_t mod[68] = { 4, FLOW_MOD, 0, 68, [51] = 14, 0x80, 0, 6, 6, 2 };
    memcpy(out + 24, egress, 4);
    memcpy(out + 28, m + length - 4, 4);
    memcpy(mod + 58, m + length - 4, 4);
    memcpy(mod + 64, egress, 4);
    append(c, out, sizeof out);
    append(c, mod, sizeof mod);
}

static void handle(struct connection *c, const uint8_t *m, size_t length)
{
    const uint8_t *end = m + length;
    if (m[1] == PACKET_OUT && length >= 28) {
        const uint8_t *frame = m + 24 + (m[16] << 8 | m[17]);
        c->unanswered--;
        ++*(frame < end && names_egress(m + 24, frame, be32(end - 4)) ? &outs : &wrong);
    } else if (m[1] == FLOW_MOD && length >= 64) {
        const uint8_t *actions = m + 48 + ((m[50] << 8 | m[51]) + 7) / 8 * 8;
        const uint8_t *dst = actions < end ? memmem(m + 52, actions - m - 52, "\x80\0\6\6", 4) : NULL;
        ++*(dst && names_egress(actions, end, be32(dst + 6)) ? &mods : &wrong);
    } else if (m[1] == PACKET_IN) {
        answer_blindly(c, m, length);
    } else if (m[1] == ECHO_REQUEST || m[1] == BARRIER || m[1] == ROLE || m[1] == MULTIPART) {
        uint8_t *reply = append(c, m, m[1] == MULTIPART ? 16 : length);
        reply[1]++;
        if (m[1] == ROLE) {
            reply[11] = MASTER;
        } else if (m[1] == MULTIPART) {
            reply[3] = 16;
        }
    }
}

static int receive(struct connection *c, int fd)
{
    ssize_t n = read(fd, c->in + c->n_in, BUFFER - c->n_in);
    size_t at = 0, length;
    if (n <= 0) {
        return 0;
    }
    c->n_in += n;
    while (c->n_in - at >= 8 && (length = c->in[at + 2] << 8 | c->in[at + 3]) <= c->n_in - at) {
        if (length < 8) {
            return 0;
        }
        handle(c, c->in + at, length);
        at += length;
    }
    memmove(c->in, c->in + at, c->n_in -= at);
    return 1;
}

int main(int argc, char **argv)
{
    int n = argc - 5;
    FILE *file = n > 0 && n <= MAX_CONNECTIONS ? fopen(argv[1], "rb") : NULL;
    if (!file) {
        fputs("usage: loadgen RECORDS SIZE SECONDS WINDOW FD...\n", stderr);
        return 2;
    }
    double seconds = atof(argv[3]);
    long window = seconds ? atol(argv[4]) : 0;
    size = atol(argv[2]);
    fseek(file, 0, SEEK_END);
    n_records = ftell(file) / (size + 4);
    rewind(file);
    records = malloc(n_records * (size + 4));
    struct connection *connections = calloc(n, sizeof *connections);
    if (!n_records || !records || !connections || fread(records, size + 4, n_records, file) != n_records) {
        fputs("loadgen: cannot read the records\n", stderr);
        return 1;
    }
    struct pollfd polled[MAX_CONNECTIONS];
    for (int i = 0; i < n; i++) {
        polled[i].fd = atoi(argv[5 + i]);
        fcntl(polled[i].fd, F_SETFL, O_NONBLOCK);
    }

    double start = now(CLOCK_MONOTONIC), cpu = now(CLOCK_PROCESS_CPUTIME_ID), last = start;
    uint64_t random = 1;
    for (long waiting = 1; last - start < seconds + 60; last = now(CLOCK_MONOTONIC)) {
        int sending = last - start < seconds;
        if (seconds && !sending && !waiting) {
            break;
        }
        for (int i = 0; i < n; i++) {
            struct connection *c = &connections[i];
            for (; sending && c->unanswered < window; c->unanswered++) {
                random = random * 6364136223846793005u + 1442695040888963407u;
                append(c, records + (random >> 33) % n_records * (size + 4), size);
            }
            ssize_t written = c->n_out ? write(polled[i].fd, c->out, c->n_out) : 0;
            if (written > 0) {
                memmove(c->out, c->out + written, c->n_out -= written);
            }
            polled[i].events = POLLIN | (c->n_out ? POLLOUT : 0);
        }
        poll(polled, n, 100);
        waiting = 0;
        for (int i = 0; i < n; i++) {
            if (polled[i].revents & ~POLLOUT && !receive(&connections[i], polled[i].fd)) {
                return seconds && fputs("loadgen: the controller closed a connection\n", stderr) >= 0;
            }
            waiting += connections[i].unanswered;
        }
    }
    printf("%ld %ld %ld %f %f\n", outs, mods, wrong, last - start, now(CLOCK_PROCESS_CPUTIME_ID) - cpu);
    return 0;
}
