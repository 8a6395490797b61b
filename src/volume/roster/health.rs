//! Notices members that go, hang or come back. Nothing here ever waits for a member.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::Duration;

use super::current::Roster;
use super::last_look::{Basis, LastLook};
use super::readmission::{Occupancy, Sighting};
use super::survey::Survey;
use crate::base::sync::{self, Instant, Mutex};
use crate::member::verdict::Standing;
use crate::member::{
    Directory, Link, Round, Traffic, is_short_of_resources, is_shortage, log_shortage_if_over,
    vanished,
};
use crate::store::Store;

/// All counted in checks.
const PROBE_INTERVAL: u32 = 2;
const LONGEST_BACKOFF: u32 = 256;

pub struct Health {
    roster: Arc<Roster>,
    store: Arc<Store>,
    watch: Mutex<Watch>,
}

#[derive(Default)]
struct Watch {
    places: Vec<Place>,
    checks: Round<()>,
    /// The links with a check under way, by address. The round keeps them alive.
    checking: BTreeSet<usize>,
    paused: usize,
    /// The running time at which silent members last had an excuse.
    last_excuse: Duration,
}

/// A directory that the user named, or a search has found. No other is ever opened.
struct Place {
    directory: Arc<dyn Directory>,
    link: Option<Arc<Link>>,
    probe: Option<Receiver<(Sighting, Basis)>>,
    last_look: LastLook,
    /// Checks until the next probe.
    wait: u32,
    /// Doubles each time the member fails, so that a dying disk is not readmitted over and over.
    backoff: u32,
    /// What the last probe found there, if it was not a member.
    occupant: Option<Occupancy>,
}

impl Health {
    pub fn new(roster: &Arc<Roster>, store: &Arc<Store>) -> Self {
        Self {
            roster: Arc::clone(roster),
            store: Arc::clone(store),
            watch: Mutex::default(),
        }
    }

    pub fn check(&self) {
        let mut watch = self.watch.lock();
        self.check_presence(&mut watch);
        self.fail_hung_members(&mut watch);
        if watch.paused == 0 {
            watch.places.iter_mut().for_each(|place| self.probe(place));
        }
        drop(watch);
        log_shortage_if_over();
    }

    pub fn occupancy(&self, path: &Path) -> Occupancy {
        let places = &self.watch.lock().places;
        let Some(place) = places.iter().find(|it| it.directory.path() == path) else {
            return Occupancy::Unknown;
        };
        match &place.occupant {
            Some(occupant) => occupant.clone(),
            None if place.link.as_ref().is_none_or(|link| link.is_missing()) => Occupancy::Vacant,
            None => Occupancy::Member,
        }
    }

    pub fn named_paths(&self) -> Vec<PathBuf> {
        let places = &self.watch.lock().places;
        places.iter().map(|it| it.directory.path().into()).collect()
    }

    pub fn watch_named(
        &self,
        directories: &[Arc<dyn Directory>],
        strangers: &[PathBuf],
        survey: Survey,
    ) {
        for directory in directories {
            let path = directory.path();
            if strangers.iter().any(|stranger| stranger == path) {
                continue;
            }
            let found = survey.found.iter().find(|found| found.path() == path);
            let member =
                found.and_then(|it| self.roster.members.present_or_former(it.label.member));
            self.watch_directory(directory, member.and_then(|member| member.link()));
        }
        for place in &mut self.watch.lock().places {
            let mut unusable = survey.unusable.iter();
            let here = unusable.find(|(path, it)| path == place.directory.path() && !it.is_vacant);
            place.occupant = here.map(|(_, it)| Occupancy::Other(it.error.to_string()));
        }
    }

    pub fn watch_directory(&self, directory: &Arc<dyn Directory>, link: Option<Arc<Link>>) {
        let places = &mut self.watch.lock().places;
        places.retain(|place| place.directory.path() != directory.path());
        let directory = Arc::clone(directory);
        places.push(Place {
            directory,
            link,
            probe: None,
            last_look: LastLook::default(),
            wait: PROBE_INTERVAL,
            backoff: PROBE_INTERVAL,
            occupant: None,
        });
    }

    /// For a place at which a search has seen a member, or expects one.
    pub fn watch_too(&self, directory: &Arc<dyn Directory>) {
        if self.occupancy(directory.path()) == Occupancy::Unknown {
            self.watch_directory(directory, None);
        }
    }

    pub fn unwatch(&self, link: &Arc<Link>) {
        self.watch.lock().places.retain(|place| {
            !place
                .link
                .as_ref()
                .is_some_and(|ours| Arc::ptr_eq(ours, link))
        });
    }

    pub fn stop(&self) {
        self.pause_probes(|| self.watch.lock().places.clear());
    }

