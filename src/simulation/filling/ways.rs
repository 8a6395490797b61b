//! The ways in which users fill a volume, and change one that is full.

use super::Filling;
use super::files::{File, attribute_name};
use crate::fs::{Allocation, NewNode, Origin, RenameMode, SetMode};
use crate::meta::format::InodeId;
use crate::simulation::content::{NOISE, NOISE_BYTES};
use crate::simulation::workload::any_scale;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    Data,
    Names,
    SmallFiles,
    Attributes,
    /// Of a file that overwrites have cut to pieces.
    Clones,
}

impl Way {
    pub const ALL: [Self; 5] = [
        Self::Data,
        Self::Names,
        Self::SmallFiles,
        Self::Attributes,
        Self::Clones,
    ];
}

impl Filling {
    /// Adds a file. Returns false once something is refused, and keeps what came before that.
    pub(super) fn add(&mut self, way: Way) -> bool {
        let block_bytes = match way {
            Way::Data => 4096,
            Way::SmallFiles => self.random.usize(1..3000),
            _ => 16,
        };
        let (name, mode) = (self.new_name(), libc::S_IFREG);
        let new = NewNode {
            mode,
            ..NewNode::default()
        };
        let Some(node) = self.attempt(|it| it.make(InodeId::ROOT, Some(name.as_bytes()), &new))
        else {
            return false;
        };
        self.mount.fs.forget(node.id, 1);
        self.files.push(File {
            name,
            id: node.id,
            block_bytes,
            blocks: Vec::new(),
            attributes: Vec::new(),
            is_shared: false,
        });
        let file = self.files.len() - 1;
        match way {
            Way::Names => true,
            Way::SmallFiles => self.write(file, 0, 1),
            Way::Data => (0..self.random.usize(1..8)).all(|_| {
                let (end, count) = (self.files[file].blocks.len(), self.random.usize(1..64));
                self.write(file, end, count)
            }),
            Way::Attributes => (0..self.random.usize(1..40)).all(|_| self.add_attribute(file)),
            Way::Clones => self.clone_or_fragment(file),
        }
    }

    pub(super) fn change_a_file(&mut self) {
        if self.files.is_empty() {
            return;
        }
        let file = self.random.usize(..self.files.len());
        let length = self.files[file].blocks.len();
        match self.random.u32(..20) {
            _ if length == 0 => self.rename(file),
            0 => self.rename(file),
            1 => self.punch(file),
            _ => {
                let first = self.random.usize(..length);
                let count = self.random.usize(1..=(length - first).min(4));
                let has_data = self.files[file].blocks[first..][..count]
                    .iter()
                    .all(Option::is_some);
                if !self.write(file, first, count)
                    && has_data
                    && !self.has_had_neighbour
                    && self.snapshots.is_empty()
                {
                    self.check_little_is_dead();
                }
            }
        }
    }

    /// An overwrite may be refused only when the mover has next to nothing left to gain.
    fn check_little_is_dead(&self) {
        let usage = self.mount.volume.space.usage();
        let stored = usage.used_bytes - usage.metadata_bytes;
        let live_in = |file: &File| file.offset(file.blocks.iter().flatten().count());
        let dead = stored.saturating_sub(self.files.iter().map(live_in).sum());
        assert!(
            dead < stored / 32 + (128 << 10),
            "an overwrite was refused with {dead} of {stored} bytes dead"
        );
    }

    /// Long, and in no order, so that the metadata is large and its changes are scattered.
    fn new_name(&mut self) -> String {
        self.next_name += 1;
        let start = format!("{:x}-{}", self.random.u16(..), self.next_name);
        format!("{start:_<0$}", self.random.usize(180..=255))
    }

    fn write(&mut self, file: usize, first: usize, count: usize) -> bool {
        let File {
            id, block_bytes, ..
        } = self.files[file];
        let start = self.random.usize(..NOISE_BYTES - count * block_bytes);
        let (offset, data) = (first * block_bytes, &NOISE[start..][..count * block_bytes]);
        let written = self.attempt(|it| it.write(id, offset as u64, data, Origin::EarlierMapping));
        if written.is_some() {
            let blocks = &mut self.files[file].blocks;
            blocks.resize(blocks.len().max(first + count), None);
            (0..count).for_each(|index| blocks[first + index] = Some(start + index * block_bytes));
        }
        written.is_some()
    }

    fn add_attribute(&mut self, file: usize) -> bool {
        let start = self.random.usize(..NOISE_BYTES / 2);
        let value = start..start + any_scale(&mut self.random, 16) as usize;
        let File {
            id, ref attributes, ..
        } = self.files[file];
        let (name, bytes) = (attribute_name(attributes.len()), &NOISE[value.clone()]);
        let set = self.attempt(|it| it.set_attribute(id, &name, bytes, SetMode::Create, &|_| true));
        self.files[file].attributes.extend(set.map(|()| value));
        set.is_some()
    }

    fn clone_or_fragment(&mut self, file: usize) -> bool {
        let is_fragmented = |it: &File| it.is_shared && it.blocks.len() > 300;
        let Some(source) = self.files.iter().find(|it| is_fragmented(it)).cloned() else {
            self.files[file].is_shared = true;
            let mut blocks: Vec<_> = (0..self.random.usize(301..900)).collect();
            // In no order, and flushed now and then, so that no two pieces adjoin.
            self.random.shuffle(&mut blocks);
            return blocks.into_iter().all(|block| {
                if self.random.u32(..100) == 0 {
                    self.mount.volume.buffer.flush().expect("a flush");
                }
                self.write(file, block, 1)
            });
        };
        let (id, length) = (self.files[file].id, source.offset(source.blocks.len()));
        self.files[file].is_shared = true;
        let mut done = 0;
        while done < length {
            let clone =
                |it: &crate::fs::Filesystem| it.clone_range((source.id, done), (id, done), length);
            let Some(bytes) = self.attempt(clone) else {
                break;
            };
            done += bytes;
        }
        self.files[file].blocks = source.blocks[..done as usize / source.block_bytes].to_vec();
        done == length
    }

    fn rename(&mut self, file: usize) {
        let (old, new) = (self.files[file].name.clone(), self.new_name());
        let (from, to) = (
            (InodeId::ROOT, old.as_bytes()),
            (InodeId::ROOT, new.as_bytes()),
        );
        let mode = RenameMode::Move {
            may_replace: false,
            whiteout: None,
        };
        if self.attempt(|it| it.rename(from, to, mode)).is_some() {
            self.files[file].name = new;
        }
    }

    fn punch(&mut self, file: usize) {
        let block = self.random.usize(..self.files[file].blocks.len());
        let it = &self.files[file];
        let (id, offset, length) = (it.id, it.offset(block), it.offset(1));
        let how = Allocation {
            zero: true,
            keep_size: true,
        };
        if (self.attempt(|fs| fs.allocate(id, offset, length, how))).is_some() {
            self.files[file].blocks[block] = None;
        }
    }
}
