//! A volume on members `d0`, `d1`, ..., mounted on `mnt`, and the data that tests put on it.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde_json::Value;

use crate::sandbox::{MIB, attempt, eventually, json, number, read, sh, sized};

pub struct Volume {
    pub members: Vec<String>,
}

impl Volume {
    pub fn create(member_count: usize, flags: &str) -> Self {
        let volume = Self {
            members: (0..member_count).map(|index| format!("d{index}")).collect(),
        };
        volume.label(flags)
    }

    pub fn mounted(member_count: usize, flags: &str) -> Self {
        let volume = Self::create(member_count, flags);
        volume.mount("");
        volume
    }

    /// A mounted 4+2 volume that holds the tree, durably.
    pub fn with_tree() -> Self {
        let volume = Self::mounted(6, "");
        copy_tree();
        volume.remount();
        volume
    }

    /// A mounted volume whose members are each on a small disk of their own.
    pub fn on_disks(sizes_mib: &[u64], flags: &str) -> Self {
        for (index, size) in sizes_mib.iter().enumerate() {
            sh(&format!(
                "mkdir d{index}; mount -t tmpfs -o size={size}m none d{index}"
            ));
        }
        Self::mounted(sizes_mib.len(), flags)
    }

    pub fn label(self, flags: &str) -> Self {
        sh(&format!(
            "mkdir -p mnt; twillfs create {flags} {}",
            self.source()
        ));
        self
    }

    pub fn source(&self) -> String {
        self.members.join(" ")
    }

    #[track_caller]
    pub fn mount(&self, options: &str) {
        sh(&format!(
            "twillfs mount -o '{options}' {} mnt",
            self.source()
        ));
    }

    #[track_caller]
    pub fn unmount(&self) {
        sh("twillfs unmount mnt");
    }

    /// Also empties the kernel's caches, so that what is read next comes from the members.
    #[track_caller]
    pub fn remount(&self) {
        self.unmount();
        self.mount("");
    }

    /// Remounts with m members deleted. They are not neighbours, which might hold only parity.
    #[track_caller]
    pub fn remount_degraded(&self) {
        let m = count(&status()["m"]) as usize;
        self.unmount();
        for member in self.members.iter().step_by(2).take(m) {
            fs::remove_dir_all(member).unwrap();
        }
        self.mount("");
    }

    /// Runs `check` without each run of m neighbours, or at full size without each set of m.
    #[track_caller]
    pub fn assert_survives_any(&self, m: usize, check: &str) {
        let n = self.members.len();
        let is_run = |set: u32| (set ^ (set >> 1 | (set & 1) << (n - 1))).count_ones() <= 2;
        self.unmount();
        for lost in
            (0..1u32 << n).filter(|&set| set.count_ones() as usize == m && sized(is_run(set), true))
        {
            let left = self
                .members
                .iter()
                .enumerate()
                .filter(|(index, _)| lost & 1 << index == 0);
            let left: Vec<&str> = left.map(|(_, member)| member.as_str()).collect();
            sh(&format!(
                "twillfs mount -o ro {} mnt; {check}; twillfs unmount mnt",
                left.join(" ")
            ));
        }
        self.mount("");
    }

    /// What must hold after any job that reports success.
    #[track_caller]
    pub fn assert_whole(&self) {
        let scrub = json(0, "twillfs scrub --json mnt");
        assert_eq!(
            (&scrub["repaired_blocks"], &scrub["damaged_files"]),
            (&0.into(), &Value::Array(vec![]))
        );
        self.assert_survives_any(count(&status()["m"]) as usize, TREE_IS_INTACT);
    }

    pub fn bytes_on_members(&self) -> u64 {
        // A shard may be deleted under du, which then fails but still gives the total.
        number(&format!(
            "{{ du -scB1 {} || true; }} | tail -1 | cut -f1",
            self.source()
        ))
    }
}

/// Slow enough for a job to be caught half way.
pub fn slow_volume_on_disks(member_count: usize, flags: &str) -> Volume {
    let volume = Volume::on_disks(&vec![64; member_count], flags);
    store_noise("mnt/file", 24 * MIB, 1);
    volume.unmount();
    sh(&format!(
        "TWILLFS_MEMBER_DELAY_MS=25 twillfs mount {} mnt",
        volume.source()
    ));
    volume
}

