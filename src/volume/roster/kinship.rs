//! Whether a mount is of the original volume or of a copy, and so what its labels are to say.

use std::os::unix::ffi::OsStrExt;

use super::survey::{Found, Survey};
use crate::base::Host;
use crate::member::label::LabelError;
use crate::member::verdict::Quorum;
use crate::member::{Label, Members, Naming};
use crate::meta::format::Config;
use crate::volume::{Adoption, Error, Options};

pub struct Kinship {
    pub naming: Naming,
    /// It is a copy, and stays one.
    pub is_copy: bool,
    /// It is a copy, and becomes a volume of its own.
    pub is_forking: bool,
}

impl Kinship {
    /// For members that have been ruled on.
    pub fn of(
        (survey, members): (&Survey, &Members),
        config: &Config,
        options: &Options,
        host: &Host,
    ) -> Result<Self, Error> {
        // A label with no home counts where the volume last saw it.
        let is_original = |found: &&Found| {
            let mut records = config.members.iter().chain(&config.former_members);
            let path = found.path().as_os_str().as_bytes();
            (found.is_at_home)
                .unwrap_or_else(|| records.any(|it| it.id == found.label.member && it.path == path))
        };
        let is_unproven = |it: &&Found| !is_original(it) && !options.provenance.is_named(it.path());
        if let Some(found) = survey.found.iter().find(is_unproven) {
            let (path, doubt) = (found.path().display(), LabelError::MaybeCopied);
            return Err(Error::other(format!("cannot use {path}: {doubt}")));
        }
        let is_accepted = |found: &&Found| {
            members
                .sound_link(found.label.member)
                .is_some_and(|it| it.label.token == found.label.token)
        };
        let accepted = || survey.found.iter().filter(is_accepted);
        let has_originals = accepted().any(|it| is_original(&it));
        let deciding = accepted().filter(|it| is_original(it) == has_originals);
        let mut naming = Label::latest_naming(deciding.map(|found| found.label));
        let is_forking = options.quorum() != Quorum::ReadOnly
            && match options.provenance.adoption {
                Adoption::Never => false,
                Adoption::Copies => !has_originals,
                Adoption::Clones => true,
            };
        if is_forking {
            naming.fork = host.random();
        }
        Ok(Self {
            naming,
            is_copy: !has_originals && !is_forking,
            is_forking,
        })
    }
}
