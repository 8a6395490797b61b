//! The flags that choose a layout.

use crate::codec::Family;

#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
pub struct Shape {
    /// Data shards in a stripe
    #[arg(short, value_name = "N")]
    pub k: Option<usize>,
    /// Parity shards in a stripe: the number of members that may be lost
    #[arg(short, value_name = "N")]
    pub m: Option<usize>,
    /// auto, rdp, evenodd, liberation, blaum-roth, star or cauchy
    #[arg(long, value_parser = parse_code)]
    pub code: Option<CodeChoice>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CodeChoice {
    Auto,
    Named(Family),
}

impl CodeChoice {
    pub fn family(self) -> Option<Family> {
        match self {
            Self::Auto => None,
            Self::Named(family) => Some(family),
        }
    }

    pub fn name(self) -> String {
        self.family()
            .map_or("auto".into(), |family| family.to_string())
    }
}

pub fn parse_code(name: &str) -> Result<CodeChoice, String> {
    if name.trim().eq_ignore_ascii_case("auto") {
        return Ok(CodeChoice::Auto);
    }
    name.trim()
        .parse()
        .map(CodeChoice::Named)
        .map_err(|error| format!("{error}, or auto"))
}
