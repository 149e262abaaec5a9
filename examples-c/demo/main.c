// Loads the lines of a file under their numbers, overwrites some, deletes some, compacts, reopens
// the store and checks every line.

#include <err.h>

#include "../example.h"
#include "lines.h"

static const char EDIT[] = " (edited)";

static bool is_edited(size_t number) { return number % 2 == 0; }

static bool is_deleted(size_t number) { return number % 3 == 0; }

typedef struct {
    char text[32];
} line_key;

static line_key key_of(size_t number) {
    line_key key;
    snprintf(key.text, sizeof key.text, "line:%zu", number);
    return key;
}

// The value that a line ends up with. The caller frees it.
static char *final_value(lines all, size_t number) {
    const char *line = all.line[number - 1];
    char *value = malloc(strlen(line) + sizeof EDIT);
    if (value == NULL) {
        err(2, "line %zu", number);
    }
    return strcat(strcpy(value, line), is_edited(number) ? EDIT : "");
}

static void report(hashkv_db *db, const char *step) {
    const hashkv_stats_report *stats;
    check(hashkv_stats(db, &stats));
    printf("%-26s %9" PRIu64 " %12" PRIu64 " %12" PRIu64 "\n", step, stats->keys, stats->live_bytes,
           stats->dead_bytes);
    hashkv_free(stats);
}

static void load_and_change(hashkv_db *db, lines all) {
    for (size_t number = 1; number <= all.count; number++) {
        line_key key = key_of(number);
        check(hashkv_put(db, TEXT(key.text), TEXT(all.line[number - 1])));
    }
    report(db, "loaded");

    for (size_t number = 1; number <= all.count; number++) {
        if (is_edited(number)) {
            line_key key = key_of(number);
            char *value = final_value(all, number);
            check(hashkv_put(db, TEXT(key.text), TEXT(value)));
            free(value);
        }
    }
    report(db, "overwrote every second");

    for (size_t number = 1; number <= all.count; number++) {
        if (is_deleted(number)) {
            line_key key = key_of(number);
            check(hashkv_delete(db, TEXT(key.text)));
        }
    }
    report(db, "deleted every third");
}

static bool reads_back_right(hashkv_db *db, lines all, size_t number) {
    line_key key = key_of(number);
    const hashkv_bytes *value;
    if (check(hashkv_get(db, TEXT(key.text), &value)) == HASHKV_NOT_FOUND) {
        return is_deleted(number);
    }
    char *expected = final_value(all, number);
    bool is_right = !is_deleted(number) && value->len == strlen(expected) &&
                    memcmp(value->data, expected, value->len) == 0;
    free(expected);
    hashkv_free(value);
    return is_right;
}

int main(int argc, char **argv) {
    if (argc != 3 && argc != 4) {
        errx(2, "usage: %s NEW_STORE FILE [ENCODING]", argv[0]);
    }
    const char *path = argv[1];
    lines all = read_lines(argv[2], argc == 4 && *argv[3] != '\0' ? argv[3] : NULL);
    if (all.count == 0) {
        errx(2, "%s has no text to load", argv[2]);
    }

    hashkv_db *db;
    check(hashkv_open(path, "auto_compact=false", &db));
    if (count_keys(db) != 0) {
        errx(2, "the store %s is in use; give the demo a new one", path);
    }
    printf("hashkv %s, with %zu lines of text\n\n", hashkv_version(), all.count);
    printf("%-26s %9s %12s %12s\n", "", "keys", "live bytes", "dead bytes");
    load_and_change(db, all);
    check(hashkv_compact(db));
    report(db, "compacted");
    check(hashkv_close(db));

    check(hashkv_open(path, "create=false", &db));
    report(db, "closed and reopened");
    printf("\n");
    size_t right = 0;
    for (size_t number = 1; number <= all.count; number++) {
        right += reads_back_right(db, all, number);
        if (number <= 4) {
            line_key key = key_of(number);
            show("read", db, key.text);
        }
    }
    printf("\n%zu of %zu lines read back as expected\n", right, all.count);

    int exit_status = right == all.count ? 0 : 1;
    check(hashkv_close(db));
    free_lines(all);
    return exit_status;
}
