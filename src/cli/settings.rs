//! What a config file and `-o` can set. Both go through `Settings::set`, so they agree.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::secret::{KeySetting, Origin};
use super::{buckets, duration, paths, size};
use crate::fuse::{Access, Flags};
use crate::member::bucket::{Terms, name_credentials_file};
use crate::volume;

/// The names that `set` takes.
pub const NAMES: [&str; 12] = [
    "cache_size",
    "commit_interval",
    "slow_deadline",
    "fail_deadline",
    "wait",
    "rebuild_after",
    "hook",
    "log",
    "key_file",
    "key_command",
    "credentials",
    "bucket_size",
];

/// Meant for mount(8) or systemd, or true of every twillfs mount.
const IGNORED_FLAGS: &str = "defaults auto noauto nofail _netdev user users nouser owner group \
    comment default_permissions nonempty relatime norelatime strictatime nostrictatime diratime \
    nodiratime lazytime nolazytime iversion noiversion silent loud acl user_xattr seclabel";

const SELINUX_OPTIONS: [&str; 4] = ["context", "fscontext", "defcontext", "rootcontext"];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    pub flags: Flags,
    /// `nodev` and `nosuid` were spelt out, and are not merely the default.
    pub forbids_devices: bool,
    pub forbids_suid: bool,
    pub salvage: bool,
    pub force: bool,
    pub cache_bytes: Option<u64>,
    pub commit_interval: Option<Duration>,
    pub slow_deadline: Option<Duration>,
    pub fail_deadline: Option<Duration>,
    /// How long to wait for every member to appear.
    pub wait: Option<Duration>,
    pub rebuild_after: Option<Duration>,
    pub hook: Option<PathBuf>,
    pub log: Option<PathBuf>,
    pub key: KeySetting,
    /// Each file, after the start of the URLs that it is for.
    pub credentials: Vec<(PathBuf, PathBuf)>,
    pub bucket_bytes: Option<u64>,
    pub takeover: bool,
}

impl Settings {
    /// Sets one of `NAMES` or `SELINUX_OPTIONS`. A relative path starts at `base`.
    pub fn set(&mut self, name: &str, value: &OsStr, base: &Path) -> Result<(), String> {
        let text = value.to_string_lossy();
        let path =
            || paths::resolve_written(base, value.as_ref()).map_err(|error| error.to_string());
        let period = || match duration::parse(&text)? {
            time if time < Duration::from_millis(1) => Err("it must be at least 1ms".to_owned()),
            time => Ok(time),
        };
        match name {
            "cache_size" => self.cache_bytes = Some(parse_cache_size(&text)?),
            "commit_interval" | "commit" => self.commit_interval = Some(period()?),
            "slow_deadline" => self.slow_deadline = Some(period()?),
            "fail_deadline" => self.fail_deadline = Some(period()?),
            "wait" => self.wait = Some(duration::parse(&text)?),
            "rebuild_after" => self.rebuild_after = Some(duration::parse(&text)?),
            "hook" => self.hook = Some(path()?),
            "log" => self.log = Some(path()?),
            "key_file" => self.key.origin = Some(Origin::File(path()?)),
            "key_command" => self.key.origin = Some(Origin::Program(path()?)),
            "credentials" => self.credentials.push((PathBuf::new(), path()?)),
            "bucket_size" => self.bucket_bytes = Some(buckets::parse_size(&text)?),
            _ if SELINUX_OPTIONS.contains(&name) => {
                let context = parse_context(&text)?;
                self.flags.contexts.insert(name.into(), context);
            }
            _ => {
                return Err(format!(
                    "no such option; those with a value are {}",
                    NAMES.join(", ")
                ));
            }
        }
        Ok(())
    }

    /// Applies a list such as `ro,cache_size=64M`. A later option overrides an earlier one.
    pub fn apply_options(&mut self, list: &OsStr, base: &Path) -> Result<(), String> {
        for option in split_options(list.as_bytes()) {
            let mut parts = option.splitn(2, |&byte| byte == b'=');
            let name = String::from_utf8_lossy(parts.next().unwrap_or_default()).replace('-', "_");
            let is_ignored = name.is_empty()
                || name.starts_with("x_")
                || name.starts_with("X_")
                || IGNORED_FLAGS.split(' ').any(|ignored| ignored == name);
            match parts.next() {
                _ if is_ignored => Ok(()),
                Some(value) => self.set(&name, OsStr::from_bytes(value), base),
                None => self.set_flag(&name),
            }
            .map_err(|problem| {
                let is_telling = |word| name.to_lowercase().contains(word);
                let may_be_secret = ["secret", "key", "pass", "token"]
                    .into_iter()
                    .any(is_telling);
                let option = String::from_utf8_lossy(option);
                let shown = match option.split_once('=') {
                    Some((word, _))
                        if may_be_secret && !word.contains(':') && !NAMES.contains(&&name[..]) =>
                    {
                        word
                    }
                    _ => &option,
                };
                format!("mount option {shown}: {problem}")
            })?;
        }
        Ok(())
    }

    /// mount(8) adds `rw,dev,suid` unasked, so they cannot lift what a config file forbids.
    pub fn keep_restrictions(&mut self, written: &Self) {
        self.flags.read_only |= written.flags.read_only;
        self.flags.devices &= !written.forbids_devices;
        self.flags.suid &= !written.forbids_suid;
    }

