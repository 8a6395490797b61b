//! POSIX ACLs in Linux's attribute format. The kernel enforces them; keeping one in step with the
//! mode is up to the filesystem.

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const ENTRY_BYTES: usize = 8;
const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;
/// Where the permissions are in an entry, after its 16-bit tag.
const PERMISSIONS: usize = 2;

pub struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions are that mirror the mode's owner, group and other bits.
    mirrored: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (entries, []) = bytes.strip_prefix(&VERSION)?.as_chunks::<ENTRY_BYTES>() else {
            return None;
        };
        let find = |tag| {
            let index = entries.iter().position(|entry| entry[..2] == [tag, 0])?;
            Some(VERSION.len() + index * ENTRY_BYTES + PERMISSIONS)
        };
        Some(Self {
            bytes: bytes.to_vec(),
            mirrored: [find(OWNER)?, find(MASK).or(find(GROUP))?, find(OTHER)?],
        })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Whether the mode says all that it does.
    pub fn is_only_a_mode(&self) -> bool {
        self.bytes.len() == VERSION.len() + 3 * ENTRY_BYTES
    }

    /// The nine permission bits.
    pub fn mode(&self) -> u32 {
        self.mirrored
            .iter()
            .fold(0, |mode, &at| mode << 3 | u32::from(self.bytes[at] & 7))
    }

    pub fn set_mode(&mut self, mode: u32) {
        for (at, shift) in self.mirrored.into_iter().zip([6, 3, 0]) {
            self.bytes[at] = (mode >> shift & 7) as u8;
        }
    }
}
