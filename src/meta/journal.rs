//! The journal: makes a small fsync one parallel write instead of a commit.
//!
//! A record holds every table change since the record or commit before it, buffered file data
//! included. Each commit starts the journal again under a new random mark.

use std::borrow::Cow;
use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::mirror::{Mirror, Role, slot_offset};
use crate::base::{Buffer, PAGE, record};
use crate::crypto::{Keys, Purpose, SEAL_BYTES, Seal};
use crate::member::verdict::Journal;
use crate::member::{Caching, Disk, FileName, Unverified};

pub const MAGIC: record::Magic = *b"twillJNL";
pub const JOURNAL_BYTES: usize = 1 << 20;

/// A key, and its new value or `None` for a removal.
pub type Change = (Bytes, Option<Bytes>);

/// A record as it is found.
struct Record<'a> {
    sequence: u32,
    changes: Cow<'a, [u8]>,
    /// What it takes of the journal.
    bytes: usize,
}

fn heading(mark: u64, sequence: u32) -> Vec<u8> {
    let mut bytes = Vec::new();
    record::encode_into(&(mark, sequence), &mut bytes);
    bytes
}

fn seal_record(heading: Vec<u8>, changes: &Vec<Change>, keys: Option<&Keys>) -> Buffer {
    let (start, mut payload) = (heading.len(), heading);
    record::encode_into(changes, &mut payload);
    if let Some(keys) = keys {
        // It fills its pages, or its length would give away that of a write.
        let around = record::SEAL_BYTES + SEAL_BYTES;
        payload.resize((payload.len() + around).next_multiple_of(PAGE) - around, 0);
        let (heading, changes) = payload.split_at_mut(start);
        let seal = keys.seal(Purpose::Journal, heading, changes);
        payload.extend(seal.0);
    }
    record::seal_bytes(&MAGIC, &payload)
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
pub struct JournalCopy {
    found: Unverified,
    keys: Option<Arc<Keys>>,
}

impl JournalCopy {
    /// With keys, only authentic records count.
    pub fn read(disk: &dyn Disk, keys: Option<Arc<Keys>>) -> io::Result<Self> {
        let bytes = Buffer::dirty(JOURNAL_BYTES);
        let found = Unverified::read_from(disk, FileName::Journal, 0, bytes, Caching::Direct)?;
        Ok(Self { found, keys })
    }

    /// What it holds under one mark. Damage to a record does not hide those after it.
    pub fn summary(&self, mark: u64) -> Journal {
        let offsets = (0..JOURNAL_BYTES).step_by(PAGE);
        let records = offsets.filter_map(|offset| self.record_at(offset, mark));
        let sequences = records.map(|record| record.sequence.saturating_add(1));
        Journal {
            mark,
            records: sequences.max().unwrap_or(0),
            is_cut: self.found.present_bytes != Some(JOURNAL_BYTES),
            has_unread_pages: self.found.had_errors,
        }
    }

    fn record_at(&self, offset: usize, mark: u64) -> Option<Record<'_>> {
        let payload = record::unseal(&MAGIC, self.found.bytes.get(offset..)?)?;
        let (_, sequence): (u64, u32) = record::decode(payload)?;
        let heading = heading(mark, sequence);
        let mut changes = Cow::from(payload.strip_prefix(&heading[..])?);
        if let Some(keys) = &self.keys {
            let (sealed, seal) = Seal::split_off(&changes)?;
            let mut opened = vec![0; sealed.len()];
            let is_authentic = keys.open(Purpose::Journal, &heading, (sealed, &seal), &mut opened);
            changes = is_authentic.then_some(opened)?.into();
        }
        Some(Record {
            sequence,
            changes,
            bytes: (record::SEAL_BYTES + payload.len()).next_multiple_of(PAGE),
        })
    }
}

/// The unbroken run of records with this mark, each from any copy that has it: their number, and
/// their changes.
pub fn replay(mark: u64, copies: &[&JournalCopy]) -> (u32, Vec<Change>) {
    let (mut sequence, mut changes, mut offset) = (0, Vec::new(), 0);
    loop {
        let next = copies.iter().find_map(|copy| {
            let record = copy
                .record_at(offset, mark)
                .filter(|it| it.sequence == sequence)?;
            Some((
                record::decode::<Vec<Change>>(&record.changes)?,
                record.bytes,
            ))
        });
        let Some((more, bytes)) = next else {
            return (sequence, changes);
        };
        changes.extend(more);
        (sequence, offset) = (sequence + 1, offset + bytes);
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
        let heading = heading(head.root.journal, sequence);
        let sealed = seal_record(heading, &changes, self.members.keys.as_deref());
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