    fn set_flag(&mut self, name: &str) -> Result<(), String> {
        let flags = &mut self.flags;
        match name {
            "ro" | "rw" => flags.read_only = name == "ro",
            "dev" | "nodev" => {
                (flags.devices, self.forbids_devices) = (name == "dev", name != "dev")
            }
            "suid" | "nosuid" => (flags.suid, self.forbids_suid) = (name == "suid", name != "suid"),
            "exec" | "noexec" => flags.no_exec = name == "noexec",
            "atime" | "noatime" => flags.no_atime = name == "noatime",
            "sync" | "async" => flags.sync = name == "sync",
            "symfollow" | "nosymfollow" => flags.no_symlinks = name == "nosymfollow",
            "direct_io" => flags.direct_io = true,
            "dirsync" => flags.directory_sync = true,
            "allow_other" => flags.access = Access::Everyone,
            "allow_root" => flags.access = Access::OwnerAndRoot,
            "salvage" => self.salvage = true,
            "force" => self.force = true,
            "takeover" => self.takeover = true,
            "remount" => {
                return Err("not supported; unmount, then mount with the new options".into());
            }
            _ if NAMES.contains(&name) || SELINUX_OPTIONS.contains(&name) => {
                return Err(format!("it needs a value, as in {name}=..."));
            }
            _ => return Err("no such option; `twillfs mount --help` lists them".into()),
        }
        Ok(())
    }

    pub fn name_credentials(&self) {
        (self.credentials.iter()).for_each(|(url, file)| name_credentials_file(url, file));
    }

    pub fn volume_options(&self) -> volume::Options {
        let defaults = volume::Options::default();
        let delay_ms = std::env::var("TWILLFS_MEMBER_DELAY_MS").ok();
        let member_delay = delay_ms.and_then(|delay| duration::parse(&format!("{delay}ms")).ok());
        volume::Options {
            read_only: self.flags.read_only,
            salvage: self.salvage,
            force: self.force,
            synchronous: self.flags.sync || self.flags.directory_sync,
            cache_bytes: self.cache_bytes.unwrap_or(defaults.cache_bytes),
            commit_interval: self.commit_interval.unwrap_or(defaults.commit_interval),
            slow_deadline: self.slow_deadline.unwrap_or(defaults.slow_deadline),
            fail_deadline: self.fail_deadline.unwrap_or(defaults.fail_deadline),
            rebuild_after: self.rebuild_after,
            member_delay: member_delay.unwrap_or(defaults.member_delay),
            terms: Terms {
                takeover: self.takeover,
                size_bytes: self.bucket_bytes,
            },
            ..defaults
        }
    }
}

/// Splits at commas, but not at those in a value that is in double quotes, as a context can be.
fn split_options(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (mut is_quoted, mut previous) = (false, 0);
    list.split(move |&byte| {
        if byte == b'"' {
            is_quoted = !is_quoted && previous == b'=';
        }
        previous = byte;
        byte == b',' && !is_quoted
    })
    .map(<[u8]>::trim_ascii)
}

fn parse_context(text: &str) -> Result<String, String> {
    let unquoted = text.strip_prefix('"').and_then(|it| it.strip_suffix('"'));
    match unquoted.unwrap_or(text) {
        context if context.is_empty() || context.contains(['"', '\0']) => Err(
            r#"it must be an SELinux context, as in "system_u:object_r:samba_share_t:s0""#.into(),
        ),
        context => Ok(context.into()),
    }
}

fn parse_cache_size(text: &str) -> Result<u64, String> {
    match size::parse(text)? {
        // Most likely a number of mebibytes with its unit left off.
        ..0x10_0000 => Err("it must be at least 1 MiB; give a unit, as in 64M".into()),
        bytes => Ok(bytes),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(list: &str) -> Result<Settings, String> {
        let mut settings = Settings::default();
        settings
            .apply_options(list.as_ref(), "/base".as_ref())
            .map(|()| settings)
    }

    #[test]
    fn options_meant_for_mount_and_systemd_change_nothing() {
        let list = "defaults,nofail,_netdev,x-systemd.after=/a,user=someone,,relatime";
        assert_eq!(parse(list), Ok(Settings::default()));
    }

    #[test]
    fn the_last_of_two_opposed_options_wins() {
        let settings = parse("ro,nodev,rw,dev,wait=1,wait=2s,log=a=b").unwrap();
        assert_eq!(
            settings.flags,
            Flags {
                devices: true,
                ..Flags::default()
            }
        );
        assert_eq!(settings.wait, Some(Duration::from_secs(2)));
        assert_eq!(settings.log, Some("/base/a=b".into()));
    }

    #[test]
    fn a_quoted_context_keeps_its_commas() {
        let flags = parse(r#"context="u:r:t:s0:c1,c2",ro,fscontext=u:r:t"#)
            .unwrap()
            .flags;
        assert_eq!(flags.contexts["context"], "u:r:t:s0:c1,c2");
        assert_eq!(flags.contexts["fscontext"], "u:r:t");
        assert!(flags.read_only);
    }

    #[test]
    fn a_bad_option_is_refused_by_name() {
        for option in [
            "alow_other",
            "wait",
            "wait=soon",
            "ro=1",
            "commit=0",
            "cache_size=64",
            "hook=",
            "context",
            "context=",
            "context=\"u:r:t,ro",
        ] {
            assert!(parse(option).unwrap_err().contains(option), "{option}");
        }
    }
}
