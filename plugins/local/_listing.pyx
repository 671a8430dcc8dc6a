# cython: boundscheck=False, wraparound=False
"""`listing.list_in_python`, compiled. It lets go of the GIL once for hundreds of names, not once for each."""

import os

from libc.errno cimport ENAMETOOLONG, ENOENT, errno
from libc.stdint cimport uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, strcmp, strlen
from posix.unistd cimport close, dup


cdef extern from *:
    """
    #include <dirent.h>
    #include <fcntl.h>
    #include <sys/stat.h>
    #ifdef __APPLE__
    #define st_mtim st_mtimespec
    #define st_ctim st_ctimespec
    #endif
    #define NANOSECONDS(time) ((uint64_t)(time).tv_sec * 1000000000u + (uint64_t)(time).tv_nsec)
    #define CLEAR_ERRNO() (errno = 0)
    """
    ctypedef struct DIR:
        pass

    struct dirent:
        char *d_name

    struct timespec:
        pass

    struct stat:
        uint64_t st_mode, st_ino, st_size
        timespec st_mtim, st_ctim

    int AT_SYMLINK_NOFOLLOW
    DIR *fdopendir(int) nogil
    dirent *readdir(DIR *) nogil
    int closedir(DIR *) nogil
    int fstatat(int, const char *, stat *, int) nogil
    bint S_ISDIR(uint64_t) nogil
    uint64_t NANOSECONDS(timespec) nogil
    void CLEAR_ERRNO() nogil


cdef enum:
    BATCH = 256
    # 255 UTF-16 units, the most that any file system holds, in UTF-8.
    LONGEST_NAME = 765
    DIRECTORY_STAMP = 10
    FILE_STAMP = 34


cdef struct Found:
    size_t name_size
    bint is_directory
    char stamp[FILE_STAMP]
    char name[LONGEST_NAME]


cdef inline void put(char *out, uint64_t value, int size) noexcept nogil:
    cdef int index
    for index in range(size):
        out[index] = <char>(value >> (8 * index))


cdef int read_batch(DIR *stream, int descriptor, Found *batch) noexcept nogil:
    """How many were found, fewer than BATCH only at the end; or minus the error number."""
    cdef int count = 0
    cdef dirent *entry
    cdef stat status
    cdef Found *found
    while count < BATCH:
        CLEAR_ERRNO()
        entry = readdir(stream)
        if entry == NULL:
            return -errno if errno else count
        if strcmp(entry.d_name, ".") == 0 or strcmp(entry.d_name, "..") == 0:
            continue
        if fstatat(descriptor, entry.d_name, &status, AT_SYMLINK_NOFOLLOW):
            if errno == ENOENT:
                continue
            return -errno
        found = &batch[count]
        found.name_size = strlen(entry.d_name)
        if found.name_size > LONGEST_NAME:
            return -ENAMETOOLONG
        memcpy(found.name, entry.d_name, found.name_size)
        found.is_directory = S_ISDIR(status.st_mode)
        put(found.stamp, status.st_mode, 2)
        put(found.stamp + 2, status.st_ino, 8)
        put(found.stamp + 10, status.st_size, 8)
        put(found.stamp + 18, NANOSECONDS(status.st_mtim), 8)
        put(found.stamp + 26, NANOSECONDS(status.st_ctim), 8)
        count += 1
    return count


cdef object failure(int code):
    return OSError(code, os.strerror(code))


def list_compiled(int descriptor):
    cdef dict stamps = {}
    cdef list directories = []
    cdef int count = BATCH, index
    cdef Found *batch = NULL
    cdef int copy = dup(descriptor)
    if copy < 0:
        raise failure(errno)
    cdef DIR *stream = fdopendir(copy)
    if stream == NULL:
        error = failure(errno)
        close(copy)
        raise error
    try:
        batch = <Found *>malloc(BATCH * sizeof(Found))
        if batch == NULL:
            raise MemoryError
        while count == BATCH:
            with nogil:
                count = read_batch(stream, descriptor, batch)
            if count < 0:
                raise failure(-count)
            for index in range(count):
                name = batch[index].name[: batch[index].name_size]
                if batch[index].is_directory:
                    stamps[name] = batch[index].stamp[:DIRECTORY_STAMP]
                    directories.append(name)
                else:
                    stamps[name] = batch[index].stamp[:FILE_STAMP]
    finally:
        free(batch)
        closedir(stream)
    return stamps, directories
