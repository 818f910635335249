/* Preloaded into a job, this counts MPI's calls as a profiler does, and passes them on to the PMPI names. */
#include <dlfcn.h>

long starts, waits;
static int (*start_all)(int, void *), (*wait_all)(int, void *, void *);

/* It is not linked to any one MPI, so it is told where mpi4py's is. */
void find_library(const char *extension) {
    void *library = dlopen(extension, RTLD_LAZY);
    start_all = dlsym(library, "PMPI_Startall");
    wait_all = dlsym(library, "PMPI_Waitall");
}

int MPI_Startall(int count, void *requests) {
    starts++;
    return start_all(count, requests);
}

int MPI_Waitall(int count, void *requests, void *statuses) {
    waits++;
    return wait_all(count, requests, statuses);
}
