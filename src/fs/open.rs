//! Finds the members among the named directories, and opens the volume at its newest commit.

use std::cmp::Reverse;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::membership::record_of;
use super::{Error, Options, Refusal, Volume, check_apart, local_directory};
use crate::member::label::LabelError;
use crate::member::{
    Access, Directory, Disk, Host, Label, Link, Member, Members, Presence, Traffic, on_each,
};
use crate::meta::format::Config;
use crate::meta::key::{Key, Kind};
use crate::meta::{self, Database, Mirror, Root, Roots, Tables};

/// `umount` returns before the old daemon has finished its last commit.
pub(super) const LOCK_WAIT: Duration = Duration::from_secs(5);
pub(super) const LOCK_POLL: Duration = Duration::from_millis(20);

/// A locked directory with a label.
pub(super) struct Found {
    pub directory: Arc<dyn Directory>,
    pub disk: Arc<dyn Disk>,
    pub label: Label,
    pub roots: Roots,
    pub presence: Presence,
}

impl Found {
    pub fn at(directory: &Arc<dyn Directory>, access: Access) -> Result<Self, LabelError> {
        let disk = directory.open(access)?;
        let label = Label::read(&*disk)?;
        let (roots, presence) = (Roots::read(&*disk, label.volume), disk.check()?);
        Ok(Self {
            directory: Arc::clone(directory),
            disk,
            label,
            roots,
            presence,
        })
    }

    fn name(&self) -> std::path::Display<'_> {
        self.directory.path().display()
    }
}

fn is_locked(error: &LabelError) -> bool {
    matches!(error, LabelError::Io(error) if error.kind() == io::ErrorKind::WouldBlock)
}

impl Volume {
    pub fn open(paths: &[PathBuf], options: Options) -> Result<Arc<Self>, Error> {
        let host = Arc::new(Host::real(options.slow_deadline, options.fail_deadline));
        check_apart(paths, options.mountpoint.as_deref(), &host)?;
        let directories = paths
            .iter()
            .map(|path| local_directory(path, &options))
            .collect();
        Self::open_on(directories, options, host)
    }

    pub fn open_on(
        directories: Vec<Arc<dyn Directory>>,
        options: Options,
        host: Arc<Host>,
    ) -> Result<Arc<Self>, Error> {
        let wants_writing = !options.read_only && !options.salvage;
        let (found, unusable) = survey(
            &directories,
            if wants_writing {
                Access::Write
            } else {
                Access::Read
            },
            &host,
        )?;
        let found = one_volume(found, &unusable)?;
        let (newest, root) = newest_root(&found)?;
        let promised = found
            .iter()
            .map(|found| found.label.epoch)
            .fold(root.id.epoch, u32::max);
        let epoch = promised
            .checked_add(1)
            .ok_or_else(|| Error::other("a label has an impossible epoch"))?;

        let members = Arc::new(Members::default());
        for found in &found {
            let member = Member::new(
                found.label.member,
                found.label.token,
                found.directory.path().into(),
            );
            let label = Label {
                epoch,
                ..found.label
            };
            member.attach(Link::new(
                Arc::clone(&found.disk),
                label,
                found.presence,
                Arc::clone(&member.errors),
                &host,
            ));
            members.insert(member);
        }
        let roots: Vec<_> = found
            .iter()
            .map(|found| (found.label.member, found.roots.clone()))
            .collect();
        let mirror = Arc::new(
            Mirror::open(
                root.clone(),
                &roots,
                Arc::clone(&members),
                Arc::clone(&host),
            )
            .map_err(unreadable)?,
        );
        let database = Arc::new(
            Database::open(Arc::clone(&mirror), options.cache_bytes as usize)
                .map_err(unreadable)?,
        );
        let mut tables = Tables::new(Arc::clone(&database));
        tables.replay(mirror.read_journal());
        let config: Config = tables.require(&Key::of(Kind::Config)).map_err(unreadable)?;

        let strangers = apply_roster(&config, &members, &directories, &found);
        refuse_divergence(
            newest,
            root,
            found
                .iter()
                .filter(|found| members.readable_link(found.label.member).is_some()),
        )?;
        if !options.salvage {
            refuse_too_few(&config, &members, &unusable)?;
        }
        let mut volume = Self::assemble(
            root.volume,
            epoch,
            options,
            host,
            members,
            mirror,
            database,
            tables,
            config,
        )?;
        for directory in directories
            .iter()
            .filter(|directory| !strangers.contains(&directory.path().into()))
        {
            let here = found
                .iter()
                .find(|found| Arc::ptr_eq(&found.directory, directory));
            volume.watch_directory(
                directory,
                here.and_then(|found| volume.members.get(found.label.member)?.link()),
            );
        }
        drop(found);
        volume.read_only = !wants_writing || !volume.begin_writing();
        volume.update_room();
        if !volume.read_only {
            volume.first_commit();
        }
        Ok(Arc::new(volume))
    }

