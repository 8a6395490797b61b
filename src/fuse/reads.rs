//! Serves reads, and keeps the kernel's readahead from taking every request thread.
//!
//! The kernel may send all that it wants to read ahead at once. Each reader's requests then arrive
//! together and are served together, which takes one seek and holds no memory for long.

use std::sync::Arc;

use fuser::ReplyData;

use super::crew::THREAD_COUNT;
use super::reply::Answer;
use crate::base::{Buffer, Pool};
use crate::fs::Filesystem;
use crate::meta::format::InodeId;

/// Longer ones are the kernel reading ahead.
pub const LARGEST_LONE_READ_BYTES: u32 = 64 << 10;
pub const MOST_KERNEL_READS: u16 = 1024;
/// With those on the request threads, they keep six disks busy.
const POOL_THREADS: usize = 24;

pub struct Reads {
    fs: Arc<Filesystem>,
    pool: Arc<Pool>,
    /// Each long read holds a clone until it is answered.
    token: Arc<()>,
}

impl Reads {
    pub fn new(fs: &Arc<Filesystem>) -> Self {
        Self {
            fs: Arc::clone(fs),
            pool: Pool::new("reader", POOL_THREADS),
            token: Arc::default(),
        }
    }

    pub fn serve(&self, inode: InodeId, offset: u64, size: u32, reply: ReplyData) {
        let token = (size > LARGEST_LONE_READ_BYTES).then(|| Arc::clone(&self.token));
        let is_crowded = token.is_some() && Arc::strong_count(&self.token) - 1 > THREAD_COUNT / 2;
        let fs = Arc::clone(&self.fs);
        let read = move || {
            let mut buffer = Buffer::dirty(size as usize);
            let length = fs.read(inode, offset, &mut buffer);
            drop(token);
            reply.answer(length.map(|length| &buffer[..length]));
        };
        match is_crowded {
            true => self.pool.submit(Box::new(read)),
            false => read(),
        }
    }
}
