//! An open volume: its parts, put together.

use std::sync::Arc;

use super::admission::Admission;
use super::background::Background;
use super::buffer::WriteBuffer;
use super::catalog::Catalog;
use super::commit::Committer;
use super::history::History;
use super::labels::Labels;
use super::ledger::Ledger;
use super::membership::Membership;
use super::reserves::Reserves;
use super::roster::{Health, Roster};
use super::shrink::Shrinker;
use super::space::Space;
use super::{Error, Options};
use crate::base::Host;
use crate::member::Members;
use crate::meta::{Database, Mirror};
use crate::store::Store;

/// Each part knows only some of those above it here.
pub struct Volume {
    pub options: Options,
    pub host: Arc<Host>,
    pub members: Arc<Members>,
    pub store: Arc<Store>,
    pub mirror: Arc<Mirror>,
    pub background: Arc<Background>,
    pub roster: Arc<Roster>,
    pub health: Arc<Health>,
    pub catalog: Arc<Catalog>,
    pub space: Arc<Space>,
    pub buffer: Arc<WriteBuffer>,
    pub committer: Arc<Committer>,
    pub shrinker: Arc<Shrinker>,
    pub admission: Arc<Admission>,
    pub membership: Membership,
    pub labels: Labels,
    pub ledger: Ledger,
    pub history: History,
}

impl Volume {
    pub(super) fn assemble(
        options: Options,
        (roster, store): (Roster, Store),
        (catalog, database): (Catalog, Arc<Database>),
    ) -> Self {
        let (roster, store, catalog) = (Arc::new(roster), Arc::new(store), Arc::new(catalog));
        let background = Arc::new(Background::default());
        let space = Arc::new(Space::new(&roster, &catalog, &store, &background));
        let reserves = Reserves::new(&roster, &store);
        let buffer = Arc::new(WriteBuffer::new(&space, reserves));
        let committer = Arc::new(Committer::new(&space, &buffer, &database));
        let shrinker = Arc::new(Shrinker::new(&space, &committer, &database));
        let admission = Arc::new(Admission::new(&space, &buffer, &committer, &shrinker));
        let health = Arc::new(Health::new(&roster, &store));
        Self {
            options,
            host: Arc::clone(&roster.host),
            members: Arc::clone(&roster.members),
            mirror: Arc::clone(&roster.mirror),
            membership: Membership::new(&space, &buffer, &committer, &health),
            labels: Labels {
                roster: Arc::clone(&roster),
                committer: Arc::clone(&committer),
            },
            ledger: Ledger::new(&catalog, &buffer, &admission),
            history: History::new(&space, &admission),
            store,
            background,
            roster,
            health,
            catalog,
            space,
            buffer,
            committer,
            shrinker,
            admission,
        }
    }

    /// To be called a few times a second.
    pub fn check_members(&self) {
        self.health.check();
        self.space.update();
    }

    /// The last commit of a mount.
    pub fn commit_finally(&self) -> Result<(), Error> {
        (self.committer.commit_finally()).map(|()| self.shrinker.trim_finally())
    }

    /// Gives up the members, with no commit.
    pub fn close(&self) {
        self.health.stop();
        self.members.close();
    }
}
