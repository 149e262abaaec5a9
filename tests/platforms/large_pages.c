// Preloaded, this makes pages HASHKV_TEST_PAGE_SIZE bytes large for all that goes through the C
// library: mappings are aligned and rounded to that size, and an address or offset that such a
// kernel would refuse ends the program.
//
// qemu's page size option is not usable: it ends a mapping at the end of the file, but the log grows.

#define _GNU_SOURCE
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

long __sysconf(int name);

int getpagesize(void) {
    return atoi(getenv("HASHKV_TEST_PAGE_SIZE"));
}

long sysconf(int name) {
    return name == _SC_PAGESIZE ? getpagesize() : __sysconf(name);
}

static uintptr_t whole_pages(uintptr_t bytes) {
    uintptr_t page = getpagesize();
    return (bytes + page - 1) / page * page;
}

static uintptr_t aligned(const char *call, uintptr_t place) {
    if (place != whole_pages(place)) {
        fprintf(stderr, "%s at %#lx, which is not the start of a page\n", call, place);
        abort();
    }
    return place;
}

static long map(uintptr_t address, size_t len, long access, long flags, long fd, uintptr_t offset) {
    return syscall(SYS_mmap, aligned("mmap", address), len, access, flags, fd, aligned("mmap", offset));
}

void *mmap(void *address, size_t len, int access, int flags, int fd, off_t offset) {
    size_t size = whole_pages(len), spare = getpagesize();
    if (flags & MAP_FIXED || len == 0) {
        return (void *)map((uintptr_t)address, size, access, flags, fd, offset);
    }
    long room = map(0, size + spare, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (room == -1) {
        return MAP_FAILED;
    }
    uintptr_t start = whole_pages(room), before = start - room;
    if (before > 0) {
        syscall(SYS_munmap, room, before);
    }
    syscall(SYS_munmap, start + size, spare - before);
    long mapped = map(start, size, access, flags | MAP_FIXED, fd, offset);
    if (mapped == -1) {
        syscall(SYS_munmap, start, size);
    }
    return (void *)mapped;
}

void *mmap64(void *address, size_t len, int access, int flags, int fd, off64_t offset) {
    return mmap(address, len, access, flags, fd, offset);
}

int munmap(void *address, size_t len) {
    return syscall(SYS_munmap, aligned("munmap", (uintptr_t)address), whole_pages(len));
}

// The length is left as it is: rounded up, it could reach real pages that lie past a file's end.
int madvise(void *address, size_t len, int advice) {
    return syscall(SYS_madvise, aligned("madvise", (uintptr_t)address), len, (long)advice);
}
