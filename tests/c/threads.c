// Each thread sees only its own errors, and a shutdown is safe while other calls are running.

#include <pthread.h>
#include <sched.h>

#include "check.h"

enum { THREADS = 4 };

static hashkv_db *db;
static pthread_barrier_t barrier;
static __thread char handler_message[256];
static __thread int handler_calls;

static void record_error(hashkv_status status, int os_error, const char *message) {
    CHECK(status == HASHKV_INVALID_ARGUMENT && os_error == 0);
    snprintf(handler_message, sizeof handler_message, "%s", message);
    handler_calls++;
}

static void *fail_with_unique_message(void *number) {
    size_t len = 1000 + (size_t)number;
    char words[32];
    snprintf(words, sizeof words, "length is %zu", len);
    GIVES(HASHKV_INVALID_ARGUMENT, hashkv_contains(db, NULL, len));
    pthread_barrier_wait(&barrier);

    GIVES(HASHKV_NOT_FOUND, hashkv_contains(db, TEXT("absent")));
    CHECK(strstr(hashkv_last_error(), words) != NULL);
    CHECK(handler_calls == 1 && strcmp(handler_message, hashkv_last_error()) == 0);
    return NULL;
}

static void *work_until_closed(void *number) {
    for (uint64_t round = 0;; round++) {
        uint64_t seen;
        size_t len;
        hashkv_status status = hashkv_put(db, &number, sizeof number, &round, sizeof round);
        if (status == HASHKV_OK) {
            status = hashkv_get_into(db, &number, sizeof number, &seen, sizeof seen, &len);
        }
        if (status == HASHKV_CLOSED) {
            return NULL;
        }
        CHECK(status == HASHKV_OK && seen == round);
        if (round == 100 && pthread_barrier_wait(&barrier) == PTHREAD_BARRIER_SERIAL_THREAD) {
            sched_yield();
            OK(hashkv_shutdown(db));
        }
    }
}

static void run_threads(void *(*work)(void *)) {
    pthread_t threads[THREADS];
    for (size_t i = 0; i < THREADS; i++) {
        CHECK(pthread_create(&threads[i], NULL, work, (void *)i) == 0);
    }
    for (size_t i = 0; i < THREADS; i++) {
        CHECK(pthread_join(threads[i], NULL) == 0);
    }
}

int main(void) {
    CHECK(pthread_barrier_init(&barrier, NULL, THREADS) == 0);
    db = open_store("store", NULL);
    CHECK(hashkv_set_error_handler(record_error) == NULL);
    run_threads(fail_with_unique_message);
    CHECK(hashkv_set_error_handler(NULL) == record_error);
    CHECK(handler_calls == 0 && *hashkv_last_error() == '\0');

    for (int i = 0; i < 5; i++) {
        run_threads(work_until_closed);
        OK(hashkv_close(db));
        db = open_store("store", NULL);
        CHECK(count_keys(db) == THREADS);
    }
    OK(hashkv_close(db));
    return 0;
}
