//! Makes up operations: mostly ones that succeed, and some for each errno.

use std::sync::LazyLock;

use fastrand::Rng;
use libc::{S_IFDIR, S_IFIFO, S_IFLNK, S_IFREG};

use super::content::NOISE_BYTES;
use super::model::{LARGEST_FILE_BYTES, Model, Node};
use super::operation::{Name, Noise, Operation, Place, Position};
use crate::fs::{Allocation, Owner, RenameMode, Seek, SetMode};
use crate::meta::format::{InodeId, Time};

static LONG_NAME: LazyLock<String> = LazyLock::new(|| format!("user.{}", "n".repeat(251)));

pub struct Workload<'a> {
    pub model: &'a Model,
    pub random: &'a mut Rng,
}

/// Below 2 to the power of `bits`, with every order of magnitude as likely as any other.
pub fn any_scale(random: &mut Rng, bits: u32) -> u32 {
    let bits = random.u32(..=bits);
    random.u32(..1 << bits)
}

impl Workload<'_> {
    /// Usually one operation.
    pub fn operations(&mut self) -> Vec<Operation> {
        let has_files = self.model.nodes.values().any(|node| node.is(S_IFREG));
        let operation = match self.random.u32(..200) {
            _ if !has_files => self.make(S_IFREG),
            0 => return self.scatter(),
            1..20 => self.make(S_IFREG),
            20..30 => self.make(S_IFDIR),
            30..33 => self.make(S_IFLNK),
            33 => self.make(S_IFIFO),
            34..37 => Operation::MakeUnnamed(self.of_kind(S_IFDIR)),
            37..42 => Operation::Link(self.of_kind(S_IFREG), self.place()),
            42..52 => Operation::Unlink(self.taken_place()),
            52..56 => Operation::RemoveDirectory(self.taken_place()),
            56..70 => self.rename(),
            70..130 => Operation::Write(self.position(), self.data()),
            130..134 => Operation::WriteBack(self.position(), self.data()),
            134..142 => {
                let (id, size) = self.position();
                Operation::Truncate(id, size)
            }
            142..148 => {
                let how = Allocation {
                    zero: self.random.u32(..4) > 0,
                    keep_size: self.random.bool(),
                };
                Operation::Allocate(self.position(), self.data().len() as u64, how)
            }
            148..158 => {
                Operation::Clone(self.position(), self.position(), self.data().len() as u64)
            }
            158..174 => self.attribute_change(),
            174..180 => match self.node(|node| node.references > 0) {
                Some(id) if self.random.bool() => Operation::Release(id),
                _ => Operation::Hold(self.any()),
            },
            180..190 => Operation::Read(self.position(), self.data().len()),
            190..194 => Operation::Seek(self.position(), self.one_of([Seek::Data, Seek::Hole])),
            194..196 => Operation::Lookup(self.place()),
            196..198 => Operation::ReadLink(self.of_kind(S_IFLNK)),
            _ => Operation::Attribute(self.any(), self.attribute_name()),
        };
        vec![operation]
    }

    /// Makes more extents than one step of a truncate, punch or clone takes.
    fn scatter(&mut self) -> Vec<Operation> {
        let id = self.of_kind(S_IFREG);
        let write = |index: u64| Operation::Write((id, 7 * index), self.noise(5));
        let mut operations: Vec<_> = (0..300).map(write).collect();
        let punch = Allocation {
            zero: true,
            keep_size: true,
        };
        operations.push(match self.random.u32(..4) {
            0 => Operation::Truncate(id, 9),
            1 => Operation::Allocate((id, 9), 3000, punch),
            2 => Operation::Clone((id, 0), self.position(), 3000),
            _ => Operation::Unlink(self.taken_place()),
        });
        operations
    }

    fn make(&mut self, kind: u32) -> Operation {
        let target_bytes = self.one_of([1, 20, 4095, 4096]);
        Operation::Make {
            at: self.place(),
            mode: kind | self.random.u32(..0o10000),
            umask: self.one_of([0, 0o22, 0o77]),
            owner: self.owner(),
            target: self.noise(if kind == S_IFLNK { target_bytes } else { 0 }),
        }
    }

    fn rename(&mut self) -> Operation {
        let mode = match self.random.u32(..8) {
            0 | 1 => RenameMode::Exchange,
            variant => RenameMode::Move {
                may_replace: variant != 2,
                whiteout: (variant == 3).then(|| self.owner()),
            },
        };
        let targets = [self.place(), self.taken_place()];
        Operation::Rename(self.taken_place(), self.one_of(targets), mode)
    }

    fn attribute_change(&mut self) -> Operation {
        let id = self.any();
        match self.random.u32(..8) {
            0 => Operation::SetMode(id, self.random.u32(..0o10000)),
            1 => Operation::SetOwner(id, self.owner()),
            2 | 3 => {
                let time = Time {
                    seconds: self.random.i64(-1 << 33..1 << 29),
                    nanoseconds: self.random.u32(..1_000_000_000),
                };
                Operation::SetModified(id, time)
            }
            4 => Operation::RemoveAttribute(id, self.attribute_name()),
            _ => {
                let length = self.one_of([0, 9, 300, 9000, 64 << 10, (64 << 10) + 1]);
                let mode = self.one_of([SetMode::Any, SetMode::Create, SetMode::Replace]);
                Operation::SetAttribute(id, self.attribute_name(), self.noise(length), mode)
            }
        }
    }

    fn one_of<T: Copy, const N: usize>(&mut self, choices: [T; N]) -> T {
        choices[self.random.usize(..N)]
    }

    fn node(&mut self, is_wanted: impl Fn(&Node) -> bool) -> Option<InodeId> {
        let wanted = self.model.nodes.iter().filter(|(_, node)| is_wanted(node));
        self.random
            .choice(wanted.map(|(&id, _)| id).collect::<Vec<_>>())
    }

    fn any(&mut self) -> InodeId {
        self.node(|_| true).unwrap_or(self.model.root)
    }

    /// Now and then of another kind.
    fn of_kind(&mut self, kind: u32) -> InodeId {
        let fitting = self.node(|node| node.is(kind));
        let fitting = fitting.filter(|_| self.random.u32(..25) > 0);
        fitting.unwrap_or_else(|| self.any())
    }

    fn owner(&mut self) -> Owner {
        Owner {
            uid: self.random.u32(..3),
            gid: self.random.u32(..3),
        }
    }

    fn place(&mut self) -> Place {
        let name = match self.random.u32(..20) {
            0 => self.one_of(["", "a/b", &LONG_NAME[1..], &LONG_NAME[..]]),
            _ => self.one_of(["a", "ab", "b", "c", "d", "e", "ß"]),
        };
        (self.of_kind(S_IFDIR), name)
    }

    /// Now and then a vacant one.
    fn taken_place(&mut self) -> Place {
        let nodes = self.model.nodes.iter();
        let places = nodes.flat_map(|(&id, node)| node.entries.keys().map(move |&name| (id, name)));
        let taken = self.random.choice(places.collect::<Vec<_>>());
        let taken = taken.filter(|_| self.random.u32(..10) > 0);
        taken.unwrap_or_else(|| self.place())
    }

    fn attribute_name(&mut self) -> Name {
        match self.random.u32(..8) {
            0 => self.one_of(["other.a", &LONG_NAME[..255], &LONG_NAME[..]]),
            _ => self.one_of(["user.a", "user.ab"]),
        }
    }

    fn position(&mut self) -> Position {
        let id = self.of_kind(S_IFREG);
        let size = self.model.nodes[&id].size;
        let offset = match self.random.u32(..50) {
            0 => LARGEST_FILE_BYTES + 9 - u64::from(any_scale(self.random, 20)),
            1..10 => 0,
            10..20 => size,
            20..25 => size + u64::from(any_scale(self.random, 16)),
            _ => self.random.u64(..=size.min(1 << 20)),
        };
        (id, offset)
    }

    fn data(&mut self) -> Noise {
        let length = match self.random.u32(..80) {
            0 => self.random.usize(..2 << 20),
            1..12 => self.random.usize(..200 << 10),
            _ => any_scale(self.random, 16) as usize,
        };
        self.noise(length + 1)
    }

    fn noise(&mut self, length: usize) -> Noise {
        let start = self.random.usize(..NOISE_BYTES - length);
        start..start + length
    }
}
