//! What the members of an encrypted volume show without its key. None of it is authenticated.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use super::roster::{Found, Survey};
use super::{Error, Lock, Options, check_apart, directory_at};
use crate::base::Host;
use crate::member::{Access, MemberId, Presence};

pub struct Locked {
    pub lock: Lock,
    /// Of new data.
    pub k: usize,
    pub m: usize,
    pub members: Vec<Glimpse>,
}

pub struct Glimpse {
    pub id: MemberId,
    /// For one that was not found, this is empty unless the directories that were named show it.
    pub path: PathBuf,
    pub presence: Option<Presence>,
    pub is_up_to_date: bool,
}

impl Locked {
    /// `None` if the volume is not encrypted.
    pub fn look(paths: &[PathBuf], options: &Options) -> Result<Option<Self>, Error> {
        let host = Arc::new(Host::real(options.slow_deadline, options.fail_deadline));
        check_apart(paths, None, &host)?;
        let directories = Vec::from_iter(paths.iter().map(|it| directory_at(it, options)));
        let survey = Survey::take(
            &directories,
            (Access::Read, &options.provenance),
            None,
            &host,
        )?;
        survey.release();
        survey.is_encrypted().then(|| Self::of(&survey)).transpose()
    }

    pub(super) fn of(survey: &Survey) -> Result<Self, Error> {
        let root = survey.newest_root()?;
        let ids = BTreeSet::from_iter(root.held.keys().chain(&root.holders).copied());
        let found = |id| survey.found.iter().find(|it| it.label.member == id);
        let absent_count = ids.iter().filter(|&&id| found(id).is_none()).count();
        let vacated = survey.unusable.iter().map(|it| it.0.clone());
        let mut vacated = vacated.filter(|_| survey.unusable.len() == absent_count);
        let has_last_commit =
            |it: &Found| it.evidence.tip.is_some_and(|tip| tip.id >= root.settled);
        let glimpse = |id| Glimpse {
            id,
            path: found(id)
                .map_or_else(|| vacated.next().unwrap_or_default(), |it| it.path().into()),
            presence: found(id).map(|it| it.presence),
            is_up_to_date: root.holders.contains(&id) && found(id).is_some_and(has_last_commit),
        };
        Ok(Self {
            lock: survey.lock()?,
            k: root.shape.0.into(),
            m: root.shape.1.into(),
            members: ids.iter().copied().map(glimpse).collect(),
        })
    }
}
