//! What each file in the volume should hold.

use std::ops::Range;

use crate::fs::{Filesystem, Result, node_id};
use crate::meta::format::InodeId;
use crate::simulation::content::NOISE;
use crate::simulation::operation::read;

#[derive(Clone)]
pub struct File {
    pub name: String,
    pub id: InodeId,
    pub block_bytes: usize,
    /// Where in the noise each block comes from. `None` is a hole.
    pub blocks: Vec<Option<usize>>,
    pub attributes: Vec<Range<usize>>,
    /// Another file may have some of its data.
    pub is_shared: bool,
}

pub fn attribute_name(index: usize) -> Vec<u8> {
    format!("user.{index}").into_bytes()
}

impl File {
    pub fn offset(&self, block: usize) -> u64 {
        (block * self.block_bytes) as u64
    }

    pub fn delete(&self, fs: &Filesystem) -> Result<()> {
        let name = self.name.as_bytes();
        fs.lookup(InodeId::ROOT, name)?;
        let removed = fs.remove(InodeId::ROOT, name, false);
        fs.forget(self.id, 1);
        removed
    }

    pub fn check(&self, fs: &Filesystem, root: InodeId) {
        let node = fs.lookup(root, self.name.as_bytes());
        let node = node.expect("a lookup").expect("a file that was accepted");
        fs.forget(node.id, 1);
        let size = self.offset(self.blocks.len());
        assert_eq!(
            (node.id, node.inode.size),
            (node_id::beside(root, self.id), size)
        );
        let data = read(fs, (node.id, 0), size as usize).expect("reading");
        for (found, block) in data.chunks(self.block_bytes).zip(&self.blocks) {
            let is_right = match *block {
                Some(start) => *found == NOISE[start..][..self.block_bytes],
                None => found.iter().all(|&byte| byte == 0),
            };
            assert!(is_right, "inode {} has wrong bytes", self.id.0);
        }
        for (index, value) in self.attributes.iter().enumerate() {
            let found = fs.attribute(node.id, &attribute_name(index));
            assert!(found.expect("an attribute") == NOISE[value.clone()]);
        }
    }
}
