//! The database as of one moment. Reading it never waits: it says what is to be fetched instead.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use redb::{ReadOnlyTable, ReadableTable};

use super::Error;
use super::backend::Backend;
use super::contained::contained;
use super::fetched::{Fetched, Lack};
use super::key::Key;

/// A scan that has gone this far is read ahead of, or it would start again for each page.
const LONG_SCAN_RECORDS: usize = 128;

pub struct ReadView {
    pub(super) table: ReadOnlyTable<&'static [u8], &'static [u8]>,
    pub(super) backend: Backend,
    /// Higher for each that is taken.
    pub(super) serial: u64,
}

pub enum Interruption {
    Miss(Miss),
    /// Its instance of redb has been closed.
    Closed,
    Failed(Error),
}

pub struct Miss {
    view: Arc<ReadView>,
    pages: Range<u64>,
    /// Where a scan began, and how many records it got.
    scan: Option<(Key, usize)>,
}

type Outcome<T> = Result<T, Interruption>;

impl ReadView {
    pub fn is_live(&self) -> bool {
        self.backend.live.load(Relaxed)
    }

    pub fn get(self: &Arc<Self>, key: &Key, fetched: &mut Fetched) -> Outcome<Option<Bytes>> {
        self.read(fetched, || {
            let value = self.table.get(&key.0[..])?;
            Ok(value.map(|value| Bytes::copy_from_slice(value.value())))
        })
    }

    /// Visits the entries from `start` on, until `visit` returns false.
    pub fn scan(
        self: &Arc<Self>,
        start: &Key,
        fetched: &mut Fetched,
        mut visit: impl FnMut(&[u8], &[u8]) -> bool,
    ) -> Outcome<()> {
        let mut count = 0;
        let mut outcome = self.read(fetched, || {
            for entry in self.table.range(&start.0[..]..)? {
                let (key, value) = entry?;
                count += 1;
                if !visit(key.value(), value.value()) {
                    break;
                }
            }
            Ok(())
        });
        if let Err(Interruption::Miss(miss)) = &mut outcome {
            miss.scan = (count >= LONG_SCAN_RECORDS).then(|| (start.clone(), count));
        }
        outcome
    }

    fn read<T>(
        self: &Arc<Self>,
        fetched: &mut Fetched,
        read: impl FnOnce() -> Result<T, redb::Error>,
    ) -> Outcome<T> {
        let outcome = contained(|| match fetched.without_waiting(read) {
            Ok(outcome) => outcome.map(Ok),
            Err(lack) => Ok(Err(lack)),
        });
        match outcome {
            // The next instance may have written over what was read.
            _ if !self.is_live() => Err(Interruption::Closed),
            Ok(Ok(value)) => Ok(value),
            Ok(Err(Lack::Failed(error))) => Err(Interruption::Failed(error)),
            Ok(Err(Lack::Pages(pages))) => Err(Interruption::Miss(Miss {
                view: Arc::clone(self),
                pages,
                scan: None,
            })),
            Err(error) => {
                self.backend.cut_off();
                Err(Interruption::Failed(error))
            }
        }
    }
}

impl Miss {
    /// Waits for the pages, and for a long scan as many more as it has had.
    pub fn fetch(self, fetched: &mut Fetched) {
        let mirror = &self.view.backend.mirror;
        fetched.fetch(mirror, self.pages);
        let Some((mut start, count)) = self.scan else {
            return;
        };
        let mut left = 2 * count;
        loop {
            let from = start.clone();
            let scanned = self.view.scan(&from, fetched, |key, _| {
                (start, left) = (Key::from_bytes(key).bytes(&[0]), left - 1);
                left > 0
            });
            match scanned {
                Err(Interruption::Miss(miss)) => fetched.fetch(mirror, miss.pages),
                _ => return,
            }
        }
    }
}