pub fn await_progress() {
    eventually("the job is under way", || {
        status()["jobs"][0]["done_bytes"].as_u64() > Some(0)
    });
}

/// Mounts a small tmpfs at each of the names that a shell makes of `names`.
pub fn small_disks(names: &str) {
    sh(&format!(
        "for name in {names}; do mkdir -p \"$name\"; mount -t tmpfs -o size=64m none \"$name\"; done"
    ));
}

/// The commands that a message offers for pasting.
pub fn offered(message: &str) -> Vec<String> {
    let command = |line: &str| {
        let indented = line.strip_prefix("  twillfs ");
        let rest = indented.or(line.rsplit_once(": twillfs ").map(|it| it.1))?;
        Some(format!("twillfs {rest}"))
    };
    message.lines().filter_map(command).collect()
}

#[track_caller]
pub fn status() -> Value {
    let outcome = attempt("twillfs status --json mnt");
    serde_json::from_str(&outcome.stdout).expect(&outcome.stderr)
}

#[track_caller]
pub fn count(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

pub fn counter(name: &str) -> u64 {
    count(&status()["counters"][name])
}

/// The directory names of the members that are not online.
pub fn members_in_trouble() -> Vec<String> {
    let status = status();
    let troubled = status["members"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|member| member["state"] != "online");
    troubled
        .map(|member| {
            member["path"]
                .as_str()
                .unwrap()
                .rsplit('/')
                .next()
                .unwrap()
                .into()
        })
        .collect()
}

#[track_caller]
pub fn await_healthy() {
    eventually("the volume is healthy and idle", || {
        let status = status();
        status["state"] == "healthy" && status["jobs"] == Value::Array(vec![])
    });
}

pub fn mount_count() -> usize {
    read("/proc/thread-self/mounts")
        .matches(" fuse.twillfs ")
        .count()
}

pub fn daemon_pid() -> u64 {
    count(&status()["pid"])
}

pub fn kill_daemon() {
    let pid = daemon_pid();
    sh(&format!("kill -9 {pid}"));
    await_exit(pid);
}

pub fn await_exit(pid: u64) {
    eventually("the daemon has exited", || {
        let status = read(&format!("/proc/{pid}/status"));
        status.is_empty() || status.contains("zombie") && status.contains("Threads:\t1\n")
    });
}

/// What `df` shows as available.
pub fn free_bytes(path: &str) -> u64 {
    let space = rustix::fs::statvfs(path).unwrap();
    space.f_bavail * space.f_frsize
}

pub const TREE_IS_INTACT: &str = "diff -r --no-dereference tree mnt/tree";

/// Makes `tree`: small files of many sizes, and one of many stripes.
pub fn make_tree() {
    if sized(false, true) {
        sh("cp -a /usr/include tree");
    }
    let mut random = fastrand::Rng::with_seed(1);
    for index in 0..120 {
        fs::create_dir_all(format!("tree/folder{}", index % 7)).unwrap();
        let limit = 1 << random.u32(0..19);
        write_noise(
            format!("tree/folder{}/file{index}", index % 7),
            random.u64(0..limit),
            index,
        )
        .unwrap();
    }
    write_noise("tree/large", sized(20, 1024) * MIB + 12_345, 0).unwrap();
    sh("ln -s large tree/link; mkdir tree/empty");
}

pub fn copy_tree() {
    make_tree();
    sh("cp -a tree mnt/; sync mnt");
}

pub fn noise(length: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn noise_chunks(length: u64, seed: u64) -> impl Iterator<Item = Vec<u8>> {
    (0..length)
        .step_by(MIB as usize)
        .map(move |at| noise((length - at).min(MIB) as usize, seed << 40 | at))
}

pub fn write_noise(path: impl AsRef<Path>, length: u64, seed: u64) -> io::Result<File> {
    let mut file = File::create(path)?;
    noise_chunks(length, seed).try_for_each(|chunk| file.write_all(&chunk))?;
    Ok(file)
}

pub fn store_noise(path: &str, length: u64, seed: u64) {
    write_noise(path, length, seed).unwrap().sync_all().unwrap();
}

#[track_caller]
pub fn assert_noise(path: &str, length: u64, seed: u64) {
    let mut file = File::open(path).unwrap();
    assert_eq!(file.metadata().unwrap().len(), length, "{path}");
    for (index, chunk) in noise_chunks(length, seed).enumerate() {
        let mut found = vec![0; chunk.len()];
        file.read_exact(&mut found).unwrap();
        assert!(found == chunk, "{path} differs in MiB {index}");
    }
}

/// Writes until the volume is full, and gives the length of the file.
pub fn fill(path: &str) -> u64 {
    let error = write_noise(path, 1 << 39, 0).unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::StorageFull, "{error}");
    fs::metadata(path).unwrap().len()
}

/// A shell word for all the shard files of the members that a pattern matches.
pub fn shard_files(members: &str) -> String {
    format!("$(find {members}/shards -type f)")
}

/// Flips a bit every `step` bytes from `start`, in each file that a shell pattern matches.
pub fn rot(pattern: &str, start: u64, step: u64) {
    let paths = sh(&format!("printf '%s\\n' {pattern}"));
    assert!(!paths.is_empty(), "nothing matches {pattern}");
    for path in paths.lines() {
        let file = File::options().read(true).write(true).open(path).unwrap();
        for offset in (start..file.metadata().unwrap().len()).step_by(step as usize) {
            let mut byte = [0];
            file.read_exact_at(&mut byte, offset).unwrap();
            file.write_all_at(&[byte[0] ^ 4], offset).unwrap();
        }
    }
}

/// Changes if anything under these directories is written, made or removed.
pub fn fingerprint(directories: &str) -> String {
    sh(&format!(
        "find {directories} -printf '%p %s %T@\\n' -type f -exec cksum {{}} + | sort"
    ))
}

/// Each name under a directory, with all that is known of it but its inode number.
pub fn inventory(directory: &str) -> String {
    sh(&format!(
        "cd {directory}; {{ find . -printf '%p %y %m %U %G %s %b %n %T@ %C@ %l\\n' -type f -size -99M -exec cksum {{}} +
         find . -print0 | sort -z | xargs -0 getfattr -hdm- -e hex | tr '\\n' ' '; }} | sort | cat -v"
    ))
}

