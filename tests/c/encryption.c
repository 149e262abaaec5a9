// Encrypted stores: each kind of secret, the tools that take one, and what the files show.

#include <glob.h>
#include <unistd.h>

#include "check.h"

#define KEY_BYTES "0123456789abcdefghijklmnopqrstuv"
#define OPEN(path, options, secret) hashkv_open_with_secret(path, options, secret, NULL, NULL, &handle)

static const hashkv_secret KEY = {.key = KEY_BYTES, .key_len = 32};
static const hashkv_secret OTHER_KEY = {.key = "vutsrqponmlkjihgfedcba9876543210", .key_len = 32};
static const hashkv_secret KEY_FILE = {.key_file = "Store.KEY"};
static const hashkv_secret PASSPHRASE = {.passphrase = "a long sentence that nobody can guess"};
static hashkv_db *handle;

static void build_store(void) {
    FILE *file = fopen(KEY_FILE.key_file, "wb");
    CHECK(file != NULL && fputs(KEY_BYTES, file) != EOF && fclose(file) == 0);

    static const char blob[100000] = "private-blob";
    hashkv_db *named;
    OK(OPEN("store", "segment_size=256KiB,blob_threshold=64KiB", &KEY));
    OK(hashkv_put(handle, TEXT("private-key"), TEXT("private-value")));
    OK(hashkv_namespace(handle, "private-name", &named));
    OK(hashkv_put(named, TEXT("private-key"), blob, sizeof blob));
    OK(hashkv_close(named));
    OK(hashkv_close(handle));
}

static void check_opens(const char *path, const char *options, const hashkv_secret *secret) {
    const hashkv_description *description;
    OK(OPEN(path, options, secret));
    CHECK(holds(handle, "private-key", "private-value"));
    OK(hashkv_describe(handle, &description));
    CHECK(description->is_encrypted == (secret != NULL || options != NULL));
    CHECK(strstr(description->options, KEY_BYTES) == NULL);
    hashkv_free(description);
    OK(hashkv_close(handle));
}

static bool any_file_holds(const char *pattern, const char *text) {
    static char start[1 << 18];
    bool is_found = false;
    glob_t paths;
    CHECK(glob(pattern, 0, NULL, &paths) == 0);
    for (size_t i = 0; i < paths.gl_pathc; i++) {
        FILE *file = fopen(paths.gl_pathv[i], "rb");
        CHECK(file != NULL);
        is_found |= memmem(start, fread(start, 1, sizeof start, file), TEXT(text)) != NULL;
        CHECK(!ferror(file) && fclose(file) == 0);
    }
    globfree(&paths);
    return is_found;
}

static void only_the_right_key_opens(void) {
    FAILS(HASHKV_WRONG_KEY, "no key", hashkv_open("store", NULL, &handle));
    FAILS(HASHKV_WRONG_KEY, "no key", OPEN("store", NULL, NULL));
    FAILS(HASHKV_WRONG_KEY, "another key", OPEN("store", NULL, &OTHER_KEY));
    FAILS(HASHKV_WRONG_KEY, "a passphrase was given", OPEN("store", NULL, &PASSPHRASE));
    CHECK(strcmp(hashkv_status_name(HASHKV_WRONG_KEY), "HASHKV_WRONG_KEY") == 0);
    check_opens("store", NULL, &KEY);
    check_opens("store", NULL, &KEY_FILE);
    check_opens("store", "key_file=Store.KEY", NULL);
    CHECK(!any_file_holds("store/*", "private-") && !any_file_holds("store/*", KEY_BYTES));
}

