//! Makes a new volume.

use std::path::PathBuf;
use std::sync::Arc;

use super::roster::{MOST_MEMBERS, Newcomer, record_of};
use super::{Error, MadeDirectories, Options, Refusal, check_apart, local_directory};
use crate::base::Host;
use crate::codec::{Code, Family};
use crate::member::verdict::{MountId, Quorum};
use crate::member::{Directory, Label, MemberId, Members, VolumeId, sharing_warnings};
use crate::meta::format::{Config, Inode};
use crate::meta::key::{Key, Kind};
use crate::meta::{Database, Mirror, Root, Tables};
use crate::store::Layout;

const DEFAULT_STRIP_BYTES: u64 = 128 << 10;
const LARGEST_K: usize = 32;
const FIRST_EPOCH: u32 = 1;

/// A layout as the user asks for it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shape {
    pub k: Option<usize>,
    pub m: Option<usize>,
    /// `None` picks the fastest.
    pub family: Option<Family>,
    pub strip_bytes: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct Created {
    pub k: usize,
    pub m: usize,
    pub code: String,
    pub strip_bytes: u64,
    pub warnings: Vec<String>,
}

impl Shape {
    /// Fills in the defaults for this many members.
    pub fn layout(&self, members: usize) -> Result<Layout, Error> {
        let usage = |message: String| Error::new(Refusal::Usage, message);
        let fixed = self.family.and_then(Family::fixed_parity_count);
        let m = self.m.or(fixed).unwrap_or(if members <= 3 { 1 } else { 2 });
        let k = self
            .k
            .unwrap_or(members.saturating_sub(m).clamp(1, LARGEST_K));
        if !(1..=LARGEST_K).contains(&k) || !(1..=8).contains(&m) {
            return Err(usage(format!(
                "k = {k} and m = {m} will not do: k must be from 1 to 32, and m from 1 to 8"
            )));
        }
        let code = self
            .family
            .map_or_else(|| Code::auto(k, m), |family| Code::new(family, k, m));
        let code = code.map_err(|error| usage(error.to_string()))?;
        if members < k + m {
            return Err(usage(format!(
                "too few members: {k}+{m} needs at least {} directories, and there are {members}; give more, or lower k or m",
                k + m
            )));
        }
        Layout::new(&code, self.strip_bytes.unwrap_or(DEFAULT_STRIP_BYTES))
            .map_err(|error| usage(error.to_string()))
    }
}

pub fn create(paths: &[PathBuf], shape: &Shape) -> Result<Created, Error> {
    let options = Options::default();
    let host = Arc::new(Host::real(options.slow_deadline, options.fail_deadline));
    let layout = shape.layout(paths.len())?;
    if paths.len() > MOST_MEMBERS {
        return Err(Error::new(
            Refusal::Usage,
            format!("a volume has at most {MOST_MEMBERS} members"),
        ));
    }
    check_apart(paths, None, &host)?;
    let mut made = MadeDirectories::default();
    paths.iter().try_for_each(|path| made.make(path))?;
    let directories: Vec<_> = paths
        .iter()
        .map(|path| local_directory(path, &options))
        .collect();
    let warnings = format(&directories, &layout, &host)?;
    made.keep();
    Ok(Created {
        k: layout.k(),
        m: layout.m(),
        code: layout.code_name(),
        strip_bytes: layout.strip_bytes(),
        warnings,
    })
}

/// Makes a volume in empty directories, and returns warnings. A failure leaves them empty.
pub fn format(
    directories: &[Arc<dyn Directory>],
    layout: &Layout,
    host: &Arc<Host>,
) -> Result<Vec<String>, Error> {
    let newcomers = directories
        .iter()
        .map(Newcomer::examine)
        .collect::<Result<Vec<_>, _>>()?;
    let members = Arc::new(Members::default());
    let written = write_volume(&newcomers, &members, layout, host);
    if written.is_err() {
        newcomers.iter().for_each(|newcomer| drop(newcomer.erase()));
    }
    members
        .readable_links()
        .iter()
        .for_each(|link| link.close());
    let place = |it: &Newcomer| (it.directory.path().to_owned(), it.space.backing);
    written.map(|()| sharing_warnings(&Vec::from_iter(newcomers.iter().map(place))))
}

fn write_volume(
    newcomers: &[Newcomer],
    members: &Arc<Members>,
    layout: &Layout,
    host: &Arc<Host>,
) -> Result<(), Error> {
    let volume = VolumeId([host.random(), host.random()]);
    let mount = MountId {
        epoch: FIRST_EPOCH,
        random: host.random(),
    };
    for (id, newcomer) in (0..).zip(newcomers) {
        let label = Label {
            claim: Some(mount),
            ..Label::new(volume, MemberId(id), host.random(), FIRST_EPOCH)
        };
        members.insert(newcomer.enlist(label, host)?);
    }
    let mirror = Arc::new(Mirror::open(
        Root::genesis(volume),
        Arc::clone(members),
        Arc::clone(host),
    )?);
    let database = Arc::new(Database::create(Arc::clone(&mirror), 1 << 20));
    let mut tables = Tables::new(Arc::clone(&database));
    let now = host.now().into();
    tables.format(&Inode {
        mode: libc::S_IFDIR | 0o755,
        uid: rustix::process::geteuid().as_raw(),
        gid: rustix::process::getegid().as_raw(),
        links: 2,
        accessed: now,
        modified: now,
        changed: now,
        ..Inode::default()
    });
    let records = members
        .all()
        .iter()
        .map(|member| record_of(member))
        .collect();
    let config = Config {
        layout: layout.clone(),
        members: records,
        next_member: newcomers.len() as u32,
        last_scrub: None,
        former_members: Vec::new(),
    };
    tables.put(Key::of(Kind::Config), &config);
    database.apply(&*tables.freeze()?)?;
    let committed = mirror
        .begin_writing(mount, Quorum::Majority, None)
        .and_then(|_| mirror.commit());
    match members
        .all()
        .iter()
        .find(|member| committed.is_err() || !mirror.is_holder(member.id))
    {
        None => Ok(()),
        Some(member) => {
            let problem = member.link().and_then(|link| link.problem());
            let problem = problem
                .unwrap_or_else(|| "a disk has no room; each member needs 8 MiB or more".into());
            Err(Error::other(format!(
                "cannot create the volume on {}: {problem}",
                member.describe()
            )))
        }
    }
}
