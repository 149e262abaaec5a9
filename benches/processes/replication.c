// Measures replication to a folder at 100,000 overwrites a second, and a restore beside a plain copy.
// It works in the current folder, and needs `hashkv` on the path.

#include "common.h"

enum { KEYS = 1000000, RATE = 100000, SECONDS = 6, PUTS = RATE * SECONDS, ROUNDS = 5, COPY_ROUNDS = 5 };

// Runs a shell command that prints one number.
static double ask(const char *command) {
    double number;
    FILE *output = popen(command, "r");
    require(output != NULL && fscanf(output, "%lf", &number) == 1 && pclose(output) == 0, command);
    return number;
}

static double time_of(const char *command) {
    require(system("rm -rf copy; sync") == 0, "removing the copy");
    double began = now_ns();
    require(system(command) == 0, command);
    return (now_ns() - began) / 1e9;
}

static double status(const char *field) {
    char command[256];
    snprintf(command, sizeof command,
             "(hashkv replica replica --store store --format json 2>/dev/null || echo '\"%s\":1,') |"
             "sed 's/.*\"%s\":\\([0-9]*\\).*/\\1/'",
             field, field);
    return ask(command);
}

static void wait_for_replica(hashkv_db *db) {
    check(hashkv_sync(db));
    while (status("lag_ms") != 0) {
        usleep(100000);
    }
}

// Overwrites random keys at a fixed rate, and returns the median time of a put.
static double write_steadily(hashkv_db *db) {
    static double times[PUTS];
    double began = now_ns();
    for (int put = 0; put < PUTS; put++) {
        if (put % 100 == 0) {
            double ahead = began + put * (1e9 / RATE) - now_ns();
            usleep(ahead > 0 ? ahead / 1000 : 0);
        }
        uint64_t number = random() % KEYS;
        double before = now_ns();
        put_number(db, number);
        times[put] = now_ns() - before;
    }
    return median(times, PUTS);
}

// Prints the greatest age that the replica's last commit has reached. That includes the wait for the store's sync.
static pid_t start_watching_lag(void) {
    pid_t child = fork();
    if (child == 0) {
        double worst = 0;
        usleep(1500000);
        for (double end = now_ns() + (SECONDS - 2) * 1e9; now_ns() < end; usleep(70000)) {
            struct timespec now;
            double latest = status("latest_ms") / 1e3;
            clock_gettime(CLOCK_REALTIME, &now);
            double lag = now.tv_sec + now.tv_nsec / 1e9 - latest;
            worst = lag > worst ? lag : worst;
        }
        printf("greatest lag: %.2f s\n", worst);
        _exit(0);
    }
    return child;
}

static pid_t start_replicator(void) {
    pid_t child = fork();
    if (child == 0) {
        execlp("hashkv", "hashkv", "replicate", "store", "replica", (char *)NULL);
        require(0, "starting hashkv");
    }
    return child;
}

int main(void) {
    char command[128];
    double restores[COPY_ROUNDS], copies[COPY_ROUNDS];
    setvbuf(stdout, NULL, _IOLBF, 0);
    hashkv_db *db = new_store("");
    // Overwrite until compaction has reached its steady state.
    for (uint64_t number = 0; number < 4 * KEYS; number++) {
        put_number(db, number < KEYS ? number : (uint64_t)random() % KEYS);
    }
    double alone[ROUNDS], replicated[ROUNDS], shipped = 0, memory = 0;
    for (int round = 0; round < ROUNDS; round++) {
        alone[round] = write_steadily(db);
        pid_t replicator = start_replicator();
        wait_for_replica(db);
        shipped -= ask("du -sb replica");
        replicated[round] = write_steadily(db);
        wait_for_replica(db);
        shipped += ask("du -sb replica");
        // Watching the lag takes processor time, so it has a round of its own.
        if (round == ROUNDS - 1) {
            pid_t watcher = start_watching_lag();
            write_steadily(db);
            waitpid(watcher, NULL, 0);
            wait_for_replica(db);
        }
        snprintf(command, sizeof command, "awk '/VmHWM/ { print $2 }' /proc/%d/status", (int)replicator);
        double peak = ask(command) * 1024 / 1e6;
        memory = peak > memory ? peak : memory;
        stop_child(replicator);
    }
    printf("median put: %.0f ns alone, %.0f ns with a replicator\n", median(alone, ROUNDS), median(replicated, ROUNDS));
    printf("bytes shipped over bytes written: %.2f\n", shipped / ROUNDS / PUTS / (KEY_LEN + VALUE_LEN));
    printf("the replicator's peak memory: %.0f MB\n", memory);
    check(hashkv_close(db));

    require(system("hashkv restore replica restored") == 0, "restoring");
    for (int round = 0; round < COPY_ROUNDS; round++) {
        restores[round] = time_of("hashkv restore replica copy >/dev/null");
        copies[round] = time_of("cp -r --reflink=never restored copy && sync copy/* copy");
    }
    double restore = median(restores, COPY_ROUNDS), copy = median(copies, COPY_ROUNDS);
    printf("restore: %.2f s; cp and sync of the result: %.2f s; %.2f times the time\n", restore, copy, restore / copy);
    return 0;
}
