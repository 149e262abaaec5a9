// A C++ program that knows hashkv only through its installed CMake package.

#include <iostream>
#include <memory>
#include <string>

#include <hashkv.h>

int main() {
    hashkv_db *handle = nullptr;
    hashkv_open("carts", nullptr, &handle);
    std::unique_ptr<hashkv_db, decltype(&hashkv_close)> db(handle, hashkv_close);

    const hashkv_bytes *value;
    if (!db || hashkv_put(db.get(), "ada", 3, "tea", 3) != HASHKV_OK ||
        hashkv_get(db.get(), "ada", 3, &value) != HASHKV_OK) {
        std::cerr << hashkv_last_error() << '\n';
        return 1;
    }
    std::cout << std::string(static_cast<const char *>(value->data), value->len) << '\n';
    hashkv_free(value);
}
