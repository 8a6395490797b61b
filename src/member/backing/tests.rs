use std::fs;
use std::os::unix::fs::symlink;

use rustix::fs::makedev;

use super::*;

/// A root folder with the parts of /sys and /run/udev that are read.
struct FakeHost {
    root: tempfile::TempDir,
    numbers: Vec<String>,
}

impl FakeHost {
    fn new() -> Self {
        Self {
            root: tempfile::tempdir().unwrap(),
            numbers: Vec::new(),
        }
    }

    fn path(&self, path: &str) -> PathBuf {
        let path = self.root.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    fn set(&self, name: &str, attribute: &str, value: &str) {
        let path = self.path(&format!("sys/class/block/{name}/{attribute}"));
        fs::write(path, value).unwrap();
    }

    fn link(&self, link: &str, target: &str) {
        symlink(self.path(target), self.path(link)).unwrap();
    }

    fn number(&self, name: &str) -> u32 {
        self.numbers.iter().position(|it| it == name).unwrap() as u32
    }

    /// `place` is `disk` or `disk/partition`.
    fn add(&mut self, place: &str, slaves: &[&str]) {
        let name = place.rsplit('/').next().unwrap();
        self.numbers.push(name.into());
        let (folder, number) = (format!("sys/devices/{place}"), self.number(name));
        fs::create_dir(self.path(&folder)).unwrap();
        self.link(&format!("sys/class/block/{name}"), &folder);
        self.link(&format!("sys/dev/block/8:{number}"), &folder);
        self.set(name, "dev", &format!("8:{number}\n"));
        if name != place {
            self.set(name, "partition", "1\n");
        }
        for slave in slaves {
            let lower = format!("sys/class/block/{slave}");
            self.link(&format!("{folder}/slaves/{slave}"), &lower);
        }
    }

    fn with(places: &[&str]) -> Self {
        let mut host = Self::new();
        places.iter().for_each(|place| host.add(place, &[]));
        host
    }

    fn record(&self, name: &str, udev: &str) {
        let path = self.path(&format!("run/udev/data/b8:{}", self.number(name)));
        fs::write(path, udev).unwrap();
    }

    fn backing(&self, filesystem: Filesystem) -> Backing {
        let site = Site {
            mountpoint: None,
            disks: Sysfs::under(self.root.path()).disks_of(&filesystem),
        };
        Backing {
            filesystem: fingerprint(filesystem),
            site: Some(site.intern()),
        }
    }

    fn on(&self, name: &str) -> Backing {
        self.backing(Filesystem::Plain(vec![makedev(8, self.number(name))]))
    }

    fn share(&self, left: &str, right: &str) -> bool {
        self.on(left).crowding(&[self.on(right)]) == 1
    }
}

#[test]
fn partitions_device_mapper_and_md_lead_down_to_the_disks() {
    let mut host = FakeHost::with(&["sda", "sda/sda1", "sda/sda2", "sdb", "sdb/sdb1", "sdc"]);
    host.add("md0", &["sda1", "sdb1"]);
    host.add("md0/md0p1", &[]);
    host.add("dm-0", &["md0p1"]);
    host.add("dm-1", &["dm-0", "sda2"]);
    assert_eq!(host.on("sda2").device().unwrap(), "/dev/sda");
    assert_eq!(host.on("dm-1").device().unwrap(), "/dev/sda,/dev/sdb");
    assert!(host.share("sda1", "sda2") && host.share("dm-0", "sda2"));
    assert!(!host.share("sda1", "sdb1") && !host.share("dm-1", "sdc"));
    assert_ne!(host.on("sda1").filesystem, host.on("sda2").filesystem);
}

#[test]
fn the_namespaces_of_a_drive_share_it_and_disks_with_one_serial_do_not() {
    let host = FakeHost::with(&["nvme0n1", "nvme0n2", "sda", "sdb"]);
    fs::write(host.path("sys/devices/nvme0/serial"), "S4EV  \n").unwrap();
    for name in ["nvme0n1", "nvme0n2"] {
        host.link(&format!("sys/devices/{name}/device"), "sys/devices/nvme0");
    }
    for name in ["sda", "sdb"] {
        host.set(name, "device/serial", "0000");
    }
    assert!(host.share("nvme0n1", "nvme0n2") && !host.share("sda", "sdb"));
    assert_eq!(host.on("nvme0n2").serial().unwrap(), "S4EV");
}

#[test]
fn a_loop_device_is_the_image_or_the_device_that_it_shows() {
    let mut host = FakeHost::with(&["sda", "sda/sda1"]);
    let gone = "/c (deleted)";
    let sources = ["/a", "/a", "/b", gone, gone, "/dev/sda1", "/dev/shm/d"];
    for (number, source) in sources.iter().enumerate() {
        let name = format!("loop{number}");
        host.add(&name, &[]);
        host.set(&name, "loop/backing_file", &format!("{source}\n"));
    }
    assert!(host.share("loop0", "loop1") && host.share("loop5", "sda"));
    assert!(!host.share("loop0", "loop2") && !host.share("loop3", "loop4"));
    assert_eq!(host.on("loop6").device().unwrap(), "/dev/loop6");
}

#[test]
fn a_pool_lies_on_all_of_its_devices() {
    let host = FakeHost::with(&["sda", "sda/sda1", "sdb", "sdc"]);
    for name in ["sda1", "sdc"] {
        let device = format!("sys/class/block/{name}");
        host.link(&format!("sys/fs/btrfs/f00d/devices/{name}"), &device);
    }
    let btrfs = host.backing(Filesystem::Btrfs("f00d".into()));
    assert_eq!(btrfs.device().unwrap(), "/dev/sda,/dev/sdc");

    for (name, pool) in [("sda1", "tank"), ("sdb", "tank"), ("sdc", "tank2")] {
        let udev = format!("E:ID_FS_LABEL={pool}\nE:ID_FS_TYPE=zfs_member\n");
        host.record(name, &udev);
    }
    let mounts = MountTable::parse(
        b"30 1 0:40 / /a rw shared:1 - zfs tank rw\n31 30 0:41 / /a/b\\040c rw - zfs tank/b\\040c rw\nnonsense",
    );
    let dataset = |path: &str, number| {
        let mount = mounts.holding(path.as_ref()).unwrap();
        assert_eq!(mount.mountpoint, Path::new(path));
        host.backing(Filesystem::named(mount, makedev(0, number)).unwrap())
    };
    let (parent, child) = (dataset("/a", 40), dataset("/a/b c", 41));
    assert_eq!(parent.filesystem, child.filesystem);
    assert_eq!(child.device().unwrap(), "/dev/sda,/dev/sdb");
}

#[test]
fn serials_come_from_udev_or_the_kernel_and_keep_their_places() {
    let mut host = FakeHost::with(&["sda", "sdb", "sdc", "vda"]);
    host.record("sda", "E:ID_SERIAL=WDC_WD-1\nE:ID_SERIAL_SHORT=WD-1\n");
    host.set("sdb", "device/vpd_pg80", "\0\x7f\0\x08  ZA2\0");
    host.set("sdc", "device/vpd_pg80", "\0");
    host.set("vda", "serial", "V4");
    host.add("md0", &["sda", "sdb", "sdc", "vda"]);
    assert_eq!(host.on("md0").serial().unwrap(), "WD-1,ZA2,,V4");
    assert_eq!(host.on("sdc").serial(), None);
    host.set("vda", "serial", "asked again");
    assert_eq!(host.on("vda").serial().unwrap(), "V4");
}

#[test]
fn without_sysfs_each_filesystem_is_a_disk() {
    let host = FakeHost::new();
    let on = |minor| host.backing(Filesystem::Plain(vec![makedev(8, minor)]));
    assert_eq!(on(1).crowding(&[on(1), on(2), on(1)]), 2);
    assert_eq!((on(1).device(), on(1).serial()), (None, None));
}

#[test]
fn a_cycle_of_devices_ends_the_walk() {
    let mut host = FakeHost::with(&["sda"]);
    host.add("dm-0", &["dm-1", "vanished"]);
    host.add("dm-1", &["dm-0", "sda"]);
    assert_eq!(host.on("dm-0").device().unwrap(), "/dev/sda");
}

#[test]
fn each_set_of_members_that_share_disks_gets_one_warning() {
    let member = |name: &str, disks| (name.into(), Backing::simulated_on(0, disks));
    let members = [
        member("a", &[1, 2]),
        member("b", &[3]),
        member("c", &[1, 2]),
    ];
    assert_eq!(sharing_warnings(&members[..2]), [""; 0]);
    let warnings = sharing_warnings(&members);
    assert_eq!(warnings.len(), 1);
    assert!(warnings[0].starts_with("a, c share a disk (/dev/disk1, /dev/disk2), "));
}

#[test]
fn disk_tolerance_is_what_trying_every_loss_gives() {
    const DISKS: u64 = 7;
    for seed in 0..500 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut some_disks = |_| {
            let count = random.usize(1..4);
            Vec::from_iter((0..count).map(|_| random.u64(..DISKS)))
        };
        let members: Vec<_> = (0..2 + seed % 8).map(&mut some_disks).collect();
        let spare = random.usize(..members.len());
        let is_fatal = |lost: &u32| {
            let is_hit = |disks: &&Vec<u64>| disks.iter().any(|disk| lost & 1 << disk != 0);
            members.iter().filter(is_hit).count() > spare
        };
        let fewest = (0..1 << DISKS).filter(is_fatal).map(u32::count_ones).min();
        let backings = members.iter().map(|it| Backing::simulated_on(0, it));
        let found = disk_tolerance(&Vec::from_iter(backings), spare, 8);
        assert_eq!(found as u32, fewest.unwrap() - 1, "{members:?} {spare}");
    }
}
