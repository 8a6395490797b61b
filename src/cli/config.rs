//! The TOML file that describes a volume, however an editor saved it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use toml::{Spanned, Value};

use super::settings::{self, Settings};
use super::shape::{self, Shape};
use super::{Failure, paths, size};

const LIMIT_BYTES: u64 = 1 << 20;
/// Besides `settings::NAMES`.
const KEYS: [&str; 7] = [
    "members",
    "mountpoint",
    "options",
    "k",
    "m",
    "code",
    "strip_size",
];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    /// Absolute paths.
    pub members: Vec<PathBuf>,
    pub mountpoint: Option<PathBuf>,
    /// Only `create` reads these two: afterwards the volume knows its own layout.
    pub shape: Shape,
    pub strip_bytes: Option<u64>,
    pub settings: Settings,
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
                size::format(LIMIT_BYTES)
            ));
        }
        let text = decode(bytes)?;
        let line_at = |offset: usize| line_after(&text.as_bytes()[..offset.min(text.len())]);
        let table: BTreeMap<Spanned<String>, Value> = toml::from_str(&text).map_err(|error| {
            let line = line_at(error.span().map_or(0, |span| span.start));
            format!("line {line}: {}", error.message())
        })?;
        let mut entries: Vec<_> = table.into_iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);

        let mut config = Self::default();
        for (key, value) in entries {
            config
                .set(&key.get_ref().replace('-', "_"), &value, folder)
                .map_err(|problem| {
                    format!("line {}: {key}: {problem}", line_at(key.span().start))
                })?;
        }
        if config.members.is_empty() {
            return Err(
                r#"it names no members; add members = ["/disk1/data", "/disk2/data"]"#.into(),
            );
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
                let members = value.as_array().ok_or(example)?.iter();
                self.members = members
                    .map(|member| path(scalar(member)?))
                    .collect::<Result<_, _>>()?;
            }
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
            _ if settings::NAMES.contains(&key) => {
                self.settings.set(key, scalar(value)?.as_ref(), folder)?
            }
            _ => {
                return Err(format!(
                    "unknown key; the keys are {}",
                    [KEYS, settings::NAMES].concat().join(", ")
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

/// The number of the line that `before` leads up to.
fn line_after(before: &[u8]) -> usize {
    1 + before.iter().filter(|&&byte| byte == b'\n').count()
}

/// A legacy code page is refused: a wrong guess at an accent would name another directory.
fn decode(bytes: &[u8]) -> Result<String, String> {
    // With no byte-order mark, UTF-16 shows by the zero half of the ASCII that TOML starts with.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let line = line_after(&bytes[..error.valid_up_to()]);
            format!("line {line}: this is not UTF-8 or UTF-16; save the file as UTF-8")
        })?,
    };
    Ok(text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd_byte) = bytes.as_chunks();
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<String, _>>()
        .ok()
        .filter(|text| odd_byte.is_empty() && !text.contains('\0'))
        .ok_or_else(|| "this is not UTF-8 or UTF-16; save the file as UTF-8".into())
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
        for key in [KEYS, settings::NAMES].concat() {
            assert!(full.contains(&format!("\n{key} = ")), "{key}");
        }
    }
}
