//! Where a key comes from: a file, a program, systemd or the terminal.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Arc, OnceLock};

use rustix::process::{
    DumpableBehavior, Signal, set_dumpable_behavior, set_parent_process_death_signal,
};
use zeroize::Zeroizing;

use super::{Failure, output, paths, text};
use crate::crypto::{Secret, SlotKind};
use crate::volume::{Error, Keeper, key_error};

const LIMIT_BYTES: u64 = 1 << 20;
const MOST_TRIES: u32 = 3;
/// As the units in packaging/ name it.
const CREDENTIAL: &str = "twillfs.key";

#[derive(Clone, Debug, Default, clap::Args)]
pub struct KeyFlag {
    /// The key of an encrypted volume
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Origin {
    File(PathBuf),
    Program(PathBuf),
    Credential(PathBuf),
}

/// The key that one command uses, which is asked for only once.
#[derive(Clone, Debug, Default)]
pub struct KeySetting {
    pub origin: Option<Origin>,
    /// There may be no terminal, and systemd can ask on the console.
    pub is_for_boot: bool,
    keeper: OnceLock<Arc<Keeper>>,
}

impl PartialEq for KeySetting {
    fn eq(&self, other: &Self) -> bool {
        self.origin == other.origin
    }
}

impl KeyFlag {
    pub fn apply(&self, setting: &mut KeySetting) -> Result<(), Failure> {
        if let Some(file) = &self.key_file {
            setting.origin = Some(Origin::File(paths::absolute(file).map_err(Failure::usage)?));
        }
        Ok(())
    }
}

impl KeySetting {
    /// The key that is at hand with no one being asked.
    pub fn named(&self) -> Option<Origin> {
        let credential =
            || Some(Path::new(&std::env::var_os("CREDENTIALS_DIRECTORY")?).join(CREDENTIAL));
        let credential = || {
            credential()
                .filter(|it| it.exists())
                .map(Origin::Credential)
        };
        self.origin.clone().or_else(credential)
    }

    pub fn keeper(&self) -> Arc<Keeper> {
        let (origin, is_for_boot) = (self.named(), self.is_for_boot);
        let is_named = origin.is_some();
        let ask = move |volume: &str, wrong_count| match &origin {
            Some(origin) => (wrong_count == 0).then(|| origin.read()).transpose(),
            None if wrong_count == MOST_TRIES => Ok(None),
            None => {
                let again = if wrong_count > 0 {
                    "That was wrong. "
                } else {
                    ""
                };
                ask(
                    &format!("{again}Passphrase for volume {volume}:"),
                    is_for_boot,
                )
            }
        };
        Arc::clone(self.keeper.get_or_init(|| Keeper::new(is_named, ask)))
    }
}

impl Origin {
    pub fn kind(&self) -> SlotKind {
        match self {
            Self::File(_) | Self::Credential(_) => SlotKind::File,
            Self::Program(_) => SlotKind::Passphrase,
        }
    }

    pub fn read(&self) -> Result<Secret, Error> {
        let (Self::File(path) | Self::Program(path) | Self::Credential(path)) = self;
        let (what, bytes) = match self {
            Self::File(_) | Self::Credential(_) => ("key file", self.read_file(path)),
            Self::Program(_) => (
                "output of the key command",
                output_of(&mut Command::new(path)),
            ),
        };
        let path = path.display();
        let bytes = bytes.map_err(|error| {
            key_error(format!(
                "cannot read the {what} {path}: {error}; mend that, or give another key"
            ))
        })?;
        Secret::new(&bytes).ok_or_else(|| {
            key_error(format!(
                "the {what} {path} is empty; it must be a passphrase, or random bytes"
            ))
        })
    }

