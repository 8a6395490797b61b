//! The journal: makes a small fsync one parallel write instead of a commit.
//!
//! A record holds every table change since the record or commit before it, buffered file data
//! included. Each commit starts the journal again under a new random mark.

use std::io;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::mirror::{Mirror, Role, slot_offset};
use crate::member::{Buffer, Caching, Disk, FileName, PAGE, Traffic, Unverified, on_each, record};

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

/// The changes in the unbroken run of records with this mark, each from any copy that has it.
pub fn replay(mark: u64, copies: &[&[u8]]) -> Vec<Change> {
    let (mut changes, mut offset) = (Vec::new(), 0);
    for sequence in 0.. {
        let next = copies.iter().find_map(|copy| {
            let payload = record::unseal(&MAGIC, copy.get(offset..)?)?;
            let record: Record = record::decode(payload)?;
            ((record.mark, record.sequence) == (mark, sequence)).then_some((record, payload.len()))
        });
        let Some((record, payload_bytes)) = next else {
            break;
        };
        changes.extend(record.changes);
        offset += (record::SEAL_BYTES + payload_bytes).next_multiple_of(PAGE);
    }
    changes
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

    /// What was fsynced after the commit that was opened.
    pub fn read_journal(&self) -> Vec<Change> {
        let found = on_each(
            &self.members.readable_links(),
            Traffic::Read,
            |link, disk| {
                Unverified::read(
                    link,
                    disk,
                    FileName::Journal,
                    0,
                    Buffer::dirty(JOURNAL_BYTES),
                    Caching::Direct,
                )
            },
        );
        let copies: Vec<_> = found.iter().flatten().map(|copy| &copy.bytes[..]).collect();
        replay(self.head.lock().root.journal, &copies)
    }
}
