# cython: boundscheck=False, wraparound=False
"""The system calls for many small files, made without the GIL. `bulk` says what they stand for.

Each function passes over any file for which anything fails, and leaves no trace of having tried.
"""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcmp
from posix.unistd cimport close, read, write


cdef extern from *:
    """
    #include <fcntl.h>
    #include <stdint.h>
    #include <sys/stat.h>
    #include <unistd.h>
    #ifdef __linux__
    #include <sys/syscall.h>
    static int open_directory(int root, const char *path) {
        /* openat2, with RESOLVE_NO_XDEV | RESOLVE_NO_SYMLINKS */
        uint64_t how[3] = {O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC, 0, 0x05};
        return syscall(437, root, *path ? path : ".", how, sizeof how);
    }
    static int rename_to_unused(int from, const char *old, int to, const char *name) {
        return syscall(SYS_renameat2, from, old, to, name, 1 /* RENAME_NOREPLACE */);
    }
    #else
    #define open_directory(root, path) (-1)
    #define rename_to_unused(from, old, to, name) (-1)
    #endif
    #ifdef __APPLE__
    #define st_mtim st_mtimespec
    #define st_ctim st_ctimespec
    #endif
    #define TO_READ (O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC)
    #define TO_CREATE (O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC)
    """
    struct timespec:
        int64_t tv_sec, tv_nsec

    struct stat:
        uint64_t st_mode, st_ino
        int64_t st_size
        timespec st_mtim, st_ctim

    int AT_SYMLINK_NOFOLLOW, TO_READ, TO_CREATE
    int open_directory(int, const char *) nogil
    int rename_to_unused(int, const char *, int, const char *) nogil
    int openat(int, const char *, int, ...) nogil
    int unlinkat(int, const char *, int) nogil
    int fstat(int, stat *) nogil
    int fstatat(int, const char *, stat *, int) nogil
    int fchmod(int, int) nogil
    int futimens(int, const timespec *) nogil
    bint S_ISREG(uint64_t) nogil


cdef enum:
    BLOCK = 4096

cdef char[BLOCK] ZEROS


cdef struct Item:
    const char *directory
    const char *name
    const char *draft
    Py_buffer content
    int mode
    timespec mtime
    bint done
    stat status


cdef class Status:
    """The fields of `os.stat_result` that a stamp is made of."""

    cdef readonly object st_mode, st_ino, st_size, st_mtime_ns, st_ctime_ns


cdef Status status_of(stat *found):
    cdef Status status = Status.__new__(Status)
    status.st_mode, status.st_ino, status.st_size = found.st_mode, found.st_ino, found.st_size
    status.st_mtime_ns = <object>found.st_mtim.tv_sec * 1_000_000_000 + found.st_mtim.tv_nsec
    status.st_ctime_ns = <object>found.st_ctim.tv_sec * 1_000_000_000 + found.st_ctim.tv_nsec
    return status


cdef class Items:
    cdef Item *at
    cdef Py_ssize_t count

    def __cinit__(self, Py_ssize_t count):
        self.at = <Item *>calloc(count + 1, sizeof(Item))
        if self.at == NULL:
            raise MemoryError
        self.count = count

    def __dealloc__(self):
        cdef Py_ssize_t index
        for index in range(self.count):
            PyBuffer_Release(&self.at[index].content)
        free(self.at)

    cdef list statuses(self):
        cdef Py_ssize_t index
        return [
            status_of(&self.at[index].status) if self.at[index].done else None for index in range(self.count)
        ]


cdef bint is_same(stat *one, stat *other) noexcept nogil:
    return (
        one.st_mode == other.st_mode
        and one.st_size == other.st_size
        and memcmp(&one.st_mtim, &other.st_mtim, sizeof(timespec)) == 0
        and memcmp(&one.st_ctim, &other.st_ctim, sizeof(timespec)) == 0
    )


cdef bint is_small_file(stat *status, int64_t largest) noexcept nogil:
    return S_ISREG(status.st_mode) and status.st_size <= largest


