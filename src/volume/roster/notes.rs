//! What is kept of each member from one mount to the next: its errors and its disk.

use std::sync::atomic::Ordering::Relaxed;

use crate::member::{Member, Members};
use crate::meta::format::MemberNotes;

/// Leaves room to count on.
const MOST_ERRORS: u64 = 1 << 52;

pub fn notes_of(member: &Member) -> MemberNotes {
    let (counts, (device, serial)) = (&member.counts, member.disk());
    MemberNotes {
        member: member.id,
        read_errors: counts.read_errors.load(Relaxed),
        write_errors: counts.write_errors.load(Relaxed),
        checksum_errors: counts.checksum_errors.load(Relaxed),
        device,
        serial,
    }
}

pub(super) fn recall(notes: &MemberNotes, members: &Members) {
    let Some(member) = members.get(notes.member) else {
        return;
    };
    let disk = (notes.device.clone(), notes.serial.clone());
    if member.former_disk.set(disk).is_ok() {
        for (count, earlier) in [
            (&member.counts.read_errors, notes.read_errors),
            (&member.counts.write_errors, notes.write_errors),
            (&member.counts.checksum_errors, notes.checksum_errors),
        ] {
            count.fetch_add(earlier.min(MOST_ERRORS), Relaxed);
        }
    }
}
