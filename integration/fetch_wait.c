/* noida-db answers a fetch at once even if it has no records, so every idle consumer spins.
 * Preloaded into it, this holds each fetch back for a moment. Each connection has its own thread. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <stdint.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

enum { FETCH = 1, WAIT_MICROSECONDS = 25000 };

ssize_t recv(int descriptor, void *buffer, size_t room, int flags) {
    ssize_t length = recvfrom(descriptor, buffer, room, flags, NULL, NULL);
    /* A request begins with the length of the rest, and its kind. */
    uint32_t rest;
    uint16_t kind;
    if (length >= (ssize_t)(sizeof rest + sizeof kind)) {
        memcpy(&rest, buffer, sizeof rest);
        memcpy(&kind, (char *)buffer + sizeof rest, sizeof kind);
        if (ntohl(rest) == (size_t)length - sizeof rest && ntohs(kind) == FETCH) {
            usleep(WAIT_MICROSECONDS);
        }
    }
    return length;
}
