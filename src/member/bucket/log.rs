//! Adds records to the log of a member that is ours: to sync, to give it up and to empty it.

use std::sync::Arc;

use super::format::{Header, MARKER, Record};
use super::lease::Lease;
use super::load::Contents;
use super::session::{Log, Result, Session};
use super::state::{Ending, State};

/// A large base is written more rarely, but a mount has to read all records after it.
const MOST_TAIL_RECORDS: u64 = 2048;
const OBJECTS_PER_TAIL_RECORD: u64 = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Nothing is put unless something has changed.
    Changes,
    /// Lists everything, and gives the member up.
    Last,
}

impl Session {
    /// Makes all changes so far durable.
    pub fn append(self: &Arc<Self>, log: &mut Log, kind: Kind) -> Result<()> {
        self.try_to_append(log, kind).map_err(|it| self.end(it))
    }

    fn try_to_append(self: &Arc<Self>, log: &mut Log, kind: Kind) -> Result<()> {
        let mut state = self.await_uploads(|_| false)?;
        let is_due =
            log.is_ours && (kind == Kind::Last || log.needs_base || !state.changes.is_empty());
        let Some(last) = log.header.clone().filter(|_| is_due) else {
            return Ok(());
        };
        let most_records = (state.index.objects.len() as u64 / OBJECTS_PER_TAIL_RECORD)
            .clamp(self.tenancy.sizes.tail_records, MOST_TAIL_RECORDS);
        let is_base = kind == Kind::Last
            || log.needs_base
            || last.number - last.base >= most_records
            || log.tail_bytes >= self.tenancy.sizes.tail_bytes;
        let batch = state.take_batch(is_base).ok_or(Ending::Released)?;
        self.start_uploads(state);
        let is_awaited = |state: &State| state.uploading.range(..batch.next_object).count() > 0;
        drop(self.await_uploads(is_awaited)?);

        let (folder, number) = (last.folder, last.number + 1);
        let inline_bytes = batch.inline.as_ref().map_or(0, |it| it.1.len());
        let mut record = Record {
            header: Header {
                number,
                previous: Some(last.number),
                base: if is_base { number } else { last.base },
                tenant: last.tenant.clone().filter(|_| kind != Kind::Last),
                ..last.clone()
            },
            changes: batch.changes,
            inline: batch.inline,
        };
        if let Some(cause) = self.tenancy.ousting.get() {
            return Err(Ending::Superseded(cause.clone()));
        }
        let renewal = Lease::begin(&self.client.host);
        (self.client.put_record(&mut record)?).map_err(|tenant| self.give_way(tenant.as_ref()))?;
        log.tail_bytes = (log.tail_bytes + inline_bytes) * usize::from(!is_base);
        (log.unseen_records, log.needs_base) = (log.unseen_records + 1, false);
        let outdated = (last.base..record.header.base).filter(|it| !last.fences.contains(it));
        log.header = Some(record.header);
        match log.lease.has_lapsed(&self.client.host) {
            true => self.look_back_to(log, last.number)?,
            false => log.lease = renewal,
        }
        let garbage = &mut self.state.lock().garbage;
        garbage.extend(batch.dead.into_iter().map(|id| folder.object(id)));
        garbage.extend(outdated.map(|it| folder.record(it)));
        Ok(())
    }

    /// Lets the next daemon in without a takeover.
    pub fn give_up(self: &Arc<Self>) {
        let mut log = self.log.lock();
        // A later opening may have gone on from an earlier record, and still need our garbage.
        if log.is_ours && self.append(&mut log, Kind::Last).is_ok() && self.look(&mut log).is_ok() {
            // What stays is deleted by the next writer.
            let garbage = std::mem::take(&mut self.state.lock().garbage);
            let _ = self.client.delete(&garbage);
        }
        log.is_ours = false;
        self.end(Ending::Released);
    }

    /// Deletes every object of a member that has only a label left. That goes last, so that a
    /// `destroy` which fails can be repeated.
    pub fn dissolve(self: &Arc<Self>) -> Result<()> {
        let mut log = self.log.lock();
        self.append(&mut log, Kind::Last)?;
        self.delete_everything(&mut log).map_err(|it| self.end(it))
    }

    fn delete_everything(&self, log: &mut Log) -> Result<()> {
        let Some(last) = log.header.clone() else {
            return Ok(());
        };
        if !last.fences.is_empty() {
            log.first_lease.wait_out();
        }
        let (folder, tip) = (last.folder, last.folder.record(last.number));
        let mut names = self.client.list(&folder.path(), None)?;
        self.look(log)?;
        let state = self.state.lock();
        let needed = Vec::from_iter(state.index.objects.keys().map(|&id| folder.object(id)));
        drop(state);
        names.retain(|name| *name != tip && !needed.contains(name));
        for names in [names, [needed, vec![tip, MARKER.into()]].concat()] {
            self.client.delete(&names)?;
        }
        (log.header, log.is_ours, log.tail_bytes) = (None, false, 0);
        *self.state.lock() = State::new(None, Contents::default(), self.tenancy.sizes);
        Ok(())
    }
}
