// Preloaded into a test process, this changes what CLOCK_MONOTONIC and CLOCK_REALTIME show. The kernel's
// timers still run on the true clock. The test sets the fields below by writing to the file named by
// CLOCK_FILE.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

// Times are in nanoseconds. Zero turns each off.
static volatile struct {
    int64_t behind;      // subtracted from every reading
    int64_t behind_once; // subtracted from the reading that `countdown` picks
    int64_t countdown;   // how many readings until then
    int64_t step;        // readings are rounded down to a multiple of this
    int64_t fixed;       // shown in place of the time
    int64_t wall_ahead;  // added to CLOCK_REALTIME, which the fields above leave alone
    int64_t forks;       // how many children the next reading forks, which safe Rust cannot do
} *settings;

__attribute__((constructor)) static void map_settings(void) {
    int file = open(getenv("CLOCK_FILE"), O_RDWR);
    settings = mmap(NULL, sizeof *settings, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (settings == MAP_FAILED) abort();
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    static int (*real)(clockid_t, struct timespec *);
    if (!real) real = dlsym(RTLD_NEXT, "clock_gettime");
    int result = real(clock, time);
    if (result != 0 || !settings) return result;
    if (settings->forks > 0) {
        int64_t forks = settings->forks;
        settings->forks = 0;
        while (forks > 0 && fork() > 0) forks--;
    }
    if (clock == CLOCK_REALTIME) {
        int64_t wall = time->tv_sec * 1000000000LL + time->tv_nsec + settings->wall_ahead;
        time->tv_sec = wall / 1000000000;
        time->tv_nsec = wall % 1000000000;
    }
    if (clock != CLOCK_MONOTONIC) return 0;

    int64_t now = time->tv_sec * 1000000000LL + time->tv_nsec - settings->behind;
    if (settings->countdown > 0 && --settings->countdown == 0) now -= settings->behind_once;
    if (settings->step) now -= now % settings->step;
    if (settings->fixed) now = settings->fixed;
    time->tv_sec = now / 1000000000;
    time->tv_nsec = now % 1000000000;
    return 0;
}
