//! Page-aligned memory for direct I/O.

use std::ops::{Deref, DerefMut};
use std::sync::LazyLock;

use bytes::BytesMut;
use parking_lot::Mutex;

/// The unit of member I/O. A power cut may tear the pages being written, and no others.
pub const PAGE: usize = 4096;

/// Faulting in fresh memory costs more than encoding it, so large buffers are cut from a slab.
pub const SLAB_FROM_BYTES: usize = 16 << 10;
/// It takes memory only as far as it has been used. Beyond it, buffers come from the heap.
const SLAB_BYTES: usize = 208 << 20;
/// What a single reader or writer needs is never given back.
const KEPT_BYTES: usize = 88 << 20;
const HUGE_PAGE_BYTES: usize = 2 << 20;

static SLAB: LazyLock<Mutex<Slab>> = LazyLock::new(|| Mutex::new(Slab::new(SLAB_BYTES)));

struct Slab {
    /// In the order of their addresses, and no two adjoin.
    free: Vec<BytesMut>,
    start: usize,
    /// The highest address in use since the last `release`, and the highest that may take memory.
    used_to: usize,
    touched_to: usize,
}

enum Memory {
    Slab(BytesMut),
    Heap(Vec<u8>),
}

pub struct Buffer {
    memory: Memory,
    length: usize,
}

fn start_of(memory: &[u8]) -> usize {
    memory.as_ptr().addr()
}

fn end_of(memory: &[u8]) -> usize {
    start_of(memory) + memory.len()
}

fn padding_before(memory: &[u8], alignment: usize) -> usize {
    start_of(memory).wrapping_neg() % alignment
}

fn advise(memory: &mut [u8], advice: i32) {
    // SAFETY: the range is ours alone, and at worst it turns to zeros.
    unsafe { libc::madvise(memory.as_mut_ptr().cast(), memory.len(), advice) };
}

impl Slab {
    fn new(bytes: usize) -> Self {
        let mut memory = BytesMut::zeroed(bytes + HUGE_PAGE_BYTES);
        let padding = padding_before(&memory, HUGE_PAGE_BYTES);
        let mut all = memory.split_off(padding).split_to(bytes);
        // The kernel pins huge pages faster, and the device gets them as fewer pieces.
        advise(&mut all, libc::MADV_HUGEPAGE);
        Self {
            start: start_of(&all),
            used_to: 0,
            touched_to: 0,
            free: vec![all],
        }
    }

    /// From the lowest place that fits, so that the rest stays untouched.
    fn take(&mut self, bytes: usize) -> Option<BytesMut> {
        let index = self.free.iter().position(|it| it.len() >= bytes)?;
        let taken = match self.free[index].len() == bytes {
            true => self.free.remove(index),
            false => self.free[index].split_to(bytes),
        };
        self.used_to = self.used_to.max(end_of(&taken));
        self.touched_to = self.touched_to.max(self.used_to);
        Some(taken)
    }

    fn give_back(&mut self, mut memory: BytesMut) {
        let index = (self.free).partition_point(|it| start_of(it) < start_of(&memory));
        if (self.free.get(index)).is_some_and(|next| start_of(next) == end_of(&memory)) {
            memory.unsplit(self.free.remove(index));
        }
        match self.free[..index].last_mut() {
            Some(before) if end_of(before) == start_of(&memory) => before.unsplit(memory),
            _ => self.free.insert(index, memory),
        }
    }

    fn release(&mut self, kept_bytes: usize) {
        let wanted_to = std::mem::take(&mut self.used_to).max(self.start + kept_bytes);
        let Some(tail) = self.free.last_mut() else {
            return;
        };
        let from = (wanted_to.max(start_of(tail))).next_multiple_of(HUGE_PAGE_BYTES);
        if from < self.touched_to && self.touched_to <= end_of(tail) {
            let skipped = from - start_of(tail);
            advise(&mut tail[skipped..], libc::MADV_DONTNEED);
            self.touched_to = from;
        }
    }
}

impl Buffer {
    /// The contents are left over from earlier use.
    pub fn dirty(length: usize) -> Self {
        let cut = || SLAB.lock().take(length.next_multiple_of(PAGE));
        let memory = match (length >= SLAB_FROM_BYTES).then(cut).flatten() {
            Some(memory) => Memory::Slab(memory),
            None => Memory::Heap(vec![0; length + PAGE]),
        };
        Self { memory, length }
    }

    pub fn zeroed(length: usize) -> Self {
        let mut buffer = Self::dirty(length);
        buffer.fill(0);
        buffer
    }

    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut buffer = Self::dirty(bytes.len());
        buffer.copy_from_slice(bytes);
        buffer
    }

    /// Gives the system the memory of a peak that has ended before the last call.
    pub fn release_unused() {
        SLAB.lock().release(KEPT_BYTES);
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if let Memory::Slab(memory) = &mut self.memory {
            SLAB.lock().give_back(std::mem::take(memory));
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        let memory: &[u8] = match &self.memory {
            Memory::Slab(memory) => memory,
            Memory::Heap(memory) => memory,
        };
        &memory[padding_before(memory, PAGE)..][..self.length]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        let memory: &mut [u8] = match &mut self.memory {
            Memory::Slab(memory) => memory,
            Memory::Heap(memory) => memory,
        };
        let start = padding_before(memory, PAGE);
        &mut memory[start..][..self.length]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BYTES: usize = 4 * HUGE_PAGE_BYTES;

    #[test]
    fn pieces_never_overlap_and_join_again_in_any_order() {
        let (mut slab, mut random) = (Slab::new(BYTES), fastrand::Rng::with_seed(1));
        let mut held: Vec<(u8, BytesMut)> = Vec::new();
        for _ in 0..2000 {
            if let Some(mut memory) = slab.take(random.usize(1..100) * PAGE) {
                let mark = random.u8(1..);
                memory.iter_mut().step_by(PAGE).for_each(|it| *it = mark);
                held.push((mark, memory));
            }
            slab.release(0);
            if held.len() > random.usize(..60) {
                let (mark, memory) = held.swap_remove(random.usize(..held.len()));
                assert!(memory.iter().step_by(PAGE).all(|&it| it == mark));
                slab.give_back(memory);
            }
        }
        held.into_iter().for_each(|it| slab.give_back(it.1));
        assert_eq!(slab.take(BYTES).map(|it| start_of(&it)), Some(slab.start));
    }

    #[test]
    fn memory_goes_back_once_a_whole_interval_has_not_needed_it() {
        let ends_after = |releases| {
            let mut slab = Slab::new(BYTES);
            let mut all = slab.take(BYTES).unwrap();
            all.fill(1);
            slab.give_back(all);
            (0..releases).for_each(|_| slab.release(HUGE_PAGE_BYTES));
            [HUGE_PAGE_BYTES - 1, HUGE_PAGE_BYTES].map(|at| slab.free[0][at])
        };
        assert_eq!([ends_after(1), ends_after(2)], [[1, 1], [1, 0]]);
    }
}
