//! The questions that a search answers.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::find::Find;
use super::scan::{Scan, Sighted};
use crate::member::VolumeId;
use crate::member::bucket::is_url;
use crate::text;
use crate::volume::{Error, Keeper, Refusal};

/// For every disk to answer, even if nothing is lacking: one of them may have a twin.
const LEAST_PATIENCE: Duration = Duration::from_secs(2);
/// While something is lacking. A disk takes most of this to spin up.
const MOST_PATIENCE: Duration = Duration::from_secs(12);
const SHORTEST_ID: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
enum IfInUse {
    /// For a daemon that is exiting.
    Wait,
    GoByLabels,
}

/// Scans, and looks too where the wanted volumes last saw their members.
fn search(
    scan: &mut Scan,
    is_wanted: impl Fn(&Find) -> bool,
    (if_in_use, keeper): (IfInUse, Option<&Arc<Keeper>>),
) -> Result<Vec<Find>, Error> {
    let (began, mut musters) = (Instant::now(), BTreeMap::new());
    loop {
        let has_ended = scan.wait_until(Instant::now() + LEAST_PATIENCE);
        let mut finds = Find::sort(&scan.sighted);
        finds.retain(&is_wanted);
        for find in &mut finds {
            let muster = match musters.get(&find.paths()) {
                Some(known) => Option::clone(known),
                None if if_in_use == IfInUse::GoByLabels && find.is_in_use => None,
                None => match find.read_muster(keeper) {
                    Err(error) if error.is_busy() && if_in_use == IfInUse::Wait => {
                        return Err(error);
                    }
                    Err(error) if error.refusal == Refusal::Locked => return Err(error),
                    muster => muster.ok(),
                },
            };
            musters.insert(find.paths(), muster.clone());
            find.learn(muster);
        }
        let has_leads = scan.ask(finds.iter().flat_map(Find::recorded_paths));
        let is_whole = !finds.is_empty() && finds.iter().all(Find::is_whole);
        if !has_leads && (has_ended || is_whole || began.elapsed() > MOST_PATIENCE) {
            return Ok(finds);
        }
    }
}

/// Every volume, and why some labels cannot be read.
pub fn everything() -> (Vec<Find>, Vec<String>) {
    let mut scan = Scan::begin();
    let finds = search(&mut scan, |_| true, (IfInUse::GoByLabels, None));
    (finds.unwrap_or_default(), complaints(&scan))
}

/// The volumes that `@name` would have to choose from, by their labels alone.
pub fn namesakes(name: &str) -> Vec<Find> {
    let mut scan = Scan::begin();
    scan.wait_until(Instant::now() + LEAST_PATIENCE);
    let mut finds = Find::sort(&scan.sighted);
    finds.retain(|it| it.name.get() == Some(name) && it.originals.iter().any(|it| it.is_trusted));
    finds
}

fn complaints(scan: &Scan) -> Vec<String> {
    let complaint = |(path, error): &(PathBuf, _)| format!("{}: {error}", path.display());
    scan.unreadable.iter().map(complaint).collect()
}

/// Whether `@word` may mean this volume.
pub fn is_meant(word: &str, id: &str, name: Option<&str>) -> bool {
    name == Some(word) || (word.len() >= SHORTEST_ID && id.starts_with(&word.to_ascii_lowercase()))
}

/// The directories to open for `@word`: its members, and the empty places of those that are missing.
pub fn locate(
    word: &str,
    mountpoint: Option<&Path>,
    keeper: Option<&Arc<Keeper>>,
) -> Result<Vec<PathBuf>, Error> {
    let mut scan = Scan::begin();
    let is_wanted = |find: &Find| is_meant(word, &find.id.to_string(), find.name.get());
    let finds = search(&mut scan, is_wanted, (IfInUse::Wait, None))?;
    let mut find = choose(word, finds, &scan)?;
    if find.is_encrypted() && !find.is_whole() && keeper.is_some() {
        let is_it = |other: &Find| (other.id, other.fork) == (find.id, find.fork);
        let finds = search(&mut scan, is_it, (IfInUse::Wait, keeper))?;
        find = choose(word, finds, &scan)?;
    }
    let (mut paths, is_trusted) = (find.paths(), find.originals.iter().any(|it| it.is_trusted));
    for (_, path) in find.missing() {
        let mut taken = paths.iter().map(PathBuf::as_path).chain(mountpoint);
        let is_apart = taken.all(|other| !path.starts_with(other) && !other.starts_with(&path));
        let is_worth_watching = scan.vacant.contains(&path) || (is_url(&path) && is_trusted);
        paths.extend((is_apart && is_worth_watching).then_some(path));
    }
    Ok(paths)
}

