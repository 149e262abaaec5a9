// Writes a value in pieces, and reads a range of it, without ever holding it whole.

#include "example.h"

int main(int argc, char **argv) {
    hashkv_db *db = open_store(argc, argv, "blob_threshold=64KiB");

    static char piece[64 * 1024];
    hashkv_writer *writer;
    check(hashkv_create_value(db, TEXT("film"), HASHKV_FOREVER, &writer));
    for (char letter = 'a'; letter <= 'z'; letter++) {
        memset(piece, letter, sizeof piece);
        check(hashkv_writer_append(writer, piece, sizeof piece));
    }
    show("before the commit", db, "film");
    check(hashkv_writer_commit(writer));
    hashkv_free(writer);

    hashkv_reader *reader;
    uint64_t size;
    char range[8];
    size_t len;
    check(hashkv_open_value(db, TEXT("film"), &reader, &size));
    check(hashkv_reader_read_at(reader, size / 2 - 4, range, sizeof range, &len));
    printf("the middle of %" PRIu64 " bytes: %.*s\n", size, (int)len, range);
    check(hashkv_reader_read_at(reader, size - 3, range, sizeof range, &len));
    printf("the end: %.*s\n", (int)len, range);
    hashkv_free(reader);

    check(hashkv_close(db));
    return 0;
}

// Output:
// before the commit: film is absent
// the middle of 1703936 bytes: mmmmnnnn
// the end: zzz
