/* Counts what one rank asks of MPI, through the profiling interface. See ranks.py. */

#include <mpi.h>
#include <string.h>

enum { MESSAGES, PARTNERS, COLLECTIVES, GATHERED, KINDS };
static long counts[KINDS];
static char is_partner[1 << 16];

/* Hand the counts over, and start again. */
void take_counts(long *into) {
  memcpy(into, counts, sizeof counts);
  memset(counts, 0, sizeof counts);
  memset(is_partner, 0, sizeof is_partner);
}

static void meet(int rank) {
  if (rank >= 0 && !is_partner[rank]) counts[PARTNERS] += is_partner[rank] = 1;
}

static void send(int rank) {
  counts[MESSAGES]++;
  meet(rank);
}

static int size_of(MPI_Comm comm) {
  int size;
  PMPI_Comm_size(comm, &size);
  return size;
}

/* A collective call that brings this many items from other ranks together. */
static void collective(MPI_Comm comm, long items, MPI_Datatype type) {
  int bytes = 0;
  if (size_of(comm) == 1) return;
  if (items) PMPI_Type_size(type, &bytes);
  counts[COLLECTIVES]++;
  counts[GATHERED] += items * bytes;
}

static long sum(const int *each, MPI_Comm comm) {
  long total = 0;
  for (int rank = 0; each && rank < size_of(comm); rank++) total += each[rank];
  return total;
}

#define COUNT(name, parameters, arguments, action)                                                 \
  int MPI_##name parameters {                                                                      \
    action;                                                                                        \
    return PMPI_##name arguments;                                                                  \
  }
#define FROM const void *a, int n, MPI_Datatype s
#define TO int rank, int tag, MPI_Comm c
#define REDUCED const void *a, void *b, int n, MPI_Datatype t, MPI_Op o

COUNT(Send, (FROM, TO), (a, n, s, rank, tag, c), send(rank))
COUNT(Isend, (FROM, TO, MPI_Request *r), (a, n, s, rank, tag, c, r), send(rank))
COUNT(Issend, (FROM, TO, MPI_Request *r), (a, n, s, rank, tag, c, r), send(rank))
COUNT(Send_init, (FROM, TO, MPI_Request *r), (a, n, s, rank, tag, c, r), meet(rank))
/* PETSc starts a lasting receive for each lasting send. */
static long started;
COUNT(Startall, (int n, MPI_Request *r), (n, r), started += n; counts[MESSAGES] += started / 2;
      started %= 2)
COUNT(Allreduce, (REDUCED, MPI_Comm c), (a, b, n, t, o, c), collective(c, 0, t))
COUNT(Scan, (REDUCED, MPI_Comm c), (a, b, n, t, o, c), collective(c, 0, t))
COUNT(Exscan, (REDUCED, MPI_Comm c), (a, b, n, t, o, c), collective(c, 0, t))
COUNT(Reduce, (REDUCED, int root, MPI_Comm c), (a, b, n, t, o, root, c), collective(c, 0, t))
COUNT(Bcast, (void *a, int n, MPI_Datatype t, int root, MPI_Comm c), (a, n, t, root, c),
      collective(c, 0, t))
COUNT(Ibarrier, (MPI_Comm c, MPI_Request *r), (c, r), collective(c, 0, MPI_BYTE))
COUNT(Allgather, (FROM, void *b, int m, MPI_Datatype t, MPI_Comm c), (a, n, s, b, m, t, c),
      collective(c, (long)m * size_of(c), t))
COUNT(Alltoall, (FROM, void *b, int m, MPI_Datatype t, MPI_Comm c), (a, n, s, b, m, t, c),
      collective(c, (long)m * size_of(c), t))
COUNT(Allgatherv, (FROM, void *b, const int *m, const int *at, MPI_Datatype t, MPI_Comm c),
      (a, n, s, b, m, at, t, c), collective(c, sum(m, c), t))
COUNT(Alltoallv,
      (const void *a, const int *n, const int *from, MPI_Datatype s, void *b, const int *m,
       const int *at, MPI_Datatype t, MPI_Comm c),
      (a, n, from, s, b, m, at, t, c), collective(c, 0, t);
      for (int rank = 0; rank < size_of(c); rank++) if (n[rank]) send(rank))