fn choose(word: &str, mut finds: Vec<Find>, scan: &Scan) -> Result<Find, Error> {
    let has_the_name = |find: &Find| find.name.get() == Some(word);
    let only_copies = Vec::from_iter(finds.extract_if(.., |find| find.originals.is_empty()));
    let is_foreign =
        |it: &mut Find| has_the_name(it) && !it.originals.iter().any(|it| it.is_trusted);
    let foreign = Vec::from_iter(finds.extract_if(.., is_foreign));
    if finds.iter().any(has_the_name) {
        finds.retain(has_the_name);
    }
    if finds.len() > 1 {
        let describe = |it: &Find| format!("@{} at {}", it.id, text::source(it.paths()));
        return Err(Error::other(format!(
            "@{word} could be any of {} volumes: {}; name the directories of one, or give one another name with `twillfs set DIRECTORIES name=NEW`",
            finds.len(),
            text::some_of(finds.iter().map(describe), " and ")
        )));
    }
    let Some(find) = finds.pop() else {
        let cause = explain_absence(&only_copies, &foreign, scan);
        return Err(Error::new(
            Refusal::NoMember,
            format!("@{word} was not found: {cause}"),
        ));
    };
    match find.twins() {
        None => Ok(find),
        Some([one, other]) => Err(Error::other(format!(
            "{} and {} both claim to be member {} of @{word}: one is a clone of a disk, or a copy that has taken the other's place. Name the directories to use; to use @{word} again, unmount the other disk, or give a clone of all the disks another name with `twillfs set DIRECTORIES name=NEW`",
            one.path.display(),
            other.path.display(),
            one.label.member
        ))),
    }
}

fn explain_absence(only_copies: &[Find], foreign: &[Find], scan: &Scan) -> String {
    if let Some(find) = foreign.first() {
        return format!(
            "the volume of that name belongs to another user; if you mean it, write @{}",
            find.id
        );
    }
    if let Some(find) = only_copies.first() {
        let paths = text::source(find.copies.iter().map(|it| &it.path));
        return format!(
            "there are only copies of its members, which a search never takes. Mount its disks, or to use the copies from now on, mount them once by their paths: {paths}"
        );
    }
    let mut remedy = "check that its disks are mounted, or name its directories once. `twillfs list` shows the volumes that can be found".to_owned();
    if !rustix::process::geteuid().is_root() {
        remedy += ", and those of root need sudo";
    }
    match text::some_of(complaints(scan), "; ") {
        none if none.is_empty() => remedy,
        complaints => format!("{remedy} ({complaints})"),
    }
}

/// The volume that some directories are originals of, and those directories.
fn volume_of(named: &[PathBuf]) -> Option<(Find, Vec<Sighted>)> {
    let mut scan = Scan::begin();
    scan.ask(named.iter().cloned());
    scan.wait_until(Instant::now() + LEAST_PATIENCE);
    let answers = named.iter().filter(|it| scan.has_answered(it));
    let ours = Vec::from_iter(answers.filter_map(|path| Sighted::at(path).ok()));
    let is_wanted = |find: &Find| find.originals.iter().any(|it| it.is_among(&ours));
    let finds = search(&mut scan, is_wanted, (IfInUse::GoByLabels, None)).ok()?;
    let [find] = finds.try_into().ok()?;
    Some((find, ours))
}

/// The members that are on this machine, of the volume that `named` has a part of.
///
/// Empty if any of those is a copy or all have left the volume: they must not be mixed with it.
pub fn left_out(named: &[PathBuf]) -> Vec<PathBuf> {
    let Some((find, ours)) = volume_of(named) else {
        return Vec::new();
    };
    let members = || find.originals.iter().filter(|it| find.is_member(it));
    if !members().any(|it| it.is_among(&ours))
        || !ours.iter().all(|it| it.is_among(&find.originals))
    {
        return Vec::new();
    }
    let is_left_out = |it: &&Sighted| {
        ours.iter()
            .all(|named| named.label.member != it.label.member)
    };
    members()
        .filter(is_left_out)
        .map(|it| it.path.clone())
        // One that was named may have been out of reach a moment ago.
        .filter(|path| !named.contains(path))
        .collect()
}

/// Whether each of these members has a twin on this machine.
pub fn are_cloned(named: &[PathBuf]) -> bool {
    volume_of(named).is_some_and(|(find, ours)| {
        let others = || find.originals.iter().filter(|it| !it.is_among(&ours));
        ours.iter()
            .all(|one| others().any(|it| it.label.token == one.label.token))
    })
}

/// For a mount that lacks some members, by its id and its fork. Leaves out those that have twins.
pub fn whereabouts(volume: (VolumeId, u64), last_seen: Vec<PathBuf>) -> Vec<Sighted> {
    let mut scan = Scan::begin();
    scan.ask(last_seen);
    scan.wait_until(Instant::now() + MOST_PATIENCE);
    let mut found = scan.sighted;
    found.retain(|it| {
        (it.label.volume, it.label.naming.fork) == volume && it.is_at_home == Some(true)
    });
    let is_alone = |one: &&Sighted| {
        found
            .iter()
            .filter(|it| it.label.token == one.label.token)
            .count()
            == 1
    };
    found.iter().filter(is_alone).cloned().collect()
}
