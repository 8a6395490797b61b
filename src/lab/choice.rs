//! The codes that can be inspected and measured: those of volumes, and X-code.

use super::Matrix;
use crate::codec::schedule::Equations;
use crate::codec::{self, Code, Family, XCode};

/// A kind of code, before it has a shape.
#[derive(Clone, Copy, PartialEq)]
pub enum Choice {
    Auto,
    XCode,
    Family(Family),
}

impl Choice {
    pub fn parse(name: &str) -> Result<Self, String> {
        match name.to_ascii_lowercase().as_str() {
            "auto" => Ok(Self::Auto),
            "x-code" => Ok(Self::XCode),
            _ => name
                .parse()
                .map(Self::Family)
                .map_err(|error| format!("{error}, x-code, auto")),
        }
    }

    pub fn fixed_parity_count(self) -> Option<usize> {
        match self {
            Self::Auto => None,
            Self::XCode => Some(2),
            Self::Family(family) => family.fixed_parity_count(),
        }
    }

    /// With no m, the code supplies it, or else it is 2.
    pub fn resolve(
        self,
        k: usize,
        m: Option<usize>,
        w: Option<usize>,
    ) -> Result<Chosen, codec::Error> {
        let m = m.or(self.fixed_parity_count()).unwrap_or(2);
        let strip_count = k.saturating_add(2);
        let code = match (self, w) {
            (Self::XCode, _) if m == 2 && w.is_none_or(|w| w == strip_count) => {
                return Ok(Chosen::XCode { strip_count });
            }
            (Self::XCode, _) => Err(codec::Error::Parameters(
                "x-code needs m = 2 and w = k+2".into(),
            )),
            (Self::Auto, None) => Code::auto(k, m),
            (Self::Auto, Some(w)) => Code::with_w(Family::Cauchy, k, m, w),
            (Self::Family(family), None) => Code::new(family, k, m),
            (Self::Family(family), Some(w)) => Code::with_w(family, k, m, w),
        };
        code.map(Chosen::Code)
    }
}

pub enum Chosen {
    Code(Code),
    XCode { strip_count: usize },
}

impl Chosen {
    pub fn with_matrix(self, matrix: Matrix) -> Result<Self, codec::Error> {
        match self {
            Self::Code(code) => matrix.like(&code).map(Self::Code),
            Self::XCode { .. } if matrix == Matrix::Optimised => Ok(self),
            Self::XCode { .. } => Err(codec::Error::Parameters(
                "--matrix needs --code cauchy".into(),
            )),
        }
    }

    pub fn name(&self) -> String {
        match self {
            Self::Code(code) => code.family().to_string(),
            Self::XCode { .. } => "x-code".into(),
        }
    }

    /// k, m and w.
    pub fn shape(&self) -> (usize, usize, usize) {
        match *self {
            Self::Code(ref code) => (code.k(), code.m(), code.w()),
            Self::XCode { strip_count } => (strip_count - 2, 2, strip_count),
        }
    }

    pub fn encoding(&self) -> Result<Equations, codec::Error> {
        match *self {
            Self::Code(ref code) => code.encoding(),
            Self::XCode { strip_count } => Ok(XCode::encoding(strip_count)?.0),
        }
    }
}
