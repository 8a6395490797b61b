//! One mount: what the user and the operator do with it, and what befalls it.

use super::examiner::Names;
use super::oracle::Conduct;
use super::{Drives, MOST_DRIVES, Reckless, SHAPES, data_of};
use crate::fs::{NewNode, Origin};
use crate::jobs::Request;
use crate::meta::format::InodeId;
use crate::simulation::drive::Fault;
use crate::simulation::mount::{DRIVE_BYTES, Mount};
use crate::simulation::operation::read;
use crate::simulation::workload::any_scale;
use crate::volume::{Error, Options};

pub struct Session {
    pub mount: Mount,
    pub named: Drives,
    pub conduct: Conduct,
    /// Written since the last sync.
    unsynced: Names,
}

impl Session {
    pub fn files(&self) -> Vec<(String, InodeId)> {
        let mut files = Vec::new();
        let _ = self.mount.fs.list(InodeId::ROOT, 2, |_, entry| {
            files.push((String::from_utf8_lossy(&entry.name).into(), entry.inode));
            true
        });
        files
    }

    /// Reads every file, and returns those that give errors.
    pub fn unreadable_files(&self) -> Names {
        let mut unreadable = Names::new();
        for (name, id) in self.files() {
            let expected = data_of(&name);
            match read(&self.mount.fs, (id, 0), expected.len() + 1) {
                // The write may have failed, or a crash have come before it.
                Ok(found) => assert!(
                    found.is_empty() || found == expected,
                    "wrong bytes in {name}"
                ),
                Err(_) => drop(unreadable.insert(name)),
            }
        }
        unreadable
    }

    pub fn delete(&mut self, name: &str) {
        log::debug!("deleting {name}");
        self.conduct.deleted.insert(name.into());
        let _ = (self.mount.fs).remove(InodeId::ROOT, name.as_bytes(), false);
    }
}

impl Reckless {
    pub(super) fn session(&mut self) -> &mut Session {
        self.session.as_mut().expect("a mount")
    }

    fn mount(&self, named: &Drives, force: bool) -> Result<Mount, Error> {
        let options = Options {
            force,
            cache_bytes: 1 << 20,
            ..Options::default()
        };
        self.machine.mount_only(named.iter().copied(), options)
    }

    pub(super) fn open(&mut self, named: &Drives, force: bool) -> Result<(), Error> {
        log::debug!("mounting {named:?}, with force: {force}");
        self.oracle.note_copies(&self.machine);
        let mut conduct = Conduct {
            named: named.clone(),
            present: named.clone(),
            force,
            ..Conduct::default()
        };
        for (index, drive) in self.machine.hardware().drives.iter().enumerate() {
            conduct.had_io_errors |= drive.has(Fault::IoErrors);
            conduct
                .present
                .retain(|&it| it != index || !drive.is_absent());
        }
        let mounted = self.mount(named, force).inspect_err(|refusal| {
            log::debug!("{refusal}");
            self.count("mounts: refused");
            self.machine.restart(true);
            self.oracle.check(&self.machine, &conduct);
        });
        let mount = mounted?;
        let volume = &mount.volume;
        let voters = volume.members.staying();
        conduct.voters = voters.iter().map(|member| member.token).collect();
        conduct.parity = volume.roster.layout().m();
        let lost = voters.iter().filter(|it| it.link().is_none());
        if lost.count() > conduct.parity {
            self.count("mounts: with more than m lost");
        }
        conduct.mount = volume.roster.mount_id();
        if let Some(id) = conduct
            .mount
            .filter(|_| volume.committer.commit_count() > 0)
        {
            let mut holders = volume.members.all();
            holders.retain(|member| volume.mirror.is_holder(member.id));
            let tokens = holders.iter().map(|member| member.token).collect();
            self.oracle.note_mount(&conduct, id, tokens);
        }
        if force {
            self.count("mounts: forced");
        }
        let session = self.session.insert(Session {
            mount,
            named: named.clone(),
            conduct,
            unsynced: Names::new(),
        });
        session.conduct.files_at_start = session.files().into_iter().map(|it| it.0).collect();
        Ok(())
    }

    /// The oracle sees all of these mounts as one.
    pub(super) fn remount_unobserved(&mut self, times: usize) {
        let named = self.session().named.clone();
        for _ in 0..times {
            let _ = self.session().mount.unmount();
            let Ok(mount) = self.mount(&named, true) else {
                return;
            };
            let session = self.session();
            session.conduct.mount = mount.volume.roster.mount_id().or(session.conduct.mount);
            session.mount = mount;
        }
    }

    pub(super) fn close(&mut self) {
        let Some(session) = self.session.take() else {
            return;
        };
        if self.machine.has_crashed() || self.random.u32(..3) == 0 {
            self.count("crashes");
        } else {
            log::debug!("unmounting");
            let _ = session.mount.unmount();
        }
        self.machine.disarm();
        self.machine.restart(true);
        self.oracle.check(&self.machine, &session.conduct);
    }

    pub(super) fn use_mount(&mut self) {
        for _ in 0..self.random.usize(3..20) {
            let named = self.session().named.clone();
            match self.random.u32(..100) {
                _ if self.machine.has_crashed() => return,
                _ if self.files_made < 2 => self.write(),
                0..25 => self.write(),
                25..32 => self.delete(),
                32..36 => drop(self.session().mount.volume.committer.commit()),
                36..52 => self.work(),
                52..64 => self.take_drives_away(&named),
                64..72 => self.machine.cure(),
                72..82 => self.start_a_job(),
                82..86 => self.machine.hardware().crash_in = Some(any_scale(&mut self.random, 6)),
                86..89 => self.copy_all(&named, "copies of a mounted volume"),
                89..94 => self.take_any_advice(),
                _ => self.check_verdict(),
            }
        }
        self.session().unreadable_files();
    }

