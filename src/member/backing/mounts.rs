//! What is mounted where, and what should be. A table that cannot be read is empty.

use std::ffi::OsString;
use std::fs;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

pub struct Mount {
    id: OsString,
    /// As `major:minor`.
    pub device: OsString,
    pub mountpoint: PathBuf,
    pub kind: OsString,
    pub source: OsString,
    pub options: Vec<OsString>,
}

pub struct MountTable(Vec<Mount>);

impl MountTable {
    pub fn read() -> Self {
        Self::parse(&fs::read("/proc/thread-self/mountinfo").unwrap_or_default())
    }

    /// The format is in proc_pid_mountinfo(5).
    pub fn parse(table: &[u8]) -> Self {
        let mount = |line: &[u8]| {
            let mut fields = line.split(|&byte| byte == b' ');
            let id = unescape(fields.next()?);
            let device = unescape(fields.nth(1)?);
            let mountpoint = unescape(fields.nth(1)?).into();
            fields.find(|&field| field == b"-")?;
            let (kind, source) = (unescape(fields.next()?), unescape(fields.next()?));
            let options = fields.next()?.split(|&byte| byte == b',');
            Some(Mount {
                id,
                device,
                mountpoint,
                kind,
                source,
                options: options.map(unescape).collect(),
            })
        };
        Self(lines(table).filter_map(mount).collect())
    }

    /// In the kernel's order, in which a mount comes after any that it hides.
    pub fn iter(&self) -> impl Iterator<Item = &Mount> {
        self.0.iter()
    }

    pub(super) fn of(&self, file: BorrowedFd<'_>) -> Option<&Mount> {
        let about = format!("/proc/thread-self/fdinfo/{}", file.as_raw_fd());
        let about = fs::read_to_string(about).ok()?;
        let id = about.lines().find_map(|it| it.strip_prefix("mnt_id:"))?;
        self.0.iter().find(|mount| mount.id == id.trim())
    }

    /// The deepest mount that a path lies under. It follows no links.
    pub fn holding(&self, path: &Path) -> Option<&Mount> {
        let around = self.0.iter().filter(|it| path.starts_with(&it.mountpoint));
        around.max_by_key(|mount| mount.mountpoint.as_os_str().len())
    }

    pub fn is_mounted(&self, mountpoint: &Path) -> bool {
        self.0.iter().any(|mount| mount.mountpoint == mountpoint)
    }
}

pub fn fstab_mountpoints() -> Vec<PathBuf> {
    let mountpoint = |line: &[u8]| {
        let fields = line.split(u8::is_ascii_whitespace);
        let mut fields = fields.filter(|field| !field.is_empty());
        fields.next().filter(|source| !source.starts_with(b"#"))?;
        Some(unescape(fields.next()?).into())
    };
    let table = fs::read("/etc/fstab").unwrap_or_default();
    lines(&table).filter_map(mountpoint).collect()
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b'\n')
}

/// Both tables write an awkward byte as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = field {
        let digits = rest.get(..3).filter(|_| *first == b'\\');
        let escaped = digits.and_then(|it| u8::from_str_radix(str::from_utf8(it).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(*first));
        field = &rest[if escaped.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes)
}
