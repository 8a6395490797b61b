//! Runs a kernel a small chunk at a time into buffers in L1, where that is faster than in place.
//!
//! Results that go to RAM are best written past the cache, which takes whole aligned lines, however
//! the targets lie. And strips that start at one place in their pages, as large `Vec`s do, fall into
//! the same few sets of L1, and evict each other before a narrow vector has had all of a line.
//! Copying the sources too would gain 7% in cache, and lose a fifth from RAM.

use std::io;
use std::sync::LazyLock;

use super::executable::Executable;
use super::geometry::Geometry;
use super::table::StripTable;
use super::{Isa, Plan, native, past_cache};

const LINE_BYTES: usize = 64;
const CHUNK_BYTES: usize = 1024;
/// With AVX-512, a longer burst of stores holds up the loads from RAM, by a fifth.
const SHORT_CHUNK_BYTES: usize = 256;
const LARGEST_CHUNK_BYTES: usize = 16 << 10;
/// Addresses this far apart share a set of L1.
const WAY_BYTES: usize = 4096;
/// A set holds 8 lines, and one more costs less than the copies do.
const MOST_RIVALS: usize = 9;

/// A stripe that takes this much of the shared cache is unlikely to be there, or to stay. A virtual
/// machine is told of a larger cache than it gets.
static STREAM_FROM_BYTES: LazyLock<usize> = LazyLock::new(|| {
    let size = std::fs::read_to_string("/sys/devices/system/cpu/cpu0/cache/index3/size");
    let kibibytes = size
        .ok()
        .and_then(|it| it.trim().strip_suffix('K')?.parse::<usize>().ok());
    (kibibytes.unwrap_or(usize::MAX) / 8).clamp(2 << 10, 4 << 10) << 10
});
/// Few strips count as this many, since it is their length that shows bulk data.
const LEAST_STRIPS: usize = 6;

/// How results get from the buffers to their targets.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Route {
    ThroughCache,
    PastCache,
}

pub(super) struct Staging {
    /// Whole cells and whole lines.
    chunk_bytes: usize,
    always_streams: bool,
    revisits_lines: bool,
    /// The kernel for sources in RAM. Fetching them ahead gained with AVX-512, and lost with AVX2.
    prefetching: Option<Executable>,
}

impl Staging {
    /// `None` for a kernel that reads its targets or leaves a part of them, or has very large cells.
    pub fn new(plan: &Plan, geometry: &Geometry, always_streams: bool) -> io::Result<Option<Self>> {
        let cell_bytes = geometry.cell_bytes();
        let wanted_bytes = match plan.isa {
            Isa::Avx512 => SHORT_CHUNK_BYTES,
            _ => CHUNK_BYTES,
        };
        let mut lengths = ((wanted_bytes / cell_bytes).max(1)..).map(|cells| cells * cell_bytes);
        let chunk_bytes = lengths
            .find(|bytes| bytes.is_multiple_of(LINE_BYTES))
            .unwrap_or(usize::MAX);
        // No gain has been measured on ARM.
        if !cfg!(target_arch = "x86_64")
            || geometry.target_count == 0
            || !geometry.replaces_targets()
            || chunk_bytes > LARGEST_CHUNK_BYTES
        {
            return Ok(None);
        }
        let prefetching = || Executable::new(&native::assemble(plan, geometry, true)?);
        Ok(Some(Self {
            chunk_bytes,
            always_streams,
            revisits_lines: plan.isa.vector_bytes() < LINE_BYTES,
            prefetching: (plan.isa == Isa::Avx512).then(prefetching).transpose()?,
        }))
    }

    pub fn has_its_own_kernel(&self) -> bool {
        self.prefetching.is_some()
    }

    /// `None` if it is best run in place.
    pub fn route(
        &self,
        geometry: &Geometry,
        strips: &StripTable,
        strip_bytes: usize,
    ) -> Option<Route> {
        if strip_bytes < 2 * self.chunk_bytes {
            return None;
        }
        let strips = &strips[..geometry.strip_count()];
        let stripe_bytes = strip_bytes.saturating_mul(strips.len().max(LEAST_STRIPS));
        if self.always_streams || stripe_bytes >= *STREAM_FROM_BYTES {
            return Some(Route::PastCache);
        }
        let reach = geometry.cell_bytes().min(CHUNK_BYTES);
        let start = strips[strips.len() / 2].addr().wrapping_sub(reach / 2);
        let rivals = strips
            .iter()
            .filter(|it| it.addr().wrapping_sub(start) % WAY_BYTES <= reach);
        (self.revisits_lines && rivals.count() > MOST_RIVALS).then_some(Route::ThroughCache)
    }

    /// How many lines of scratch memory `run` needs.
    pub fn lines(&self, geometry: &Geometry) -> usize {
        geometry.target_count * (self.chunk_bytes / LINE_BYTES + 1)
    }