    fn read_file(&self, path: &Path) -> io::Result<Zeroizing<Vec<u8>>> {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        if matches!(self, Self::File(_))
            && metadata.is_file()
            && metadata.permissions().mode() & 0o044 != 0
        {
            output::warn(format_args!(
                "others can read the key file. To stop that: chmod 600 {}",
                text::shell_word(path.display())
            ));
        }
        read_bounded(file)
    }
}

/// Also keeps other programs of the same user from reading this one's memory.
fn forbid_core_dumps() {
    let _ = set_dumpable_behavior(DumpableBehavior::NotDumpable);
}

fn read_bounded(input: impl Read) -> io::Result<Zeroizing<Vec<u8>>> {
    forbid_core_dumps();
    // It never grows, which would leave a copy behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(LIMIT_BYTES as usize + 2));
    match input.take(LIMIT_BYTES + 1).read_to_end(&mut bytes)? as u64 {
        ..=LIMIT_BYTES => Ok(bytes),
        _ => Err(io::Error::other(format!(
            "it is longer than {}",
            text::size(LIMIT_BYTES)
        ))),
    }
}

fn output_of(command: &mut Command) -> io::Result<Zeroizing<Vec<u8>>> {
    let mut child = command.stdout(Stdio::piped()).spawn()?;
    let bytes = child
        .stdout
        .take()
        .map_or_else(|| read_bounded(io::empty()), read_bounded);
    match child.wait()? {
        status if status.success() || bytes.is_err() => bytes,
        status => Err(io::Error::other(format!("it ended with {status}"))),
    }
}

fn ask(prompt: &str, is_for_boot: bool) -> Result<Option<Secret>, Error> {
    forbid_core_dumps();
    let answer = if io::stdin().is_terminal() {
        // In `mount` this is the child, which must not go on reading if the command is killed.
        let _ = set_parent_process_death_signal(Some(Signal::TERM));
        let typed = rpassword::prompt_password(format!("{prompt} "));
        let _ = set_parent_process_death_signal(None);
        typed.map(|it| Zeroizing::new(it.into_bytes()))
    } else if is_for_boot && Path::new("/run/systemd/system").is_dir() {
        output_of(Command::new("systemd-ask-password").arg(prompt))
    } else {
        return Err(key_error(
            "the volume is encrypted, and there is no terminal to ask for its passphrase on; give --key-file FILE, or the mount option key_file=FILE or key_command=PROGRAM",
        ));
    };
    let answer = answer.map_err(|error| key_error(format!("no passphrase was given: {error}")))?;
    let secret = Secret::new(&answer).ok_or_else(|| key_error("no passphrase was given"));
    secret.map(Some)
}

/// The secret for a new slot. `flag` names a file in place of the terminal.
pub fn choose(origin: Option<Origin>, flag: &str) -> Result<(Secret, SlotKind), Error> {
    if let Some(origin) = origin {
        return Ok((origin.read()?, origin.kind()));
    }
    if !io::stdin().is_terminal() {
        return Err(key_error(format!(
            "there is no terminal to ask for a new passphrase on; give {flag} FILE"
        )));
    }
    match (
        ask("New passphrase:", false)?,
        ask("The same again:", false)?,
    ) {
        (Some(first), Some(second)) if first == second => Ok((first, SlotKind::Passphrase)),
        _ => Err(key_error(
            "the two passphrases differ, and nothing has been changed; try again",
        )),
    }
}

/// To be called before it gets a slot. A key that no one has seen must not get one.
pub fn show_recovery_key(key: &Secret) -> Result<(), Failure> {
    let shown = writeln!(
        io::stdout(),
        "Recovery key: {}\nIt opens the volume as a passphrase does, and is not shown again. Keep it away from this machine.",
        String::from_utf8_lossy(key.bytes())
    );
    shown.map_err(|error| {
        Failure::failed(format!(
            "cannot print the recovery key, so nothing has been changed: {error}"
        ))
    })
}

/// For a failure that follows the showing of a recovery key.
pub fn void_recovery_key(mut failure: Failure, was_shown: bool) -> Failure {
    if was_shown {
        failure.message += ". Do not rely on the recovery key that was printed";
    }
    failure
}
