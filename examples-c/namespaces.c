// Separate key spaces in one store, and a transaction that spans two of them.

#include "example.h"

static void list_namespaces(hashkv_db *db) {
    const hashkv_name_list *list;
    check(hashkv_namespaces(db, &list));
    printf("namespaces:");
    for (size_t i = 0; i < list->count; i++) {
        printf(" %s", list->names[i]);
    }
    printf("\n");
    hashkv_free(list);
}

static void sign_up(hashkv_db *users) {
    hashkv_db *transaction, *logins;
    check(hashkv_transaction(users, &transaction));
    check(hashkv_namespace(transaction, "logins", &logins));
    check(hashkv_put(transaction, TEXT("ada"), TEXT("London")));
    check(hashkv_put(logins, TEXT("ada"), TEXT("today")));
    check(hashkv_commit(transaction));
    check(hashkv_close(logins));
    check(hashkv_close(transaction));
}

int main(int argc, char **argv) {
    hashkv_db *db = open_store(argc, argv, NULL);
    hashkv_db *users, *logins;
    check(hashkv_namespace(db, "users", &users));
    check(hashkv_namespace(db, "logins", &logins));
    sign_up(users);

    list_namespaces(db);
    show("default", db, "ada");
    show("users", users, "ada");
    show("logins", logins, "ada");

    check(hashkv_clear(logins));
    printf("%" PRIu64 " in logins, %" PRIu64 " in users\n", count_keys(logins), count_keys(users));
    check(hashkv_close(logins));
    check(hashkv_drop_namespace(db, "logins"));
    list_namespaces(db);

    check(hashkv_close(users));
    check(hashkv_close(db));
    return 0;
}

// Output:
// namespaces: logins users
// default: ada is absent
// users: ada = London
// logins: ada = today
// 0 in logins, 1 in users
// namespaces: users
