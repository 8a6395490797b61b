//! `twillfs mount`

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::config::Config;
use super::secret::KeyFlag;
use super::slips::Retry;
use super::target::{Daemon, mount_at};
use super::{Exit, Failure, output, paths, source, text};
use crate::daemon::{self, Hook, Patience, Service, Stopped, logging};
use crate::fuse;
use crate::member::LocalDirectory;

/// How long fstab waits for enough members to mount at all, unless `wait` is set.
const BOOT_WAIT: Duration = Duration::from_secs(15);

const OPTIONS_HELP: &str = "\
Mount options:
  ro                    Write nothing to any member
  allow_other           Let other users in
  salvage               Serve what is left after more than m losses
  force                 Write without a majority of the members
  takeover              Fence a daemon that still holds members in buckets
  direct_io             Keep file data out of the page cache
  wait=TIME             Wait this long for late disks
  rebuild_after=TIME    Rebuild a member that is lost this long on the others
  key_file=FILE         The key of an encrypted volume
  key_command=PROGRAM   Prints that key; with neither, it is asked for
  credentials=FILE      The keys to the servers of members in buckets
  bucket_size=SIZE      What each of those may hold from now on
  hook=PROGRAM          Gets a JSON event when health changes
  log=FILE              Log here instead of to syslog
  cache_size=SIZE       Memory for cached metadata
  commit_interval=TIME  How soon a change is durable without fsync
  slow_deadline=TIME    Read around a member that takes this long
  fail_deadline=TIME    Fail a member that takes this long

Also the usual rw, [no]dev, [no]suid, [no]exec, [no]atime, [a]sync, dirsync, allow_root,
[no]symfollow, and SELinux's context, fscontext, defcontext and rootcontext.";

#[derive(clap::Args)]
#[command(after_help = OPTIONS_HELP, override_usage = "twillfs mount [OPTIONS] <SOURCE>... <MOUNTPOINT>")]
pub struct Arguments {
    /// Mount options, joined by commas; they override the config file
    #[arg(short, long, value_name = "OPTS")]
    options: Vec<OsString>,
    /// Stay in the foreground and log to standard error
    #[arg(short, long)]
    foreground: bool,
    #[command(flatten)]
    key: KeyFlag,
    /// Called by mount(8), perhaps at boot
    #[arg(long, hide = true)]
    fstab: bool,
    /// @NAME, member directories or a .toml config file, then the mountpoint unless that file names it
    #[arg(required = true, value_name = "SOURCE")]
    words: Vec<PathBuf>,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let (source_words, mountpoint) = match &self.words[..] {
            [source @ .., mountpoint] if !source.is_empty() => (source, Some(mountpoint)),
            only => (only, None),
        };
        let mut config = source::read(source_words)?;
        let written = config.settings.clone();
        for list in &self.options {
            config
                .settings
                .apply_options(list, Path::new(""))
                .map_err(Failure::usage)?;
        }
        self.key.apply(&mut config.settings.key)?;
        config.settings.key.is_for_boot = self.fstab || std::env::var_os("NOTIFY_SOCKET").is_some();
        if self.fstab {
            config.settings.keep_restrictions(&written);
        }
        let mountpoint = mountpoint.or(config.mountpoint.as_ref()).ok_or_else(|| {
            Failure::usage(
                "no mountpoint; give it after SOURCE, or as `mountpoint` in the config file",
            )
        })?;
        let mountpoint = paths::canonical(mountpoint)?;
        // `mount -a` knows what is mounted by comparing this with the first field in fstab.
        let name = match source_words {
            [word] if self.fstab || source::is_config(word) || config.searched_for.is_some() => {
                word.as_os_str().to_owned()
            }
            _ => config
                .members
                .iter()
                .map(|path| path.as_os_str())
                .collect::<Vec<_>>()
                .join(":".as_ref()),
        };

        let options = self
            .options
            .iter()
            .map(|it| format!(" -o {}", text::shell_word(it.display())));
        let retry = Retry {
            before: format!("mount{}", String::from_iter(options)),
            after: format!(" {}", text::shell_word(mountpoint.display())),
        };
        fuse::check_available()?;
        prepare_mountpoint(&mountpoint, &config)?;
        let startup = if self.foreground {
            None
        } else {
            Some(daemon::fork()?)
        };
        std::env::set_current_dir("/")?;
        logging::start_for_daemon(self.foreground, config.settings.log.as_deref())?;
        daemon::prepare_to_serve();
        let hook = Hook::start(config.settings.hook.clone(), Some(&mountpoint))?;
        let default_wait = if self.fstab {
            BOOT_WAIT
        } else {
            Duration::ZERO
        };
        let service = open(&config, &mountpoint, default_wait, &hook, &retry)?;
        let stopped = daemon::serve(
            service,
            &name.to_string_lossy(),
            &mountpoint,
            config.settings.flags,
            startup,
        )?;
        Ok(match stopped {
            Stopped::Cleanly => Exit::Done,
            Stopped::WithProblem => Exit::Failed,
        })
    }
}

fn prepare_mountpoint(mountpoint: &Path, config: &Config) -> Result<(), Failure> {
    let refuse = |problem: &str| {
        Err(Failure::failed(format!(
            "cannot mount on {}: {problem}",
            mountpoint.display()
        )))
    };
    // The daemon would wait on itself.
    for file in [&config.settings.log, &config.settings.hook]
        .into_iter()
        .flatten()
    {
        if paths::canonical(file)?.starts_with(mountpoint) {
            return refuse(&format!(
                "it would hide {}; keep the log and the hook elsewhere",
                file.display()
            ));
        }
    }
    while let Some(entry) = mount_at(mountpoint)? {
        crate::control::free_if_killed(&entry);
        let is_dead = entry.is_dead();
        // Freeing it may have unmounted it, and then the directory below has answered.
        if mount_at(mountpoint)?.as_ref() != Some(&entry) {
            continue;
        }
        if !is_dead {
            return refuse("a twillfs volume is already mounted there");
        }
        entry.detach()?;
        output::warn(format_args!(
            "cleared a dead mount from {}",
            mountpoint.display()
        ));
    }
    match mountpoint.metadata() {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
            refuse("it does not exist; make it with mkdir")
        }
        Err(error) => refuse(&error.to_string()),
        Ok(metadata) if !metadata.is_dir() => refuse("it is not a directory"),
        // With the mountpoint left off, the last member takes its place.
        Ok(_) if LocalDirectory(mountpoint.into()).has_label() => {
            refuse("it is a member of a volume; the mountpoint comes last")
        }
        Ok(_) => Ok(()),
    }
}

/// Opens the volume, unless it is mounted already.
fn open(
    config: &Config,
    mountpoint: &Path,
    default_wait: Duration,
    hook: &Hook,
    retry: &Retry,
) -> Result<Service, Failure> {
    // A daemon that has to be fenced may not answer.
    if !config.settings.takeover
        && let Some(other) = Daemon::serving(config)?
    {
        let place = other.entry.mountpoint.display();
        return Err(Failure::failed(format!(
            "the volume is in use: it is already mounted at {place}"
        )));
    }
    let patience = Patience {
        for_all: config.settings.wait.unwrap_or_default(),
        for_enough: config.settings.wait.unwrap_or(default_wait),
    };
    let locate = |has_key: bool| {
        let keeper = has_key.then(|| config.settings.key.keeper());
        source::locate_with(config, Some(mountpoint), keeper)
    };
    let opened = daemon::open(locate, patience, hook);
    opened.map_err(|error| retry.explain(config, error))
}
