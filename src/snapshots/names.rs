//! The names of snapshots.

use std::collections::BTreeSet;
use std::time::SystemTime;

use jiff::Timestamp;

use super::Result;
use crate::fs::{Filesystem, LONGEST_NAME};
use crate::meta::Timeline;
use crate::meta::format::{Generation, SnapshotKind};
use crate::text;
use crate::volume::{Error, Refusal};

/// It has no colon, which Windows and `scp` would trip over.
const TIME_FORMAT: &str = "%Y-%m-%dT%H-%M-%SZ";
const NAMES_SHOWN: usize = 5;

pub fn check_name(name: &str) -> Result<()> {
    let problem = match name {
        "" | "." | ".." => "it cannot be the name of a folder",
        _ if name.len() > LONGEST_NAME => "it is longer than 255 bytes",
        _ if name.contains('/') => "it has a slash",
        _ if text::plain(name) != name => "it has a control character",
        _ => return Ok(()),
    };
    let shown = &name[..name.floor_char_boundary(60)];
    let message = format!("a snapshot cannot be named {shown:?}: {problem}; choose another name");
    Err(Error::new(Refusal::Usage, message))
}

pub(super) fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs()
}

pub(super) fn timestamp(unix_seconds: u64) -> Timestamp {
    let seconds = i64::try_from(unix_seconds).ok();
    seconds
        .and_then(|it| Timestamp::from_second(it).ok())
        .unwrap_or(Timestamp::MAX)
}

/// With no name it is named after the time. Returns its name, once it is durable.
pub fn take(
    fs: &Filesystem,
    name: Option<&str>,
    kind: SnapshotKind,
    now: SystemTime,
) -> Result<String> {
    name.map_or(Ok(()), check_name)?;
    let seconds = unix_seconds(now);
    let time = timestamp(seconds).strftime(TIME_FORMAT).to_string();
    let is_taken = |name: &str| fs.with_timeline(|it| it.named(name).is_some());
    for number in 1.. {
        let chosen = match name {
            Some(name) => name.into(),
            None if number == 1 => time.clone(),
            None => format!("{time}.{number}"),
        };
        let is_lost = || name.is_none() && is_taken(&chosen);
        if is_lost() {
            continue;
        }
        match fs.take_snapshot(&chosen, kind, seconds) {
            // Another command has been quicker.
            Err(_) if is_lost() => {}
            taken => {
                taken?;
                return fs.volume.committer.sync().map(|()| chosen);
            }
        }
    }
    Err(Error::other("no name is free"))
}

fn find_in(timeline: &Timeline, name: &str) -> Result<Generation> {
    timeline.named(name).ok_or_else(|| {
        let newest = timeline.listed(..).rev().take(NAMES_SHOWN);
        Error::other(match text::some_of(newest.map(|it| &it.1.name), ", ") {
            none if none.is_empty() => format!("there is no snapshot named {name}; the volume has none"),
            newest => format!("there is no snapshot named {name}; the newest are {newest}, and `twillfs snapshot list` has all"),
        })
    })
}

pub fn find(fs: &Filesystem, name: &str) -> Result<Generation> {
    fs.with_timeline(|timeline| find_in(timeline, name))
}

/// Each word is a name, or else `FIRST..LAST`.
pub fn select(fs: &Filesystem, words: &[String]) -> Result<BTreeSet<Generation>> {
    fs.with_timeline(|timeline| {
        let mut selected = BTreeSet::new();
        for word in words {
            let ends = word.match_indices("..").find_map(|(at, _)| {
                timeline
                    .named(&word[..at])
                    .zip(timeline.named(&word[at + 2..]))
            });
            match ends.filter(|_| timeline.named(word).is_none()) {
                Some((first, last)) if first > last => {
                    let message = format!("{word} is backwards; give the older snapshot first");
                    return Err(Error::new(Refusal::Usage, message));
                }
                Some((first, last)) => {
                    selected.extend(timeline.listed(first..=last).map(|it| it.0))
                }
                None => drop(selected.insert(find_in(timeline, word)?)),
            }
        }
        Ok(selected)
    })
}
