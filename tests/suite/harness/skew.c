/* Preloaded into a process, this puts its wall clock ahead by SKEW_SECONDS. libfaketime also moves
 * the deadlines of librdkafka's own waits, which then never end. */
#define _GNU_SOURCE
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *now) {
    long outcome = syscall(SYS_clock_gettime, clock, now);
    const char *skew = getenv("SKEW_SECONDS");
    if (outcome == 0 && clock == CLOCK_REALTIME && skew != NULL) {
        now->tv_sec += strtol(skew, NULL, 10);
    }
    return (int)outcome;
}
