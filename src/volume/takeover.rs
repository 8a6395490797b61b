//! A takeover that would be refused must fence nobody, so it is first gone through without writing.

use std::cell::Cell;
use std::io;
use std::path::Path;
use std::sync::Arc;

use super::opening::Opening;
use super::roster::Survey;
use super::{Error, Options, Refusal};
use crate::base::Host;
use crate::member::bucket::is_url;
use crate::member::label::{Label, LabelError};
use crate::member::{Access, Directory, Disk, Glance, MemberId, VolumeId};

/// Opens only if it could be written as well.
struct OnTrial(Arc<dyn Directory>);

impl Directory for OnTrial {
    fn path(&self) -> &Path {
        self.0.path()
    }

    fn open(&self, access: Access) -> io::Result<Arc<dyn Disk>> {
        self.0.try_writing()?;
        self.0.open(access)
    }
}

/// A prefix in which the rehearsal found no member. It may be another volume's by now.
struct Unseen {
    directory: Arc<dyn Directory>,
    volume: VolumeId,
    /// Each with its token.
    members: Vec<(MemberId, u64)>,
}

impl Directory for Unseen {
    fn path(&self) -> &Path {
        self.directory.path()
    }

    /// Anything but one of our members is only read, which fences nobody. The others may have been
    /// fenced already, so nothing that is found here may have the mount refused.
    fn open(&self, access: Access) -> io::Result<Arc<dyn Disk>> {
        let disk = self.directory.open(Access::Read)?;
        let problem = match Label::read(&*disk) {
            Ok(label) if label.volume != self.volume => "it belongs to another volume".into(),
            Ok(label) if !self.members.contains(&(label.member, label.token)) => {
                "it is no longer a member".into()
            }
            Ok(_) => match self.directory.open(access) {
                Ok(disk) => return Ok(disk),
                Err(error) => error.to_string(),
            },
            Err(LabelError::Io(error)) => error.to_string(),
            Err(_) => return Ok(disk),
        };
        Err(io::Error::other(problem))
    }

    fn glance(&self, access: Access) -> Option<Glance> {
        self.directory.glance(access)
    }
}

/// Returns the directories as they are to be opened in earnest.
pub(super) fn prepare(
    directories: Vec<Arc<dyn Directory>>,
    options: &Options,
    host: &Arc<Host>,
) -> Result<Vec<Arc<dyn Directory>>, Error> {
    let Opening { survey, roster, .. } = rehearse(&directories, options, host)?;
    let members = [roster.members.all(), roster.members.former()].concat();
    let prepare = |directory: Arc<dyn Directory>| {
        let path = directory.path();
        if is_url(path) && !survey.found.iter().any(|it| it.path() == path) {
            return Arc::new(Unseen {
                directory,
                volume: roster.id,
                members: members.iter().map(|it| (it.id, it.token)).collect(),
            }) as _;
        }
        directory.expect_takeover();
        directory
    };
    Ok(directories.into_iter().map(prepare).collect())
}

/// The daemon that has the members may move what is being read, so one look is not enough.
fn rehearse(
    directories: &[Arc<dyn Directory>],
    options: &Options,
    host: &Arc<Host>,
) -> Result<Opening, Error> {
    let on_trial = |it: &Arc<dyn Directory>| Arc::new(OnTrial(Arc::clone(it))) as _;
    let directories = Vec::from_iter(directories.iter().map(on_trial));
    let last_seen = Cell::new(None);
    let look = || {
        let mut survey = Survey::unlocking(&directories, (Access::Read, options), host)?;
        if !options.force {
            survey.require_majority()?;
        }
        let newest = survey.newest_root()?.id;
        if last_seen
            .replace(Some(newest))
            .is_some_and(|it| it != newest)
        {
            forget_what_was_held(&mut survey);
        }
        let opening = Opening::read(survey, options, Arc::clone(host))?;
        opening.roster.members.close();
        let is_enough = opening.support.allows_writing(options.quorum());
        let message = "too few of these members are up to date for the volume to be written, so nothing has been taken over; name the others, or add `force` if they are gone for good";
        (is_enough.then_some(opening)).ok_or_else(|| Error::new(Refusal::TooFewMembers, message))
    };
    let again = |error: Error| match error.refusal {
        Refusal::Locked => Err(error),
        _ => look(),
    };
    look().or_else(again).or_else(again)
}

/// While the volume is being written, a member that was read early would seem to have gone back.
fn forget_what_was_held(survey: &mut Survey) {
    for found in &mut survey.found {
        found.evidence.held.clear();
        (found.roots.newest.iter_mut()).for_each(|root| root.held.clear());
    }
}
