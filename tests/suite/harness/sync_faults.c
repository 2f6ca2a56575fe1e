/* Preloaded into a process, this makes fsync wait while the file `sync-waits` is in its working
 * directory. It makes fsync of a file fail while `file-sync-fails` is there, and of a directory
 * while `directory-sync-fails` is. With `every-other-directory-sync-fails` a thread's first,
 * third and so on fail. What has been deleted syncs at once. */
#define _GNU_SOURCE
#include <errno.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

int fsync(int descriptor) {
    struct stat found;
    if (fstat(descriptor, &found) != 0) {
        return -1;
    }
    if (found.st_nlink == 0) {
        return 0;
    }
    while (access("sync-waits", F_OK) == 0) {
        usleep(1000);
    }
    if (access(S_ISDIR(found.st_mode) ? "directory-sync-fails" : "file-sync-fails", F_OK) == 0) {
        errno = EIO;
        return -1;
    }
    static _Thread_local int count;
    if (S_ISDIR(found.st_mode) && access("every-other-directory-sync-fails", F_OK) == 0 &&
        count++ % 2 == 0) {
        errno = EIO;
        return -1;
    }
    return (int)syscall(SYS_fsync, descriptor);
}
