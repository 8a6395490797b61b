//! Notices members that go, hang or come back. Nothing here ever waits for a member.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::Instant;

use super::Volume;
use super::open::Found;
use crate::member::{Access, Directory, Label, Link, Round, Traffic};

/// All counted in checks.
const PROBE_INTERVAL: u32 = 2;
const LONGEST_BACKOFF: u32 = 256;

#[derive(Default)]
pub struct Watch {
    places: Vec<Place>,
    checks: Round<()>,
    /// The links with a check under way, by address. The round keeps them alive.
    checking: BTreeSet<usize>,
    paused: usize,
}

/// A directory that the user named. No other is ever opened.
struct Place {
    directory: Arc<dyn Directory>,
    link: Option<Arc<Link>>,
    probe: Option<Receiver<Option<Returned>>>,
    /// Checks until the next probe.
    wait: u32,
    /// Doubles each time the member fails, so that a dying disk is not readmitted over and over.
    backoff: u32,
    last_complaint: Option<String>,
}

enum Returned {
    Writable(Found),
    ReadOnly(Found, String),
    Refused(String),
}

impl Volume {
    /// To be called a few times a second.
    pub fn check_members(&self) {
        let mut watch = self.watch.lock();
        self.check_presence(&mut watch);
        self.fail_hung_members();
        if watch.paused == 0 {
            watch.places.iter_mut().for_each(|place| self.probe(place));
        }
        drop(watch);
        self.update_room();
        self.drop_idle_readahead();
    }

    pub fn is_named(&self, path: &std::path::Path) -> bool {
        self.watch
            .lock()
            .places
            .iter()
            .any(|place| place.directory.path() == path)
    }

    pub(super) fn watch_directory(&self, directory: &Arc<dyn Directory>, link: Option<Arc<Link>>) {
        let places = &mut self.watch.lock().places;
        places.retain(|place| place.directory.path() != directory.path());
        let directory = Arc::clone(directory);
        places.push(Place {
            directory,
            link,
            probe: None,
            wait: PROBE_INTERVAL,
            backoff: PROBE_INTERVAL,
            last_complaint: None,
        });
    }

    pub(super) fn unwatch(&self, link: &Arc<Link>) {
        self.watch.lock().places.retain(|place| {
            !place
                .link
                .as_ref()
                .is_some_and(|ours| Arc::ptr_eq(ours, link))
        });
    }

    pub(super) fn watch_nothing(&self) {
        self.watch.lock().places.clear();
    }

    /// Runs `work` while no probe holds a directory's lock.
    pub(super) fn pause_probes<T>(&self, work: impl FnOnce() -> T) -> T {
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
            .for_each(|probe| drop(probe.recv_timeout(self.host.slow_deadline)));
        let outcome = work();
        self.watch.lock().paused -= 1;
        outcome
    }

    fn check_presence(&self, watch: &mut Watch) {
        while let Some((link, _)) = watch.checks.wait_until(Some(Instant::now())) {
            watch.checking.remove(&link);
        }
        for link in self.members.readable_links() {
            let address = Arc::as_ptr(&link).addr();
            if watch.checking.insert(address) {
                watch
                    .checks
                    .start(address, &link, Traffic::Read, |link, disk| {
                        link.refresh(disk).inspect_err(|error| {
                            if error.kind() != std::io::ErrorKind::NotConnected {
                                link.fail(format!("cannot be examined: {error}"));
                            }
                        })
                    });
            }
        }
    }

    /// When more than m are silent, failing them would only turn a wait into errors.
    fn fail_hung_members(&self) {
        let mut hung = self.members.readable_links();
        hung.retain(|link| link.longest_wait() > self.host.fail_deadline);
        let stalling = self
            .members
            .readable_links()
            .iter()
            .filter(|link| link.longest_wait() > self.host.fail_deadline / 2)
            .count();
        if stalling <= self.parity_count.load(Relaxed) {
            for link in hung {
                link.detach(format!("no answer for {} s", link.longest_wait().as_secs()));
            }
        }
    }

