// A filesystem that keeps names and sizes in memory, drops what is written and reads as zeros.
// It shows what the round trips to a FUSE daemon cost by themselves.
// Usage: do-nothing MOUNTPOINT. It exits when unmounted.
//
// It asks for the same requests as twillfs does, and polls for as long.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

#define MOST (1 << 20)
#define REQUEST_BYTES (1 << 20)
#define POLL_SECONDS 150e-6
#define DAY 86400

// Neither is ever freed. Index 0 stands for none.
static struct node { uint64_t size; uint32_t mode, first, last; } nodes[MOST] = {[1] = {.mode = S_IFDIR | 0755}};
static struct name { char *text; uint32_t parent, node, sibling, collision; } names[MOST];
static uint32_t buckets[MOST], node_count = 2, name_count = 1;
static char request[REQUEST_BYTES + 8192], zeros[REQUEST_BYTES];
static struct fuse_in_header *const in = (void *)request;
static int fuse;

static void reply(int error, const void *body, size_t length) {
    struct fuse_out_header out = {sizeof out + length, -error, in->unique};
    (void)!writev(fuse, (struct iovec[]){{&out, sizeof out}, {(void *)body, length}}, 2);
}
#define REPLY(type, ...) reply(0, &(struct type){__VA_ARGS__}, sizeof(struct type))

static struct fuse_attr attributes(uint32_t id) {
    return (struct fuse_attr){.ino = id, .size = nodes[id].size, .mode = nodes[id].mode, .nlink = 1, .blksize = 128 << 10};
}

static struct fuse_entry_out entry(uint32_t id) {
    return (struct fuse_entry_out){.nodeid = id, .entry_valid = DAY, .attr_valid = DAY, .attr = attributes(id)};
}

static void reply_entry(uint32_t id) {
    struct fuse_entry_out out = entry(id);
    reply(0, &out, sizeof out);
}

static uint32_t *bucket(const char *text) {
    uint32_t hash = in->nodeid;
    while (*text) hash = hash * 16777619 ^ *text++;
    return &buckets[hash % MOST];
}

static struct name *find(const char *text) {
    uint32_t at = *bucket(text);
    while (at && !(names[at].node && names[at].parent == in->nodeid && !strcmp(names[at].text, text))) at = names[at].collision;
    return &names[at];
}

static void attach(const char *text, uint32_t id) {
    if (name_count == MOST - 1) return reply(ENOSPC, NULL, 0);
    struct node *parent = &nodes[in->nodeid];
    names[name_count] = (struct name){strdup(text), in->nodeid, id, 0, *bucket(text)};
    *(parent->last ? &names[parent->last].sibling : &parent->first) = name_count;
    parent->last = *bucket(text) = name_count++;
    reply_entry(id);
}

static void make(const char *text, uint32_t mode) {
    if (node_count == MOST) return reply(ENOSPC, NULL, 0);
    nodes[node_count].mode = mode;
    attach(text, node_count++);
}

static void list(struct fuse_read_in *read) {
    static char out[REQUEST_BYTES];
    size_t length = 0;
    for (uint32_t at = read->offset ? names[read->offset].sibling : nodes[in->nodeid].first; at; at = names[at].sibling) {
        struct name *name = &names[at];
        if (!name->node) continue;
        struct fuse_direntplus item = {entry(name->node), {name->node, at, strlen(name->text), nodes[name->node].mode >> 12}};
        if (length + FUSE_DIRENTPLUS_SIZE(&item) > read->size) break;
        memcpy(mempcpy(out + length, &item, FUSE_NAME_OFFSET_DIRENTPLUS), name->text, item.dirent.namelen);
        length += FUSE_DIRENTPLUS_SIZE(&item);
    }
    reply(0, out, length);
}

static void serve(void) {
    void *body = in + 1;
    struct node *node = &nodes[in->nodeid];
    struct fuse_read_in *transfer = body; // Reads and writes begin with the same fields.
    switch (in->opcode) {
    case FUSE_INIT:
        return REPLY(fuse_init_out, 7, 31, 4 << 20,
                     FUSE_BIG_WRITES | FUSE_ASYNC_READ | FUSE_MAX_PAGES | FUSE_HANDLE_KILLPRIV_V2 | FUSE_DO_READDIRPLUS | FUSE_PARALLEL_DIROPS,
                     1024, 768, REQUEST_BYTES, 1, REQUEST_BYTES / 4096);
    case FUSE_FORGET: case FUSE_BATCH_FORGET: case FUSE_INTERRUPT: return;
    case FUSE_LOOKUP: return reply_entry(find(body)->node);
    case FUSE_MKNOD: return make((char *)body + sizeof(struct fuse_mknod_in), ((struct fuse_mknod_in *)body)->mode);
    case FUSE_MKDIR: return make((char *)body + sizeof(struct fuse_mkdir_in), S_IFDIR | 0755);
    case FUSE_SYMLINK: return make(body, S_IFLNK | 0777);
    case FUSE_LINK: return attach((char *)body + sizeof(struct fuse_link_in), ((struct fuse_link_in *)body)->oldnodeid);
    case FUSE_READLINK: return reply(0, ".", 1);
    case FUSE_UNLINK: case FUSE_RMDIR:
        find(body)->node = 0;
        return reply(0, NULL, 0);
    case FUSE_SETATTR:
        if (((struct fuse_setattr_in *)body)->valid & FATTR_SIZE) node->size = ((struct fuse_setattr_in *)body)->size;
        // fall through
    case FUSE_GETATTR: return REPLY(fuse_attr_out, .attr_valid = DAY, .attr = attributes(in->nodeid));
    case FUSE_READ: return reply(0, zeros, transfer->size);
    case FUSE_WRITE:
        if (node->size < transfer->offset + transfer->size) node->size = transfer->offset + transfer->size;
        return REPLY(fuse_write_out, transfer->size);
    case FUSE_READDIRPLUS: return list(transfer);
    case FUSE_FSYNC: case FUSE_FSYNCDIR: return reply(0, NULL, 0);
    case FUSE_STATFS: return REPLY(fuse_statfs_out, .st.bsize = 4096, .st.namelen = 255);
    case FUSE_GETXATTR: return reply(ENODATA, NULL, 0);
    default: return reply(ENOSYS, NULL, 0);
    }
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec * 1e-9;
}

int main(int argc, char **argv) {
    if (argc != 2) return fputs("usage: do-nothing MOUNTPOINT\n", stderr), 2;
    fuse = open("/dev/fuse", O_RDWR | O_NONBLOCK);
    char options[99];
    snprintf(options, sizeof options, "fd=%d,rootmode=40000,user_id=0,group_id=0,default_permissions", fuse);
    if (mount("do-nothing", argv[1], "fuse", 0, options) || daemon(0, 0)) return perror("do-nothing"), 1;
    for (double last = now();;) {
        if (read(fuse, request, sizeof request) > 0) serve(), last = now();
        else if (errno == ENODEV) return 0;
        else if (now() - last > POLL_SECONDS) poll(&(struct pollfd){fuse, POLLIN, 0}, 1, -1);
    }
}
