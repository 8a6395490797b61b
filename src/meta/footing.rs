//! The read view under the changes in memory, and what the current operation has found lacking in it.

use std::sync::Arc;

use bytes::Bytes;

use super::database::Database;
use super::fetched::Fetched;
use super::key::Key;
use super::read_view::{Interruption, Miss, ReadView};
use super::{Error, Result};

pub struct Footing {
    database: Arc<Database>,
    view: Option<Arc<ReadView>>,
    at_hand: AtHand,
    wanted: Option<Wanted>,
    /// The last read of the database that failed.
    pub failure: Option<Error>,
}

/// What an operation has waited for, for its next attempt.
#[derive(Default)]
pub struct AtHand {
    pages: Fetched,
    view: Option<Result<ReadView>>,
}

enum Wanted {
    Pages(Miss),
    ReadView(Arc<Database>),
}

/// What an operation has to wait for before it can begin again.
pub struct Wait(Wanted, AtHand);

impl Wait {
    /// To be called with no lock held.
    pub fn finish(self) -> AtHand {
        let Self(wanted, mut at_hand) = self;
        match wanted {
            Wanted::Pages(miss) => miss.fetch(&mut at_hand.pages),
            Wanted::ReadView(database) => at_hand.view = Some(database.read_view()),
        }
        at_hand
    }
}

impl Footing {
    pub fn new(database: Arc<Database>) -> Self {
        Self {
            database,
            view: None,
            at_hand: AtHand::default(),
            wanted: None,
            failure: None,
        }
    }

    /// Takes it unless it has a later one.
    pub fn offer(&mut self, view: ReadView) {
        if (self.view.as_ref()).is_none_or(|known| known.serial < view.serial) {
            self.view = Some(Arc::new(view));
        }
    }

    pub fn resume(&mut self, mut at_hand: AtHand) {
        if let Some(Ok(view)) = at_hand.view.take_if(|taken| taken.is_ok()) {
            self.offer(view);
        }
        self.at_hand = at_hand;
    }

    /// Whether the operation has to begin again, whatever it has made of its errors.
    pub fn has_missed(&self) -> bool {
        self.wanted.is_some()
    }

    /// Ends an attempt.
    pub fn take_wait(&mut self) -> Option<Wait> {
        let at_hand = std::mem::take(&mut self.at_hand);
        self.wanted.take().map(|wanted| Wait(wanted, at_hand))
    }

    /// What the database has, whatever has changed since.
    pub fn get(&mut self, key: &Key) -> Result<Option<Bytes>> {
        self.read(|view, pages| view.get(key, pages))
    }

    pub(super) fn scan(
        &mut self,
        start: &Key,
        visit: impl FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<()> {
        self.read(|view, pages| view.scan(start, pages, visit))
    }

    fn read<T>(
        &mut self,
        read: impl FnOnce(&Arc<ReadView>, &mut Fetched) -> std::result::Result<T, Interruption>,
    ) -> Result<T> {
        let outcome = match (&self.view, &self.at_hand.view) {
            _ if self.has_missed() => return Err(Error::NotAtHand),
            (Some(view), _) if view.is_live() => read(view, &mut self.at_hand.pages),
            (_, Some(Err(error))) => Err(Interruption::Failed(error.clone())),
            _ => Err(Interruption::Closed),
        };
        self.wanted = Some(match outcome {
            Ok(value) => return Ok(value),
            Err(Interruption::Failed(error)) => {
                // If that has closed redb, opening it again would only lead to the same error.
                self.at_hand.view = Some(Err(error.clone()));
                return Err(self.failure.insert(error).clone());
            }
            Err(Interruption::Miss(miss)) => Wanted::Pages(miss),
            Err(Interruption::Closed) => Wanted::ReadView(Arc::clone(&self.database)),
        });
        Err(Error::NotAtHand)
    }
}