    fn probe(&self, place: &mut Place) {
        if place.link.as_ref().is_some_and(|link| link.is_sound()) {
            // Having lasted, it is forgiven little by little.
            place.backoff = (place.backoff - u32::from(self.host.random().is_multiple_of(4)))
                .max(PROBE_INTERVAL);
            place.wait = place.backoff;
            return;
        }
        if place.link.as_ref().is_none_or(|link| link.is_missing()) {
            place.wait = place.wait.min(PROBE_INTERVAL);
        }
        place.wait = place.wait.saturating_sub(1);
        if place.wait == 0 && place.probe.is_none() {
            place.probe = Some(self.start_probe(&place.directory));
        }
        let answer = match place.probe.as_ref().map(Receiver::try_recv) {
            None | Some(Err(TryRecvError::Empty)) => return,
            Some(answer) => answer.ok().flatten(),
        };
        (place.probe, place.wait) = (None, PROBE_INTERVAL);
        match answer {
            Some(Returned::Writable(found)) => self.readmit(place, found, None),
            Some(Returned::ReadOnly(found, problem)) => self.readmit(place, found, Some(problem)),
            Some(Returned::Refused(reason)) if place.last_complaint.as_ref() != Some(&reason) => {
                log::warn!(
                    "{} is not readmitted: {reason}",
                    place.directory.path().display()
                );
                place.last_complaint = Some(reason);
            }
            _ => {}
        }
    }

    fn start_probe(&self, directory: &Arc<dyn Directory>) -> Receiver<Option<Returned>> {
        let access = if self.read_only {
            Access::Read
        } else {
            Access::Write
        };
        let (directory, members) = (Arc::clone(directory), Arc::clone(&self.members));
        let (lineage, epoch) = (self.mirror.lineage(), self.epoch);
        self.host.spawn(move || {
            let mut found = Found::at(&directory, access)
                .ok()
                .filter(|found| found.disk.is_settled())?;
            let refuse = |reason: &str| Some(Returned::Refused(reason.into()));
            let member = members
                .get(found.label.member)
                .filter(|member| member.token == found.label.token);
            match member {
                _ if found.label.volume != lineage.volume => {
                    return refuse("it belongs to another volume");
                }
                None => return refuse("it is no longer a member"),
                Some(member) if member.sound_link().is_some() => {
                    return refuse("it is a copy of a member that is online");
                }
                Some(_) => {}
            }
            if found
                .roots
                .newest
                .as_ref()
                .is_some_and(|theirs| lineage.has_diverged_from(theirs))
            {
                return refuse(
                    "it has diverged, having been written to separately; empty it and `replace` it",
                );
            }
            found.label = Label {
                epoch: epoch.max(found.label.epoch),
                ..found.label
            };
            match if access == Access::Write {
                found.label.write(&*found.disk)
            } else {
                Ok(0)
            } {
                Ok(_) => Some(Returned::Writable(found)),
                Err(error) => {
                    found.disk.release();
                    Some(Returned::ReadOnly(found, format!("cannot write: {error}")))
                }
            }
        })
    }

    fn readmit(&self, place: &mut Place, found: Found, problem: Option<String>) {
        let Some(member) = self
            .members
            .get(found.label.member)
            .filter(|member| member.sound_link().is_none())
        else {
            return;
        };
        place.wait = place.backoff;
        if problem.is_some() && member.readable_link().is_some() {
            return;
        }
        let link = Link::new(
            found.disk,
            found.label,
            found.presence,
            Arc::clone(&member.errors),
            &self.host,
        );
        *member.path.lock() = place.directory.path().into();
        match problem {
            Some(problem) => link.fail(problem),
            None => log::info!("{} is back", member.describe()),
        }
        member.attach(Arc::clone(&link));
        place.backoff = (2 * place.backoff).min(LONGEST_BACKOFF);
        (place.link, place.last_complaint) = (Some(link), None);
        self.store.attention.raise();
    }
}
