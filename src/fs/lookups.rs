//! How many references the kernel holds to each inode. An unlinked one lives until they are gone.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::meta::format::InodeId;

const GROUP: u64 = 32;

/// Ids are dense, so counting in groups takes about four bytes for each inode the kernel caches.
#[derive(Default)]
pub struct Lookups(Mutex<HashMap<u64, Box<[u32; GROUP as usize]>>>);

impl Lookups {
    pub fn add(&self, id: InodeId) {
        let mut groups = self.0.lock();
        let count = &mut groups.entry(id.0 / GROUP).or_default()[(id.0 % GROUP) as usize];
        *count = count.saturating_add(1);
    }

    pub fn subtract(&self, id: InodeId, forgotten: u64) {
        let mut groups = self.0.lock();
        let Some(group) = groups.get_mut(&(id.0 / GROUP)) else {
            return;
        };
        let count = &mut group[(id.0 % GROUP) as usize];
        // A count that has overflowed is unknown, so it holds until the unmount.
        if *count != u32::MAX {
            *count = u64::from(*count).saturating_sub(forgotten) as u32;
        }
        if group.iter().all(|&count| count == 0) {
            groups.remove(&(id.0 / GROUP));
        }
    }

    pub fn is_held(&self, id: InodeId) -> bool {
        self.0
            .lock()
            .get(&(id.0 / GROUP))
            .is_some_and(|group| group[(id.0 % GROUP) as usize] > 0)
    }
}
