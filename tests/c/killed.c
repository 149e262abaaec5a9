// A program stores millions of keys and is killed without warning. No key is lost.

#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#include "check.h"

enum { KEYS = 2000000 };

int main(void) {
    pid_t child = fork();
    if (child == 0) {
        hashkv_db *db = open_store("store", "sync=never");
        for (uint64_t key = 0; key < KEYS; key++) {
            uint64_t value = key * key;
            OK(hashkv_put(db, &key, sizeof key, &value, sizeof value));
        }
        raise(SIGKILL);
    }
    int exit_status;
    CHECK(waitpid(child, &exit_status, 0) == child);
    CHECK(WIFSIGNALED(exit_status) && WTERMSIG(exit_status) == SIGKILL);

    hashkv_db *db = open_store("store", NULL);
    CHECK(count_keys(db) == KEYS);
    for (uint64_t key = 0; key < KEYS; key++) {
        uint64_t value;
        size_t len;
        OK(hashkv_get_into(db, &key, sizeof key, &value, sizeof value, &len));
        CHECK(len == sizeof value && value == key * key);
    }
    OK(hashkv_close(db));
    return 0;
}
