// Measures the change feed: reading it, waking a consumer beside Redis Streams, and what a consumer costs the writer.
// It works in the current folder.

#include <sys/socket.h>
#include <sys/un.h>

#include "common.h"

enum { KEYS = 2000000, BATCH = 1000, ROUNDS = 9, WAKES = 1000, PAUSE_US = 2000 };

enum consumer { NONE, LAGGING, SYNCED, UNSYNCED, CONSUMERS };

static hashkv_feed *open_feed(hashkv_db **db, const hashkv_bookmark_text *start, uint32_t flags) {
    hashkv_feed *feed;
    check(hashkv_open("store", "read_only=true", db));
    check(hashkv_changes(*db, start->text, flags, NULL, NULL, &feed));
    return feed;
}

static double fill_with_puts(hashkv_db *db) {
    double began = now_ns();
    for (uint64_t number = 0; number < KEYS; number++) {
        put_number(db, number);
    }
    return (now_ns() - began) / KEYS;
}

static double fill_with_batches(hashkv_db *db) {
    static const char value[VALUE_LEN];
    char key[KEY_LEN];
    hashkv_batch *batch;
    check(hashkv_batch_new(&batch));
    double began = now_ns();
    for (uint64_t number = 0; number < KEYS; number++) {
        make_key(key, number);
        check(hashkv_batch_put(batch, key, KEY_LEN, value, VALUE_LEN));
        if ((number + 1) % BATCH == 0) {
            check(hashkv_write(db, batch));
            check(hashkv_batch_clear(batch));
        }
    }
    hashkv_free(batch);
    return (now_ns() - began) / KEYS;
}

static void measure_reading(const char *name, double (*fill)(hashkv_db *)) {
    double writes[ROUNDS], reads[ROUNDS];
    for (int round = 0; round < ROUNDS; round++) {
        hashkv_db *db = new_store(""), *reader;
        hashkv_bookmark_text start;
        hashkv_feed_commit commit;
        check(hashkv_bookmark(db, &start));
        writes[round] = fill(db);
        check(hashkv_close(db));
        hashkv_feed *feed = open_feed(&reader, &start, 0);
        double began = now_ns();
        for (size_t changes = 0; changes < KEYS; changes += commit.count) {
            check(hashkv_feed_next(feed, 0, &commit));
        }
        reads[round] = (now_ns() - began) / KEYS;
        hashkv_free(feed);
        check(hashkv_close(reader));
    }
    double write = median(writes, ROUNDS), read = median(reads, ROUNDS);
    printf("%s: writing %.0f ns a change, reading %.0f ns, %.2f times as fast\n", name, write, read, write / read);
}

// Returns once the consumer has opened its feed.
static pid_t start_consumer(enum consumer consumer, const hashkv_bookmark_text *start) {
    int ready[2];
    char byte = 0;
    require(pipe(ready) == 0, "pipe");
    pid_t child = fork();
    if (child == 0) {
        hashkv_db *db;
        hashkv_feed_commit commit;
        hashkv_feed *feed = NULL;
        if (consumer != NONE) {
            feed = open_feed(&db, start, consumer == UNSYNCED ? HASHKV_CHANGES_UNSYNCED : 0);
        }
        require(write(ready[1], &byte, 1) == 1, "write");
        while (consumer == SYNCED || consumer == UNSYNCED) {
            check(hashkv_feed_next(feed, HASHKV_FOREVER, &commit));
        }
        // A stopped process also stops following the log with its index, so it only holds the feed open.
        raise(SIGSTOP);
    }
    close(ready[1]);
    require(read(ready[0], &byte, 1) == 1, "starting the consumer");
    close(ready[0]);
    return child;
}

static void measure_writer(void) {
    static const char *const names[CONSUMERS] = {"no consumer", "a consumer that lags",
                                                 "a consumer of synced commits", "a consumer of unsynced commits"};
    double times[CONSUMERS][ROUNDS];
    for (int round = 0; round < ROUNDS; round++) {
        for (int turn = 0; turn < CONSUMERS; turn++) {
            enum consumer consumer = (turn + round) % CONSUMERS;
            hashkv_db *db = new_store("keep_changes=1h");
            hashkv_bookmark_text start;
            check(hashkv_bookmark(db, &start));
            pid_t child = start_consumer(consumer, &start);
            times[consumer][round] = fill_with_puts(db);
            stop_child(child);
            check(hashkv_close(db));
        }
    }
    for (int consumer = 0; consumer < CONSUMERS; consumer++) {
        double time = median(times[consumer], ROUNDS);
        printf("put with %s: %.0f ns, %.2f times the time\n", names[consumer], time, time / median(times[NONE], ROUNDS));
    }
}

