//! The keys to a server, from the environment or from a file. Nowhere else is ever asked.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

const LIMIT_BYTES: u64 = 64 << 10;
const KEY_ID: &str = "AWS_ACCESS_KEY_ID";
const SECRET: &str = "AWS_SECRET_ACCESS_KEY";

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Credentials {
    pub(super) key_id: String,
    pub(super) secret: String,
    pub(super) token: Option<String>,
    pub(super) region: Option<String>,
    /// Certificates to trust beside the machine's.
    pub(super) authorities: Option<PathBuf>,
}

impl Credentials {
    fn from_variables(variable: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        let value = |name: &str| {
            let value = variable(name).map(|it| it.trim().to_owned());
            match value.filter(|it| !it.is_empty()) {
                // These go into headers.
                Some(value) if !value.chars().all(|it| it.is_ascii_graphic()) => {
                    Err(format!("{name} has a space or a special character in it"))
                }
                value => Ok(value),
            }
        };
        let required = |name| value(name)?.ok_or(format!("{name} is not set"));
        let mut regions = ["AWS_REGION", "AWS_DEFAULT_REGION", "REGION"].into_iter();
        let region = regions.find_map(|it| value(it).transpose()).transpose()?;
        let is_of_region = |it: char| it.is_ascii_alphanumeric() || "-_".contains(it);
        if region
            .as_ref()
            .is_some_and(|it| !it.chars().all(is_of_region))
        {
            return Err("AWS_REGION is not the name of a region".into());
        }
        let authorities = variable("AWS_CA_BUNDLE").filter(|it| !it.is_empty());
        Ok(Self {
            key_id: required(KEY_ID)?,
            secret: required(SECRET)?,
            token: value("AWS_SESSION_TOKEN")?,
            region,
            authorities: authorities.and_then(|it| std::path::absolute(it).ok()),
        })
    }

    pub fn from_environment() -> Result<Self, String> {
        let variable = |name: &str| std::env::var(name).ok().filter(|_| name != "REGION");
        Self::from_variables(variable).map_err(|problem| {
            format!(
                "there are no credentials: {problem}. Set {KEY_ID} and {SECRET}, or name a file under [credentials] in the config file"
            )
        })
    }

    pub(super) fn from_file(path: &Path) -> Result<Self, String> {
        let (mut text, name) = (String::new(), path.display());
        let mut read = |file: File| {
            if file.metadata()?.mode() & 0o044 != 0 {
                log::warn!("others can read the credentials in {name}; run `chmod 600` on it");
            }
            file.take(LIMIT_BYTES).read_to_string(&mut text)
        };
        // KEY:SECRET may have been typed in place of the file's name.
        let shown = name.to_string();
        let shown = (shown.split_once(':')).map_or(shown.clone(), |it| format!("{}:***", it.0));
        (File::open(path).and_then(&mut read))
            .map_err(|error| format!("cannot read the credentials in {shown}: {error}"))?;
        Self::parse(&text, path.parent().unwrap_or(path)).map_err(|problem| {
            format!("the credentials in {name} will not do: {problem}. The file needs the lines {KEY_ID}=... and {SECRET}=...")
        })
    }

    /// Takes the lines of an environment file, or one profile of the AWS tools.
    fn parse(text: &str, folder: &Path) -> Result<Self, String> {
        let setting = |line: &str| {
            let line = line.trim_start_matches('\u{feff}').trim();
            let (name, value) = line
                .strip_prefix("export ")
                .unwrap_or(line)
                .split_once('=')?;
            let (name, value) = (name.trim().to_ascii_uppercase(), value.trim());
            let value = value.trim_matches(['"', '\'']);
            Some(match &name[..] {
                "AWS_CA_BUNDLE" => (name, folder.join(value).to_string_lossy().into_owned()),
                _ => (name, value.to_owned()),
            })
        };
        let settings = Vec::from_iter(text.split(['\n', '\r']).filter_map(setting));
        if settings.iter().filter(|it| it.0 == KEY_ID).count() > 1 {
            return Err("it has several keys, and may have only one".into());
        }
        Self::from_variables(|name| Some(settings.iter().find(|it| it.0 == name)?.1.clone()))
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Credentials")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Credentials, String> {
        Credentials::parse(text, "/etc".as_ref())
    }

    #[test]
    fn an_environment_file_and_a_profile_give_the_same() {
        let plain = parse("AWS_ACCESS_KEY_ID=id\nAWS_SECRET_ACCESS_KEY=a=b\nAWS_REGION=r").unwrap();
        assert_eq!(
            (&plain.secret[..], plain.region.as_deref()),
            ("a=b", Some("r"))
        );
        for text in [
            "\u{feff}export AWS_ACCESS_KEY_ID='id'\r\n# AWS_ACCESS_KEY_ID=old\r\nexport AWS_SECRET_ACCESS_KEY=\"a=b\"\r\nAWS_DEFAULT_REGION=r",
            "[default]\naws_access_key_id = id\naws_secret_access_key = a=b\nregion = r\n",
        ] {
            assert_eq!(parse(text), Ok(plain.clone()));
        }
    }

    #[test]
    fn keys_in_place_of_a_file_are_not_repeated() {
        let problem = Credentials::from_file("/absent/key:hu/sh".as_ref()).unwrap_err();
        assert!(problem.contains("in /absent/key:***: "), "{problem}");
    }

    #[test]
    fn a_mistake_is_named_and_no_value_is() {
        for (text, cause) in [
            ("AWS_ACCESS_KEY_ID=hush", "AWS_SECRET_ACCESS_KEY is not set"),
            (
                "AWS_ACCESS_KEY_ID=hush é\nAWS_SECRET_ACCESS_KEY=hush",
                "special",
            ),
            ("AWS_ACCESS_KEY_ID=hush\nAWS_ACCESS_KEY_ID=hush", "several"),
            ("AWS_REGION=hush.test/", "region"),
        ] {
            let problem = parse(text).unwrap_err();
            assert!(
                problem.contains(cause) && !problem.contains("hush"),
                "{problem}"
            );
        }
    }
}
