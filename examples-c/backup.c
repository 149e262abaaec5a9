// Backs a store up while it is open, verifies the copy, and salvages it into a third store.

#include "example.h"

static void show_in(const char *label, const char *path) {
    hashkv_db *db;
    check(hashkv_open(path, "read_only=true", &db));
    show(label, db, "ada");
    check(hashkv_close(db));
}

static void verify(const char *path) {
    const hashkv_verify_report *report;
    check(hashkv_verify(path, NULL, NULL, &report));
    printf("verify: %zu damaged places\n", report->damage_count);
    for (size_t i = 0; i < report->damage_count; i++) {
        const hashkv_damage *damage = report->damage[i];
        printf("%s at %" PRIu64 ": %s\n", damage->file, damage->offset, damage->problem);
    }
    hashkv_free(report);
}

static void repair(const char *path, const char *destination) {
    const hashkv_repair_report *report;
    check(hashkv_repair(path, destination, NULL, NULL, &report));
    printf("repair: %" PRIu64 " saved, %zu in doubt\n", report->keys, report->suspect_key_count);
    hashkv_free(report);
}

int main(int argc, char **argv) {
    hashkv_db *db = open_store(argc, argv, NULL);
    char copy[4096], repaired[4096];
    snprintf(copy, sizeof copy, "%s.backup", argv[1]);
    snprintf(repaired, sizeof repaired, "%s.repaired", argv[1]);

    check(hashkv_put(db, TEXT("ada"), TEXT("tea")));
    check(hashkv_backup(db, copy, NULL, NULL, NULL));
    check(hashkv_put(db, TEXT("ada"), TEXT("coffee")));
    show("store", db, "ada");
    check(hashkv_close(db));

    show_in("backup", copy);
    verify(copy);
    repair(copy, repaired);
    show_in("repaired", repaired);
    return 0;
}

// Output:
// store: ada = coffee
// backup: ada = tea
// verify: 0 damaged places
// repair: 1 saved, 0 in doubt
// repaired: ada = tea