cdef bint read_file(int root, Item *item, char *out, int64_t largest) noexcept nogil:
    cdef stat after
    cdef int file = -1, directory = open_directory(root, item.directory)
    if directory < 0:
        return False
    if fstatat(directory, item.name, &after, AT_SYMLINK_NOFOLLOW) == 0 and is_small_file(&after, largest):
        file = openat(directory, item.name, TO_READ)
    close(directory)
    if file < 0:
        return False
    cdef bint done = (
        fstat(file, &item.status) == 0
        and is_small_file(&item.status, largest)
        and read(file, out, item.status.st_size) == item.status.st_size
        and fstat(file, &after) == 0
        and is_same(&item.status, &after)
    )
    close(file)
    return done


def read_files(int root, tuple places not None, int largest):
    cdef Items items = Items(len(places))
    cdef Py_ssize_t index, used = 0
    cdef bytes directory, name
    for index in range(items.count):
        directory, name = <tuple?>places[index]
        items.at[index].directory, items.at[index].name = directory, name
    cdef char *buffer = <char *>malloc(items.count * largest + 1)
    if buffer == NULL:
        raise MemoryError
    try:
        with nogil:
            for index in range(items.count):
                items.at[index].done = read_file(root, &items.at[index], buffer + used, largest)
                used += items.at[index].status.st_size if items.at[index].done else 0
        found, used = items.statuses(), 0
        for index in range(items.count):
            if items.at[index].done:
                found[index] = found[index], buffer[used : used + items.at[index].status.st_size]
                used += items.at[index].status.st_size
        return found
    finally:
        free(buffer)


cdef bint has_hole(const char *content, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t block
    for block in range(size // BLOCK):
        if memcmp(content + block * BLOCK, ZEROS, BLOCK) == 0:
            return True
    return False


cdef bint write_file(int staging, Item *item) noexcept nogil:
    if has_hole(<const char *>item.content.buf, item.content.len):
        return False
    cdef int file = openat(staging, item.draft, TO_CREATE, 0o644)
    if file < 0:
        return False
    cdef timespec[2] times
    times[0] = times[1] = item.mtime
    cdef bint done = (
        write(file, item.content.buf, item.content.len) == item.content.len
        and futimens(file, times) == 0
        and fstat(file, &item.status) == 0
    )
    if done and <int>(item.status.st_mode & 0o7777) != item.mode:
        done = fchmod(file, item.mode) == 0 and fstat(file, &item.status) == 0
    if close(file) == 0 and done:
        return True
    unlinkat(staging, item.draft, 0)
    return False


def write_files(int staging, tuple files not None):
    cdef Items items = Items(len(files))
    cdef bytes draft
    cdef Py_ssize_t index
    for index in range(items.count):
        draft, content, mode, mtime_ns = <tuple?>files[index]
        items.at[index].draft, items.at[index].mode = draft, mode & 0o777
        items.at[index].mtime.tv_sec, items.at[index].mtime.tv_nsec = divmod(mtime_ns, 1_000_000_000)
        PyObject_GetBuffer(content, &items.at[index].content, PyBUF_SIMPLE)
    with nogil:
        for index in range(items.count):
            items.at[index].done = write_file(staging, &items.at[index])
    return items.statuses()


cdef bint rename_file(int staging, int root, Item *item) noexcept nogil:
    cdef int directory = open_directory(root, item.directory)
    if directory < 0:
        return False
    cdef bint done = rename_to_unused(staging, item.draft, directory, item.name) == 0
    if done:
        # If the file has gone already the status stays blank, which is unlike any draft's.
        fstatat(directory, item.name, &item.status, AT_SYMLINK_NOFOLLOW)
    close(directory)
    return done


def rename_files(int staging, int root, tuple moves not None):
    cdef Items items = Items(len(moves))
    cdef bytes draft, directory, name
    cdef Py_ssize_t index
    for index in range(items.count):
        draft, directory, name = <tuple?>moves[index]
        items.at[index].draft = draft
        items.at[index].directory, items.at[index].name = directory, name
    with nogil:
        for index in range(items.count):
            items.at[index].done = rename_file(staging, root, &items.at[index])
    return items.statuses()
