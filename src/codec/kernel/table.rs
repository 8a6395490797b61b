//! The addresses that a kernel is called with.

use super::geometry::SCRATCH;

/// The start of each source strip, then of each target strip; and at `SCRATCH`, of the scratch slots.
pub(super) type StripTable = [*mut u8; SCRATCH + 1];
pub(super) const EMPTY_TABLE: StripTable = [std::ptr::null_mut(); SCRATCH + 1];

/// Returning a table would copy it, which takes as long as all the rest of a call's overhead.
pub(super) fn fill_table(table: &mut StripTable, sources: &[&[u8]], targets: &mut [&mut [u8]]) {
    for (entry, source) in table.iter_mut().zip(sources) {
        *entry = source.as_ptr().cast_mut();
    }
    for (entry, target) in table[sources.len()..].iter_mut().zip(targets) {
        *entry = target.as_mut_ptr();
    }
}
