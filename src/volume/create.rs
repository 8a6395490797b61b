//! Makes a new volume.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use super::history;
use super::roster::{Newcomer, most_members, notes_of, record_of};
use super::{Error, MadeDirectories, Options, Refusal, check_apart, directory_found_at};
use crate::base::Host;
use crate::codec::{Code, Family};
use crate::crypto::{Cipher, Cost, KeyTable, Keys, Secret, Slot, SlotKind};
use crate::member::label::{COMPRESSION, ENCRYPTION};
use crate::member::verdict::{MountId, Quorum};
use crate::member::{
    Directory, Label, MemberId, Members, Name, Naming, Notice, Presence, VolumeId, sharing_warnings,
};
use crate::meta::format::{Config, Inode, Topic};
use crate::meta::key::{Key, Kind};
use crate::meta::{Database, Mirror, Root, Tables};
use crate::store::{Compression, Layout, Room, capacity};
use crate::text;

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

/// All that is chosen about a new volume, apart from its layout.
#[derive(Clone, Default)]
pub struct Blueprint {
    pub name: Name,
    pub compression: Compression,
    pub encryption: Option<Encryption>,
    /// What each member in a bucket may hold.
    pub bucket_bytes: Option<u64>,
}

#[derive(Clone)]
pub struct Encryption {
    pub cipher: Cipher,
    pub cost: Cost,
    /// One for each key slot.
    pub secrets: Vec<(Secret, SlotKind)>,
}

#[derive(Clone, Debug)]
pub struct Created {
    pub k: usize,
    pub m: usize,
    pub code: String,
    pub strip_bytes: u64,
    pub members: Vec<(PathBuf, Presence)>,
    /// About how much data it can hold.
    pub usable_bytes: u64,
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

impl Blueprint {
    fn notice(&self) -> Notice {
        let compression = (self.compression != Compression::Off).then_some(COMPRESSION);
        let encryption = self.encryption.as_ref().map(|_| ENCRYPTION);
        Notice {
            incompatible_features: compression.unwrap_or(0) | encryption.unwrap_or(0),
            naming: Naming {
                name: self.name,
                ..Naming::default()
            },
        }
    }
}

impl Encryption {
    fn generate(&self, volume: VolumeId, host: &Host) -> Result<(Arc<Keys>, KeyTable), Error> {
        let keys = Keys::generate(self.cipher, volume.0);
        let now = host.now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let slot = |(secret, kind): &(Secret, SlotKind)| {
            Slot::new(&keys, (secret, *kind), self.cost, now.as_secs())
        };
        let slots: Option<Vec<_>> = self.secrets.iter().map(slot).collect();
        let slots =
            slots.ok_or_else(|| Error::other("there is too little memory to derive a key"))?;
        Ok((Arc::new(keys), KeyTable::new(self.cipher, &slots)))
    }
}

pub fn create(paths: &[PathBuf], shape: &Shape, blueprint: &Blueprint) -> Result<Created, Error> {
    let options = Options::default();
    let host = Arc::new(Host::real(options.slow_deadline, options.fail_deadline));
    let layout = shape.layout(paths.len())?;
    let most = most_members(blueprint.encryption.is_some());
    if paths.len() > most {
        return Err(Error::new(
            Refusal::Usage,
            format!("a volume has at most {most} members"),
        ));
    }
    check_apart(paths, None, &host)?;
    let mut made = MadeDirectories::default();
    paths.iter().try_for_each(|path| made.make(path))?;
    let directories: Vec<_> = paths
        .iter()
        .map(|path| directory_found_at(path, &options, blueprint.bucket_bytes))
        .collect();
    let spaces = format(&directories, (&layout, blueprint), &host)?;
    made.keep();
    let sized = (0..)
        .zip(&spaces)
        .map(|(id, &space)| (MemberId(id), 0, space));
    let rooms = Room::share_out(&Vec::from_iter(sized));
    let members = Vec::from_iter(paths.iter().cloned().zip(spaces));
    let places = members.iter().map(|(path, it)| (path.clone(), it.backing));
    Ok(Created {
        k: layout.k(),
        m: layout.m(),
        code: layout.code_name(),
        strip_bytes: layout.strip_bytes(),
        usable_bytes: capacity(&layout, rooms.iter().map(|room| room.free_bytes).collect()),
        warnings: sharing_warnings(&Vec::from_iter(places)),
        members,
    })
}

/// Makes a volume in empty directories, and returns the space of each. A failure leaves them empty.
pub fn format(
    directories: &[Arc<dyn Directory>],
    (layout, blueprint): (&Layout, &Blueprint),
    host: &Arc<Host>,
) -> Result<Vec<Presence>, Error> {
    let newcomers = directories
        .iter()
        .map(Newcomer::examine)
        .collect::<Result<Vec<_>, _>>()?;
    let volume = VolumeId([host.random(), host.random()]);
    let generated = blueprint
        .encryption
        .as_ref()
        .map(|it| it.generate(volume, host));
    let (keys, key_table) = generated.transpose()?.unzip();
    let (members, mut genesis) = (Arc::new(Members::new(keys)), Root::genesis(volume));
    genesis.key_table = key_table.map(Box::new);
    let written = write_volume(&newcomers, &members, genesis, (layout, blueprint), host);
    if written.is_err() {
        newcomers.iter().for_each(|newcomer| drop(newcomer.erase()));
    }
    members.close();
    written.map(|()| newcomers.iter().map(|it| it.space).collect())
}

fn write_volume(
    newcomers: &[Newcomer],
    members: &Arc<Members>,
    genesis: Root,
    (layout, blueprint): (&Layout, &Blueprint),
    host: &Arc<Host>,
) -> Result<(), Error> {
    let mount = MountId {
        epoch: FIRST_EPOCH,
        random: host.random(),
    };
    for (id, newcomer) in (0..).zip(newcomers) {
        let label = Label {
            claim: Some(mount),
            ..Label::new(genesis.volume, MemberId(id), host.random(), FIRST_EPOCH)
        };
        members.insert(newcomer.enlist(label.with_notice(blueprint.notice()), host)?);
    }
    let mirror = Arc::new(Mirror::open(
        genesis,
        Arc::clone(members),
        Arc::clone(host),
    )?);
    mirror.publish_shape(layout);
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
        notes: Vec::from_iter(members.all().iter().map(|it| notes_of(it))),
        earlier_layout: None,
        compression: blueprint.compression,
    };
    let paths = newcomers.iter().map(|it| it.directory.path().display());
    let command = format!("create {layout} on {}", text::some_of(paths, ", "));
    history::put_last(
        &mut tables,
        &history::happening(Topic::Command, command, host.now()),
    );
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