// The writer sends the time just before its call, and the consumer subtracts it from the time at which it has the value.
static void measure_waking(void) {
    hashkv_db *db = new_store("");
    hashkv_bookmark_text start;
    check(hashkv_bookmark(db, &start));
    pid_t child = fork();
    if (child == 0) {
        static double delays[WAKES];
        hashkv_db *reader;
        hashkv_feed_commit commit;
        hashkv_feed *feed = open_feed(&reader, &start, HASHKV_CHANGES_UNSYNCED);
        for (int wake = 0; wake < WAKES; wake++) {
            double sent;
            check(hashkv_feed_next(feed, HASHKV_FOREVER, &commit));
            memcpy(&sent, commit.changes[0].value.data, sizeof sent);
            delays[wake] = now_ns() - sent;
        }
        printf("waking a consumer, hashkv: %.0f us\n", median(delays, WAKES) / 1000);
        _exit(0);
    }
    usleep(200000);
    for (int wake = 0; wake < WAKES; wake++) {
        usleep(PAUSE_US);
        double sent = now_ns();
        check(hashkv_put(db, "sent", 4, &sent, sizeof sent));
    }
    waitpid(child, NULL, 0);
    check(hashkv_close(db));
}

static int connect_to_redis(void) {
    struct sockaddr_un address = {.sun_family = AF_UNIX, .sun_path = "redis.socket"};
    for (int attempt = 0; attempt < 500; attempt++) {
        int connection = socket(AF_UNIX, SOCK_STREAM, 0);
        if (connect(connection, (struct sockaddr *)&address, sizeof address) == 0) {
            return connection;
        }
        close(connection);
        usleep(10000);
    }
    require(0, "connecting to Redis");
    return -1;
}

// Each reply is short enough to arrive in one read.
static const char *ask_redis(int connection, const char *command) {
    static char reply[512];
    require(write(connection, command, strlen(command)) > 0, "writing to Redis");
    ssize_t len = read(connection, reply, sizeof reply - 1);
    require(len > 0 && reply[0] != '-', "reading from Redis");
    reply[len] = 0;
    return reply;
}

static void measure_waking_redis(void) {
    char command[128];
    pid_t server = fork();
    if (server == 0) {
        execlp("redis-server", "redis-server", "--port", "0", "--unixsocket", "redis.socket", "--save", "", "--logfile",
               "/dev/null", (char *)NULL);
        require(0, "starting redis-server");
    }
    int connection = connect_to_redis();
    pid_t child = fork();
    if (child == 0) {
        static double delays[WAKES];
        connection = connect_to_redis();
        for (int wake = 0; wake < WAKES; wake++) {
            snprintf(command, sizeof command, "XREAD COUNT 1 BLOCK 0 STREAMS stream %d-0\r\n", wake);
            const char *sent = strchr(ask_redis(connection, command), '@');
            require(sent != NULL, "finding the time in the reply");
            delays[wake] = now_ns() - atof(sent + 1);
        }
        printf("waking a consumer, Redis Streams: %.0f us\n", median(delays, WAKES) / 1000);
        _exit(0);
    }
    usleep(200000);
    for (int wake = 0; wake < WAKES; wake++) {
        usleep(PAUSE_US);
        snprintf(command, sizeof command, "XADD stream %d-0 sent @%lld\r\n", wake + 1, (long long)now_ns());
        ask_redis(connection, command);
    }
    waitpid(child, NULL, 0);
    stop_child(server);
}

int main(void) {
    setvbuf(stdout, NULL, _IOLBF, 0);
    measure_waking();
    measure_waking_redis();
    measure_reading("single puts", fill_with_puts);
    measure_reading("batches of 1,000", fill_with_batches);
    measure_writer();
    return 0;
}
