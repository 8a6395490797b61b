//! A member whose labels, metadata and journal are real files, and whose shard files follow a plan.
//! Of a write to a shard file, only the length is kept.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::plan::Plan;
use crate::member::FileName::{self, Meta, Shard};
use crate::member::{
    Access, Caching, Directory, Disk, Glance, LocalDirectory, Presence, VolumeId, shard_group,
};

const FREE_BYTES: u64 = 1 << 50;

/// What the members of one volume share.
pub struct Invention {
    pub plan: Plan,
    pub volume: OnceLock<VolumeId>,
    /// Read from and written to shard files.
    pub moved_bytes: AtomicU64,
}

/// How a member's files differ from the plan. It is kept beside the member from phase to phase.
#[derive(Default, Serialize, Deserialize)]
struct Differences {
    lacks_the_planned: bool,
    /// `None` for a file that has been removed.
    lengths: BTreeMap<u64, Option<u64>>,
}

#[derive(Clone)]
pub struct InventedDirectory {
    path: PathBuf,
    position: usize,
    invention: Arc<Invention>,
    differences: Arc<Mutex<Differences>>,
    /// Another member writes the same pages to the same file.
    pub skips_metadata_writes: bool,
}

struct InventedDisk {
    real: Arc<dyn Disk>,
    member: InventedDirectory,
}

impl InventedDirectory {
    pub fn load(path: PathBuf, position: usize, invention: &Arc<Invention>) -> Self {
        let saved = std::fs::read(path.with_extension("json"));
        let differences = saved.map(|json| serde_json::from_slice(&json).unwrap());
        Self {
            path,
            position,
            invention: Arc::clone(invention),
            differences: Arc::new(Mutex::new(differences.unwrap_or_default())),
            skips_metadata_writes: false,
        }
    }

    pub fn save(&self) {
        let json = serde_json::to_vec(&*self.differences.lock()).unwrap();
        std::fs::write(self.path.with_extension("json"), json).unwrap();
    }

    pub fn lose_every_shard(&self) {
        *self.differences.lock() = Differences {
            lacks_the_planned: true,
            lengths: BTreeMap::new(),
        };
    }

    pub fn has_lost_every_shard(&self) -> bool {
        self.differences.lock().lacks_the_planned
    }

    fn length(&self, id: u64) -> io::Result<u64> {
        let (differences, plan) = (self.differences.lock(), &self.invention.plan);
        let planned = plan.index_of(id).filter(|_| !differences.lacks_the_planned);
        let changed = differences.lengths.get(&id).copied();
        (changed.unwrap_or_else(|| planned.map(|index| plan.shard_bytes(index))))
            .ok_or(io::ErrorKind::NotFound.into())
    }

    fn set_length(&self, id: u64, length: Option<u64>) -> io::Result<()> {
        self.differences.lock().lengths.insert(id, length);
        Ok(())
    }

    fn extend(&self, id: u64, end: u64) -> io::Result<()> {
        self.set_length(id, Some(self.length(id)?.max(end)))
    }
}

impl Directory for InventedDirectory {
    fn path(&self) -> &Path {
        &self.path
    }

    fn open(&self, access: Access) -> io::Result<Arc<dyn Disk>> {
        Ok(Arc::new(InventedDisk {
            real: LocalDirectory(self.path.clone()).open(access)?,
            member: self.clone(),
        }))
    }

    fn glance(&self, access: Access) -> Option<Glance> {
        LocalDirectory(self.path.clone()).glance(access)
    }
}

fn enlarged(presence: Presence) -> Presence {
    Presence {
        total_bytes: 2 * FREE_BYTES,
        free_bytes: FREE_BYTES,
        ..presence
    }
}

impl Disk for InventedDisk {
    fn create(&self, file: FileName) -> io::Result<()> {
        match file {
            Shard(id) => (self.member).set_length(id, Some(self.member.length(id).unwrap_or(0))),
            _ => self.real.create(file),
        }
    }

    fn rename(&self, _: FileName, _: FileName) -> io::Result<()> {
        unreachable!("only a full member renames a file")
    }

    fn read(
        &self,
        file: FileName,
        offset: u64,
        out: &mut [u8],
        caching: Caching,
    ) -> io::Result<usize> {
        let Shard(id) = file else {
            return self.real.read(file, offset, out, caching);
        };
        let (member, invention) = (&self.member, &self.member.invention);
        let length = (member.length(id)?.saturating_sub(offset) as usize).min(out.len());
        let index = invention.plan.index_of(id).expect("a planned segment");
        let volume = *invention.volume.get().expect("an open volume");
        (invention.plan).fill(volume, index, member.position, offset, &mut out[..length]);
        invention.moved_bytes.fetch_add(length as u64, Relaxed);
        Ok(length)
    }

    fn write(&self, file: FileName, offset: u64, data: &[u8], caching: Caching) -> io::Result<()> {
        match file {
            Shard(id) => {
                (self.member.invention.moved_bytes).fetch_add(data.len() as u64, Relaxed);
                self.member.extend(id, offset + data.len() as u64)
            }
            Meta if self.member.skips_metadata_writes => Ok(()),
            _ => self.real.write(file, offset, data, caching),
        }
    }

    fn sync(&self, file: FileName) -> io::Result<()> {
        match file {
            Shard(id) => self.member.length(id).map(drop),
            _ => self.real.sync(file),
        }
    }

    fn allocate(&self, file: FileName, range: Range<u64>) -> io::Result<()> {
        match file {
            Shard(id) => self.member.extend(id, range.end),
            _ => self.real.allocate(file, range),
        }
    }

    fn punch(&self, file: FileName, range: Range<u64>) -> io::Result<bool> {
        match file {
            Shard(_) => Ok(true),
            _ => self.real.punch(file, range),
        }
    }

    fn truncate(&self, file: FileName, length: u64) -> io::Result<()> {
        match file {
            Shard(id) => self.member.set_length(id, Some(length)),
            _ => self.real.truncate(file, length),
        }
    }

    fn remove(&self, file: FileName) -> io::Result<()> {
        match file {
            Shard(id) => self.member.set_length(id, None),
            _ => self.real.remove(file),
        }
    }

    fn length(&self, file: FileName) -> io::Result<u64> {
        match file {
            Shard(id) => self.member.length(id),
            _ => self.real.length(file),
        }
    }

    fn written_from(&self, file: FileName, offset: u64) -> io::Result<Option<Range<u64>>> {
        match file {
            Shard(id) => Ok(Some(offset..self.member.length(id)?).filter(|it| !it.is_empty())),
            _ => self.real.written_from(file, offset),
        }
    }

    fn list_shards(&self, groups: Range<u16>) -> io::Result<Vec<u64>> {
        let differences = self.member.differences.lock();
        let planned = (self.member.invention.plan.ids_in(&groups))
            .filter(|id| !differences.lacks_the_planned && !differences.lengths.contains_key(id));
        let changed = (differences.lengths.iter())
            .filter(|(id, length)| length.is_some() && groups.contains(&shard_group(**id)));
        Ok(planned.chain(changed.map(|(&id, _)| id)).collect())
    }

    fn is_empty(&self) -> io::Result<bool> {
        self.real.is_empty()
    }

    fn check(&self) -> io::Result<Presence> {
        self.real.check().map(enlarged)
    }

    fn space(&self) -> io::Result<Presence> {
        self.real.space().map(enlarged)
    }

    fn release(&self) {
        self.real.release();
    }
}