static void bad_secrets_are_refused(void) {
    const struct {
        hashkv_secret secret;
        hashkv_status status;
        const char *words;
    } cases[] = {
        {{.key = NULL}, HASHKV_INVALID_ARGUMENT, "exactly one"},
        {{.key_len = 32}, HASHKV_INVALID_ARGUMENT, "exactly one"},
        {{.key = KEY_BYTES, .key_len = 32, .passphrase = "a"}, HASHKV_INVALID_ARGUMENT, "exactly one"},
        {{.passphrase = "a", .key_file = "Store.KEY"}, HASHKV_INVALID_ARGUMENT, "exactly one"},
        {{.passphrase = "\xff"}, HASHKV_INVALID_ARGUMENT, "UTF-8"},
        {{.passphrase = ""}, HASHKV_INVALID_OPTION, "empty"},
        {{.key = KEY_BYTES, .key_len = 31}, HASHKV_INVALID_OPTION, "32 bytes"},
        {{.key_file = "absent"}, HASHKV_INVALID_OPTION, "cannot read"},
    };
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        FAILS(cases[i].status, cases[i].words, OPEN("new", NULL, &cases[i].secret));
    }
    FAILS(HASHKV_INVALID_OPTION, "only one", OPEN("new", "key_file=Store.KEY", &KEY));
    GIVES(HASHKV_INVALID_OPTION, OPEN("new", "key=" KEY_BYTES, NULL));
    CHECK(strstr(hashkv_last_error(), KEY_BYTES) == NULL);
    CHECK(access("new", F_OK) != 0);
}

static void repair_needs_the_key_and_verify_does_not(void) {
    const hashkv_verify_report *verified;
    OK(hashkv_verify("store", NULL, NULL, &verified));
    CHECK(verified->damage_count == 0);
    hashkv_free(verified);
    GIVES(HASHKV_WRONG_KEY, hashkv_verify_with_secret("store", &OTHER_KEY, NULL, NULL, &verified));
    OK(hashkv_verify_with_secret("store", &KEY, NULL, NULL, &verified));
    CHECK(verified->damage_count == 0 && verified->records > 0);
    hashkv_free(verified);

    const hashkv_repair_report *repaired;
    GIVES(HASHKV_WRONG_KEY, hashkv_repair("store", "repaired", NULL, NULL, &repaired));
    OK(hashkv_repair_with_secret("store", "repaired", &KEY, NULL, NULL, &repaired));
    CHECK(repaired->keys == 2 && repaired->lost_bytes == 0);
    hashkv_free(repaired);
    check_opens("repaired", NULL, &KEY);
}

static void reencrypt_decrypts_and_encrypts(void) {
    uint64_t keys = 0;
    GIVES(HASHKV_WRONG_KEY, hashkv_reencrypt("store", "plain", NULL, &KEY, NULL, NULL, &keys));
    OK(hashkv_reencrypt("store", "plain", &KEY, NULL, NULL, NULL, &keys));
    CHECK(keys == 2 && any_file_holds("plain/*", "private-"));
    FAILS(HASHKV_WRONG_KEY, "not encrypted", OPEN("plain", NULL, &KEY));
    check_opens("plain", NULL, NULL);

    OK(hashkv_reencrypt("plain", "again", NULL, &OTHER_KEY, NULL, NULL, NULL));
    check_opens("again", NULL, &OTHER_KEY);
    CHECK(!any_file_holds("again/*", "private-"));
}

// Only this case derives a key from a passphrase, because that is slow under Valgrind.
static void rekey_replaces_the_key(void) {
    GIVES(HASHKV_WRONG_KEY, hashkv_rekey("store", &OTHER_KEY, &KEY));
    OK(hashkv_rekey("store", &KEY_FILE, &PASSPHRASE));
    GIVES(HASHKV_WRONG_KEY, OPEN("store", NULL, &KEY));
    check_opens("store", NULL, &PASSPHRASE);
}

int main(void) {
    build_store();
    only_the_right_key_opens();
    bad_secrets_are_refused();
    repair_needs_the_key_and_verify_does_not();
    reencrypt_decrypts_and_encrypts();
    rekey_replaces_the_key();
    return 0;
}