    /// Claims the epoch on a majority, so that no other mount can ever have it.
    fn begin_writing(&self) -> bool {
        let is_majority = || {
            let voters = self.members.staying();
            let votes = voters
                .iter()
                .filter(|member| member.sound_link().is_some())
                .count();
            votes
                > if self.options.force {
                    0
                } else {
                    voters.len() / 2
                }
        };
        if is_majority() {
            let links = self.members.sound_links();
            let written = on_each(&links, Traffic::Write, |link, disk| {
                link.spending_reserve(disk, || link.label.write(disk))
            });
            for (link, outcome) in links.iter().zip(written) {
                match outcome {
                    Ok(damaged) => drop(self.mirror.repaired_pages.fetch_add(damaged, Relaxed)),
                    Err(error) => link.fail(format!("cannot write its label: {error}")),
                }
            }
        }
        let begun = if is_majority() {
            self.mirror.begin_writing(self.epoch, self.options.force)
        } else {
            Err(meta::Error::NoMajority)
        };
        if let Err(error) = &begun {
            log::warn!(
                "the volume is read-only: {error}; bring members back, or use `-o force` if the others are gone for good"
            );
        }
        begun.is_ok()
    }

    /// Folds the journal in, and starts a new one.
    fn first_commit(&self) {
        let records = self
            .members
            .all()
            .iter()
            .map(|member| record_of(member))
            .collect();
        self.save_config(Config {
            members: records,
            ..self.config()
        });
        if let Err(error) = self.commit() {
            log::warn!("cannot commit: {error}");
        }
        self.shrink_reserves();
    }
}

fn unreadable(error: meta::Error) -> Error {
    Error::new(
        Refusal::TooFewMembers,
        format!("cannot open the volume: {error}; name more of its members"),
    )
}

/// Opens every directory at once. Also returns why each of the others is of no use.
fn survey(
    directories: &[Arc<dyn Directory>],
    access: Access,
    host: &Host,
) -> Result<(Vec<Found>, Vec<String>), Error> {
    let give_up = Instant::now()
        + if host.is_threaded() {
            LOCK_WAIT
        } else {
            Duration::ZERO
        };
    let start = |directory: &Arc<dyn Directory>| {
        let directory = Arc::clone(directory);
        host.spawn(move || {
            loop {
                match Found::at(&directory, access) {
                    Err(error) if is_locked(&error) && Instant::now() < give_up => {
                        std::thread::sleep(LOCK_POLL)
                    }
                    outcome => return outcome,
                }
            }
        })
    };
    let answers: Vec<_> = directories.iter().map(start).collect();
    let deadline = Instant::now() + host.fail_deadline.max(LOCK_WAIT + Duration::from_secs(1));
    let (mut found, mut unusable) = (Vec::new(), Vec::new());
    for (answer, directory) in answers.iter().zip(directories) {
        let name = directory.path().display();
        match answer.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            Ok(Ok(member)) => found.push(member),
            Ok(Err(error)) if is_locked(&error) => {
                let message = format!(
                    "{name} is in use by another twillfs process: the volume is already mounted; use that mount, or unmount it first"
                );
                return Err(Error::new(Refusal::Busy, message));
            }
            Ok(Err(error)) if error.needs_newer_release() => {
                return Err(Error::other(format!("cannot use {name}: {error}")));
            }
            Ok(Err(error)) => unusable.push(format!("{name}: {error}")),
            Err(_) => unusable.push(format!("{name}: it does not answer")),
        }
    }
    Ok((found, unusable))
}