/// A little of every kind of file in `mnt/odd`.
pub fn make_odd_files() {
    write_noise("noise", 3 * MIB, 5).unwrap();
    sh(
        r"mkdir -p mnt/odd/{private,shared/inner}; cd mnt/odd; cat ../../noise > plain; sync .; cp plain clone
         truncate -s 1T sparse; dd if=../../noise of=sparse bs=64k count=1 seek=99999 conv=notrunc status=none
         echo linked > one; ln one shared/other; ln -s ../nowhere symlink; mkfifo fifo; mknod device c 1 3
         echo secret > private/letter; chmod 700 private; echo odd > $'new\nline \xff'
         setfattr -n user.colour -v green plain; setfacl -m u:nobody:--- one; setfacl -dm g:users:rwx shared
         chown 7:8 clone; chmod 4751 clone; touch -d 1960-01-01 fifo",
    );
}

/// The first page of a file, shared and writable.
pub struct Mapping(*mut libc::c_void);

impl Mapping {
    pub fn of(path: &str) -> Self {
        let file = File::options().read(true).write(true).open(path).unwrap();
        let descriptor = std::os::fd::AsRawFd::as_raw_fd(&file);
        // SAFETY: the kernel chooses the address, so nothing that is in use is replaced.
        let page = unsafe {
            libc::mmap(
                std::ptr::null_mut(),
                1,
                libc::PROT_WRITE,
                libc::MAP_SHARED,
                descriptor,
                0,
            )
        };
        assert_ne!(page, libc::MAP_FAILED);
        Self(page)
    }

    pub fn store(&self, byte: u8) {
        // SAFETY: the page stays mapped for as long as this lives.
        unsafe { self.0.cast::<u8>().write_volatile(byte) }
    }

    pub fn is_synced(&self) -> bool {
        // SAFETY: as above.
        unsafe { libc::msync(self.0, 1, libc::MS_SYNC) == 0 }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: nothing else has the address.
        unsafe { libc::munmap(self.0, 1) };
    }
}