    /// Runs `work` while no probe holds a directory's lock.
    pub fn pause_probes<T>(&self, work: impl FnOnce() -> T) -> T {
        let mut watch = self.watch.lock();
        watch.paused += 1;
        let probes: Vec<_> = watch
            .places
            .iter_mut()
            .filter_map(|place| place.probe.take())
            .collect();
        drop(watch);
        probes
            .iter()
            .for_each(|probe| drop(sync::receive(probe, self.roster.host.slow_deadline)));
        let outcome = work();
        self.watch.lock().paused -= 1;
        outcome
    }

    fn check_presence(&self, watch: &mut Watch) {
        while let Some((link, _)) = watch.checks.wait_until(Some(Instant::now())) {
            watch.checking.remove(&link);
        }
        let links = self.roster.members.readable_links();
        let has_remote = links.iter().any(|link| link.meter.is_some());
        self.roster.members.has_remote.store(has_remote, Relaxed);
        // Disks that share a controller or a cable die together.
        let any_suspect = links.iter().any(|link| link.is_suspect.load(Relaxed));
        for link in links {
            let address = Arc::as_ptr(&link).addr();
            if watch.checking.insert(address) {
                let is_suspect = link.is_suspect.swap(false, Relaxed) || any_suspect;
                watch
                    .checks
                    .start(address, &link, Traffic::Read, move |link, disk| {
                        if is_suspect {
                            link.detach_if_dead(disk);
                        }
                        link.refresh(disk).inspect_err(|error| {
                            if error.kind() != std::io::ErrorKind::NotConnected
                                && !is_shortage(error)
                            {
                                link.fail(format!("cannot be examined: {error}"));
                            }
                        })
                    });
            }
        }
    }

    /// When more than m are silent, failing them would only turn a wait into errors. They may be
    /// spinning up one after another, so the last of them get a whole deadline from then.
    fn fail_hung_members(&self, watch: &mut Watch) {
        let (links, now) = (
            self.roster.members.readable_links(),
            self.roster.host.running_time(),
        );
        let deadline = self.roster.host.fail_deadline;
        let stalling = links.iter().filter(|it| it.longest_wait() > deadline / 2);
        if stalling.count() > self.roster.m() || is_short_of_resources() {
            watch.last_excuse = now;
        }
        for link in links {
            let waited = link.longest_wait();
            if waited.min(now - watch.last_excuse) > deadline
                || waited > self.roster.host.last_deadline()
            {
                link.detach(format!("no answer for {} s", waited.as_secs()));
            }
        }
    }

    fn probe(&self, place: &mut Place) {
        if place.link.as_ref().is_some_and(|link| link.is_sound()) {
            // The backoff decays while the member stays healthy.
            place.backoff = (place.backoff
                - u32::from(self.roster.host.random().is_multiple_of(4)))
            .max(PROBE_INTERVAL);
            place.wait = place.backoff;
            return;
        }
        if place.link.as_ref().is_none_or(|link| link.is_missing()) {
            place.wait = place.wait.min(PROBE_INTERVAL);
        }
        place.wait = place.wait.saturating_sub(1);
        if place.wait == 0 && place.probe.is_none() {
            let known = place.last_look.known_glance(self.roster.seats());
            let (roster, directory) = (Arc::clone(&self.roster), Arc::clone(&place.directory));
            place.probe = (self.roster.host).try_spawn(move || roster.look_at(&directory, known));
        }
        let (sighting, basis) = match place.probe.as_ref().map(Receiver::try_recv) {
            None | Some(Err(TryRecvError::Empty)) => return,
            Some(answer) => answer.unwrap_or((Sighting::NoNews, Basis::default())),
        };
        (place.probe, place.wait) = (None, PROBE_INTERVAL);
        if !matches!(sighting, Sighting::NoNews) {
            place.last_look.note(basis);
        }
        match sighting {
            Sighting::NoNews => {}
            Sighting::Nobody(occupant) if place.occupant.as_ref() == Some(&occupant) => {}
            Sighting::Nobody(occupant) => place.note_occupant(occupant),
            Sighting::Member(returned) => {
                if returned.is_usable() {
                    place.last_look = LastLook::default();
                    place.wait = place.backoff;
                    place.backoff = (2 * place.backoff).min(LONGEST_BACKOFF);
                }
                if let Some(link) = self.roster.readmit(*returned) {
                    (place.link, place.occupant) = (Some(link), None);
                    self.store.attention.raise();
                }
            }
        }
    }
}

impl Place {
    fn note_occupant(&mut self, occupant: Occupancy) {
        let path = self.directory.path().display();
        match &occupant {
            Occupancy::Other(reason) => log::warn!("{path} is not readmitted: {reason}"),
            Occupancy::Newer => log::warn!("{path} is back, and {}", Standing::Ahead),
            _ => self
                .link
                .iter()
                .for_each(|link| link.note_vanished(&vanished())),
        }
        (self.link.iter()).for_each(|link| link.is_suspect.store(true, Relaxed));
        self.occupant = Some(occupant);
    }
}
