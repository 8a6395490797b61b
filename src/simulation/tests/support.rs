use crate::codec::Family;
use crate::fs::{NewNode, Origin, Result};
use crate::jobs::{Request, Step, VolumeState};
use crate::member::FileName;
use crate::meta::format::InodeId;
use crate::simulation::content::NOISE;
use crate::simulation::drive::Fault;
use crate::simulation::machine::Machine;
use crate::simulation::medium::Change;
use crate::simulation::mount::{Mount, layout};
use crate::simulation::operation::read;
use crate::volume::{Eagerness, Options};

pub const FILE_BYTES: usize = 200_000;

pub fn machine(k: usize, m: usize, members: usize) -> Machine {
    Machine::formatted(0, &layout(Family::Cauchy, k, m, 16 << 10), members)
}

pub fn forced() -> Options {
    Options {
        force: true,
        ..Options::default()
    }
}

pub fn salvage() -> Options {
    Options {
        salvage: true,
        ..Options::default()
    }
}

pub fn paths(drives: &[usize]) -> Vec<String> {
    drives.iter().map(|it| format!("/drives/{it}")).collect()
}

/// Differs from name to name.
pub fn data_of(name: &str) -> &'static [u8] {
    &NOISE[crate::base::record::checksum(name.as_bytes()) as usize % (1 << 20)..][..FILE_BYTES]
}

impl Machine {
    pub fn mounted(&self) -> Mount {
        self.mount(Options::default()).unwrap()
    }

    pub fn refusal(&self) -> String {
        self.mount(Options::default()).err().unwrap().to_string()
    }

    pub fn strike(&self, drives: &[usize], fault: Fault) {
        for &drive in drives {
            self.hardware().strike(drive, fault);
        }
    }

    pub fn without(&self, drives: &[usize]) -> Self {
        let copy = self.copy();
        copy.strike(drives, Fault::Unplugged);
        copy
    }

    /// As on a filesystem that only pretends to allocate.
    pub fn lose_reserves(&self) {
        for drive in &mut self.hardware().drives {
            drive.medium.tamper(FileName::Reserve, &Change::Truncate(0));
        }
    }

    pub fn shard_files(&self, drive: usize) -> Vec<FileName> {
        let shards = self.hardware().drives[drive].medium.shards();
        shards.into_iter().map(FileName::Shard).collect()
    }
}

impl Mount {
    /// The file stays open.
    pub fn write_file(&self, name: &str) -> Result<InodeId> {
        let new = NewNode {
            mode: libc::S_IFREG,
            ..NewNode::default()
        };
        let id = self.fs.make(InodeId::ROOT, Some(name.as_bytes()), &new)?.id;
        self.fs
            .write(id, 0, data_of(name), Origin::EarlierMapping)?;
        Ok(id)
    }

    pub fn commit_file(&self, name: &str) -> InodeId {
        let id = self.write_file(name).unwrap();
        self.volume.committer.commit().unwrap();
        id
    }

    pub fn unlink(&self, name: &str) {
        let removed = self.fs.remove(InodeId::ROOT, name.as_bytes(), false);
        removed.unwrap();
    }

    /// The sorted names of the files, each of which has to be whole.
    pub fn files(&self) -> Vec<String> {
        let mut files = Vec::new();
        let listed = self.fs.list(InodeId::ROOT, 2, |_, entry| {
            files.push((String::from_utf8(entry.name.clone()).unwrap(), entry.inode));
            true
        });
        listed.unwrap();
        files.sort();
        for (name, id) in &files {
            let found = read(&self.fs, (*id, 0), 2 * FILE_BYTES).unwrap();
            assert!(found == data_of(name), "{name} has wrong bytes");
        }
        files.into_iter().map(|(name, _)| name).collect()
    }

    pub fn shrink_metadata(&self, eagerness: Eagerness) {
        let (shrinker, density) = (&self.volume.shrinker, &mut Default::default());
        let mut next = shrinker.begin(eagerness, density).unwrap();
        while let Some(now) = next {
            next = shrinker.step(now, density).unwrap();
        }
    }

    pub fn await_health(&mut self) {
        let is_healthy = |mount: &Self| mount.jobs.status().state == VolumeState::Healthy;
        assert!(self.settle_until(is_healthy), "{:#?}", self.jobs.status());
    }

    pub fn advice(&self) -> Vec<Step> {
        let advice = self.jobs.status().advice(true);
        advice.into_iter().map(|it| it.step).collect()
    }

    pub fn repairs_of_a_scrub(&mut self) -> u64 {
        self.run(Request::Scrub).unwrap().repaired_blocks
    }
}
