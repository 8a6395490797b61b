//! Keeps up with where the members are: notes it for the next search, and under `@NAME` looks for
//! those that are lost whenever a filesystem has been mounted.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crate::jobs::Jobs;
use crate::member::{MemberId, MountTable};
use crate::volume::{Volume, directory_found_at, finding};

const TICK: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Tracker {
    noted: Vec<PathBuf>,
    /// The members that were lost at the last search, and what was mounted. Searching again
    /// without a change would keep every disk of the machine awake.
    searched: (Vec<MemberId>, Vec<PathBuf>),
}

/// Nothing waits for its thread, since a search may wait for a disk that hangs.
pub fn start(jobs: &Arc<Jobs>) {
    let (jobs, mut tracker) = (Arc::clone(jobs), Tracker::default());
    tracker.note(&jobs.volume);
    let started = thread::Builder::new()
        .name("tracker".into())
        .spawn(move || {
            while !jobs.is_stopping() {
                tracker.search(&jobs);
                thread::sleep(TICK);
                tracker.note(&jobs.volume);
            }
        });
    if let Err(error) = started {
        log::warn!("members that turn up elsewhere will not be found: {error}");
    }
}

/// For when the mount ends, since a member may have joined after the last tick.
pub fn note_finally(volume: &Volume) {
    Tracker::default().note(volume);
}

impl Tracker {
    fn note(&mut self, volume: &Volume) {
        let mut present = volume.members.all();
        present.retain(|member| member.sound_link().is_some());
        let paths = Vec::from_iter(present.iter().map(|it| it.path.lock().clone()));
        let is_findable = volume.roster.naming().name.get().is_some() && !volume.roster.is_copy;
        if is_findable && paths.iter().any(|path| !self.noted.contains(path)) {
            finding::hints::add(&paths);
            self.noted = paths;
        }
    }

    fn search(&mut self, jobs: &Jobs) {
        let volume = &jobs.volume;
        let mut lost = [volume.members.all(), volume.members.former()].concat();
        lost.retain(|member| member.readable_link().is_none());
        if lost.is_empty() || volume.roster.provenance.searched_for.is_none() {
            self.searched = Default::default();
            return;
        }
        let mounted = MountTable::read()
            .iter()
            .map(|it| it.mountpoint.clone())
            .collect();
        let now = (lost.iter().map(|member| member.id).collect(), mounted);
        if std::mem::replace(&mut self.searched, now) == self.searched {
            return;
        }
        let mut last_seen = Vec::from_iter(lost.iter().map(|it| it.path.lock().clone()));
        let mountpoint = volume.options.mountpoint.as_deref();
        last_seen.retain(|path| mountpoint.is_none_or(|it| !path.starts_with(it)));
        let watch = |path: &PathBuf| {
            volume
                .health
                .watch_too(&directory_found_at(path, &volume.options, None))
        };
        last_seen.iter().for_each(watch);
        for sighted in
            finding::whereabouts((volume.roster.id, volume.roster.naming().fork), last_seen)
        {
            if lost.iter().any(|it| it.token == sighted.label.token) && !jobs.is_stopping() {
                watch(&sighted.path);
            }
        }
    }
}
