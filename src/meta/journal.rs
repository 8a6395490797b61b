//! The journal: makes a small fsync one parallel write instead of a commit.
//!
//! A record holds every table change since the record or commit before it, buffered file data
//! included. Each commit starts the journal again under a new random mark.

use std::io;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::mirror::{Mirror, Role, slot_offset};
use crate::base::{Buffer, PAGE, record};
use crate::member::verdict::Journal;
use crate::member::{Caching, Disk, FileName, Unverified};

pub const MAGIC: record::Magic = *b"twillJNL";
pub const JOURNAL_BYTES: usize = 1 << 20;

/// A key, and its new value or `None` for a removal.
pub type Change = (Bytes, Option<Bytes>);

#[derive(Serialize, Deserialize)]
pub struct Record {
    pub mark: u64,
    pub sequence: u32,
    pub changes: Vec<Change>,
}

/// Written out in full, so that appending a record changes nothing of the backing file but its data.
pub(super) fn provide_journal(disk: &dyn Disk) -> io::Result<()> {
    disk.create(FileName::Journal)?;
    let present = disk.length(FileName::Journal)? as usize / PAGE * PAGE;
    if present < JOURNAL_BYTES {
        disk.write(
            FileName::Journal,
            present as u64,
            &Buffer::zeroed(JOURNAL_BYTES - present),
            Caching::Direct,
        )?;
    }
    disk.sync(FileName::Journal)
}

/// Writes over bad sectors from this page on, where no record is yet. Left there, they would cast
/// doubt at every mount on what the member holds. Returns whether there were any.
pub(super) fn repair_unused_journal(disk: &dyn Disk, page: u32) -> io::Result<bool> {
    let offset = slot_offset(page);
    let mut unused = Buffer::dirty(JOURNAL_BYTES - offset as usize);
    let read = disk.read(FileName::Journal, offset, &mut unused, Caching::Direct);
    if read.is_err() {
        unused.fill(0);
        disk.write(FileName::Journal, offset, &unused, Caching::Direct)?;
        disk.sync(FileName::Journal)?;
    }
    Ok(read.is_err())
}

/// One member's journal, as it was read.
pub struct JournalCopy(Unverified);

impl JournalCopy {
    pub fn read(disk: &dyn Disk) -> io::Result<Self> {
        let bytes = Buffer::dirty(JOURNAL_BYTES);
        Unverified::read_from(disk, FileName::Journal, 0, bytes, Caching::Direct).map(Self)
    }

    /// What it holds under one mark. Damage to a record does not hide those after it.
    pub fn summary(&self, mark: u64) -> Journal {
        let offsets = (0..JOURNAL_BYTES).step_by(PAGE);
        let sequences = offsets.filter_map(|offset| {
            let (found, sequence): (u64, u32) = record::decode(self.payload_at(offset)?)?;
            (found == mark).then_some(sequence.saturating_add(1))
        });
        Journal {
            mark,
            records: sequences.max().unwrap_or(0),
            is_cut: self.0.present_bytes != Some(JOURNAL_BYTES),
            has_unread_pages: self.0.had_errors,
        }
    }

    fn payload_at(&self, offset: usize) -> Option<&[u8]> {
        record::unseal(&MAGIC, self.0.bytes.get(offset..)?)
    }
}

/// The unbroken run of records with this mark, each from any copy that has it: their number, and
/// their changes.
pub fn replay(mark: u64, copies: &[&JournalCopy]) -> (u32, Vec<Change>) {
    let (mut sequence, mut changes, mut offset) = (0, Vec::new(), 0);
    loop {
        let next = copies.iter().find_map(|copy| {
            let payload = copy.payload_at(offset)?;
            let record: Record = record::decode(payload)?;
            ((record.mark, record.sequence) == (mark, sequence)).then_some((record, payload.len()))
        });
        let Some((record, payload_bytes)) = next else {
            return (sequence, changes);
        };
        changes.extend(record.changes);
        sequence += 1;
        offset += (record::SEAL_BYTES + payload_bytes).next_multiple_of(PAGE);
    }
}

impl Mirror {
    /// Makes the changes durable on a majority. If it returns false, only a commit can.
    pub fn append_to_journal(&self, changes: Vec<Change>) -> bool {
        let mut head = self.head.lock();
        // Taken, so that after a failure no other record ever gets this sequence number.
        let Some((page, sequence)) = head.journal.take() else {
            return false;
        };
        let sealed = record::seal(
            &MAGIC,
            &Record {
                mark: head.root.journal,
                sequence,
                changes,
            },
        );
        let end = page + (sealed.len() / PAGE) as u32;
        let written = slot_offset(end) <= JOURNAL_BYTES as u64
            && self
                .write_to(Role::Holder, move |_, disk| {
                    disk.write(
                        FileName::Journal,
                        slot_offset(page),
                        &sealed,
                        Caching::Direct,
                    )?;
                    disk.sync(FileName::Journal)
                })
                .is_ok();
        head.journal = written.then_some((end, sequence + 1));
        written
    }
}
