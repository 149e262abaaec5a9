// Moves money between two accounts, and tries again after a conflict.

#include "example.h"

static hashkv_status try_transfer(hashkv_db *db, int64_t amount, bool is_disturbed) {
    hashkv_db *transaction;
    check(hashkv_transaction(db, &transaction));

    int64_t left;
    check(hashkv_increment(transaction, TEXT("ada"), -amount, HASHKV_FOREVER, &left));
    check(hashkv_increment(transaction, TEXT("grace"), amount, HASHKV_FOREVER, NULL));
    if (is_disturbed) {
        // As another thread might, change a key that the transaction has read.
        check(hashkv_increment(db, TEXT("ada"), 5, HASHKV_FOREVER, NULL));
    }

    hashkv_status status = left < 0 ? hashkv_rollback(transaction) : hashkv_commit(transaction);
    printf("transfer of %" PRId64 ": %s\n", amount,
           left < 0 ? "rolled back" : hashkv_status_name(status));
    check(hashkv_close(transaction));
    return status;
}

int main(int argc, char **argv) {
    hashkv_db *db = open_store(argc, argv, NULL);
    check(hashkv_put(db, TEXT("ada"), TEXT("100")));

    hashkv_status status = try_transfer(db, 30, true);
    while (status == HASHKV_CONFLICT) {
        status = try_transfer(db, 30, false);
    }
    check(status);
    check(try_transfer(db, 500, false));

    show("balance", db, "ada");
    show("balance", db, "grace");
    check(hashkv_close(db));
    return 0;
}

// Output:
// transfer of 30: HASHKV_CONFLICT
// transfer of 30: HASHKV_OK
// transfer of 500: rolled back
// balance: ada = 75
// balance: grace = 30
