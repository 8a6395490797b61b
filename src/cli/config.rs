//! The TOML file that describes a volume.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use toml::{Spanned, Value};

use super::config_text::{decode, explain, line_after};
use super::settings::{self, Settings};
use super::shape::{self, Shape};
use super::{Failure, paths, size, text};
use crate::member::Name;
use crate::member::bucket::Address;
use crate::store::Compression;
use crate::volume::MOST_MEMBERS;

const LIMIT_BYTES: u64 = 1 << 20;
/// Besides `settings::NAMES`.
const KEYS: [&str; 9] = [
    "members",
    "name",
    "mountpoint",
    "options",
    "k",
    "m",
    "code",
    "strip_size",
    "compression",
];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    /// Absolute paths, which may be globs. Empty if they are to be searched for.
    pub members: Vec<PathBuf>,
    /// What follows the `@`.
    pub searched_for: Option<String>,
    pub name: Option<Name>,
    pub mountpoint: Option<PathBuf>,
    /// Only `create` reads these three: afterwards the volume knows them itself.
    pub shape: Shape,
    pub strip_bytes: Option<u64>,
    pub compression: Option<Compression>,
    pub settings: Settings,
}

/// A SOURCE may also name directories that are empty, or hold former members.
pub fn require_few(directory_count: usize) -> Result<(), String> {
    (directory_count <= 4 * MOST_MEMBERS).then_some(()).ok_or(format!(
        "{directory_count} directories are too many; a volume has at most {MOST_MEMBERS} members"
    ))
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Failure> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(LIMIT_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| Failure::failed(format!("cannot read {}: {error}", path.display())))?;
        let absolute = paths::absolute(path)?;
        Self::parse(&bytes, absolute.parent().unwrap_or(&absolute))
            .map_err(|problem| Failure::usage(format!("{}: {problem}", path.display())))
    }

    fn parse(bytes: &[u8], folder: &Path) -> Result<Self, String> {
        if bytes.len() as u64 > LIMIT_BYTES {
            return Err(format!(
                "a config file may be at most {}",
                text::size(LIMIT_BYTES)
            ));
        }
        let text = decode(bytes)?;
        let line_at = |offset: usize| line_after(&text.as_bytes()[..offset.min(text.len())]);
        let table: BTreeMap<Spanned<String>, Value> = toml::from_str(&text).map_err(|error| {
            let line = line_at(error.span().map_or(0, |span| span.start));
            let cause = text.lines().nth(line - 1).and_then(explain);
            format!(
                "line {line}: {:.300}",
                cause.as_deref().unwrap_or(error.message())
            )
        })?;
        let mut entries: Vec<_> = table.into_iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);

        let mut config = Self::default();
        for (key, value) in entries {
            config
                .set(&key.get_ref().replace('-', "_"), &value, folder)
                .map_err(|problem| {
                    let (line, key) = (line_at(key.span().start), key.get_ref());
                    format!("line {line}: {key:.40}: {problem:.400}")
                })?;
        }
        if config.members.is_empty() && config.searched_for.is_none() {
            let neither = r#"it names no members; add members = ["/disk1/data", "/disk2/data"], or for a volume with a name, name = "tank""#;
            config.searched_for = Some(config.name.ok_or(neither)?.into());
        }
        Ok(config)
    }

    fn set(&mut self, key: &str, value: &Value, folder: &Path) -> Result<(), String> {
        let path = |text: String| {
            paths::resolve_written(folder, text.as_ref()).map_err(|error| error.to_string())
        };
        let number = || {
            scalar(value)?
                .trim()
                .parse()
                .map_err(|_| "it must be a whole number".to_owned())
        };
        match key {
            "members" => {
                let example = r#"it must be a list, as in ["/disk1/data", "/disk2/data"]"#;
                let words = value
                    .as_array()
                    .map_or(std::slice::from_ref(value), Vec::as_slice);
                require_few(words.len())?;
                let words = words.iter().map(scalar).collect::<Result<Vec<_>, _>>()?;
                match &words[..] {
                    [word] if word.starts_with('@') => self.searched_for = Some(word[1..].into()),
                    _ if !value.is_array() => return Err(example.into()),
                    _ => self.members = words.into_iter().map(path).collect::<Result<_, _>>()?,
                }
            }
            "name" => self.name = Some(scalar(value)?.parse()?),
            "mountpoint" => self.mountpoint = Some(path(scalar(value)?)?),
            "options" => {
                for list in value
                    .as_array()
                    .map_or(std::slice::from_ref(value), Vec::as_slice)
                {
                    self.settings
                        .apply_options(scalar(list)?.as_ref(), folder)?;
                }
            }
            "k" => self.shape.k = Some(number()?),
            "m" => self.shape.m = Some(number()?),
            "code" => self.shape.code = Some(shape::parse_code(&scalar(value)?)?),
            "strip_size" => self.strip_bytes = Some(size::parse(&scalar(value)?)?),
            "compression" => self.compression = Some(scalar(value)?.parse()?),
            "credentials" if let Some(files) = value.as_table() => {
                for (url, file) in files {
                    let url = Address::parse(url.as_ref()).map_err(|problem| {
                        format!(r#"{problem}. Each line is a member's URL and a file, as in "s3://bucket/tank" = "/etc/twillfs/keys""#)
                    })?;
                    (self.settings.credentials)
                        .push((url.to_string().into(), path(scalar(file)?)?));
                }
            }
            _ if settings::NAMES.contains(&key) => {
                self.settings.set(key, scalar(value)?.as_ref(), folder)?
            }
            _ => {
                return Err(format!(
                    "unknown key; the keys are {}",
                    [&KEYS[..], &settings::NAMES].concat().join(", ")
                ));
            }
        }
        Ok(())
    }
}

