// Each kind of bad input has its own status and a text that names the cause, and changes nothing.

#include <dirent.h>
#include <endian.h>
#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "check.h"

static void create_file(const char *path) {
    FILE *file = fopen(path, "w");
    CHECK(file != NULL && fputs("mine", file) >= 0 && fclose(file) == 0);
}

static int count_files(const char *path) {
    DIR *folder = opendir(path);
    CHECK(folder != NULL);
    int count = -2; // "." and ".."
    while (readdir(folder) != NULL) {
        count++;
    }
    closedir(folder);
    return count;
}

static void bad_opens(void) {
    hashkv_db *db = NULL;
    FAILS(HASHKV_INVALID_OPTION, "segment_size", hashkv_open("new", "segmnt_size=1MiB", &db));
    FAILS(HASHKV_INVALID_OPTION, "always", hashkv_open("new", "sync=sometimes", &db));
    FAILS(HASHKV_INVALID_ARGUMENT, "UTF-8", hashkv_open("new", "sync=\xFF", &db));
    FAILS(HASHKV_NO_STORE, "new", hashkv_open("new", "create=false", &db));
    FAILS(HASHKV_NO_STORE, "new", hashkv_open("new", "read_only=true", &db));
    FAILS(HASHKV_INVALID_ARGUMENT, "not a path", hashkv_open("", NULL, &db));
    CHECK(count_files(".") == 0);

    CHECK(mkdir("photos", 0777) == 0);
    create_file("photos/cat.jpg");
    FAILS(HASHKV_NOT_A_STORE, "cat.jpg", hashkv_open("photos/cat.jpg", NULL, &db));
    FAILS(HASHKV_NOT_A_STORE, "photos", hashkv_open("photos", NULL, &db));
    CHECK(count_files("photos") == 1);

    CHECK(symlink("loop", "loop") == 0);
    FAILS(HASHKV_IO, "loop", hashkv_open("loop/store", NULL, &db));
    CHECK(hashkv_last_os_error() == ELOOP);
    CHECK(db == NULL);
}

static uint32_t crc32c(const unsigned char *bytes, size_t len) {
    uint32_t crc = UINT32_MAX;
    for (size_t bit = 0; bit < 8 * len; bit++) {
        crc = (crc >> 1) ^ ((crc ^ (bytes[bit / 8] >> bit % 8)) & 1 ? 0x82F63B78 : 0);
    }
    return ~crc;
}

static void newer_format(void) {
    enum { VERSION_AT = 8, CHECKSUM_AT = 60 };
    unsigned char header[64], afterwards[64];
    OK(hashkv_close(open_store("newer", NULL)));
    int manifest = open("newer/hashkv.manifest", O_RDWR);
    CHECK(pread(manifest, header, sizeof header, 0) == sizeof header);
    header[VERSION_AT] = 99;
    uint32_t checksum = htole32(crc32c(header, CHECKSUM_AT));
    memcpy(header + CHECKSUM_AT, &checksum, sizeof checksum);
    CHECK(pwrite(manifest, header, sizeof header, 0) == sizeof header && close(manifest) == 0);

    hashkv_db *db;
    int files = count_files("newer");
    FAILS(HASHKV_UNSUPPORTED_FORMAT, "version 99", hashkv_open("newer", NULL, &db));
    manifest = open("newer/hashkv.manifest", O_RDONLY);
    CHECK(read(manifest, afterwards, sizeof afterwards) == sizeof afterwards && close(manifest) == 0);
    CHECK(memcmp(header, afterwards, sizeof header) == 0 && count_files("newer") == files);
}

static void second_writer(void) {
    int opened[2];
    CHECK(pipe(opened) == 0);
    pid_t child = fork();
    if (child == 0) {
        hashkv_db *db;
        char signal;
        CHECK(read(opened[0], &signal, 1) == 1);
        FAILS(HASHKV_LOCKED, "read_only", hashkv_open("owned", NULL, &db));
        exit(0);
    }
    hashkv_db *db = open_store("owned", NULL);
    int exit_status;
    CHECK(write(opened[1], "!", 1) == 1);
    CHECK(waitpid(child, &exit_status, 0) == child && exit_status == 0);
    OK(hashkv_close(db));
}

static void limits(hashkv_db *db) {
    static char big[HASHKV_MAX_KEY_LEN + 1];
    hashkv_db *handle;
    OK(hashkv_put(db, big, HASHKV_MAX_KEY_LEN, TEXT("fits")));
    OK(hashkv_delete(db, big, HASHKV_MAX_KEY_LEN));
    FAILS(HASHKV_TOO_LARGE, "535", hashkv_put(db, big, sizeof big, TEXT("v")));
    FAILS(HASHKV_TOO_LARGE, "negative", hashkv_put(db, TEXT("k"), "v", (size_t)-1));
    CHECK(hashkv_last_os_error() == 0);
    memset(big, 'n', 256);
    FAILS(HASHKV_TOO_LARGE, "255", hashkv_namespace(db, big, &handle));
}

static void bad_arguments(hashkv_db *db) {
    hashkv_db *handle;
    hashkv_cursor *cursor;
    GIVES(HASHKV_INVALID_ARGUMENT, hashkv_put_with_ttl(db, TEXT("k"), TEXT("gone"), 0));
    FAILS(HASHKV_INVALID_ARGUMENT, "UTF-8", hashkv_namespace(db, "caf\xE9", &handle));
    FAILS(HASHKV_INVALID_ARGUMENT, "0x20", hashkv_scan(db, 32, NULL, NULL, NULL, &cursor));
    GIVES(HASHKV_NOT_A_NUMBER, hashkv_increment(db, TEXT("k"), 1, HASHKV_FOREVER, NULL));
}

static void wrong_kind_of_handle(hashkv_db *db) {
    hashkv_db *snapshot, *transaction, *handle;
    const hashkv_name_list *list;
    OK(hashkv_snapshot(db, &snapshot));
    OK(hashkv_transaction(db, &transaction));
    FAILS(HASHKV_READ_ONLY, "snapshot", hashkv_put(snapshot, TEXT("k"), TEXT("new")));
    FAILS(HASHKV_READ_ONLY, "snapshot", hashkv_delete(snapshot, TEXT("k")));
    FAILS(HASHKV_INVALID_ARGUMENT, "given a snapshot", hashkv_clear(snapshot));
    FAILS(HASHKV_INVALID_ARGUMENT, "given a store", hashkv_commit(db));
    FAILS(HASHKV_INVALID_ARGUMENT, "given a transaction", hashkv_transaction(transaction, &handle));
    FAILS(HASHKV_INVALID_ARGUMENT, "given a transaction", hashkv_namespaces(transaction, &list));
    OK(hashkv_close(transaction));
    OK(hashkv_close(snapshot));
}

int main(void) {
    CHECK(strcmp(hashkv_last_error(), "") == 0);
    bad_opens();
    newer_format();
    second_writer();

    hashkv_db *db = open_store("store", NULL);
    OK(hashkv_put(db, TEXT("k"), TEXT("v")));
    limits(db);
    bad_arguments(db);
    wrong_kind_of_handle(db);
    OK(hashkv_close(db));

    db = open_store("store", " Read_Only = TRUE ");
    GIVES(HASHKV_READ_ONLY, hashkv_put(db, TEXT("k"), TEXT("new")));
    CHECK(count_keys(db) == 1 && holds(db, "k", "v"));
    OK(hashkv_close(db));
    return 0;
}
