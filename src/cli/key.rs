//! `twillfs key`

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use clap::Subcommand;
use jiff::Timestamp;

use super::secret::{self, KeyFlag, KeySetting, Origin};
use super::slips::Retry;
use super::target::Target;
use super::{Exit, Failure, output, paths, source, text};
use crate::control::Client;
use crate::crypto::{Cost, KeyTable, Secret, Slot, SlotKind};
use crate::jobs::{MemberState, Order, Status};
use crate::member::LocalDirectory;
use crate::volume::{Lock, Locked, Unlocked};

#[derive(Subcommand)]
pub enum Command {
    /// Show the key slots; this needs no key
    List {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        which: Which,
    },
    /// Let another passphrase or key file open the volume
    Add {
        /// The key to add [default: ask for a passphrase]
        #[arg(long, value_name = "FILE")]
        new_key_file: Option<PathBuf>,
        /// Make a random key, and print it
        #[arg(long, conflicts_with = "new_key_file")]
        recovery_key: bool,
        #[command(flatten)]
        which: Which,
    },
    /// Empty a key slot, unless it is the last
    Remove {
        /// As `key list` numbers it [default: the one that the given key opens]
        #[arg(long, value_name = "N")]
        slot: Option<usize>,
        #[command(flatten)]
        which: Which,
    },
}

#[derive(clap::Args)]
pub struct Which {
    #[command(flatten)]
    key: KeyFlag,
    /// A mountpoint, @NAME, member directories or a .toml config file
    #[arg(required = true)]
    target: Vec<PathBuf>,
}

/// An encrypted volume, with the key tables that it shows.
struct Subject {
    target: Target,
    key: KeySetting,
    lock: Lock,
    /// The newest. Whoever changes it checks that it is the one that counts.
    table: KeyTable,
    retry: Retry,
}

impl Command {
    pub fn run(self) -> Result<Exit, Failure> {
        match self {
            Self::List { json, which } => which.find("key list")?.list(json),
            Self::Add {
                new_key_file,
                recovery_key,
                which,
            } => {
                let file = new_key_file.map(|it| paths::absolute(&it)).transpose()?;
                which.find("key add")?.add(file, recovery_key)
            }
            Self::Remove { slot, mut which } => {
                let slot = match slot {
                    None => which.take_number()?,
                    named => named,
                };
                which.find("key remove")?.remove(slot)
            }
        }
        .map(|()| Exit::Done)
    }
}

impl Which {
    /// A last word that is a number and no member. A wrong guess would remove the wrong key.
    fn take_number(&mut self) -> Result<Option<usize>, Failure> {
        let number = |word: &PathBuf| word.to_str()?.parse::<usize>().ok();
        let [.., before, last] = &self.target[..] else {
            return Ok(None);
        };
        let Some(slot) = number(last).filter(|_| !LocalDirectory(last.clone()).has_label()) else {
            return Ok(None);
        };
        if last.exists() || number(before).is_some() {
            return Err(Failure::usage(format!(
                "{slot} could be a slot or a member; write --slot {slot} or ./{slot}"
            )));
        }
        self.target.pop();
        Ok(Some(slot))
    }

    fn find(self, command: &str) -> Result<Subject, Failure> {
        let (mut target, retry) = (Target::find(&self.target, &self.key)?, Retry::of(command));
        let (key, lock) = match &mut target {
            Target::Mounted(daemon) => {
                let mut key = match &self.target[..] {
                    [file] if source::is_config(file) => source::read(&self.target)?.settings.key,
                    _ => KeySetting::default(),
                };
                self.key.apply(&mut key)?;
                let (status, table) = (daemon.status()?, daemon.ask(Client::key_table)?);
                let volume = status.volume.parse().map_err(Failure::failed)?;
                let name = status.name.map(Into::into).unwrap_or_default();
                let lock = |table| Lock {
                    volume,
                    name,
                    tables: vec![table],
                };
                (key, table.map(lock))
            }
            Target::Unmounted(config) => {
                let locked =
                    source::locate_without_asking(config).and_then(|it| Locked::look(&it.0, &it.1));
                let locked = locked.map_err(|error| retry.explain(config, error))?;
                // Made now, so that the copy shares it and the key is asked for once.
                config.settings.key.keeper();
                (config.settings.key.clone(), locked.map(|it| it.lock))
            }
        };
        let lock = lock.ok_or_else(|| {
            Failure::failed("the volume is not encrypted, so it has no keys. To encrypt its files, `send` them to a volume made with `create --encrypt`")
        })?;
        let table = lock.tables.first().copied();
        Ok(Subject {
            target,
            key,
            lock,
            table: table
                .ok_or_else(|| Failure::failed("these members have no key slots; name others"))?,
            retry,
        })
    }
}

impl Subject {
    fn list(self, is_json: bool) -> Result<(), Failure> {
        let table = &self.table;
        if self.lock.tables.iter().any(|other| other != table) {
            output::warn(
                "the members differ in their keys, since one was away or a change was cut short. Keep all keys until the volume has been mounted with every member",
            );
        }
        if is_json {
            let entry = |(number, it): (usize, &Slot)| serde_json::json!({ "slot": number, "kind": it.kind, "created_unix_seconds": it.created_unix_seconds });
            let slots = Vec::from_iter(table.used_slots().map(entry));
            return output::print_json(
                &serde_json::json!({ "cipher": table.cipher, "slots": slots }),
            );
        }
        let row = |(number, slot): (usize, &Slot)| {
            let time = Timestamp::from_second(slot.created_unix_seconds as i64);
            vec![
                number.to_string(),
                text::name(slot.kind),
                time.unwrap_or(Timestamp::MAX).to_string(),
            ]
        };
        let mut rows = vec![Vec::from(["SLOT", "KIND", "ADDED"].map(String::from))];
        rows.extend(table.used_slots().map(row));
        output::print(output::table(&rows, &[true, false]).join("\n"))
    }

