/* Preloaded into a job, this makes the file system fail in the ways that FAULTS names. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static int has(const char *fault, int descriptor) {
    char link[64], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    return getenv("FAULTS") && strstr(getenv("FAULTS"), fault) && readlink(link, path, sizeof path - 1) > 0 &&
           strstr(path, getenv("FAULTY_FOLDER"));
}

static int refuse(int code) {
    errno = code;
    return -1;
}

int fallocate(int descriptor, int mode, off_t offset, off_t size) {
    return has("no-fallocate", descriptor) ? refuse(EOPNOTSUPP) : REAL(fallocate)(descriptor, mode, offset, size);
}

int fcntl(int descriptor, int command, ...) {
    va_list rest;
    va_start(rest, command);
    void *argument = va_arg(rest, void *);
    va_end(rest);
    int is_lock = command == F_SETLK || command == F_SETLKW;
    return is_lock && has("no-locks", descriptor) ? refuse(ENOSYS) : REAL(fcntl)(descriptor, command, argument);
}

ssize_t pwrite(int descriptor, const void *data, size_t size, off_t offset) {
    if (size > 4096 && has("stuck", descriptor)) sleep(600);
    return size > 4096 && has("lost-writes", descriptor) ? (ssize_t)size : REAL(pwrite)(descriptor, data, size, offset);
}

/* A lost write is reported as whole, so that only reading back can find it. */
static ssize_t claimed(ssize_t written, const struct iovec *parts, int count, int is_lost) {
    return written >= 0 && is_lost ? written + (ssize_t)parts[count - 1].iov_len : written;
}

ssize_t writev(int descriptor, const struct iovec *parts, int count) {
    if (has("stuck", descriptor)) sleep(600);
    int is_lost = count > 0 && has("lost-writes", descriptor);
    return claimed(REAL(writev)(descriptor, parts, count - is_lost), parts, count, is_lost);
}

ssize_t pwritev(int descriptor, const struct iovec *parts, int count, off_t offset) {
    if (has("stuck", descriptor)) sleep(600);
    int is_lost = count > 0 && has("lost-writes", descriptor);
    return claimed(REAL(pwritev)(descriptor, parts, count - is_lost, offset), parts, count, is_lost);
}

int fcntl64(int, int, ...) __attribute__((alias("fcntl")));
ssize_t pwrite64(int, const void *, size_t, off64_t) __attribute__((alias("pwrite")));
