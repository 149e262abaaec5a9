// Many writes, in several namespaces, as one commit.

#include "example.h"

int main(int argc, char **argv) {
    hashkv_db *db = open_store(argc, argv, NULL);
    check(hashkv_put(db, TEXT("cart"), TEXT("two teas")));

    hashkv_batch *batch;
    check(hashkv_batch_new(&batch));
    check(hashkv_batch_delete(batch, TEXT("cart")));
    check(hashkv_batch_put_with_ttl(batch, TEXT("notice"), TEXT("thank you"), 3600 * 1000));
    check(hashkv_batch_select_namespace(batch, "orders"));
    check(hashkv_batch_put(batch, TEXT("1001"), TEXT("two teas")));

    size_t len;
    check(hashkv_batch_len(batch, &len));
    printf("gathered %zu writes\n", len);
    show("before", db, "cart");
    check(hashkv_write(db, batch));

    hashkv_db *orders;
    check(hashkv_namespace(db, "orders", &orders));
    show("after", db, "cart");
    show("after", db, "notice");
    show("orders", orders, "1001");

    check(hashkv_batch_clear(batch));
    check(hashkv_batch_len(batch, &len));
    printf("cleared for reuse: %zu writes\n", len);

    hashkv_free(batch);
    check(hashkv_close(orders));
    check(hashkv_close(db));
    return 0;
}

// Output:
// gathered 3 writes
// before: cart = two teas
// after: cart is absent
// after: notice = thank you
// orders: 1001 = two teas
// cleared for reuse: 0 writes
