// Changes to one key that no other thread or process can come between.

#include "example.h"

static void claim(hashkv_db *db, const char *worker) {
    bool stored;
    check(hashkv_put_if_absent(db, TEXT("owner"), TEXT(worker), HASHKV_FOREVER, &stored));
    printf("%s %s\n", worker, stored ? "has the job" : "came too late");
}

static void hand_over(hashkv_db *db, const char *from, const char *to) {
    hashkv_bytes expected = {TEXT(from)};
    hashkv_bytes desired = {TEXT(to)};
    bool swapped;
    check(hashkv_compare_and_swap(db, TEXT("owner"), &expected, &desired, HASHKV_FOREVER,
                                  &swapped));
    printf("from %s to %s: %s\n", from, to, swapped ? "done" : "refused");
}

int main(int argc, char **argv) {
    hashkv_db *db = open_store(argc, argv, NULL);
    claim(db, "ada");
    claim(db, "grace");
    hand_over(db, "grace", "alan");
    hand_over(db, "ada", "grace");

    const hashkv_bytes *owner;
    if (check(hashkv_take(db, TEXT("owner"), &owner)) == HASHKV_OK) {
        printf("took it from %.*s\n", PRINTABLE(*owner));
        hashkv_free(owner);
    }
    show("now", db, "owner");

    int64_t visits;
    check(hashkv_increment(db, TEXT("visits"), 40, HASHKV_FOREVER, NULL));
    check(hashkv_increment(db, TEXT("visits"), 2, HASHKV_FOREVER, &visits));
    printf("%" PRId64 " visits\n", visits);

    // Allow two requests an hour. Only the first request sets the TTL, so the window ends on time.
    for (int i = 0; i < 3; i++) {
        int64_t requests;
        check(hashkv_increment_keep_ttl(db, TEXT("requests:ada"), 1, 3600 * 1000, &requests));
        printf("request %" PRId64 " is %s\n", requests, requests <= 2 ? "allowed" : "refused");
    }

    check(hashkv_close(db));
    return 0;
}

// Output:
// ada has the job
// grace came too late
// from grace to alan: refused
// from ada to grace: done
// took it from grace
// now: owner is absent
// 42 visits
// request 1 is allowed
// request 2 is allowed
// request 3 is refused