/// Refuses a mix of volumes, and two copies of one member.
fn one_volume(mut found: Vec<Found>, unusable: &[String]) -> Result<Vec<Found>, Error> {
    let votes = |volume| {
        found
            .iter()
            .filter(|found| found.label.volume == volume)
            .count()
    };
    let Some(usual) = found
        .iter()
        .min_by_key(|found| Reverse(votes(found.label.volume)))
    else {
        let message = format!(
            "no member of a twillfs volume was found ({}); check the paths and that the disks are mounted, or run `twillfs create`",
            unusable.join("; ")
        );
        return Err(Error::new(Refusal::TooFewMembers, message));
    };
    if let Some(foreign) = found
        .iter()
        .find(|found| found.label.volume != usual.label.volume)
    {
        return Err(Error::other(format!(
            "{} is a member of another volume ({}) than {} ({}); leave it out",
            foreign.name(),
            foreign.label.volume,
            usual.name(),
            usual.label.volume
        )));
    }
    for (index, first) in found.iter().enumerate() {
        let identity = |found: &Found| (found.label.member, found.label.token);
        if let Some(second) = found[index + 1..]
            .iter()
            .find(|other| identity(other) == identity(first))
        {
            return Err(Error::other(format!(
                "{} and {} are both copies of member {}; leave one out",
                first.name(),
                second.name(),
                first.label.member
            )));
        }
    }
    // An `add` that was cut short leaves a label whose id was later given to a real member.
    found.sort_by_key(|found| {
        (
            found.label.member,
            Reverse(found.roots.newest.as_ref().map(|root| root.id)),
        )
    });
    found.dedup_by_key(|found| found.label.member);
    Ok(found)
}

fn newest_root(found: &[Found]) -> Result<(&Found, &Root), Error> {
    let roots = found
        .iter()
        .filter_map(|found| Some((found, found.roots.newest.as_ref()?)));
    roots.max_by_key(|(_, root)| root.id).ok_or_else(|| {
        let message = "none of these members has readable metadata; name more of the volume's members, or if `create` was cut short, empty the directories and run it again";
        Error::new(Refusal::TooFewMembers, message)
    })
}

/// Makes `members` exactly those of the configuration. Returns the directories that hold others.
fn apply_roster(
    config: &Config,
    members: &Members,
    named: &[Arc<dyn Directory>],
    found: &[Found],
) -> Vec<PathBuf> {
    let mut strangers = Vec::new();
    for member in members.all() {
        if !config
            .members
            .iter()
            .any(|record| (record.id, record.token) == (member.id, member.token))
        {
            let path = member.path.lock().clone();
            log::warn!(
                "{} is no longer a member of this volume and is ignored; take it out of the list of members",
                path.display()
            );
            member.link().inspect(|link| link.close());
            members.remove(member.id);
            strangers.push(path);
        }
    }
    let is_vacant = |path: &PathBuf| found.iter().all(|found| found.directory.path() != path);
    let mut vacant: Vec<_> = named
        .iter()
        .map(|directory| directory.path().to_owned())
        .filter(is_vacant)
        .collect();
    let mut unplaced = Vec::new();
    for record in &config.members {
        let member = members.get(record.id).unwrap_or_else(|| {
            let remembered = PathBuf::from(OsStr::from_bytes(&record.path));
            let member = Member::new(record.id, record.token, remembered.clone());
            match vacant.iter().position(|path| *path == remembered) {
                Some(index) => drop(vacant.remove(index)),
                None => unplaced.push(Arc::clone(&member)),
            }
            member
        });
        member.leaving.store(record.leaving, Relaxed);
        members.insert(member);
    }
    // The volume has been moved or copied, and the user knows its missing members by the new names.
    if unplaced.len() == vacant.len() {
        unplaced
            .iter()
            .zip(vacant)
            .for_each(|(member, path)| *member.path.lock() = path);
    }
    strangers
}

fn refuse_divergence<'a>(
    newest: &Found,
    root: &Root,
    found: impl Iterator<Item = &'a Found>,
) -> Result<(), Error> {
    let diverged = found.filter(|found| {
        found
            .roots
            .newest
            .as_ref()
            .is_some_and(|theirs| root.has_diverged_from(theirs))
    });
    let names: Vec<_> = diverged.map(|found| found.name().to_string()).collect();
    if names.is_empty() {
        return Ok(());
    }
    Err(Error::other(format!(
        "the members have diverged: {} and {} were written to separately; mount only the half to keep (with `-o force` if need be), then empty and `replace` the others",
        newest.name(),
        names.join(", ")
    )))
}

fn refuse_too_few(config: &Config, members: &Members, unusable: &[String]) -> Result<(), Error> {
    let staying = members.staying();
    let missing: Vec<_> = staying
        .iter()
        .filter(|member| member.readable_link().is_none())
        .map(|member| member.describe())
        .collect();
    if missing.len() <= config.layout.m() {
        return Ok(());
    }
    let reasons = if unusable.is_empty() {
        String::new()
    } else {
        format!(" ({})", unusable.join("; "))
    };
    let message = format!(
        "{} members are missing, and the volume survives the loss of {}: {}{reasons}; bring them back, or get what is left with `-o salvage` or `twillfs extract`",
        missing.len(),
        config.layout.m(),
        missing.join(", ")
    );
    Err(Error::new(Refusal::TooFewMembers, message))
}
