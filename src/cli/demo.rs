//! `twillfs demo`: the failure drill in a temporary folder, through the commands that a user types.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{env, io};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::target::mount_at;
use super::{Exit, Failure, output, paths, text};
use crate::fuse;

const MEMBERS: &str = "disk1 disk2 disk3 disk4 disk5 disk6";
const LOST: [&str; 2] = ["disk2", "disk5"];
const SMALL_FILE_COUNT: usize = 100;
const LARGE_FILE_BYTES: usize = 32 << 20;

#[derive(clap::Args)]
pub struct Arguments {
    /// Leave the volume mounted, and say where
    #[arg(long)]
    keep: bool,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        fuse::check_available()?;
        let demo = Demo::new()?;
        let outcome = demo.play();
        let folder = text::shell_word(demo.folder.display());
        if outcome.is_ok() && self.keep {
            let mountpoint = text::shell_word(demo.folder.join("mnt").display());
            output::print(format_args!(
                "\nThe volume is still mounted at {mountpoint}"
            ))?;
            output::print(format_args!(
                "When you are done: twillfs unmount {mountpoint} && rm -r {folder}"
            ))?;
            return Ok(Exit::Done);
        }
        let cleaned = demo.clean_up();
        outcome?;
        cleaned?;
        output::print(format_args!(
            "\nTwo of six disks were lost, and no data. Removed {folder}."
        ))?;
        Ok(Exit::Done)
    }
}

struct Demo {
    folder: PathBuf,
    interrupted: Arc<AtomicBool>,
}

impl Demo {
    fn new() -> Result<Self, Failure> {
        let interrupted = Arc::default();
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register(signal, Arc::clone(&interrupted))?;
        }
        let folder = paths::canonical(&env::temp_dir())?
            .join(format!("twillfs-demo-{:08x}", fastrand::u32(..)));
        DirBuilder::new()
            .mode(0o700)
            .create(&folder)
            .map_err(|error| {
                Failure::failed(format!(
                    "cannot make {}: {error}; set TMPDIR to a folder of yours",
                    folder.display()
                ))
            })?;
        Ok(Self {
            folder,
            interrupted,
        })
    }

    fn play(&self) -> Result<(), Failure> {
        let mount = format!("mount -o log=twillfs.log {MEMBERS} mnt");
        output::print(format_args!(
            "Working in {}, with folders for disks.",
            text::plain(self.folder.display())
        ))?;
        fs::create_dir(self.folder.join("mnt"))?;
        self.show(&format!("create -k 4 -m 2 {MEMBERS}"), Exit::Done)?;
        self.show(&mount, Exit::Done)?;
        self.files()
            .try_for_each(|(path, contents)| fs::write(path, contents))?;
        output::print(format_args!("\nWrote {} files.", SMALL_FILE_COUNT + 1))?;
        self.show("unmount mnt", Exit::Done)?;

        output::print(format_args!("\n$ rm -r {}", LOST.join(" ")))?;
        LOST.iter()
            .try_for_each(|member| fs::remove_dir_all(self.folder.join(member)))?;
        // A new mount has nothing cached, so every byte has to come from the four that are left.
        self.show(&mount, Exit::Done)?;
        self.verify()?;
        for member in LOST {
            self.show(&format!("replace mnt {member}"), Exit::Done)?;
        }
        self.show("scrub mnt", Exit::Done)?;
        self.show("status mnt", Exit::Done)
    }

    /// Each file's path and contents, the same at every call.
    fn files(&self) -> impl Iterator<Item = (PathBuf, Vec<u8>)> {
        (0..=SMALL_FILE_COUNT).map(|number| {
            let mut random = fastrand::Rng::with_seed(number as u64);
            let mut contents = vec![
                0;
                if number == 0 {
                    LARGE_FILE_BYTES
                } else {
                    random.usize(1..100_000)
                }
            ];
            random.fill(&mut contents);
            (self.folder.join(format!("mnt/file{number}")), contents)
        })
    }

    fn verify(&self) -> Result<(), Failure> {
        let mut verified_bytes = 0;
        for (path, contents) in self.files() {
            if fs::read(&path)? != contents {
                return Err(Failure::failed(format!(
                    "{} does not hold what was written",
                    path.display()
                )));
            }
            verified_bytes += contents.len() as u64;
        }
        output::print(format_args!(
            "\nRead back {}: every byte is right.",
            text::size(verified_bytes)
        ))?;
        self.show("status mnt", Exit::Degraded)
    }

    fn show(&self, words: &str, expected: Exit) -> Result<(), Failure> {
        if self.interrupted.load(Ordering::Relaxed) {
            return Err(Failure::failed("interrupted"));
        }
        output::print(format_args!("\n$ twillfs {words}"))?;
        match self.command(words)?.status()? {
            status if status.code() == Some(expected as i32) => Ok(()),
            status => Err(Failure::failed(format!(
                "the demo stops: `twillfs {words}` ended with {status}"
            ))),
        }
    }

    fn command(&self, words: &str) -> io::Result<Command> {
        let mut command = Command::new(env::current_exe()?);
        command
            .args(words.split(' '))
            .current_dir(&self.folder)
            .stdin(Stdio::null());
        Ok(command)
    }

    fn clean_up(&self) -> Result<(), Failure> {
        let is_mounted = mount_at(&self.folder.join("mnt"))?.is_some();
        // In a group of its own, so that another Ctrl-C does not leave the mount behind.
        if is_mounted
            && !self
                .command("unmount mnt")?
                .process_group(0)
                .status()?
                .success()
        {
            return Err(Failure::failed(format!(
                "{} is left in place",
                self.folder.display()
            )));
        }
        Ok(fs::remove_dir_all(&self.folder)?)
    }
}