    /// Returns the number of the slot too.
    fn unlock(&self) -> Result<(Unlocked, usize), Failure> {
        let unlocked = self.key.keeper().unlock(&self.lock)?;
        let number = unlocked.require_slot_in(Some(&self.table))?;
        Ok((unlocked, number))
    }

    fn refuse_file_within(&self, file: &Path) -> Result<(), Failure> {
        let device = |path: &Path| path.metadata().ok().map(|it| it.dev());
        match &self.target {
            Target::Mounted(daemon)
                if device(file).is_some() && device(file) == device(&daemon.entry.mountpoint) =>
            {
                Err(Failure::usage(format!(
                    "{} is on the volume that it is to open; keep it elsewhere",
                    file.display()
                )))
            }
            _ => Ok(()),
        }
    }

    fn add(mut self, file: Option<PathBuf>, is_recovery: bool) -> Result<(), Failure> {
        file.iter().try_for_each(|it| self.refuse_file_within(it))?;
        let (keys, table, origin) = (self.unlock()?.0.keys, self.table, file.map(Origin::File));
        let number = table
            .slots
            .iter()
            .position(Option::is_none)
            .ok_or_else(|| {
                Failure::failed(format!(
                    "all {} key slots are in use; remove one first",
                    table.slots.len()
                ))
            })?;
        let (secret, kind) = match is_recovery {
            true => (Secret::new_recovery_key(), SlotKind::Recovery),
            false => secret::choose(origin, "--new-key-file")?,
        };
        // Removing one of two such slots would leave the key working.
        let is_opened = |it: &(usize, &Slot)| {
            it.1.open(table.cipher, self.lock.volume.0, &secret)
                .is_some()
        };
        if let Some((twin, _)) = table.used_slots().filter(|_| !is_recovery).find(is_opened) {
            self.settle()?;
            return Err(Failure::failed(format!(
                "that key is in slot {twin} already"
            )));
        }
        let now = SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_secs();
        let slot = Slot::new(&keys, (&secret, kind), Cost::default(), now);
        let slot =
            slot.ok_or_else(|| Failure::failed("there is too little memory to derive a key"))?;
        if is_recovery {
            secret::show_recovery_key(&secret)?;
        }
        let status = self.set_slot(number, Some(slot));
        let status = status.map_err(|it| secret::void_recovery_key(it, is_recovery))?;
        warn_of_members_behind(&status, "only the earlier keys open it");
        output::print(format_args!("The new key is in slot {number}."))
    }

    fn remove(mut self, wanted: Option<usize>) -> Result<(), Failure> {
        if wanted.is_none() && self.key.named().is_none() {
            output::inform("The passphrase that you type is the one to be removed.");
        }
        let (own, table) = (self.unlock()?.1, self.table);
        let number = wanted.unwrap_or(own);
        if table.slots.get(number).is_none_or(Option::is_none) {
            self.settle()?;
            return Err(Failure::failed(
                "that slot holds no key; `twillfs key list` shows those that do",
            ));
        }
        let left = Vec::from_iter(table.used_slots().map(|it| it.0).filter(|&it| it != number));
        if left.is_empty() {
            return Err(Failure::failed(
                "the last key cannot be removed, since the data would be lost with it; `twillfs key add` another first",
            ));
        }
        let mut others = table.used_slots().filter(|it| it.0 != number);
        if number == own && others.all(|it| it.1.kind == SlotKind::Recovery) {
            return Err(Failure::failed(format!(
                "only a recovery key would be left. To show that you have it, give it as the key, with --slot {number}"
            )));
        }
        if let Some(Origin::File(file)) = self.key.named().filter(|_| number != own) {
            self.refuse_file_within(&file)?;
        }
        let status = self.set_slot(number, None)?;
        warn_of_members_behind(&status, "the removed key opens it, so keep that key");
        output::print(format_args!(
            "Slot {number} is empty. The slots in use: {}.",
            text::some_of(left, ", ")
        ))
    }

    /// Finishes a change that a crash has left on some members only, before anyone relies on it.
    fn settle(&mut self) -> Result<(), Failure> {
        if self.lock.tables.iter().any(|other| *other != self.table) {
            let status = self.set_slot(0, self.table.slots[0])?;
            warn_of_members_behind(&status, "it has the earlier keys");
        }
        Ok(())
    }

    fn set_slot(&mut self, number: usize, slot: Option<Slot>) -> Result<Status, Failure> {
        let mut after = self.table;
        after.slots[number] = slot;
        (self.target).obey(Order::Rekey(Box::new([self.table, after])), &self.retry)
    }
}

fn warn_of_members_behind(status: &Status, meanwhile: &str) {
    for member in (status.members.iter()).filter(|it| it.state != MemberState::Online) {
        let (id, state) = (member.id, text::name(member.state));
        output::warn(format_args!(
            "member {id} ({}) is {state}. Until it has caught up, {meanwhile}",
            member.path
        ));
    }
}