    /// # Safety
    ///
    /// `kernel` may be called on `strips` and `strip_bytes`. It has the plan and geometry that `new`
    /// was given. `stage` is aligned, and has `lines` lines to itself.
    pub unsafe fn run(
        &self,
        (kernel, geometry): (&Executable, &Geometry),
        (strips, strip_bytes): (&StripTable, usize),
        stage: *mut u8,
        route: Route,
    ) {
        let Self { chunk_bytes, .. } = *self;
        let (source_count, strip_count) = (geometry.source_count, geometry.strip_count());
        let kernel = (self
            .prefetching
            .as_ref()
            .filter(|_| route == Route::PastCache))
        .unwrap_or(kernel);
        let whole_bytes = strip_bytes / chunk_bytes * chunk_bytes;
        // Each buffer comes after a line that keeps the end of the chunk before.
        let buffer = |target: usize| {
            stage.wrapping_add((target - source_count) * (chunk_bytes + LINE_BYTES) + LINE_BYTES)
        };
        let mut table = *strips;
        // SAFETY: every range lies within the strips or the stage, and those of the kernel are whole cells.
        unsafe {
            let rest_bytes = strip_bytes - whole_bytes;
            if rest_bytes > 0 {
                table[..strip_count]
                    .iter_mut()
                    .for_each(|it| *it = it.add(whole_bytes));
                kernel.call(&table, rest_bytes);
            }
            (source_count..strip_count).for_each(|target| table[target] = buffer(target));
            for start in (0..whole_bytes).step_by(chunk_bytes) {
                (0..source_count).for_each(|source| table[source] = strips[source].add(start));
                kernel.call(&table, chunk_bytes);
                for (target, strip) in (source_count..).zip(&strips[source_count..strip_count]) {
                    let (from, to) = (buffer(target), strip.add(start));
                    match route {
                        Route::PastCache => {
                            self.stream(from, to, start == 0, start + chunk_bytes == whole_bytes)
                        }
                        Route::ThroughCache => from.copy_to_nonoverlapping(to, chunk_bytes),
                    }
                }
            }
            if route == Route::PastCache {
                past_cache::finish();
            }
        }
    }

    /// Writes the lines of a target that end within a chunk, and keeps the rest for the next.
    ///
    /// # Safety
    ///
    /// Both are valid for a chunk. So is the line before `from`, and unless `is_first`, that before `to`.
    unsafe fn stream(&self, from: *mut u8, to: *mut u8, is_first: bool, is_last: bool) {
        let lag = to.addr() % LINE_BYTES;
        let skipped = if is_first { LINE_BYTES } else { 0 };
        // SAFETY: the caller's promise; `lag` bytes before a chunk, a line of the target starts.
        unsafe {
            if is_first {
                from.copy_to_nonoverlapping(to, LINE_BYTES - lag);
            }
            let [lines_from, lines_to] = [from, to].map(|it| it.add(skipped).sub(lag));
            past_cache::copy(lines_from, lines_to, self.chunk_bytes - skipped);
            let end = from.add(self.chunk_bytes);
            match is_last {
                true => end
                    .sub(lag)
                    .copy_to_nonoverlapping(to.add(self.chunk_bytes - lag), lag),
                false => end
                    .sub(LINE_BYTES)
                    .copy_to_nonoverlapping(from.sub(LINE_BYTES), LINE_BYTES),
            }
        }
    }
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    use super::super::table::EMPTY_TABLE;
    use super::*;
    use crate::codec::Code;

    #[test]
    fn the_route_follows_from_the_size_of_a_call_and_where_its_strips_lie() {
        let route = |(k, m), strip_bytes, stride| {
            let code = Code::auto(k, m).unwrap();
            let plan = Plan::cheapest(&code.encoding().unwrap(), Isa::Sse2, None, None);
            let geometry = Geometry::whole_strips(k, m, code.w(), LINE_BYTES);
            let mut strips = EMPTY_TABLE;
            (strips.iter_mut().enumerate())
                .for_each(|(index, it)| *it = it.wrapping_add(index * stride));
            let staging = Staging::new(&plan, &geometry, false).unwrap().unwrap();
            staging.route(&geometry, &strips, strip_bytes)
        };
        assert_eq!(route((2, 1), 1 << 20, 1 << 20), Some(Route::PastCache));
        assert_eq!(
            route((10, 4), 128 << 10, 128 << 10),
            Some(Route::ThroughCache)
        );
        assert_eq!(route((10, 4), 128 << 10, (128 << 10) + 320), None);
        assert_eq!(route((10, 4), 1 << 10, 4 << 10), None);
        assert_eq!(route((4, 2), 128 << 10, 128 << 10), None);
    }
}