fn scalar(value: &Value) -> Result<String, String> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Integer(number) => Ok(number.to_string()),
        Value::Float(number) => Ok(number.to_string()),
        _ => Err(format!(
            "it must be a string or a number, not this {}",
            value.type_str()
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "members = [\"/etc/é 1\", \"/b\"]\ncode = \"rdp\"\nstrip_size = \"128k\"\n";

    fn parse(bytes: impl AsRef<[u8]>) -> Result<Config, String> {
        Config::parse(bytes.as_ref(), "/etc".as_ref())
    }

    #[test]
    fn every_way_of_saving_a_file_gives_the_same_config() {
        let clean = parse(CLEAN).unwrap();
        assert_eq!(clean.members, [Path::new("/etc/é 1"), Path::new("/b")]);
        assert_eq!(clean.strip_bytes, Some(128 << 10));

        let typed = "members = ['./é 1/', '/b//']\r\ncode = 'RDP'\r\nstrip-size = '128 KiB'";
        for text in [
            typed.to_owned(),
            format!("\u{feff}{typed}"),
            CLEAN.replace('\n', "\r"),
        ] {
            let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
            for bytes in [
                text.clone().into_bytes(),
                utf16(u16::to_le_bytes),
                utf16(u16::to_be_bytes),
            ] {
                assert_eq!(parse(&bytes).as_ref(), Ok(&clean), "{bytes:?}");
            }
        }
    }

    #[test]
    fn a_mistake_is_refused_with_its_line() {
        let mistakes: [&[u8]; 8] = [
            b"cache = 1",
            b"[volume]",
            b"a.b = 1",
            b"k = -1",
            b"wait = 'soon'",
            b"hook = ",
            b"code = 'star'",
            b"log = '\xe9'",
        ];
        for mistake in mistakes {
            let problem = parse([CLEAN.as_bytes(), mistake].concat()).unwrap_err();
            assert!(problem.starts_with("line 4: "), "{problem}");
        }
    }

    #[test]
    fn a_slip_of_pasting_is_refused_by_its_cause() {
        for (slip, cause) in [
            ("wait\u{a0}= '30s'", "no-break space"),
            ("wait = '30s'\u{200b}", "invisible character"),
            ("wait = “30s”", "curly quote"),
            ("wait = \"30s”", "curly quote"),
            ("options = [\n  ‘ro’,\n]", "curly quote"),
            ("```", "Markdown"),
            ("wait=30s # for late disks", r#"wait = "30s""#),
            ("mountpoint = /mnt/tank", r#"mountpoint = "/mnt/tank""#),
            ("options = [ro, noatime]", "each item needs quotes"),
        ] {
            let problem = parse(format!("{CLEAN}{slip}\n")).unwrap_err();
            assert!(problem.contains(cause), "{slip}: {problem}");
        }
        assert!(parse(format!("{CLEAN}log = 'a\u{a0}“b”' # “c”")).is_ok());
    }

    #[test]
    fn a_name_alone_or_after_an_at_sign_is_searched_for() {
        for text in ["name = 'tank'", "members = '@tank'", "members = ['@tank']"] {
            assert_eq!(parse(text).unwrap().searched_for.as_deref(), Some("tank"));
        }
        assert_eq!(
            parse(format!("{CLEAN}name = 'tank'")).unwrap().searched_for,
            None
        );
    }

    #[test]
    fn a_file_over_the_limit_is_refused_with_the_limit() {
        let padded = |length: u64| format!("{CLEAN}{}", "#".repeat(length as usize - CLEAN.len()));
        assert!(parse(padded(LIMIT_BYTES)).is_ok());
        assert!(
            parse(padded(LIMIT_BYTES + 1))
                .unwrap_err()
                .contains("1 MiB")
        );
    }

    #[test]
    fn the_examples_load_and_the_full_one_has_every_key() {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("config");
        assert_eq!(
            Config::load(&folder.join("minimal.toml"))
                .unwrap()
                .members
                .len(),
            3
        );
        assert_eq!(
            Config::load(&folder.join("full.toml"))
                .unwrap()
                .members
                .len(),
            6
        );
        let full = std::fs::read_to_string(folder.join("full.toml")).unwrap();
        for key in [&KEYS[..], &settings::NAMES].concat() {
            let lines = ["", "# "].map(|comment| format!("\n{comment}{key} = "));
            assert!(lines.iter().any(|line| full.contains(line)), "{key}");
        }
    }
}
