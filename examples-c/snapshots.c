// A snapshot keeps showing one moment, through writes and compaction.

#include "example.h"

int main(int argc, char **argv) {
    hashkv_db *db = open_store(argc, argv, NULL);
    check(hashkv_put(db, TEXT("price"), TEXT("3")));

    hashkv_db *snapshot;
    check(hashkv_snapshot(db, &snapshot));
    check(hashkv_put(db, TEXT("price"), TEXT("4")));
    check(hashkv_put(db, TEXT("offer"), TEXT("none")));
    check(hashkv_compact(db));

    show("store", db, "price");
    show("snapshot", snapshot, "price");
    show("snapshot", snapshot, "offer");

    check(hashkv_close(snapshot));
    check(hashkv_close(db));
    return 0;
}

// Output:
// store: price = 4
// snapshot: price = 3
// snapshot: offer is absent
