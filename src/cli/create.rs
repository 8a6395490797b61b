//! `twillfs create`

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use super::buckets::{self, SizeFlag};
use super::config::Config;
use super::secret::{self, KeyFlag};
use super::shape::{CodeChoice, Shape};
use super::{Exit, Failure, globs, output, report, set, size, slips, source, text};
use crate::crypto::{Cipher, Cost, Secret, SlotKind};
use crate::member::Name;
use crate::store::Compression;
use crate::volume::{self, Blueprint, Created, Encryption};

const LOSS_WARNING: &str =
    "A lost key is lost data: no one can open the volume without one of its keys.";

#[derive(clap::Args)]
#[command(
    after_help = "By default m is 2 (1 for two or three directories), k is the rest, and the code is auto."
)]
pub struct Arguments {
    /// Makes @NAME a SOURCE, which finds the members wherever they are
    #[arg(long, value_parser = str::parse::<Name>)]
    name: Option<Name>,
    #[command(flatten)]
    shape: Shape,
    /// Bytes of a stripe on each member, such as 128k; rounded to what the code allows
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    strip_size: Option<u64>,
    /// off, lz4, zstd or zstd:LEVEL [default: off]
    #[arg(long, value_parser = str::parse::<Compression>)]
    compression: Option<Compression>,
    /// Encrypt everything, under a passphrase or a key file
    #[arg(long)]
    encrypt: bool,
    #[command(flatten)]
    key: KeyFlag,
    /// Also make a random key, and print it
    #[arg(long, requires = "encrypt")]
    recovery_key: bool,
    /// aes-256-gcm or chacha20-poly1305 [default: the faster on this machine]
    #[arg(long, requires = "encrypt", value_parser = parse_cipher)]
    cipher: Option<Cipher>,
    #[command(flatten)]
    size: SizeFlag,
    /// Empty or new directories, one per disk, URLs such as s3://BUCKET/PREFIX, or a .toml config file
    #[arg(required = true)]
    source: Vec<PathBuf>,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let mut config = source::read(&self.source)?;
        self.key.apply(&mut config.settings.key)?;
        let shape = volume::Shape {
            k: self.shape.k.or(config.shape.k),
            m: self.shape.m.or(config.shape.m),
            family: self
                .shape
                .code
                .or(config.shape.code)
                .and_then(CodeChoice::family),
            strip_bytes: self.strip_size.or(config.strip_bytes),
        };
        let (name, members) = (
            self.name.or(config.name).unwrap_or_default(),
            members(&config)?,
        );
        let stray_name = self.stray_name().filter(|_| name.get().is_none());
        // Before anyone is asked to type.
        shape.layout(members.len())?;
        let blueprint = Blueprint {
            name,
            compression: self.compression.or(config.compression).unwrap_or_default(),
            encryption: self.encryption(&config)?,
            bucket_bytes: self.size.bucket_size.or(config.settings.bucket_bytes),
        };
        config.settings.name_credentials();
        let has_recovery_key = (blueprint.encryption.iter()).any(|it| it.secrets.len() > 1);
        let created = volume::create(&members, &shape, &blueprint)
            .map_err(|error| secret::void_recovery_key(error.into(), has_recovery_key))?;
        created.warnings.iter().for_each(output::warn);
        buckets::warn_if_readable(&members, blueprint.encryption.is_some());
        if let Some(asked) = shape
            .strip_bytes
            .filter(|it| it.abs_diff(created.strip_bytes) > it / 4)
        {
            output::warn(format_args!(
                "strips can be from about 4 KiB to 1 MiB, so they are {} and not {}",
                text::size(created.strip_bytes),
                text::size(asked)
            ));
        }
        output::print(describe(&created).join("\n"))?;
        if let Some(word) = stray_name {
            warn_of_stray_name(&word, &members);
        }
        let source = match (&self.source[..], name.get()) {
            ([file], _) if source::is_config(file) => text::shell_word(file.display()),
            (_, Some(name)) => format!("@{name}"),
            _ => text::source(&members),
        };
        if let Some(name) = name.get() {
            set::publish_name(name, &members);
        }
        let mountpoint = if config.mountpoint.is_some() {
            ""
        } else {
            " MOUNTPOINT"
        };
        if let Some(encryption) = &blueprint.encryption {
            describe_keys(encryption, &source)?;
        }
        // Not a pipe, which cannot be read again.
        let key_file = self.key.key_file.iter().filter(|it| it.is_file());
        let key = key_file.map(|file| format!("--key-file {} ", text::shell_word(file.display())));
        let key = String::from_iter(key);
        output::print(format_args!(
            "Next: twillfs mount {key}{source}{mountpoint}"
        ))?;
        Ok(Exit::Done)
    }

    fn encryption(&self, config: &Config) -> Result<Option<Encryption>, Failure> {
        let origin = config.settings.key.origin.clone();
        match (self.encrypt, &origin) {
            (false, None) => return Ok(None),
            (false, Some(_)) => {
                return Err(Failure::usage(
                    "a key is named; add --encrypt, or leave the key out",
                ));
            }
            (true, _) => {}
        }
        let is_typed = origin.is_none() && io::stdin().is_terminal();
        if is_typed {
            output::inform(LOSS_WARNING);
        }
        let mut secrets = vec![secret::choose(origin, "--key-file")?];
        if self.recovery_key || (is_typed && output::ask("get a recovery key as well", "")?) {
            let key = Secret::new_recovery_key();
            secret::show_recovery_key(&key)?;
            secrets.push((key, SlotKind::Recovery));
        }
        Ok(Some(Encryption {
            cipher: self.cipher.unwrap_or_else(Cipher::fastest),
            cost: Cost::default(),
            secrets,
        }))
    }

    /// The first word, if it looks like the name in `zpool create tank d1 d2 d3`.
    fn stray_name(&self) -> Option<String> {
        let (first, others) = self
            .source
            .split_first()
            .filter(|(first, _)| !first.exists())?;
        let word = first.to_str().filter(|word| word.parse::<Name>().is_ok())?;
        let stem = |path: &Path| path.to_string_lossy().chars().next();
        let is_placed = |path: &PathBuf| path.exists() || path.components().count() > 1;
        let are_alike = others
            .iter()
            .all(|it| stem(it) == stem(&others[0]) && stem(it) != stem(first));
        (others.len() >= 2 && (are_alike || others.iter().all(is_placed))).then(|| word.into())
    }
}

