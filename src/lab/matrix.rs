//! The Cauchy matrices that the papers compare.

use crate::codec::construction::{cauchy, field::Field};
use crate::codec::{self, Code, Family};

#[derive(Clone, Copy, PartialEq)]
pub enum Matrix {
    Optimised,
    Normalised,
    Original,
}

impl Matrix {
    /// This kind of matrix, in the shape of the Cauchy code `optimised`.
    pub fn like(self, optimised: &Code) -> Result<Code, codec::Error> {
        let (k, m, w) = (optimised.k(), optimised.m(), optimised.w());
        if self == Self::Optimised {
            return Ok(optimised.clone());
        }
        if optimised.family() != Family::Cauchy || k + m > 1 << w {
            return Err(codec::Error::Parameters(
                "--matrix needs --code cauchy, and 2^w >= k+m".into(),
            ));
        }
        let field = Field::new(w);
        let mut matrix = cauchy::original(&field, k, m);
        if self == Self::Normalised {
            cauchy::normalise(&field, &mut matrix, k);
        }
        Code::from_parts(Family::Cauchy, k, m, w, &matrix)
    }
}
