//! Takes a volume's files off its members.

use std::path::PathBuf;
use std::sync::Arc;

use super::roster::{Found, Survey};
use super::{Error, Options, check_apart, directory_at};
use crate::base::Host;
use crate::member::label::erase_member;
use crate::member::verdict::Erasure;
use crate::member::{Access, Label, MemberId, Name, VolumeId};

/// Locked members of one volume, to which nothing has been done yet.
pub struct Doomed(Survey);

impl Doomed {
    pub fn lock(paths: &[PathBuf], options: &Options) -> Result<Self, Error> {
        let host = Arc::new(Host::real(options.slow_deadline, options.fail_deadline));
        check_apart(paths, None, &host)?;
        let directories = Vec::from_iter(paths.iter().map(|it| directory_at(it, options)));
        let survey = Survey::take(
            &directories,
            (Access::Write, &options.provenance),
            None,
            &host,
        )?;
        let kind = |it: &Found| (it.is_at_home == Some(false), it.label.naming.fork);
        if let Some([one, other]) = survey
            .found
            .array_windows()
            .find(|[one, other]| kind(one) != kind(other))
        {
            return Err(Error::other(format!(
                "{} and {} are not of the same copy of the volume, and nothing has been destroyed; name the directories of one",
                one.path().display(),
                other.path().display()
            )));
        }
        Ok(Self(survey))
    }

    /// How many members the volume had beside these, as far as these know.
    pub fn absent_count(&self) -> usize {
        let is_absent = |id: &&MemberId| self.0.found.iter().all(|it| it.label.member != **id);
        (self.0.newest_root()).map_or(0, |root| root.held.keys().filter(is_absent).count())
    }

    pub fn volume(&self) -> Option<(VolumeId, Name)> {
        let naming = Label::latest_naming(self.0.labels());
        Some((self.0.found.first()?.label.volume, naming.name))
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.0.found.iter().map(|it| it.path().into()).collect()
    }

    /// Why the other directories are left as they are. Empty if there are none.
    pub fn complaints(&self) -> String {
        self.0.complaints()
    }

    /// Goes on past a member that fails. That one keeps its label, so this can be repeated.
    pub fn destroy(self, has_consent: bool) -> Result<(), Error> {
        let erasure = Erasure::of_destroyed(has_consent);
        let erasure = erasure.ok_or_else(|| Error::other("nothing has been destroyed"))?;
        let mut outcome = Ok(());
        for found in &self.0.found {
            outcome = outcome.and(erase_member(&*found.disk, erasure).map_err(|error| {
                let path = found.path().display();
                Error::other(format!(
                    "cannot empty {path}: {error}; mend that, and repeat the command"
                ))
            }));
        }
        outcome
    }
}
