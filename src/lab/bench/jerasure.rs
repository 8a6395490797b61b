//! Jerasure as a peer, loaded at run time. The `unsafe` here is that of calling C.

use std::ffi::c_int;
use std::path::Path;
use std::time::Duration;

use libloading::Library;

use super::isa_l::{function, load, pointers};
use super::race::{Entrant, Stripe, ensure_right, race};
use crate::codec::{Code, Codec, Family, Options};
use crate::lab::Error;

type Schedule = *mut *mut c_int;
type GoodMatrix = unsafe extern "C" fn(c_int, c_int, c_int) -> *mut c_int;
type ToBitmatrix = unsafe extern "C" fn(c_int, c_int, c_int, *const c_int) -> *mut c_int;
type ToSchedule = unsafe extern "C" fn(c_int, c_int, c_int, *const c_int) -> Schedule;
type Encode = unsafe extern "C" fn(
    c_int,
    c_int,
    c_int,
    Schedule,
    *const *mut u8,
    *const *mut u8,
    c_int,
    c_int,
);

const PACKET_SIZES: [usize; 6] = [64, 512, 1024, 2048, 4096, 8192];

/// Jerasure aborts on strips that are not aligned alike to this.
const ALIGNMENT: usize = 16;

pub struct Jerasure {
    good_matrix: GoodMatrix,
    to_bitmatrix: ToBitmatrix,
    to_smart_schedule: ToSchedule,
    encode: Encode,
    _library: Library,
}

impl Jerasure {
    pub fn new(path: &Path) -> Result<Self, Error> {
        let library = load(path)?;
        // SAFETY: the types are those of Jerasure's headers, and the library is kept beside them.
        unsafe {
            Ok(Self {
                good_matrix: function(&library, "cauchy_good_general_coding_matrix")?,
                to_bitmatrix: function(&library, "jerasure_matrix_to_bitmatrix")?,
                to_smart_schedule: function(&library, "jerasure_smart_bitmatrix_to_schedule")?,
                encode: function(&library, "jerasure_schedule_encode")?,
                _library: library,
            })
        }
    }

    /// Its best Cauchy matrix under its smart schedule, at whichever packet size runs fastest here;
    /// or nothing, if it cannot take these stripes.
    pub fn encoder(
        &self,
        stripes: &mut [Stripe],
        duration: Duration,
    ) -> Result<Option<Entrant<'_>>, Error> {
        let (data, parity) = &mut stripes[0];
        let (k, m, strip_bytes) = (data.len(), parity.len(), data[0].len());
        let w = (k + m).next_power_of_two().ilog2().max(2) as usize;
        let misaligned = pointers(data, parity)
            .0
            .iter()
            .any(|strip| !strip.addr().is_multiple_of(ALIGNMENT));
        if misaligned || strip_bytes < w * PACKET_SIZES[0] {
            return Ok(None);
        }
        let [c_k, c_m, c_w] = [k, m, w].map(|number| number as c_int);
        // SAFETY: the field has room for the shape, so each call returns what the next takes. The few
        // kilobytes that they allocate last until the command ends.
        let (matrix, schedule) = unsafe {
            let matrix = (self.good_matrix)(c_k, c_m, c_w);
            let bitmatrix = (self.to_bitmatrix)(c_k, c_m, c_w, matrix);
            (
                std::slice::from_raw_parts(matrix, k * m),
                (self.to_smart_schedule)(c_k, c_m, c_w, bitmatrix),
            )
        };
        let coefficients: Vec<u8> = matrix.iter().map(|&entry| entry as u8).collect();
        let code = Code::from_parts(Family::Cauchy, k, m, w, &coefficients)?;

        let mut entrants = Vec::new();
        for packet_bytes in PACKET_SIZES
            .into_iter()
            .filter(|packet_bytes| w * packet_bytes <= strip_bytes)
        {
            let bytes = strip_bytes - strip_bytes % (w * packet_bytes);
            let entrant = Entrant::new("Jerasure", k * bytes, move |data, parity| {
                let (strips, _) = pointers(data, parity);
                // SAFETY: the stripes of a pool are all like the first, and only parity is written.
                unsafe {
                    (self.encode)(
                        c_k,
                        c_m,
                        c_w,
                        schedule,
                        strips.as_ptr(),
                        strips[k..].as_ptr(),
                        bytes as c_int,
                        packet_bytes as c_int,
                    )
                };
                Ok(())
            });
            (entrant.coder)(data, parity)?;
            let coded: Vec<&[u8]> = data
                .iter()
                .copied()
                .chain(parity.iter().map(|strip| &**strip))
                .map(|strip| &strip[..bytes])
                .collect();
            let ours = Codec::with_options(
                code.clone(),
                Options {
                    packet_bytes,
                    ..Options::default()
                },
            );
            ensure_right(
                ours.and_then(|ours| ours.verify(&coded[..k], &coded[k..]))?,
                "Jerasure",
            )?;
            entrants.push(entrant);
        }
        let speeds = race(&entrants, stripes, duration)?;
        Ok(entrants
            .into_iter()
            .zip(speeds)
            .max_by(|a, b| a.1.1.total_cmp(&b.1.1))
            .map(|(entrant, _)| entrant))
    }
}
