//! The name of a volume.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const LONGEST_NAME: usize = 64;

/// Needs no quoting in a shell, in fstab or in the name of a unit. It may be empty.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub struct Name([u8; LONGEST_NAME]);

/// As a label has it. Of those with the highest epoch, the greatest counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Naming {
    pub rename_count: u32,
    pub name: Name,
    /// Random from the moment that a copy becomes a volume of its own. It keeps its original's id.
    pub fork: u64,
}

impl Name {
    pub fn get(&self) -> Option<&str> {
        let bytes = self.0.split(|&byte| byte == 0).next()?;
        str::from_utf8(bytes).ok().filter(|name| !name.is_empty())
    }
}

impl Default for Name {
    fn default() -> Self {
        Self([0; LONGEST_NAME])
    }
}

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        let starts_well = text.starts_with(|first: char| first.is_ascii_alphanumeric());
        if !starts_well || text.len() > LONGEST_NAME || !text.bytes().all(is_allowed) {
            return Err(format!(
                "{text:.80?} cannot name a volume; use up to {LONGEST_NAME} of the letters a to z and A to Z, digits, '.', '_' and '-', and begin with a letter or a digit"
            ));
        }
        let mut name = Self::default();
        name.0[..text.len()].copy_from_slice(text.as_bytes());
        Ok(name)
    }
}

/// A name that makes no sense is no reason to refuse its label.
impl From<String> for Name {
    fn from(text: String) -> Self {
        text.parse().unwrap_or_default()
    }
}

impl From<Name> for String {
    fn from(name: Name) -> Self {
        name.get().unwrap_or_default().into()
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.get().fmt(f)
    }
}