fn parse_cipher(name: &str) -> Result<Cipher, String> {
    serde_json::from_value(name.trim().to_ascii_lowercase().into())
        .map_err(|_| "use aes-256-gcm or chacha20-poly1305".into())
}

fn describe_keys(encryption: &Encryption, source: &str) -> Result<(), Failure> {
    let cipher = text::name(encryption.cipher);
    output::print(format_args!(
        "It is encrypted with {cipher}. {LOSS_WARNING}"
    ))?;
    if encryption
        .secrets
        .iter()
        .any(|it| it.1 == SlotKind::Recovery)
    {
        return Ok(());
    }
    output::print(format_args!(
        "To get a recovery key as well: twillfs key add --recovery-key {source}"
    ))
}

fn members(config: &Config) -> Result<Vec<PathBuf>, Failure> {
    if let Some(name) = &config.searched_for {
        return Err(Failure::usage(format!(
            "@{name} finds a volume that exists. For a new one, name its directories: twillfs create --name {name} DIR..."
        )));
    }
    let (members, _) = globs::expand(&config.members, config.mountpoint.as_deref());
    if let Some(file) = members.iter().find(|it| it.is_file() && members.len() == 1) {
        return Err(Failure::usage(slips::not_a_config(file)));
    }
    match members
        .iter()
        .find(|it| it.to_string_lossy().contains('*') && !it.exists() && members.len() == 1)
    {
        Some(glob) => Err(Failure::usage(format!(
            "{} matches nothing; mount the disks first",
            glob.display()
        ))),
        None => Ok(members),
    }
}

fn describe(created: &Created) -> Vec<String> {
    let Created {
        k,
        m,
        code,
        members,
        ..
    } = created;
    let mut rows = vec![Vec::from(["ID", "FREE", "DISK", "PATH"].map(String::from))];
    for (id, (path, space)) in members.iter().enumerate() {
        let disk = [space.backing.device(), space.backing.serial()];
        let cells = [
            id.to_string(),
            text::size(space.free_bytes),
            report::disk(&disk),
            path.display().to_string(),
        ];
        rows.push(cells.iter().map(text::plain).collect());
    }
    let mut lines = vec![format!(
        "Created a {k}+{m} volume ({code}, {} strips) that survives the loss of any {m} of its {} members.",
        text::size(created.strip_bytes),
        members.len(),
    )];
    lines.extend(output::table(&rows, &[true, true, false]));
    lines.push(format!(
        "Usable size: about {}.",
        text::size(created.usable_bytes)
    ));
    lines
}

fn warn_of_stray_name(word: &str, members: &[PathBuf]) {
    output::warn(format_args!(
        "{word} has become a member, the new directory {}. If you meant it as the volume's name, start again:",
        members[0].display()
    ));
    output::inform(format_args!(
        "  twillfs destroy --yes {} && rmdir {word}\n  twillfs create --name {word} {}",
        text::source(members),
        text::source(&members[1..])
    ));
}