    /// Returns whether the file was written and synced.
    pub(super) fn write_and_sync(&mut self) -> bool {
        self.files_made += 1;
        let name = format!("f{}", self.files_made);
        let (machine, session) = (self.machine.clone(), self.session());
        let new = NewNode {
            mode: libc::S_IFREG,
            ..NewNode::default()
        };
        let fs = &session.mount.fs;
        let written = fs.make(InodeId::ROOT, Some(name.as_bytes()), &new);
        let written = written.and_then(|node| {
            let written = fs.write(node.id, 0, data_of(&name), Origin::EarlierMapping);
            fs.forget(node.id, 1);
            written
        });
        log::debug!("writing {name}: {written:?}");
        session.unsynced.extend(written.is_ok().then_some(name));
        let is_synced = fs.sync().is_ok() && !machine.has_crashed();
        if is_synced {
            log::debug!("synced");
            session.conduct.acknowledged.append(&mut session.unsynced);
        }
        is_synced && written.is_ok()
    }

    fn write(&mut self) {
        self.write_and_sync();
    }

    pub(super) fn delete(&mut self) {
        let files = self.session().files();
        if let Some((name, _)) = self.random.choice(files) {
            self.session().delete(&name);
        }
    }

    fn work(&mut self) {
        log::debug!("background work");
        for _ in 0..=any_scale(&mut self.random, 5) + 2 {
            let mount = &mut self.session().mount;
            mount.volume.check_members();
            mount.worker.step();
        }
        let status = self.session().mount.jobs.status();
        if status.jobs.iter().any(|job| job.waiting.is_some()) {
            self.count("jobs that wait");
        }
        for reason in status.members.iter().filter_map(|member| member.set_aside) {
            self.count(format!("set aside: {reason:?}"));
        }
    }

    fn take_drives_away(&mut self, named: &Drives) {
        let one = self.one_of(named).into_iter().collect();
        let drives = [one, self.some_of(named)][self.random.usize(..2)].clone();
        self.strike(&drives);
    }

    fn strike(&mut self, drives: &Drives) {
        if drives.len() > self.session().mount.volume.roster.layout().m() {
            self.count("more than m away");
        }
        let fault = [
            Fault::Moved,
            Fault::Moved,
            Fault::Unplugged,
            Fault::IoErrors,
        ];
        let fault = fault[self.random.usize(..fault.len())];
        self.session().conduct.had_io_errors |= fault == Fault::IoErrors;
        let requests = any_scale(&mut self.random, 7);
        let armed = drives.iter().map(|&drive| (requests, drive, fault));
        self.machine.hardware().armed.extend(armed);
    }

    /// A new drive, in the set that the mount has most of.
    pub(super) fn new_drive(&mut self) -> usize {
        let drive = self.machine.add_drive(DRIVE_BYTES);
        let named = self.session().named.clone();
        let set = (self.sets.iter_mut()).max_by_key(|set| set.intersection(&named).count());
        set.expect("a set").insert(drive);
        self.session().named.insert(drive);
        drive
    }

    fn lose_new_drives(&mut self, drives: &Drives) {
        self.count("new drives that die");
        for &drive in drives {
            self.machine.hardware().strike(drive, Fault::Unplugged);
        }
        if !self.machine.has_crashed() {
            self.check_verdict();
        }
    }

    fn start_a_job(&mut self) {
        let jobs = self.session().mount.jobs.clone();
        let mut members = jobs.volume.members.all();
        self.random.shuffle(&mut members);
        let may_grow = jobs.volume.space.is_writable() && self.drive_count() + 2 <= MOST_DRIVES;
        let (k, m) = SHAPES[self.random.usize(..SHAPES.len())];
        let request = match self.random.u32(..11) {
            0..5 if may_grow => {
                let (mut old_drives, mut new_drives) = (Drives::new(), Drives::new());
                for old in members.iter().take(self.random.usize(1..=2)) {
                    let new = self.new_drive();
                    let started = jobs.replace(old, &self.machine.directory(new));
                    log::debug!("replacing member {} with drive {new}: {started:?}", old.id);
                    old_drives.extend(crate::simulation::machine::drive_at(&old.path.lock()));
                    new_drives.insert(new);
                }
                // Jobs are short, so faults have to be aimed at them.
                match self.random.u32(..6) {
                    0..3 => self.strike(&old_drives),
                    3 => return self.lose_new_drives(&new_drives),
                    _ => {}
                }
                return self.work();
            }
            10 if may_grow => {
                let new_drives = Drives::from([self.new_drive(), self.new_drive()]);
                let new = new_drives.iter().map(|&it| self.machine.directory(it));
                let _ = jobs.add(&new.collect::<Vec<_>>());
                return self.lose_new_drives(&new_drives);
            }
            5 => Request::Remove {
                member: members[0].id.to_string(),
                accept_loss: self.random.u32(..4) == 0,
            },
            6 | 7 => Request::Reshape {
                k: Some(k),
                m: Some(m),
                code: Some("cauchy".into()),
                recompress: false,
            },
            8 => Request::Compact,
            _ => Request::Scrub,
        };
        let started = jobs.submit(request.clone());
        log::debug!("{request:?}: {started:?}");
    }
}
