//! Reads the newest commit that some members have, before any of them has been judged.

use std::sync::Arc;

use super::backlog::Backlog;
use super::catalog::Catalog;
use super::roster::{Survey, attach_found};
use super::{Error, Refusal};
use crate::base::Host;
use crate::member::Members;
use crate::member::verdict::Ending;
use crate::meta::format::Config;
use crate::meta::key::{Key, Kind};
use crate::meta::{self, Database, Mirror, Tables};
use crate::store::SegmentId;

const OLD_SEGMENTS_PER_HOLD: usize = 64;

/// Nothing can be written through it yet.
pub(super) struct Newest {
    /// For the next mount.
    pub epoch: u32,
    pub members: Arc<Members>,
    pub mirror: Arc<Mirror>,
    pub database: Arc<Database>,
    pub catalog: Catalog,
    /// The journal records that have been applied.
    pub records: u32,
    pub config: Config,
    pub endings: Vec<Ending>,
}

impl Newest {
    pub fn read(survey: &Survey, cache_bytes: usize, host: &Arc<Host>) -> Result<Self, Error> {
        let root = survey.newest_root()?;
        let promised = survey.found.iter().map(|found| found.label.epoch);
        let epoch = (promised.fold(root.id.epoch, u32::max).checked_add(1))
            .ok_or_else(|| Error::other("a label has an impossible epoch"))?;

        let members = attach_found(survey, epoch, host);
        let mirror = Mirror::open(root.clone(), Arc::clone(&members), Arc::clone(host));
        let mirror = Arc::new(mirror.map_err(unreadable)?);
        let database = Database::open(Arc::clone(&mirror), cache_bytes);
        let database = Arc::new(database.map_err(unreadable)?);
        let catalog = Catalog::new(Tables::new(Arc::clone(&database)), Arc::clone(&members));
        let journals: Vec<_> = survey.found.iter().map(|found| &found.journal).collect();
        let (records, changes) = meta::replay(root.journal, &journals);
        let (config, endings) = load(&catalog, &changes).map_err(unreadable)?;
        Ok(Self {
            epoch,
            members,
            mirror,
            database,
            catalog,
            records,
            config,
            endings,
        })
    }
}

/// Replays the journal, and reads what stays in memory.
fn load(catalog: &Catalog, journal: &[meta::Change]) -> meta::Result<(Config, Vec<Ending>)> {
    catalog.replay(journal)?;
    let mut next = Some(SegmentId(0));
    while let Some(from) = next {
        next = catalog.amend(|it| it.tables.list_old_segments(from, OLD_SEGMENTS_PER_HOLD))?;
    }
    catalog.amend(|state| {
        let tables = &mut state.tables;
        tables.load_totals()?;
        tables.load_timeline()?;
        state.backlog = Backlog::replayed(tables)?;
        let endings = tables.all::<1, Ending>(&Key::of(Kind::Ending))?;
        let config = tables.require(&Key::of(Kind::Config))?;
        Ok((config, endings.into_iter().map(|it| it.1).collect()))
    })
}

fn unreadable(error: meta::Error) -> Error {
    Error::new(
        Refusal::TooFewMembers,
        format!("cannot open the volume: {error}; name more of its members"),
    )
}
